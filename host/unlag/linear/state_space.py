"""A plant as a system of first-order differential equations."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from unlag.linear.modes import Resonance
from unlag.recording import Floats


class StateSpace(NamedTuple):
    """dz/dt = a·z + b·u, and y = c·z + d·u."""

    a: Floats
    b: Floats
    c: Floats
    d: float


def cascade(taus_s: Sequence[float], resonances: Sequence[Resonance], zeros_s: Sequence[float]) -> StateSpace:
    """Return a plant of gain 1 as sections in series, which is exact for equal poles too.

    Every state has the unit of the signal. It is a section's output, or a resonance's slope over ωn.
    """
    order = len(taus_s) + 2 * len(resonances)
    rates = np.zeros((order, order + 1))  # [b | a], so that column `fed` is what feeds the next section
    fed = 0
    for tau_s in taus_s:
        rates[fed, fed : fed + 2] = 1 / tau_s, -1 / tau_s
        fed += 1
    for resonance in resonances:
        omega = 2 * np.pi * resonance.frequency_hz
        rates[fed, fed : fed + 3] = omega, -2 * resonance.damping * omega, -omega
        rates[fed + 1, fed + 1] = omega
        fed += 2
    output = np.eye(order + 1)[fed]  # [d | c]
    for zero_s in zeros_s:
        output = output + zero_s * output[1:] @ rates
    return StateSpace(rates[:, 1:], rates[:, 0], output[1:], float(output[0]))
