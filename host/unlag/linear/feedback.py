"""The margins and the step response of a system that is known by its frequency response.

A loop has delays and sampled parts, which no finite set of poles describes. Its frequency response is exact.
The frequencies must rise, from far below the slowest pole, in steps small enough to follow the phase.
"""

import math
from dataclasses import dataclass

import numpy as np

from unlag.recording import Complexes, Floats


@dataclass(frozen=True)
class Margins:
    """How far a loop is from oscillating. Where its gain crosses 1 several times, the worst crossing counts.

    A margin is infinite if there is no crossing to measure it at.
    """

    stable: bool
    crossover_hz: float
    phase_deg: float
    gain_db: float


def margins(frequencies_hz: Floats, loop: Complexes) -> Margins:
    """Return the margins of negative feedback round `loop`, which is stable or has one integrator."""
    level = np.log(np.abs(loop) + 1e-300)
    at_unity = _crossings(level)
    phases_deg = np.angle(-_between(loop, at_unity), deg=True)
    on_axis = _between(loop, _crossings(loop.imag)).real
    gains_db = -20 * np.log10(-on_axis[on_axis < 0])
    # Nyquist's criterion: 1 + L must not wind round the origin. It starts at 0°, or at −90° with an
    # integrator. Feedback of the wrong sign starts it at 180° or at +90°.
    turn = np.unwrap(np.angle(1 + loop))
    stable = -0.75 * np.pi < turn[0] < 0.25 * np.pi and abs(turn[-1]) < np.pi
    worst = np.argsort(np.abs(phases_deg))[:1]
    return Margins(
        stable=bool(stable),
        crossover_hz=float(next(iter(_between(frequencies_hz, at_unity[worst])), math.nan)),
        phase_deg=float(next(iter(phases_deg[worst]), math.inf)),
        gain_db=float(min(gains_db, key=abs, default=math.inf)),
    )


def step_response(frequencies_hz: Floats, response: Complexes, times_s: Floats) -> Floats:
    """Return a stable system's response to a unit step, y(t) = 2/π · ∫ Re H(ω) · sin(ωt)/ω · dω.

    Re H is taken as constant about each frequency, so the integral is a sum of sine integrals. Unlike an
    FFT, that copes with time scales that lie many decades apart.
    """
    from scipy.special import sici

    edges = 2 * np.pi * np.sqrt(frequencies_hz[1:] * frequencies_hz[:-1])
    beyond = 1 - 2 / np.pi * sici(np.outer(times_s, edges))[0]
    return np.asarray(response[0].real + beyond @ np.diff(response.real))


def _crossings(values: Floats) -> Floats:
    """Return the fractional indices at which `values` passes through 0."""
    (before,) = np.nonzero(np.diff(values > 0))
    return np.asarray(before + values[before] / (values[before] - values[before + 1]))


def _between(values: Floats | Complexes, indices: Floats) -> Complexes:
    return np.interp(indices, np.arange(len(values)), values)  # type: ignore[return-value]
