"""A PID controller."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from unlag.arguments import checked
from unlag.errors import InputError
from unlag.linear.plant import Plant
from unlag.quantity import require_within
from unlag.recording import Complexes
from unlag.result import Brief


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


def _difference(frequencies_hz: ArrayLike, interval_s: float) -> Complexes:
    """Return (1 − z⁻¹)/Ts, which stands for s."""
    return np.asarray(-np.expm1(-2j * np.pi * interval_s * np.asarray(frequencies_hz, float)) / interval_s)
