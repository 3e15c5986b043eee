"""A candidate model: which terms it has, and the values of those that enter non-linearly."""

from dataclasses import dataclass, replace

import numpy as np

from unlag.fitting import thresholds
from unlag.linear.modes import Modes, Resonance
from unlag.recording import Floats

MAX_REAL_POLES = 4


@dataclass(frozen=True, eq=False)
class Model:
    """Poles and zeros, the stimulus's times, and switches for what else the record may hold.

    `timing_s` holds the time of each edge, or else the dead time.
    `unsettled`: the record starts mid-transient, so each mode starts with an amplitude of its own.
    `drifting`: the baseline is a sloping line, or a parabola if this is 2.
    `unequal`: each edge has a height of its own, where a square wave has one for all.
    `prompt`: the dead time is held to within a sample of zero.
    `early`: it is negative instead, as it can be if the response and the input have a clock each.
    `ramp_s`: each edge takes this long, as a hand or a valve does. At 0 it is not a parameter.
    `quick_way`: 1 or -1 if the plant is `speedup` times as fast when the stimulus drives it up or down. The
    poles and zeros are then those of the slow way.
    """

    timing_s: Floats
    taus_s: tuple[float, ...] = ()
    resonances: tuple[Resonance, ...] = ()
    zeros_s: tuple[float, ...] = ()
    unsettled: bool = False
    drifting: int = 0
    unequal: bool = False
    prompt: bool = False
    ramp_s: float = 0.0
    quick_way: int = 0
    speedup: float = 1.0
    early: bool = False

    @property
    def order(self) -> int:
        return len(self.taus_s) + 2 * len(self.resonances)

    @property
    def terms(self) -> int:
        """The number of poles and zeros."""
        return self.order + len(self.zeros_s)

    @property
    def jumps(self) -> bool:
        """Whether a part of each edge comes through at once, as it does with as many zeros as poles."""
        return len(self.zeros_s) == self.order

    @property
    def structure(self) -> tuple[int, ...]:
        """Equal for models that differ only in their values."""
        counts = (len(self.timing_s), len(self.taus_s), len(self.resonances), len(self.zeros_s))
        switches = (self.unsettled, self.drifting, self.unequal, self.prompt, self.early)
        return *counts, *switches, self.ramp_s > 0, self.quick_way != 0

    @property
    def complexity(self) -> float:
        """The number of parameters. The rarer kinds count extra, so that real poles win ties."""
        edges = len(self.timing_s)
        usual = len(self.taus_s) + edges + (edges - 1) * self.unequal - self.prompt
        rare = 2 * len(self.resonances) + len(self.zeros_s) + bool(self.ramp_s)
        rare += self.drifting + abs(self.quick_way) + self.early
        return usual + thresholds.RARE_TERM * rare + (1 + self.order / 2) * self.unsettled

    @property
    def time_scales_s(self) -> list[float]:
        return [*self.taus_s, *(1 / abs(resonance.pole) for resonance in self.resonances)]

    @property
    def slowest_s(self) -> float:
        return max(self.time_scales_s, default=0.0)

    def modes(self) -> Modes:
        return Modes(self.taus_s, self.resonances, self.zeros_s)

    def logarithms(self) -> Floats:
        """Return the logarithms of each τ, each resonance's frequency and damping, and each zero.

        Any speed-up and any ramp follow. Fitting logarithms keeps the values positive, and makes
        nanoseconds and hours the same problem.
        """
        pairs = [value for pair in self.resonances for value in (pair.frequency_hz, pair.damping)]
        others = [self.speedup] * abs(self.quick_way) + [self.ramp_s] * bool(self.ramp_s)
        return np.log([*self.taus_s, *pairs, *self.zeros_s, *others])

    def with_values(self, values: Floats) -> "Model":
        """Return the same structure with `values`, which are in the order of `logarithms`."""
        numbers = values.tolist()
        pairs = numbers[len(self.taus_s) : self.order]
        return replace(
            self,
            taus_s=tuple(numbers[: len(self.taus_s)]),
            resonances=tuple(map(Resonance, pairs[::2], pairs[1::2])),
            zeros_s=tuple(numbers[self.order : self.terms]),
            speedup=numbers[self.terms] if self.quick_way else 1.0,
            ramp_s=numbers[-1] if self.ramp_s else 0.0,
        )
