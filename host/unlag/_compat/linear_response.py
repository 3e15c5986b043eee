"""Old names of `unlag.linear.response`, which are now methods of `Plant`."""

from numpy.typing import ArrayLike

from unlag.linear.plant import Plant
from unlag.recording import Complexes, Floats


def frequency_response(plant: Plant, frequency_hz: ArrayLike) -> Complexes:
    return plant.frequency_response(frequency_hz)


def respond(plant: Plant, time_s: ArrayLike, drive: ArrayLike, *, held: bool = True) -> Floats:
    return plant.respond(time_s, drive, held=held)
