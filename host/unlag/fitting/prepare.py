"""From raw arrays to the samples worth fitting, with a word on everything that was left out."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from unlag.errors import InputError
from unlag.fitting.clipping import find_clipping
from unlag.fitting.edges import MAX_EDGES, unfinished_edge
from unlag.fitting.samples import BIN_BUDGET, Samples
from unlag.fitting.signals import Outline, whitening_width
from unlag.fitting.verdict import no_step
from unlag.recording import Floats
from unlag.recovery.measures import block_means, find_spikes, quantum, white_noise

MIN_SAMPLES = 12
# Enough points for each edge of a long driven record to keep its shape.
_MAX_DRIVEN_SWINGS = 24
_MAX_MAGNITUDE = 1e100
# In fewer samples, the corners of an edge would be measured as noise.
_FEWEST_FOR_NOISE = 100
_FIRST_QUARTILE = 0.319  # of the magnitude of a normal variable, in standard deviations


@dataclass(frozen=True, eq=False)
class Record:
    """The raw samples that can be trusted."""

    time_s: Floats
    values: Floats

    @cached_property
    def interval_s(self) -> float:
        steps_s = np.diff(self.time_s)
        return float(np.median(steps_s[steps_s > 0]))

    def count(self, start_s: float, end_s: float) -> int:
        """Return how many different times there are from `start_s` to `end_s`."""
        return int(np.count_nonzero(np.diff(self.time_s[self._within(start_s, end_s)], prepend=-np.inf)))

    def samples(self, start_s: float = -np.inf, end_s: float = np.inf, most: int = BIN_BUDGET) -> Samples:
        within = self._within(start_s, end_s)
        values = self.values[within]
        samples = Samples.of(self.time_s[within], values, Outline.of(values).swing or 1.0, most)
        if (margin := (_FEWEST_FOR_NOISE - len(values)) // 2) > 0:
            around = self.values[max(within.start - margin, 0) : within.stop + margin]
            samples = replace(samples, noise=min(samples.noise, white_noise(around)))
        return samples

    def noise_over(self, duration_s: float) -> float:
        """Return the rms noise of a mean over `duration_s`, from the quietest quarter of the record."""
        width = max(min(round(duration_s / self.interval_s), len(self.values) // MIN_SAMPLES), 1)
        bends = np.abs(np.diff(block_means(self.values, width), 2))
        return float(np.quantile(bends, 0.25) / (_FIRST_QUARTILE * 6**0.5))

    def _within(self, start_s: float, end_s: float) -> slice:
        return slice(np.searchsorted(self.time_s, start_s), np.searchsorted(self.time_s, end_s, "right"))


@dataclass(frozen=True, eq=False)
class Prepared:
    """`samples` is as much of `record` as can be fitted in one piece. `cut_notes` says if that is not all."""

    samples: Samples
    warnings: tuple[str, ...]
    notes: tuple[str, ...]
    record: Record = field(default_factory=lambda: Record(np.empty(0), np.empty(0)))
    cut_notes: tuple[str, ...] = ()


def present(time_s: Floats, values: Floats, name: str) -> tuple[Floats, Floats]:
    """Return the samples that have a value. `name` is for the error when there are too few."""
    known = np.abs(values) < _MAX_MAGNITUDE
    time_s, values = time_s[known], values[known]
    _require_enough(time_s, f"The {name} has")
    return time_s, values


def prepare(time_s: Floats, response: Floats, *, driven: bool) -> Prepared:
    """Drop missing, spiking and clipped samples, average smooth noise, cut a long train of edges, and bin."""
    warnings, notes, cut_notes = [], [], []
    time_s, response = present(time_s, response, "response")

    spikes = find_spikes(response)
    if spikes.any():
        notes.append(f"Samples left out as isolated spikes: {spikes.sum():,}.")
        time_s, response = time_s[~spikes], response[~spikes]

    outline = Outline.of(response)
    if outline.is_only_noise:
        raise no_step("it holds only noise" if outline.swing else "it is flat")
    if np.ptp(response) < 3.5 * quantum(response) and np.count_nonzero(np.diff(response)) > 2 * MAX_EDGES:
        raise no_step("it only flickers between a few levels of the converter")

    kept = ~find_clipping(response)
    if not kept.all():
        levels = " and ".join(f"{level:.6g}" for level in np.unique(response[~kept]))
        warnings.append(
            f"The response is clipped at {levels}: {np.mean(~kept):.0%} of the samples are stuck there and "
            "were left out. Record again with a smaller step or a wider range."
        )

    if not driven and (width := whitening_width(response)) > 1:
        notes.append(f"The noise is smooth from sample to sample, so means of {width:,} samples were fitted.")
        time_s, response = block_means(time_s, width), block_means(response, width)
        kept, outline = block_means(kept.astype(float), width) == 1, Outline.of(response)

    record = Record(time_s[kept], response[kept])
    passages, _ = outline.crossings()
    most = _MAX_DRIVEN_SWINGS if driven else MAX_EDGES
    if len(passages) > most and (not driven or len(response) > BIN_BUDGET):
        kept[max((passages[most - 1] + passages[most]) // 2, BIN_BUDGET if driven else 0) :] = False
        cut_notes.append(f"The response swings {len(passages):,} times; only the start of it was fitted.")
    elif not driven:
        kept[unfinished_edge(outline) :] = False

    _require_enough(time_s[kept], "Without its spikes and clipping, the response has")
    samples = Samples.of(time_s[kept], response[kept], outline.swing)
    return Prepared(samples, tuple(warnings), tuple(notes), record, tuple(cut_notes))


def _require_enough(time_s: Floats, subject: str) -> None:
    count = int(np.count_nonzero(np.diff(time_s, prepend=-np.inf)))
    if count < MIN_SAMPLES:
        raise InputError(
            f"{subject} {count} usable samples, and a fit needs {MIN_SAMPLES}.",
            "Record for longer or faster, or widen --window.",
        )
