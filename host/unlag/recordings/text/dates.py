"""From dates and times of day to seconds on one axis."""

import math
from collections.abc import Iterator
from datetime import date
from itertools import pairwise

import numpy as np

from unlag.errors import InputError
from unlag.recording import Floats
from unlag.recordings.options import DATE_ORDERS
from unlag.recordings.table import Column
from unlag.recordings.text.stamps import unpack_date

_DAY_S = 86_400
_MAX_DATES = 100_000


class Calendar:
    """Turns stamps into seconds since the start of the first day that it met.

    All the stamp columns of a file share one, so that their times can be compared.
    """

    def __init__(self, order: str | None, notes: list[str]) -> None:
        self._order = order
        self._notes = notes
        self._first_day: int | None = None

    def seconds(self, dates: Column | None, clock: Column | None) -> Iterator[Floats]:
        if dates and clock:
            for day_s, clock_s in zip(self._midnights_s(dates, clock), clock.blocks(), strict=True):
                # Spreadsheets and databases write midnight as the date alone.
                yield day_s + np.nan_to_num(clock_s)
        elif dates:
            yield from self._midnights_s(dates, None)
        elif clock:
            yield from _across_midnight(clock)

    def _midnights_s(self, dates: Column, clock: Column | None) -> Iterator[Floats]:
        written = _distinct(dates)
        days = self._day_numbers(written, is_timed=bool(clock and clock.moves))
        if self._first_day is None:
            self._first_day = days[0]
        by_date = np.argsort(written)
        keys = np.array(written)[by_date]
        # NaN sorts last, which gives a missing date the extra entry.
        midnights_s = np.append((np.array(days)[by_date] - self._first_day) * _DAY_S, np.nan)
        for packed in dates.blocks():
            yield midnights_s[np.searchsorted(keys, packed)]

    def _day_numbers(self, written: list[float], *, is_timed: bool) -> list[int]:
        """Number the days, in the one order that fits all the dates, or in any if it makes no difference."""
        orders = [self._order] if self._order else DATE_ORDERS
        readings = {order: days for order in orders if (days := _read_dates(written, order))}
        if not readings:
            culprit = next((d for d in written if not any(_read_dates([d], o) for o in orders)), written[-1])
            raise InputError(
                f"the date {_shown(culprit)} is not valid in the same order as the others.",
                "Correct it, or give `date_order`: dmy, mdy or ymd.",
            )
        gaps = {order: tuple(b - a for a, b in pairwise(days)) for order, days in readings.items()}
        if len(set(gaps.values())) == 1:
            return next(iter(readings.values()))
        daily = [order for order in readings if set(gaps[order]) in ({1}, {-1})]
        if daily and is_timed:
            self._notes.append(f"Read the dates as {daily[0]}, which makes the days consecutive.")
            return readings[daily[0]]
        raise InputError(
            f"dates like {_shown(written[0])} and {_shown(written[1])} can be read in more than one order.",
            f"Give {' or '.join(f'`date_order={order}`' for order in readings)}.",
        )


def _distinct(dates: Column) -> list[float]:
    """Return the dates in the order in which they first appear."""
    seen: dict[float, None] = {}
    for packed in dates.blocks():
        seen.update(dict.fromkeys(packed[~np.isnan(packed)].tolist()))
        if len(seen) > _MAX_DATES:
            raise InputError(f"it has more than {_MAX_DATES:,} different dates.", "Export a shorter stretch.")
    return list(seen)


def _read_dates(written: list[float], order: str) -> list[int] | None:
    days = []
    for numbers in map(unpack_date, written):
        parts = dict(zip("ymd" if numbers[0] > 99 else order, numbers, strict=True))
        year = parts["y"] + 2000 if parts["y"] < 100 else parts["y"]
        try:
            days.append(date(year, parts["m"], parts["d"]).toordinal())
        except ValueError:
            return None
    return days


def _shown(packed: float) -> str:
    return "/".join(f"{number:02}" for number in unpack_date(packed))


def _across_midnight(clock: Column) -> Iterator[Floats]:
    """Unwrap times of day that have no date. A step of nearly a day is a short one across midnight."""
    previous_s, days = math.nan, 0.0
    for clock_s in clock.blocks():
        rows = np.flatnonzero(~np.isnan(clock_s))
        unwrapped_s = clock_s.copy()
        if len(rows):
            steps_s = np.diff(clock_s[rows], prepend=previous_s)
            crosses = (np.abs(steps_s) > 0.75 * _DAY_S) & (np.abs(steps_s) < _DAY_S)
            day = days - np.cumsum(np.where(crosses, np.sign(steps_s), 0))
            unwrapped_s[rows] += day * _DAY_S
            previous_s, days = clock_s[rows[-1]], day[-1]
        yield unwrapped_s
