"""From raw arrays to the samples worth fitting, with a word on everything that was left out."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from unlag.errors import InputError
from unlag.fitting import thresholds
from unlag.fitting.clipping import find_clipping
from unlag.fitting.result import Signals
from unlag.fitting.samples import Samples, bin_starts
from unlag.fitting.signals import Outline, whitening_width
from unlag.fitting.stimulus import is_steps
from unlag.fitting.verdict import no_step
from unlag.recording import Floats
from unlag.recovery.cleaning import Cleaner
from unlag.recovery.measures import block_means, find_spikes, passages, quantum


@dataclass(frozen=True, eq=False)
class Record:
    """The raw samples that can be trusted. `warnings` and `notes` tell of those that were left out."""

    time_s: Floats
    values: Floats
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    @cached_property
    def interval_s(self) -> float:
        steps_s = np.diff(self.time_s)
        return float(np.median(steps_s[steps_s > 0]))

    def count(self, start_s: float, end_s: float) -> int:
        """Return how many different times there are from `start_s` to `end_s`."""
        return int(np.count_nonzero(np.diff(self.time_s[self._within(start_s, end_s)], prepend=-np.inf)))

    def samples(
        self, start_s: float = -np.inf, end_s: float = np.inf, most: int = thresholds.MOST_POINTS
    ) -> Samples:
        within = self._within(start_s, end_s)
        values = self.values[within]
        return Samples.binned(self.time_s[within], values, bin_starts(values, most))

    def noise_over(self, duration_s: float) -> float:
        """Return the rms noise of a mean over `duration_s`, from the quietest fifth of the record."""
        width = min(round(duration_s / self.interval_s), len(self.values) // thresholds.FEWEST_SAMPLES)
        bends = np.abs(np.diff(block_means(self.values, max(width, 1)), 2))
        bend_of_unit_noise = special.ndtri((1 + thresholds.MINOR) / 2) * np.sqrt(6)
        return float(np.quantile(bends, thresholds.MINOR) / bend_of_unit_noise)

    def _within(self, start_s: float, end_s: float) -> slice:
        return slice(np.searchsorted(self.time_s, start_s), np.searchsorted(self.time_s, end_s, "right"))


def present(time_s: Floats, values: Floats, name: str) -> tuple[Floats, Floats]:
    """Return the samples that have a value. `name` is for the error when there are too few."""
    known = np.abs(values) < thresholds.LARGEST_READING
    time_s, values = time_s[known], values[known]
    _require_enough(time_s, f"The {name} has")
    return time_s, values


def cleaned(time_s: Floats, response: Floats, drive: Floats | None) -> list[Signals]:
    """Blank the codes for no reading, restore the flat stretches of a log of changes, and say so.

    An input has no lag, so what looks like a code in it may be real. The signals are then given both ways.
    """
    present(time_s, response, "response")
    inputs: list[tuple[list[Floats], list[str]]] = [([] if drive is None else [drive], [])]
    if drive is not None:
        present(time_s, drive, "input")
        cleaner = _cleaner_of(time_s, drive)
        _, kept = next(cleaner.rows())
        # The levels of a stimulus look like such codes, but leave no signal when they are gone.
        rest = kept[np.isfinite(kept)]
        leaves_enough = thresholds.FEWEST_SAMPLES < len(rest) < np.isfinite(drive).sum()
        if leaves_enough and not (Outline.of(rest).is_only_noise or is_steps(rest)):
            inputs.insert(0, ([kept], cleaner.notes[:1]))
    cleaners = ((_cleaner_of(time_s, response, *columns), notes) for columns, notes in inputs)
    return [Signals(*next(each.filled()), notes=(*each.notes, *notes)) for each, notes in cleaners]


def usable_record(signals: Signals) -> Record:
    """Drop missing, spiking and clipped samples, average smooth noise, and cut a long train of edges."""
    warnings, notes, driven = [], list(signals.notes), signals.drive is not None
    time_s, response = present(signals.elapsed_s, signals.response, "response")

    spikes = find_spikes(response)
    if spikes.any():
        notes.append(f"Samples left out as isolated spikes: {spikes.sum():,}.")
        time_s, response = time_s[~spikes], response[~spikes]

    outline = Outline.of(response)
    if outline.is_only_noise:
        raise no_step("it holds only noise" if outline.swing else "it is flat")
    is_coarse = np.ptp(response) < thresholds.FEWEST_LEVELS * quantum(response)
    if is_coarse and np.count_nonzero(np.diff(response)) > 2 * thresholds.MOST_EDGES:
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

    swings, _ = passages(outline.values, thresholds.MINOR)
    points = thresholds.MOST_POINTS if driven else thresholds.OVERVIEW_POINTS
    if len(swings) > (most := points // thresholds.POINTS_IN_A_SWING) and len(response) > 2 * points:
        kept[max((swings[most - 1] + swings[most]) // 2, 2 * points) :] = False
        notes.append(f"The response swings {len(swings):,} times; only the start of it was fitted.")

    _require_enough(time_s[kept], "Without its spikes and clipping, the response has")
    return Record(time_s[kept], response[kept], tuple(warnings), tuple(notes))


def _cleaner_of(*columns: Floats) -> Cleaner:
    return Cleaner(lambda: [columns], None)


def _require_enough(time_s: Floats, subject: str) -> None:
    count = int(np.count_nonzero(np.diff(time_s, prepend=-np.inf)))
    if count < thresholds.FEWEST_SAMPLES:
        raise InputError(
            f"{subject} {count} usable samples, and a fit needs {thresholds.FEWEST_SAMPLES}.",
            "Record for longer or faster, or choose a longer `window_s`.",
        )
