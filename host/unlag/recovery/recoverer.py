"""The recovery, block by block.

It does the float reference's operations in the reference's order, so that with one speed the two agree to
the last bit. It is faster because it works in place, on pieces that stay in the processor's cache.
"""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from unlag.arguments import checked, wrong_type
from unlag.arrays import as_floats
from unlag.errors import InputError
from unlag.quantity import require_within
from unlag.recording import Floats
from unlag.resources import config_format
from unlag.stages import Stage, reach_samples

PIECE = 65536
CACHE_LINE = 8  # samples
MAX_HISTORY = 10_000_000  # samples, over all stages; each takes 16 bytes


class Staged(Protocol):
    """What a `Recoverer` needs of a design."""

    @property
    def stages(self) -> tuple[Stage, ...]: ...
    @property
    def interval_s(self) -> float: ...
    @property
    def average(self) -> int: ...


class Recoverer:
    """Removes a lag from samples that arrive in blocks of any size. History starts from the first sample.

        recoverer = Recoverer.for_design(design)
        for block in blocks:
            recovered = recoverer.process(block)

    `average` is the length of a moving average ahead of the stages. `taps`, if any, weigh that average at
    delays of whole windows, and must sum to 1. A NaN spoils all that depends on it.

    Stages with two speeds all take their direction from the first of them.
    """

    @checked
    def __init__(
        self, stages: Sequence[Stage], interval_s: float, average: int = 1, taps: Sequence[float] = ()
    ) -> None:
        require_within("interval_s", interval_s, 1e-18, 1e12, "s")
        require_within("average", average, 1, MAX_HISTORY)
        for stage in stages:
            require_within("tau_s", stage.tau_s, 1e-18, 1e12, "s")
            if stage.order:
                require_within("delay_samples", stage.delay_samples, 1, np.inf)
        if (history := average * max(len(taps), 1) + sum(map(reach_samples, stages))) > MAX_HISTORY:
            raise InputError(
                f"The stages look back {history:,} samples, and the limit is {MAX_HISTORY:,}.",
                "Use a shorter T, or a slower sample rate.",
            )
        if any(stage.switched for stage in stages):  # they do not commute, and a board smooths last
            stages = sorted(stages, key=lambda stage: not stage.order)
        self._parts: list[_Part] = [_Average(average)] if average > 1 else []
        self._parts += [_Taps(tuple(taps), average)] if len(taps) > 1 else []
        leader = None
        for stage in stages:
            if not stage.order:
                self._parts.append(_Smoothing(stage, interval_s, leader))
            elif stage.switched:
                self._parts.append(pole := _SwitchedPole(stage, interval_s, leader))
                leader = leader or pole
            else:
                self._parts.append(_Taps(stage.taps(interval_s), stage.delay_samples))
        if not self._parts:
            raise InputError("There is no stage to run.", "Give at least one.")

    @classmethod
    def for_design(cls, design: Staged) -> "Recoverer":
        """Make a recoverer for samples at the design's rate. Its gain, offset and limits are not applied."""
        if not hasattr(design, "stages"):
            raise wrong_type("design", design, "a Design, such as `read_design` returns")
        return cls(design.stages, design.interval_s, design.average)

    def process(self, block: ArrayLike) -> Floats:
        """Return the recovered signal: one value for each sample of `block`."""
        samples = as_floats(block, "block")
        recovered = np.empty(len(samples))
        for start in range(0, len(samples), PIECE):
            piece = samples[start : start + PIECE]
            # Each part writes straight into the history of the next.
            inputs = [part.room_for(len(piece)) for part in self._parts]
            inputs[0][:] = piece
            outputs = [*inputs[1:], recovered[start : start + PIECE]]
            for part, output in zip(self._parts, outputs, strict=True):
                part.run(output)
        return recovered

    def reset(self) -> None:
        """Forget the history, so that the next sample is a first one."""
        for part in self._parts:
            part.started = False


class _Part:
    """Holds a piece of input behind the last `reach` samples, which move only when the buffer is full."""

    def __init__(self, reach: int) -> None:
        self.started = False
        self._reach = reach
        # Pieces start on a cache line, so that no vector instruction straddles two.
        size = reach + max(reach, PIECE)
        memory = np.empty(size + CACHE_LINE)
        self._buffer = memory[-(memory.ctypes.data // 8 + reach) % CACHE_LINE :][:size]
        self._start = self._end = reach

    def room_for(self, count: int) -> Floats:
        if self._end + count > len(self._buffer):
            self._buffer[: self._reach] = self._buffer[self._end - self._reach : self._end]
            self._end = self._reach
        self._start, self._end = self._end, self._end + count
        return self._input()

    def run(self, output: Floats) -> None:
        if not self.started:
            self._settle_at(float(self._buffer[self._start]))
            self.started = True
        self._compute(output)

    def _input(self, delay: int = 0) -> Floats:
        return self._buffer[self._start - delay : self._end - delay]

    def _settle_at(self, first: float) -> None:
        self._buffer[self._start - self._reach : self._start] = first

    def _compute(self, output: Floats) -> None:
        raise NotImplementedError


class _Taps(_Part):
    def __init__(self, taps: tuple[float, ...], delay_samples: int) -> None:
        super().__init__(delay_samples * (len(taps) - 1))
        self._taps = taps
        self._delay_samples = delay_samples

    def _compute(self, output: Floats) -> None:
        x = self._input()
        np.subtract(self._input(self._delay_samples), x, out=output)
        output *= self._taps[1]
        for index, tap in enumerate(self._taps[2:], 2):
            output += tap * (self._input(index * self._delay_samples) - x)
        output += x


class _SwitchedPole(_Part):
    def __init__(self, stage: Stage, interval_s: float, leader: "_SwitchedPole | None") -> None:
        super().__init__(stage.delay_samples)
        self._gains, self._leader = [each.taps(interval_s)[0] for each in (stage.falling, stage)], leader
        self.falls = np.empty(0, bool)

    def _compute(self, output: Floats) -> None:
        x, past = self._input(), self._input(self._reach)
        self.falls = self._leader.falls if self._leader else x < past
        output[:] = past + np.where(self.falls, *self._gains) * (x - past)


class _Average(_Part):
    """One that is longer than any design's is a running sum, whose cost does not grow with its length."""

    def _settle_at(self, first: float) -> None:
        super()._settle_at(first)
        self._mean = first

    def _compute(self, output: Floats) -> None:
        length = self._reach
        if length <= config_format.MAX_HISTORY:
            covered = self._buffer[self._start - length + 1 : self._end]
            output[:] = np.convolve(covered, np.full(length, 1 / length), "valid")
        else:
            output[:] = self._mean + np.cumsum(self._input() - self._input(length)) / length
            self._mean = float(output[-1])


class _Smoothing(_Part):
    def __init__(self, stage: Stage, interval_s: float, leader: _SwitchedPole | None) -> None:
        super().__init__(0)
        self._decays, self._leader = [each.gamma(interval_s) for each in (stage, stage.falling)], leader

    def _settle_at(self, first: float) -> None:
        self._first, self._last = first, 0.0

    def _compute(self, output: Floats) -> None:
        # SciPy's lfilter is ten times faster, but takes a second and 75 MB to import.
        (rising, falling), change = self._decays, (self._input() - self._first).tolist()
        led, last = self._leader.falls.tolist() if self._leader else (), self._last
        for index, x in enumerate(change):
            decay = falling if (led[index] if led else x < last) else rising
            change[index] = last = decay * last + (1 - decay) * x
        self._last = last
        np.add(change, self._first, out=output)
