"""A plant as a sum of first-order modes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from unlag.arguments import checked
from unlag.recording import Floats

_NEIGHBOURS = 0.1  # poles closer than this share of their size are looked at together
_E_FOLDS_TO_NOTHING = 45


@checked
@dataclass(frozen=True)
class Resonance:
    """A complex pole pair, 1 / (1 + 2ζ·s/ωn + (s/ωn)²), with ωn = 2π·`frequency_hz` and ζ = `damping` < 1."""

    frequency_hz: float
    damping: float

    @property
    def pole(self) -> complex:
        """The pole above the real axis, in radians a second."""
        return 2 * math.pi * self.frequency_hz * complex(-self.damping, math.sqrt(1 - self.damping**2))


class Modes:
    """A plant of gain 1 as partial fractions, H(s) = 1 − Σ w·s / (s − p).

    Its step response is 1 − Σ w·exp(p·t). Of a conjugate pair only one pole is kept, with twice the
    weight, so the real part of a sum over `poles` is the whole sum. A zero may be negative.
    """

    def __init__(
        self, taus_s: Sequence[float], resonances: Sequence[Resonance], zeros_s: Sequence[float]
    ) -> None:
        self.poles: list[complex] = [
            *(pole for pole in _separated([-1 / tau_s for tau_s in taus_s]) if pole.imag >= 0),
            *_separated([resonance.pole for resonance in resonances]),
        ]
        every = [*self.poles, *(pole.conjugate() for pole in self.poles if pole.imag)]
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

    def ramp_response(self, since_s: Floats, ramp_s: float) -> Floats:
        """Return the response at `since_s` after the start of a unit step that takes `ramp_s`."""
        during_s = np.clip(since_s, 0, ramp_s)
        after_s = np.maximum(since_s - ramp_s, 0)
        response: Floats = during_s / ramp_s
        for pole, weight in zip(self.poles, self.weights, strict=True):
            response -= (weight * np.expm1(pole * during_s) * np.exp(pole * after_s) / (pole * ramp_s)).real
        return response


def _separated(poles: Sequence[complex]) -> list[complex]:
    """Return `poles`, with those that are too nearly equal to have partial fractions moved apart.

    The polynomial of n such poles is lowered by εⁿ, which puts them on a circle of radius ε. The response
    changes by about εⁿ, and rounding grows as ε¹⁻ⁿ, so ε is chosen to make the two equal.
    """
    clusters: list[list[complex]] = []
    for pole in poles:
        near = [c for c in clusters if any(abs(pole - other) < _NEIGHBOURS * abs(pole) for other in c)]
        clusters = [c for c in clusters if c not in near] + [[*(p for c in near for p in c), pole]]
    separated = []
    for cluster in clusters:
        count, mean = len(cluster), sum(cluster) / len(cluster)
        radius = math.ulp(1.0) ** (1 / (2 * count - 1))
        offsets = [pole / mean - 1 for pole in cluster]
        gaps = (math.prod(abs(x - y) for y in offsets[:k] + offsets[k + 1 :]) for k, x in enumerate(offsets))
        if min(gaps) < radius ** (count - 1):
            roots = np.roots(np.polysub(np.poly(offsets), [radius**count])).tolist()
            cluster = [mean * (1 + (root if root.imag else root.real)) for root in roots]
        separated += cluster
    return separated
