"""A plant's response, against closed forms and against SciPy's simulator."""

import math

import numpy as np
import pytest
from scipy import signal

from unlag.errors import InputError
from unlag.linear.plant import Plant, Resonance
from unlag.linear.response import frequency_response, respond

PLANTS = [
    Plant((1.0,)),
    Plant((1.0, 0.2), gain=-2.5, offset=3.0),
    Plant((1.0, 1.0)),
    Plant((1.0, 0.5, 0.5, 0.1)),
    Plant((0.5,) * 4),
    Plant(resonances=(Resonance(2.0, 0.1),)),
    Plant((0.3,), (Resonance(1.0, 0.4), Resonance(1.0, 0.4))),
    Plant((2.0, 0.1), zeros_s=(1.5,)),
    Plant((2.0,), zeros_s=(0.5,)),
]


def polynomials(plant):
    numerator, denominator = [plant.gain], [1.0]
    for zero_s in plant.zeros_s:
        numerator = np.polymul(numerator, [zero_s, 1])
    for tau_s in plant.taus_s:
        denominator = np.polymul(denominator, [tau_s, 1])
    for resonance in plant.resonances:
        omega = 2 * np.pi * resonance.frequency_hz
        denominator = np.polymul(denominator, [omega**-2, 2 * resonance.damping / omega, 1])
    return numerator, denominator


@pytest.mark.parametrize("held", [True, False])
@pytest.mark.parametrize("plant", PLANTS)
def test_response_matches_scipy(plant, held):
    time_s = np.linspace(0, 10, 400)
    drive = np.repeat(np.random.default_rng(0).normal(size=20), 20)
    _, change, _ = signal.lsim(polynomials(plant), drive - drive[0], time_s, interp=not held)
    expected = plant.offset + plant.gain * drive[0] + change
    assert respond(plant, time_s, drive, held=held) == pytest.approx(expected, abs=2e-5)


@pytest.mark.parametrize("plant", PLANTS)
def test_frequency_response_matches_scipy(plant):
    frequency_hz = np.geomspace(0.01, 100, 30)
    _, expected = signal.freqs(*polynomials(plant), 2 * np.pi * frequency_hz)
    assert frequency_response(plant, frequency_hz) == pytest.approx(expected)


def test_dead_time_between_samples_on_an_uneven_axis():
    time_s = np.sort(np.append(np.random.default_rng(1).uniform(0, 5, 200), 1.0))
    output = respond(Plant((0.7,), dead_time_s=0.123), time_s, time_s >= 1.0)
    assert output == pytest.approx(1 - np.exp(-np.maximum(time_s - 1.123, 0) / 0.7), abs=1e-12)


def test_a_repeated_time_is_a_jump():
    output = respond(Plant((1.0,)), [0, 1, 1, 2], [0, 0, 1, 1], held=False)
    assert output == pytest.approx([0, 0, 0, 1 - math.exp(-1)])


def test_dead_time_turns_the_phase():
    assert frequency_response(Plant(dead_time_s=0.25), 1.0) == pytest.approx(-1j)


@pytest.mark.parametrize(
    "values",
    [
        {"taus_s": (-1.0,)},
        {"taus_s": (math.nan,)},
        {"resonances": (Resonance(1.0, 1.0),)},
        {"zeros_s": (1.0,)},
        {"dead_time_s": -1.0},
    ],
)
def test_impossible_plants_are_refused(values):
    with pytest.raises(InputError):
        Plant(**values)
