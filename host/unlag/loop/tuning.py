"""Chooses a PI controller's gains.

Each pair of a crossover and a phase margin fixes both gains. Of the pairs that keep the margins and the
noise budget, the best is the one under which a step of load leaves the least integral of squared error.
The recovery already does what a derivative would, so none is added.
"""

import math
from dataclasses import replace

import numpy as np

from unlag.loop.analysis import Loop, analyse
from unlag.loop.controller import Controller
from unlag.quantity import to_digits

PHASE_MARGIN_DEG = 60.0
GAIN_MARGIN_DB = 6.0
_TRIED_PHASES_DEG = np.array([61, 63, 66, 70, 75, 80, 85, 89, 95, 105, 120])
_CROSSOVER_STRIDE = 3  # every third frequency, so 5% apart
_MOST_PEAKING = 1.001  # of the answer to the set point, which then overshoots a start by a few percent
_WEIGHTS = (1.0, 0.8, 0.6, 0.4, 0.2)
_MOST_OVERSHOOT = 0.02


def best_gains(loop: Loop, asked: Controller, max_noise_v: float) -> tuple[Controller, float] | None:
    """Return `asked` with the best gains, and its squared error. None means that no gains will do."""
    frequencies_hz, integral = loop.frequencies_hz, loop.control(Controller(0.0, ki=1.0))
    process = loop.process.frequency_response(frequencies_hz)
    weights = np.abs(process / frequencies_hz) ** 2 * np.gradient(frequencies_hz) / (2 * math.pi**2)
    candidates: list[tuple[float, float, float]] = []
    for phase_deg in _TRIED_PHASES_DEG:
        for path in loop.paths:
            at = np.flatnonzero(np.abs(path) > 1e-12 * abs(path[0]))[::_CROSSOVER_STRIDE]
            wanted = -np.exp(1j * math.radians(phase_deg)) / path[at]
            ki = wanted.imag / integral[at].imag
            kp = wanted.real - ki * integral[at].real
            usable = (kp * loop.process.gain >= 0) & (ki * loop.process.gain > 0)
            kp, ki = kp[usable], ki[usable]
            control = kp[:, None] + ki[:, None] * integral
            sensitivity = 1 / np.abs(1 + control * path)
            # A start has no proportional kick, so it follows the integral's path alone.
            peaking = np.abs(ki[:, None] * integral * loop.output * process * sensitivity).max(axis=1)
            good = (loop.noise_v(control, path) <= max_noise_v) & (peaking <= _MOST_PEAKING)
            candidates += zip(sensitivity[good] ** 2 @ weights, kp[good], ki[good], strict=True)
    for error, *gains in sorted(candidates):
        kp, ki = (to_digits(gain, 4) for gain in gains)
        found = loop.margins(kp + ki * integral)
        if found.stable and abs(found.phase_deg) >= PHASE_MARGIN_DEG and found.gain_db >= GAIN_MARGIN_DB:
            return replace(asked, kp=kp, ki=ki, setpoint_weight=0.0), float(error)
    return None


def with_best_weight(loop: Loop, controller: Controller) -> Controller:
    """Give a new set point the strongest proportional kick that does not make it overshoot."""
    weighted = (replace(controller, setpoint_weight=weight) for weight in _WEIGHTS)
    return next((each for each in weighted if analyse(loop, each).overshoot <= _MOST_OVERSHOOT), controller)
