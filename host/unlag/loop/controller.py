"""A PID controller."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from unlag.arguments import checked
from unlag.errors import InputError
from unlag.linear.plant import Plant
from unlag.quantity import require_within
from unlag.recording import Complexes
from unlag.result import Brief

_LEAST_RUNAWAY_WINDOW_S = 1.0  # ten looks of the board's monitor
_RUNAWAY_SHARE = 0.05  # of the movement that the process should make, which leaves room for a heavy load


class Runaway(NamedTuple):
    """While the drive is at a limit, the reading must move by `least_change` in each `window_s`."""

    window_s: float
    least_change: float


@checked
@dataclass(frozen=True)
class Controller(Brief):
    """Holds the recovered signal y at `setpoint`, by the drive

    u = kp·(b·r − y) + ki·∫(r − y)·dt − kd·dy/dt.

    r is the set point and b is `setpoint_weight`. y is in the design's unit, and u in the output's volts.
    The derivative passes through one pole of `derivative_tau_s`. The gains are negative for a process whose
    quantity falls as the drive rises, such as a cooler. `process` leads from u to the sensor's quantity.

    In a specification, gains that are all 0 are left for unlag to choose.
    """

    setpoint: float
    kp: float = 0.0
    ki: float = 0.0
    kd: float = 0.0
    derivative_tau_s: float = 0.0
    setpoint_weight: float = 1.0
    process: Plant | None = None

    def __post_init__(self) -> None:
        gains = (self.kp, self.ki, self.kd)
        if not math.isfinite(self.setpoint):
            raise InputError(f"`setpoint` is {self.setpoint:g}.", "Give a finite number.")
        if (
            not all(map(math.isfinite, gains))
            or min(gains) < 0 < max(gains)
            or (self.kd and not self.has_gains)
        ):
            raise InputError(
                f"The gains of `pid` are {self.kp:g}, {self.ki:g} and {self.kd:g}.",
                "They must have one sign, and the first two cannot both be 0.",
            )
        require_within("derivative_tau_s", self.derivative_tau_s, 0, 1e9, "s")
        require_within("setpoint_weight", self.setpoint_weight, 0, 1)

    @property
    def has_gains(self) -> bool:
        return bool(self.kp or self.ki)

    @property
    def direction(self) -> int:
        """1 if more drive is to raise the reading, and −1 if it is to lower it."""
        return 1 if (self.kp + self.ki or (self.process.gain if self.process else 1)) > 0 else -1

    def frequency_response(self, frequencies_hz: ArrayLike, interval_s: float) -> Complexes:
        """Return the drive for each unit by which the reading falls, in samples `interval_s` apart."""
        difference = _difference(frequencies_hz, interval_s)
        weight = -math.expm1(-interval_s / self.derivative_tau_s) if self.derivative_tau_s else 1.0
        smoothed = weight / (weight + (1 - weight) * interval_s * difference)
        return np.asarray(self.kp + self.ki / difference + self.kd * difference * smoothed)

    def setpoint_response(self, frequencies_hz: ArrayLike, interval_s: float) -> Complexes:
        """Return the drive for each unit by which the set point rises."""
        return np.asarray(self.kp * self.setpoint_weight + self.ki / _difference(frequencies_hz, interval_s))

    def runaway(self, low_v: float, high_v: float) -> Runaway | None:
        """Return the test for a drive that is stuck at `low_v` or `high_v`, or None with no `process`.

        The window is long enough for the process to turn round, and to make a part of its full swing.
        """
        if self.process is None:
            return None
        slowest_s = -1 / self.process.poles.real.max(initial=-math.inf)
        turning_s = max(self.process.mean_delay_s - slowest_s, self.process.dead_time_s)
        window_s = max(slowest_s / 4 + 4 * turning_s, _LEAST_RUNAWAY_WINDOW_S)
        swing = abs(float(self.process.step(window_s))) * (high_v - low_v)
        return Runaway(window_s, _RUNAWAY_SHARE * swing)


def _difference(frequencies_hz: ArrayLike, interval_s: float) -> Complexes:
    """Return (1 − z⁻¹)/Ts, which stands for s."""
    return np.asarray(-np.expm1(-2j * np.pi * interval_s * np.asarray(frequencies_hz, float)) / interval_s)
