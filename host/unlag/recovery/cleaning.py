"""Telling a log's readings from its other rows: codes that mean "no reading", spikes, and unwritten rows.

A lagging sensor that has just moved fast goes on moving. A code such as −127 or 85 arrives in one row and
leaves in one row, with a calm signal on the far side of each jump. With repeated values taken out, a run of
any length looks like one spike, so that is how it is sought.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from unlag.linear.plant import Plant
from unlag.recording import Floats, Indices, Mask
from unlag.recovery.measures import WIDEST_SPIKE, find_spikes, quantum
from unlag.recovery.regridding import Block, Blocks
from unlag.recovery.settling import lag_s

_HELD_NOTE = "The log has a row only where the value changed, so each value was held until the next."
_CALM = 0.2  # the change beside a jump, as a share of it
_LEAST_CARRY = 0.3  # the same share in the plant's own step response, above which no jump is real
# In lower quartiles of the changes: of a coarse signal, and of a noisy one, where it is 13 times the rms.
_LEAST_JUMP = (8, 30)
_TAIL_ROWS = 30
_RETURN_LAGS = 5
_MOST_CODES = 3  # in one run. A run with more values must be shown wrong by the plant, and be
_MOST_VARYING = 0.2  # at most this share of the record
_AT_ONCE = 65536
_LONG_STEP = 2.5  # times the interval at which the sensor was polled
_SLIGHT = 2.5  # times the least change
_STRAY = 20  # slight changes for each repeated value. Noise gives at most 5
_MOST_HELD = 1_000_000  # rows added to a block
# The rows of a table that has a column for each run of one value.
_VALUE, _FIRST_ROW, _LAST_ROW, _COUNT, _FIRST_S, _LAST_S = range(6)


class Cleaner:
    """Goes through a signal's `count` rows as often as is needed. The `plant` may be unknown.

    Further columns are carried along.
    """

    def __init__(self, blocks: Blocks, plant: Plant | None) -> None:
        self._blocks = blocks
        found = np.hstack([runs[:, _codes_among(runs, plant)] for runs in _runs(blocks())])
        self._codes = found[:, np.unique(found[_FIRST_ROW], return_index=True)[1]]
        self.count = sum(len(block[0]) for block in blocks())
        self._poll_s = _poll_s(*next(self.rows())[:2])
        self.is_held = bool(self._poll_s)
        self.notes = [_unreachable_note(self._codes)] if self._codes.size else []
        if self.is_held:
            self.notes.append(_HELD_NOTE)

    def rows(self) -> Iterator[Block]:
        """Yield every row, with NaN where it has no reading."""
        start, (firsts, lasts) = 0, self._codes[[_FIRST_ROW, _LAST_ROW]]
        for time_s, values, *others in self._blocks():
            rows, start = start + np.arange(len(values)), start + len(values)
            wrong = ~np.isfinite(values)
            if len(firsts):
                wrong |= np.searchsorted(firsts, rows, "right") > np.searchsorted(lasts, rows)
            yield time_s, np.where(wrong, np.nan, values), *others

    def filled(self) -> Iterator[Block]:
        """Yield the `rows`, and those that a log of changes left out. A row with no reading ends a hold."""
        last: Block = ()
        for block in self.rows():
            if self._poll_s:
                joined = tuple(map(np.append, last, block)) if last else block
                rows, time_s = _held(joined[0], joined[1], self._poll_s)
                block = tuple(each[bool(last) :] for each in (time_s, *(x[rows] for x in joined[1:])))
                last = tuple(column[-1:] for column in joined)
            yield block

    def readings(self) -> Iterator[Block]:
        """Yield those of the `filled` rows that have a reading."""
        for block in self.filled():
            if (known := np.isfinite(block[1])).any():
                yield block if known.all() else tuple(column[known] for column in block)


class SpikeFilter:
    """Puts a straight line in place of each spike that `plant` is too slow to have made."""

    def __init__(self, plant: Plant, interval_s: float) -> None:
        since_s = interval_s * np.arange(WIDEST_SPIKE + 1.0) * max(plant.falling_speed, 1)
        self._applies = plant.modes().step_response(since_s).max() < 0.5
        self._replaced = 0
        self.notes: list[str] = []

    def __call__(self, values: Floats) -> Floats:
        if self._applies and (spikes := find_spikes(values)).any() and not spikes.all():
            values = values.copy()
            values[spikes] = np.interp(np.flatnonzero(spikes), np.flatnonzero(~spikes), values[~spikes])
            self._replaced += int(spikes.sum())
            self.notes = [f"Isolated spikes, left out of the recovery: {self._replaced:,} samples."]
        return values


def without_stairs(values: Floats) -> Floats:
    """Return held values as the slopes that they came from. A change of one code is a crossing of half-way.

    The rows of such a log are all at changes, just where deconvolving a stair would put a pulse.
    """
    (ends,) = np.nonzero(changes := np.diff(values))
    stairs = np.abs(changes[ends]) < 1.5 * quantum(values)
    middles = (np.append(-1, ends[:-1]) + ends + 1) / 2
    places = np.union1d([0, *middles], [*ends[stairs] + 0.5, *ends[~stairs], *ends[~stairs] + 1])
    rows = np.arange(len(values))
    return np.asarray(np.interp(rows, places, np.interp(places, rows, values)))


def _unreachable_note(runs: Floats) -> str:
    shown = [f"{code:g}" for code in np.unique(runs[_VALUE])]
    listed = ", ".join(shown) if len(shown) <= _MOST_CODES else f"{shown[0]} to {shown[-1]}"
    rows = int(runs[_COUNT].sum())
    return f"Values that the sensor cannot have reached in the time ({listed}), taken as missing: {rows:,}."


def _runs(blocks: Iterable[Block]) -> Iterator[Floats]:
    """Yield tables with a column for each run of one value. Each overlaps the last."""
    runs, start = np.empty((6, 0)), 0
    for time_s, values, *_ in blocks:
        if runs.shape[1] >= _AT_ONCE:
            yield runs[:, : -_AT_ONCE // 8]
            runs = runs[:, -_AT_ONCE // 8 :]
        (known,) = np.nonzero(np.isfinite(values))
        rows, known_s, start = start + known, time_s[known], start + len(values)
        runs = np.hstack([runs, [values[known], rows, rows, np.ones(len(rows)), known_s, known_s]])
        (firsts,) = np.nonzero(np.diff(runs[_VALUE], prepend=np.inf))
        if len(firsts) < runs.shape[1]:
            ends = runs[:, np.append(firsts[1:], runs.shape[1]) - 1]
            counts, runs = np.add.reduceat(runs[_COUNT], firsts), runs[:, firsts]
            runs[[_LAST_ROW, _COUNT, _LAST_S]] = ends[_LAST_ROW], counts, ends[_LAST_S]
    yield runs


def _codes_among(runs: Floats, plant: Plant | None) -> Mask:
    values, counts, steps_s = runs[_VALUE], runs[_COUNT], runs[_FIRST_S, 1:] - runs[_LAST_S, :-1]
    codes, varying = np.zeros((2, len(values)), bool)
    sizes = np.abs(np.diff(values))
    if not len(sizes):
        return codes
    if plant and np.ptp(sizes) == 0 and _is_too_sudden(plant, steps_s.min()):
        # A signal that rests on one value has no small changes to show its resolution.
        usual = values[np.argmax(counts)]
        return np.asarray(np.abs(values - usual) > (abs(usual) / 2 or np.inf))
    least = _least_jump(runs)
    # A code that comes every few rows leaves no calm, and its hops are the usual change.
    levels, visits = np.unique(values, return_counts=True)
    is_commonest = values == levels[visits.argmax()]
    others = runs[:, ~is_commonest]
    if np.ptp(others[_VALUE]) > (least_without := _least_jump(others)):
        (between,) = np.nonzero(is_commonest[1:-1])
        hops = np.minimum(sizes[between], sizes[between + 1])
        is_lone = (hops > least_without) & (np.abs(values[between + 2] - values[between]) < _CALM * hops)
        if is_lone.sum() > max(_TAIL_ROWS, len(between) / 2) and _is_too_sudden(plant, np.median(steps_s)):
            least, codes[between[is_lone] + 1] = least_without, True
    for first, last in _excursions(values, sizes, least):
        around = [row for row in (first - 1, last + 1) if 0 <= row < len(values)]
        inside, jumps = slice(first, last + 1), [row - (row > last) for row in around]
        if (codes[around] | varying[around]).any():
            continue
        if not _is_too_sudden(plant, steps_s[jumps].min()):
            continue
        shares = np.abs(values[inside] - values[inside].clip(*np.sort(values[around])[[0, -1]]))
        shares /= sizes[jumps].min()
        far = shares > 0.5
        if not far.any() or (shares[~far] > _CALM).any():
            continue
        if (far[0] and not first) or (far[-1] and last == len(sizes)):
            codes[inside] |= far & _is_code_at_end(runs, inside, far, plant, least)
        elif len(set(values[inside][far])) <= _MOST_CODES:
            codes[inside] |= far
        elif plant and len(around) == 2 and np.ptp(values[around]) < sizes[jumps].min() / 2:
            varying[inside] |= far
    beside = np.maximum(np.append(0, sizes), np.append(sizes, 0))
    codes |= np.isin(values, values[codes]) & (beside > least)
    if not plant and np.ptp(values[~codes]) <= least:  # two levels and no lag: a square wave
        return np.zeros_like(codes)
    return np.asarray(codes | (varying & (counts[varying].sum() <= _MOST_VARYING * counts.sum())))


def _least_jump(runs: Floats) -> float:
    sizes, is_noisy = np.abs(np.diff(runs[_VALUE])), bool(np.mean(runs[_COUNT] == 1) > 0.75)
    return float(np.quantile(sizes[sizes > 0], 0.25)) * _LEAST_JUMP[is_noisy] if sizes.any() else np.inf


def _excursions(values: Floats, sizes: Floats, least: float) -> Iterator[tuple[int, int]]:
    """Yield the first and last run between each jump out of a calm and the next jump into one.

    The likeliest to be wrong come first, since the stretch between two wrong ones is among them too.
    """
    padded = np.pad(sizes, 2)
    before, after = np.maximum(padded[:-4], padded[1:-3]), np.maximum(padded[3:-1], padded[4:])
    before[0] = after[-1] = np.inf
    calm_before, calm_after = before < _CALM * sizes, after < _CALM * sizes
    smallest, usual = sizes[calm_before | calm_after].max(initial=0), np.median(values)
    while smallest > least:
        smallest = max(_CALM * smallest, least)
        leaving = np.append(-1, np.flatnonzero(calm_before & (sizes > smallest)))
        lasts = np.append(np.flatnonzero(calm_after & (sizes > smallest)), len(sizes))
        firsts, chosen = np.unique(leaving[np.searchsorted(leaving, lasts) - 1] + 1, return_index=True)
        lengths = lasts[chosen] - firsts
        order = np.lexsort((-np.abs(values[firsts] - usual), lengths >= _MOST_CODES))
        yield from ((firsts[i], firsts[i] + lengths[i]) for i in order if lengths[i] < len(sizes))


def _is_code_at_end(runs: Floats, inside: slice, far: Mask, plant: Plant | None, least: float) -> bool:
    """Judge runs at an end of the record. They have only one jump, as the level before a real change has."""
    values, first_rows = runs[_VALUE], runs[_FIRST_ROW]
    own, rest = values[inside][far], np.delete(values, inside)
    if np.ptp(own):
        return False
    if runs[_COUNT, inside][far].sum() <= _MOST_CODES:
        return True
    if not plant and not inside.start:  # no plant says whether a step could jump, and then creep on
        onward = values[np.searchsorted(first_rows, first_rows[inside.stop] + _TAIL_ROWS) - 1] - rest[0]
        if onward * np.sign(rest[0] - own[0]) > _CALM * least:
            return False
    ends = rest[[0, -1]]
    if plant:  # The level before a true jump, as of a pulse, is back within a few lags.
        since_s = np.abs(np.delete(runs[_FIRST_S], inside) - runs[_LAST_S, inside.start - bool(inside.start)])
        ends = rest[[since_s.argmin()]]
        rest = rest[since_s <= since_s.min() + _RETURN_LAGS * lag_s(plant.slower)]
    # A signal may come back to a true level by degrees. The code itself may come again, by a jump.
    distances, ends = (np.abs(each[each != own[0]] - own[0]) for each in (rest, ends))
    return bool(distances.min() > _CALM * ends.min())


def _is_too_sudden(plant: Plant | None, step_s: float) -> bool:
    """Whether a jump within `step_s` would have carried on into the next interval."""
    if plant is None:
        return True
    step_s = max(step_s * max(plant.falling_speed, 1), 1e-3 / np.abs(plant.poles).max(initial=1e-18))
    first, second = plant.modes().step_response(step_s * np.array([1.0, 2.0]))
    return bool(abs(second - first) > _LEAST_CARRY * abs(first))


def _poll_s(time_s: Floats, values: Floats) -> float:
    """Return how often the sensor of a log of changes was polled, or 0 for any other log.

    Its long intervals mostly begin or end with a slight change. Any other log that is so near rest often
    repeats a value.
    """
    known = np.isfinite(values)
    steps_s, sizes = np.diff(time_s[known]), np.abs(np.diff(values[known]))
    if not steps_s.any() or not sizes.any():
        return 0.0
    poll_s = float(np.quantile(steps_s[steps_s > 0], 0.1))
    is_long = steps_s > _LONG_STEP * poll_s
    slight = sizes < _SLIGHT * sizes[sizes > 0].min()
    at_rest = np.count_nonzero(is_long & (slight | np.append(True, slight[:-1])))
    repeats = np.count_nonzero(sizes[~is_long] == 0)
    return poll_s if at_rest >= max(2, is_long.sum() / 2) and 2 + _STRAY * repeats <= slight.sum() else 0.0


def _held(time_s: Floats, values: Floats, poll_s: float) -> tuple[Indices, Floats]:
    # A column that is mostly empty shares its rows with other sensors, and its blanks end nothing.
    is_sparse = np.isnan(values).mean() > _MOST_VARYING
    (own,) = np.nonzero(np.isfinite(values) | (not is_sparse))
    steps_s = np.diff(time_s[own], append=time_s[own[-1:]])
    counts = np.maximum(np.rint(steps_s / max(poll_s, steps_s.sum() / _MOST_HELD)), 1).astype(int)
    rows = np.repeat(own, counts)
    into = np.arange(len(rows)) - np.repeat(np.cumsum(counts) - counts, counts)
    return rows, time_s[rows] + into * np.repeat(steps_s / counts, counts)
