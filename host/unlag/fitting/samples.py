"""The samples that are fitted: a few thousand weighted points, however long the record is."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import fft, ndimage

from unlag.fitting import thresholds
from unlag.fitting.signals import Outline
from unlag.recording import Floats, Indices, Mask
from unlag.recovery.measures import white_noise


@dataclass(frozen=True, eq=False)
class Samples:
    """Means of runs of `counts` raw samples.

    `noise` is a raw sample's white noise, `swing` the signal's range without that noise, and `interval_s`
    the raw time step where the record is densest. If these are several windows of a record, `windows` has a
    column for each, which is 1 inside it and 0 elsewhere. `whitening` holds the taps of a filter for
    the residual. `left_out` is the share of the points that `only` has dropped.
    """

    time_s: Floats
    values: Floats
    counts: Floats
    noise: float
    swing: float
    interval_s: float
    windows: Floats | None = None
    whitening: Floats | None = None
    left_out: float = 0.0

    @classmethod
    def binned(cls, time_s: Floats, values: Floats, starts: Indices) -> "Samples":
        steps_s = np.diff(time_s)
        return cls(
            time_s=bin_means(time_s, starts),
            values=bin_means(values, starts),
            counts=np.diff(starts, append=len(values)).astype(float),
            noise=white_noise(values),
            swing=Outline.of(values).swing or 1.0,
            interval_s=float(np.quantile(steps_s[steps_s > 0], thresholds.MINOR)),
        )

    @classmethod
    def joined(cls, parts: Sequence["Samples"]) -> "Samples":
        """Join `parts`, which are in order, as windows. Where two overlap, the earlier gives way."""
        ends_s = [*(part.time_s[0] for part in parts[1:]), np.inf]
        kept = np.concatenate([part.time_s < end_s for part, end_s in zip(parts, ends_s, strict=True)])
        return cls(
            time_s=np.concatenate([part.time_s for part in parts])[kept],
            values=np.concatenate([part.values for part in parts])[kept],
            counts=np.concatenate([part.counts for part in parts])[kept],
            noise=float(np.sqrt(np.mean([part.noise**2 for part in parts]))),
            swing=max(part.swing for part in parts),
            interval_s=min(part.interval_s for part in parts),
            windows=np.repeat(np.eye(len(parts)), [len(part) for part in parts], axis=0)[kept],
        )

    def __len__(self) -> int:
        return len(self.values)

    def between(self, start_s: float, end_s: float) -> "Samples":
        return self.only((self.time_s >= start_s) & (self.time_s <= end_s))

    def only(self, kept: Mask) -> "Samples":
        part = replace(self, time_s=self.time_s[kept], values=self.values[kept], counts=self.counts[kept])
        return replace(part, left_out=1 - (1 - self.left_out) * float(kept.mean()))

    @cached_property
    def weights(self) -> Floats:
        """Factors that give every point the same white noise, as a fraction of the swing."""
        return np.sqrt(self.counts) / self.swing

    def weighted(self, columns: Floats) -> Floats:
        weighted = (columns.T * self.weights).T
        if self.whitening is not None:
            weighted = ndimage.convolve1d(weighted, self.whitening, 0, origin=-(len(self.whitening) // 2))
            weighted[: len(self.whitening) - 1] = 0.0
        return weighted

    @cached_property
    def duration_s(self) -> float:
        return float(np.ptp(self.time_s))

    @cached_property
    def time_scales_s(self) -> list[float]:
        """Time constants about a factor of e apart, across those that the samples can show."""
        count = 2 + int(np.log(self.duration_s / self.interval_s))
        return list(np.geomspace(self.interval_s, self.duration_s, count).tolist())

    @cached_property
    def membership(self) -> Floats:
        """`windows`, or else one column of ones."""
        return np.ones((len(self), 1)) if self.windows is None else self.windows

    def elapsed_s(self, time_s: Floats) -> Floats:
        """Return, as a column, how far each of `time_s` is from the first in its window."""
        first_s: Floats = self.membership @ time_s[np.argmax(self.membership, axis=0)]
        return (time_s - first_s)[:, None]


def on_even_grid(samples: Samples, values: Floats) -> tuple[Floats, float]:
    """Return `values` resampled for a Fourier transform, and the grid's step."""
    wanted = samples.duration_s / samples.interval_s + 1
    count = fft.next_fast_len(int(np.clip(wanted, len(samples), thresholds.REACH * len(samples))))
    grid_s, step_s = np.linspace(samples.time_s[0], samples.time_s[-1], count, retstep=True)
    return np.interp(grid_s, samples.time_s, values), float(step_s)


def strongest_hz(samples: Samples, values: Floats) -> float:
    """Return the frequency of the highest peak in the spectrum of `values`."""
    even, step_s = on_even_grid(samples, values)
    padded = 4 * len(even)
    return float(1 + np.argmax(np.abs(fft.rfft(even - even.mean(), padded)[1:]))) / (padded * step_s)


def bin_means(values: Floats, starts: Indices) -> Floats:
    means: Floats = np.add.reduceat(values, starts) / np.diff(starts, append=len(values))
    return means


def bin_starts(values: Floats, most: int) -> Indices:
    """Cut `values` into at most `most` bins: short where the signal moves, long where it rests.

    Even bins would blur a fast edge in a long record. So half the budget goes on even bins, and the rest
    on halving, again and again, those whose halves differ by more than noise, the most different first.
    A record under twice the budget is left as it is.
    """
    if len(values) <= 2 * most:
        return np.arange(len(values))
    levels = int(np.ceil(np.log2(len(values) / (most // 2))))
    means = np.pad(values, (0, -len(values) % 2**levels), mode="reflect")
    noise = white_noise(values)
    margin = thresholds.MOST_OF * thresholds.NOISE_SPAN * noise
    urgency = np.zeros(len(means))
    cuts, urgencies = [], []
    for level in range(levels):
        half = 2**level
        within = np.abs(means[1::2] - means[::2]) - margin * np.sqrt(2 / half)
        means = (means[::2] + means[1::2]) / 2
        # A bin's two neighbours are four half-bins apart, so they show a slope that noise hides within it.
        across = np.abs(np.gradient(means)) / 2 - noise / np.sqrt(half)
        # A bin must be halved before its halves can be, so it is at least as urgent as they are.
        urgency = np.maximum.reduce([within, across, urgency[::2], urgency[1::2]])
        needed = np.flatnonzero(urgency > 0)
        cuts.append((2 * needed + 1) * half)
        urgencies.append(urgency[needed])
    even = np.arange(0, len(values), 2**levels)
    most_urgent = np.argsort(-np.concatenate(urgencies[::-1]), kind="stable")[: most - len(even)]
    starts = np.union1d(even, np.concatenate(cuts[::-1])[most_urgent])
    return starts[starts < len(values)]
