"""A plant as a sum of first-order modes."""

from collections.abc import Sequence

import numpy as np

from unlag.linear.plant import Resonance
from unlag.recording import Floats

# Equal poles have no partial fractions, so they are moved this far apart, about their mean. The response
# changes by the square of this, and rounding grows as its inverse to the power of (equal poles − 1).
_SEPARATION = {2: 1e-5, 3: 1e-4, 4: 2e-3}
_SEPARATION_OF_MORE = 1e-2
_E_FOLDS_TO_NOTHING = 45


class Modes:
    """A plant of gain 1 as partial fractions, H(s) = 1 − Σ w·s / (s − p).

    Its step response is 1 − Σ w·exp(p·t). Of a conjugate pair only one pole is kept, with twice the
    weight, so the real part of a sum over `poles` is the whole sum.
    """

    def __init__(
        self, taus_s: Sequence[float], resonances: Sequence[Resonance], zeros_s: Sequence[float]
    ) -> None:
        real = [-1 / tau_s for tau_s in _separated(taus_s)]
        natural_hz = _separated([resonance.frequency_hz for resonance in resonances])
        upper = [
            2 * np.pi * frequency_hz * complex(-resonance.damping, np.sqrt(1 - resonance.damping**2))
            for frequency_hz, resonance in zip(natural_hz, resonances, strict=True)
        ]
        every: list[complex] = [*real, *upper, *(pole.conjugate() for pole in upper)]
        self.poles: list[complex] = [*real, *upper]
        self.weights: list[complex] = []
        for index, pole in enumerate(self.poles):
            weight: complex = 2.0 if pole.imag else 1.0
            for zero_s in zeros_s:
                weight *= 1 + pole * zero_s
            for other in every[:index] + every[index + 1 :]:
                weight *= other / (other - pole)
            self.weights.append(weight if pole.imag else weight.real)

    def step_response(self, since_s: Floats) -> Floats:
        """Return the response at `since_s` after a unit step; 0 before it."""
        response = (since_s >= 0).astype(float)
        for pole, weight in zip(self.poles, self.weights, strict=True):
            # In a train of edges most terms have died away, and exponentials are the whole cost.
            alive = (since_s >= 0) & (since_s < _E_FOLDS_TO_NOTHING / -pole.real)
            response[alive] -= (weight * np.exp(pole * since_s[alive])).real
        return response

    def gain_at(self, omega: float) -> float:
        """Return |H| for a sine of `omega` radians a second."""
        s, modes = 1j * omega, zip(self.poles, self.weights, strict=True)
        return abs(1 - s / 2 * sum(w / (s - p) + w.conjugate() / (s - p.conjugate()) for p, w in modes))

    def ramp_response(self, since_s: Floats, ramp_s: float) -> Floats:
        """Return the response at `since_s` after the start of a unit step that takes `ramp_s`."""
        during_s = np.clip(since_s, 0, ramp_s)
        after_s = np.maximum(since_s - ramp_s, 0)
        response: Floats = during_s / ramp_s
        for pole, weight in zip(self.poles, self.weights, strict=True):
            response -= (weight * np.expm1(pole * during_s) * np.exp(pole * after_s) / (pole * ramp_s)).real
        return response


def _separated(values: Sequence[float]) -> list[float]:
    """Return `values` in their own order, with each cluster of nearly equal ones spread about its mean."""
    separation = _SEPARATION.get(len(values), _SEPARATION_OF_MORE)
    clusters: list[list[int]] = []
    for index in sorted(range(len(values)), key=values.__getitem__):
        if clusters and values[index] < values[clusters[-1][-1]] * (1 + separation * len(clusters[-1])):
            clusters[-1].append(index)
        else:
            clusters.append([index])
    spread = list(values)
    for cluster in clusters:
        mean = sum(values[index] for index in cluster) / len(cluster)
        for rank, index in enumerate(cluster):
            spread[index] = mean * (1 + separation * (rank - (len(cluster) - 1) / 2))
    return spread
