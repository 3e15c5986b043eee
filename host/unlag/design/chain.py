"""The frequency response of the whole chain, from the sensor's input to the user's output.

Every response here has a gain of 1 at rest, and is that of a rise. A controller is not included.
"""

import math
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from unlag.arrays import as_numbers
from unlag.compiler.timing import schedule
from unlag.design import analog, computed, export
from unlag.design.file import as_design
from unlag.design.output_choice import filter_of
from unlag.model import Design
from unlag.recording import Complexes, Floats
from unlag.result import Brief

_POINTS = 4000


@dataclass(frozen=True)
class Bandwidth(Brief):
    """Where the gain is first 3 dB down, where the phase first lags by 45°, and some phase lags."""

    bandwidth_hz: float
    lag_45_deg_hz: float
    frequencies_hz: tuple[float, ...]
    lags_deg: tuple[float, ...]


def chain_response(design: Design | str | Path, frequencies_hz: ArrayLike) -> Complexes:
    """Return the complex response of the sensor, the circuits and the board together, at each frequency."""
    design, frequencies_hz = as_design(design), as_numbers(frequencies_hz, "frequencies_hz")
    stages = export.frequency_response(design, frequencies_hz)
    return input_response(design, frequencies_hz) * stages * output_response(design, frequencies_hz)


def sensor_response(design: Design, frequencies_hz: ArrayLike) -> Complexes:
    """Return the response of the sensor alone, with its dead time."""
    return replace(design.sensor, gain=1.0).frequency_response(frequencies_hz)


def input_response(design: Design, frequencies_hz: ArrayLike) -> Complexes:
    """Return the response from the sensor's input to the input pin."""
    response, circuit = sensor_response(design, frequencies_hz), design.input_circuit
    return response * circuit.plant.frequency_response(frequencies_hz) if circuit else response


def output_response(design: Design, frequencies_hz: ArrayLike) -> Complexes:
    """Return the response from the computed output on: the latency, the hold of one sample and the filter."""
    delay_s = analog.latency_s(design, schedule(design)) + design.interval_s / 2
    held = replace(filter_of(design).plant, dead_time_s=delay_s).frequency_response(frequencies_hz)
    return np.asarray(held * np.sinc(np.multiply(frequencies_hz, design.interval_s)))


def bandwidths(design: Design) -> tuple[Bandwidth, Bandwidth]:
    """Return the figures of the whole chain and of the sensor alone, with lags at round frequencies.

    Those frequencies run from below the sensor's bandwidth up to the chain's.
    """
    scales_s = (*(1 / np.abs(design.sensor.poles)), computed.settling_s(design), design.sensor.dead_time_s)
    grid_hz = np.geomspace(1e-3 / max(scales_s), 10 * design.rate_hz, _POINTS)
    responses = chain_response(design, grid_hz), sensor_response(design, grid_hz)
    bandwidths_hz = [_first_hz(grid_hz, math.sqrt(0.5) - np.abs(response)) for response in responses]
    lower_hz, upper_hz = sorted(bandwidths_hz)
    decades = range(math.floor(math.log10(lower_hz)), math.ceil(math.log10(upper_hz)) + 1)
    round_hz = [float(f"{digit}e{power}") for power in decades for digit in (1, 3)]
    at_hz = tuple(hz for hz in round_hz if lower_hz / 3.4 < hz <= upper_hz)[-4:]
    chain, sensor = (
        Bandwidth(hz, _first_hz(grid_hz, lags - 45), at_hz, tuple(np.interp(at_hz, grid_hz, lags).tolist()))
        for hz, lags in zip(bandwidths_hz, -np.degrees(np.unwrap(np.angle(responses))), strict=True)
    )
    return chain, sensor


def _first_hz(grid_hz: Floats, excess: Floats) -> float:
    """Interpolate where `excess` first passes 0. If it never does, the grid's end is a lower bound."""
    after = int(np.argmax(excess > 0))
    pair = slice(after - 1, after + 1)
    return float(np.interp(0, excess[pair], grid_hz[pair]) if after else grid_hz[-1])
