"""Dither: a small triangle, added to the input, that carries a slow signal across the ADC's wide codes.

    sensor ── SENSOR_OHM ──┬── input pin
                        MIXING_OHM
    dither pin ── PIN_OHM ─┴── capacitor ── ground

The pin gives a square wave, which its resistor and the capacitor round into a triangle. The kernel
averages over whole periods of it, so it adds only a constant, whatever the parts' tolerances. A
blocking capacitor would remove that constant, but would give the signal a slow tail. So there is
none, and the ADC table undoes the constant and the divider's gain.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from unlag.circuits.parts import nearest_capacitor_f
from unlag.model import Design
from unlag.recording import Floats
from unlag.resources import config_format

SENSOR_OHM = 1000.0  # with the sensor's own output resistance
MIXING_OHM = 15_000.0
PIN_OHM = 1000.0
PIN_SHARE = SENSOR_OHM / (SENSOR_OHM + MIXING_OHM + PIN_OHM)  # of the input pin's voltage
SENSOR_SHARE = 1 - PIN_SHARE
MIN_CONVERSIONS = 8  # in the averaging window: fewer would see too few of the triangle's levels

TAU_IN_PERIODS = 0.5
_CHARGING_OHM = 1 / (1 / PIN_OHM + 1 / (MIXING_OHM + SENSOR_OHM))
_PLENTY_OF_PHASES = 100
_SHORTEST_CYCLES = 1 << 8
_LONGEST_CYCLES = 1 << 18  # about 2 ms, which keeps the capacitor at 1 µF or less


@dataclass(frozen=True)
class DitherParts:
    """The circuit above, for one design. The triangle at the input pin spans ± `amplitude_v`."""

    sensor_ohm: float
    mixing_ohm: float
    pin_ohm: float
    capacitor_f: float
    frequency_hz: float
    amplitude_v: float


def dither_parts(design: Design) -> DitherParts:
    """Choose the dither's parts, in standard values. `design` need not have a dither pin yet."""
    period_s = math.prod(pwm_period(design)) / design.board.cpu_hz
    capacitor_f = nearest_capacitor_f(TAU_IN_PERIODS * period_s / _CHARGING_OHM)
    swing = math.tanh(period_s / (4 * _CHARGING_OHM * capacitor_f))
    amplitude_v = PIN_SHARE * design.board.output.full_scale_v * swing / 2
    return DitherParts(SENSOR_OHM, MIXING_OHM, PIN_OHM, capacitor_f, 1 / period_s, amplitude_v)


def least_average(oversample: int) -> int:
    """Return the shortest moving average, in samples, that holds enough conversions to remove dither."""
    return math.ceil(MIN_CONVERSIONS / oversample)


def pwm_period(design: Design) -> tuple[int, int]:
    """Return the PWM's divider and levels, for a period that divides the averaging window."""
    return _best_period(design)[:2]


def phases_seen(design: Design) -> int:
    """Count the different points of the triangle at which the ADC converts."""
    return _best_period(design)[2]


def _best_period(design: Design) -> tuple[int, int, int]:
    window_cycles = design.period_us * design.average * design.board.cpu_hz // 1_000_000
    return _search_periods(window_cycles, design.oversample * design.average)


@lru_cache(maxsize=1024)
def _search_periods(window_cycles: int, conversions: int) -> tuple[int, int, int]:
    """Return the divider, the levels and the phases seen, for the longest period with plenty of phases.

    A period in step with the conversions would be seen at one phase, and so would only add an offset.
    """
    levels = np.arange(2, config_format.MAX_LEVELS + 1)
    levels = levels[window_cycles % levels == 0]
    cycles = np.arange(1, config_format.MAX_DIVIDER + 1)[:, None] * levels
    usable = (window_cycles % cycles == 0) & (cycles >= _SHORTEST_CYCLES) & (cycles <= _LONGEST_CYCLES)
    phases = usable * conversions // np.gcd(window_cycles // cycles, conversions)
    plenty = phases >= min(phases.max(), _PLENTY_OF_PHASES)
    row, column = np.unravel_index((cycles * plenty).argmax(), cycles.shape)
    return int(row) + 1, int(levels[column]), int(phases[row, column])


def added_v(phase: ArrayLike, supply_v: float) -> Floats:
    """Return what the circuit adds to `SENSOR_SHARE` of the sensor's voltage. `phase` is in periods."""
    halves, part = np.divmod(2 * np.asarray(phase, dtype=float), 1)
    decay = 1 / (2 * TAU_IN_PERIODS)
    falling = np.exp(-decay * part) / (1 + math.exp(-decay))
    return np.asarray(PIN_SHARE * supply_v * np.where(halves % 2, falling, 1 - falling))
