"""From dates and times of day to seconds on one axis."""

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

    def seconds(self, dates: Column, clock: Column) -> Iterator[Floats]:
        """Yield the blocks of a stamp from those of its dates and times of day. Either may have no values."""
        written = dates.distinct(_MAX_DATES)
        if len(written) > _MAX_DATES:
            raise InputError(f"it has more than {_MAX_DATES:,} different dates.", "Export a shorter stretch.")
        if not written:
            yield from _across_midnight(clock)
            return
        days = self._day_numbers(written, is_timed=clock.moves > 0)
        self._first_day = self._first_day or days[0]
        by_date = np.argsort(written)
        keys = np.array(written)[by_date]
        # NaN sorts last, which gives a missing date the extra entry.
        midnights_s = np.append((np.array(days)[by_date] - self._first_day) * _DAY_S, np.nan)
        for packed, clock_s in zip(dates.blocks(), clock.blocks(), strict=True):
            # Spreadsheets and databases write midnight as the date alone.
            yield midnights_s[np.searchsorted(keys, packed)] + np.nan_to_num(clock_s)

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
    day = np.zeros(1)
    for clock_s, steps_s in zip(clock.blocks(), clock.steps(), strict=True):
        crosses = (np.abs(steps_s) > 0.75 * _DAY_S) & (np.abs(steps_s) < _DAY_S)
        day = day[-1] - np.cumsum(np.where(crosses, np.sign(steps_s), 0))
        yield clock_s + day * _DAY_S
