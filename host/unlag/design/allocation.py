"""Sharing a settling time among the parts of a design, for the least noise.

Each T, the moving average and the smoothing take a whole number of samples of settling, and white
noise comes out as the mean over frequency of the product of their power spectra. That product has
many local minima, since taps that land on one another add or cancel. So this is a pattern search
from several starts. A move hands samples from one part to another, and one matrix product rates all moves.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from unlag.circuits.output_filter import OutputFilter
from unlag.design.computed import SETTLING_TAUS
from unlag.limits import MAX_TAU_S
from unlag.model import Design
from unlag.quantity import to_digits
from unlag.recording import Floats
from unlag.resources import config_format
from unlag.stages import Smoother, Stage, reach_samples
from unlag.stages.smoother import MAX_SMOOTHING_SAMPLES

SMOOTHING_PENALTY = 1.02  # on the noise power, so that no CPU is spent on smoothing that gains under 1%
_AVERAGE, _SMOOTHING, _UNUSED = -3, -2, -1  # the parts that follow the stages


@dataclass(frozen=True)
class FreeParameters:
    """What the search may change."""

    delays: bool
    average: bool
    smoothing: bool


def allocate(
    design: Design, free: FreeParameters, spare: int, starts: int, behind: OutputFilter | None = None
) -> Design:
    """Share at most `spare` samples among the free parts of `design`, which start at their shortest.

    The noise that counts is that of the computed output, or else that `behind` a filter.
    """
    if not (spare and any(vars(free).values())):
        return design
    search = _Search(design, free, spare, behind or OutputFilter())
    generator = np.random.default_rng(0)
    count = len(search.steps)
    # Smoothing rarely deserves much, and unused time none.
    usual = np.array([*[1.0] * (count - 2), 0.3, 0.0])
    shares = [usual, *(usual * generator.gamma(2.0, size=count) for _ in range(starts - 1))]
    return search.design(min((search.descend(search.start(share)) for share in shares), key=search.power))


class _Search:
    """A state holds the samples that each part has been given, beyond its shortest."""

    def __init__(self, design: Design, free: FreeParameters, spare: int, behind: OutputFilter) -> None:
        self._design = design
        self._spare = spare
        self._room = config_format.MAX_HISTORY - sum(map(reach_samples, design.stages)) - design.average
        most_smoothing = int(SETTLING_TAUS * min(MAX_SMOOTHING_SAMPLES, MAX_TAU_S / design.interval_s))
        self.steps = [max(stage.order, 1) for stage in design.stages] + [1, 1, 1]
        self._most = [spare if free.delays and stage.order else 0 for stage in design.stages]
        self._most += [spare if free.average else 0, most_smoothing if free.smoothing else 0, spare]
        # The midpoint rule is exact for taps that span fewer samples than it has points.
        points = min(design.history_samples + spare, config_format.MAX_HISTORY) + 32
        self._angles = np.pi * (np.arange(points) + 0.5) / points
        self._filter = np.abs(behind.response(self._angles * design.rate_hz / math.tau)) ** 2
        self._spectra: dict[tuple[int, int], Floats] = {}

    def start(self, shares: Floats) -> list[int]:
        shares = shares * (np.array(self._most) > 0) + 1e-12
        amounts = self._spare * shares / shares.sum()
        amounts[:_SMOOTHING] *= min(1.0, max(self._room, 0) / max(amounts[:_SMOOTHING].sum(), 1.0))
        state = [
            min(int(amount), most) // step * step
            for amount, most, step in zip(amounts, self._most, self.steps, strict=True)
        ]
        state[_UNUSED] += self._spare - sum(state)
        return state

    def descend(self, state: list[int]) -> list[int]:
        """Take the best move of each size, largest first, until no size helps."""
        large = [2**power for power in range(self._spare.bit_length() - 2, 1, -1)]
        while True:
            before = state
            for size in (*large, 3, 2, 1):
                while moved := self._best_move(state, size):
                    state = moved
            if state == before:
                return state

    def power(self, state: Sequence[int]) -> float:
        return float(self._product(state).mean())

    def design(self, state: Sequence[int]) -> Design:
        stages = [self._stage(part, state[part]) for part in range(len(self._design.stages))]
        if state[_SMOOTHING]:
            stages.append(self._smoother(state[_SMOOTHING]))
        return replace(self._design, stages=tuple(stages), average=self._design.average + state[_AVERAGE])

    def _best_move(self, state: list[int], size: int) -> list[int] | None:
        parts = [part for part, step in enumerate(self.steps) if size % step == 0]
        takers = [part for part in parts if state[part] + size <= self._most[part]]
        givers = [part for part in parts if state[part] >= size]
        if not takers or not givers:
            return None
        up, down = (
            np.array([self._spectrum(p, state[p] + change) / self._spectrum(p, state[p]) for p in movers])
            for movers, change in ((takers, size), (givers, -size))
        )
        product = self._product(state)
        changes = (up * product) @ down.T / product.sum()
        for index in np.argsort(changes, axis=None):
            row, column = divmod(int(index), len(givers))
            if changes[row, column] > 0.9995:
                break
            moved = list(state)
            moved[takers[row]] += size
            moved[givers[column]] -= size
            if moved != state and sum(moved[:_SMOOTHING]) <= max(self._room, 0):
                return moved
        return None

    def _product(self, state: Sequence[int]) -> Floats:
        return np.asarray(np.prod([self._spectrum(part, given) for part, given in enumerate(state)], axis=0))

    def _spectrum(self, part: int, given: int) -> Floats:
        """Return |H|² of one part, with a floor so that it can be divided by at a moving average's nulls."""
        if (part, given) not in self._spectra:
            role = part - len(self.steps)
            if role == _AVERAGE:
                length = self._design.average + given
                power = (np.sin(length * self._angles / 2) / (length * np.sin(self._angles / 2))) ** 2
            elif role == _UNUSED:  # which stands in for the filter
                power = self._filter
            elif role == _SMOOTHING and not given:
                power = np.ones_like(self._angles)
            elif role == _SMOOTHING:
                power = SMOOTHING_PENALTY * self._stage_power(self._smoother(given))
            else:
                power = self._stage_power(self._stage(part, given).slower)
            self._spectra[part, given] = np.maximum(power, 1e-30)
        return self._spectra[part, given]

    def _stage_power(self, stage: Stage) -> Floats:
        interval_s = self._design.interval_s
        if not stage.order:
            weight = -math.expm1(-interval_s / stage.tau_s)
            return np.asarray(weight**2 / (weight**2 + 4 * (1 - weight) * np.sin(self._angles / 2) ** 2))
        # With u = sin²(m·ω/2), taps a, b, c that sum to 1 give 1 − 4u·(ab + bc + 4ac) + 16u²·ac.
        a, b, c = (*stage.taps(interval_s), 0.0)[:3]
        u = np.sin(stage.delay_samples * self._angles / 2) ** 2
        return np.asarray(1 - 4 * u * (a * b + b * c + 4 * a * c - 4 * u * a * c))

    def _stage(self, part: int, given: int) -> Stage:
        stage = self._design.stages[part]
        return stage.with_delay(stage.delay_samples + given // self.steps[part])

    def _smoother(self, given: int) -> Smoother:
        """Make the smoother that settles in `given` samples. Its τ is rounded down to four digits."""
        return Smoother(to_digits(0.9994 * given * self._design.interval_s / SETTLING_TAUS, 4))
