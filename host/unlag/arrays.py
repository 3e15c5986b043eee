"""Takes the signals that users have: lists, arrays, pandas Series and xarray's arrays, with any kind of time.

pandas and xarray are known by what their objects can do, and are never imported.
"""

from dataclasses import dataclass
from datetime import date, datetime, timedelta
from typing import Any

import numpy as np

from unlag.arguments import wrong_type
from unlag.errors import InputError
from unlag.recording import Floats


@dataclass(frozen=True, eq=False)
class Signal:
    """Values against time. `given` is the values in the form in which they came.

    If the times were dates, `start` is the first, from which `time_s` counts.
    """

    time_s: Floats
    values: Floats
    given: Any
    start: date | np.datetime64 | None

    @property
    def name(self) -> str:
        name = getattr(self.given, "name", None)
        return "" if name is None else str(name)

    def like(self, result: Floats) -> Any:
        """Give an array of results the form that the values came in."""
        if not is_labelled(self.given):
            return result
        if hasattr(self.given, "coords"):
            return self.given.copy(data=result)
        return type(self.given)(result, index=self.given.index, name=self.given.name)


def is_labelled(values: object) -> bool:
    """Whether `values` carries its own times, as a Series does in its index."""
    return hasattr(values, "to_numpy") and any(hasattr(values, name) for name in ("index", "coords"))


def as_signal(time: Any, values: Any = None) -> Signal:
    """Read `time` and `values`, or a Series in `time` alone. Missing values become NaN.

    The times must be finite, and may repeat but never go back.
    """
    if values is None:
        if not is_labelled(time) or np.ndim(time) != 1:
            raise wrong_type("time", time, "the times and then the `values`, or one Series with a time index")
        time, values = time.index if hasattr(time, "index") else time[time.dims[0]], time
        # Pandas and xarray number the rows of a signal that was given no times.
        numbered = type(time).__name__ == "RangeIndex" and (time.name, time.start, time.step) == (None, 0, 1)
        if numbered or not getattr(values, "coords", True):
            raise InputError(
                "The Series in `time` has no times: its index only numbers the rows.",
                "Give the times and then the `values`, or make the times its index.",
            )
    time_s = as_floats(as_numbers(time, "time"), "time")
    if not np.isfinite(time_s).all():
        raise InputError("`time` has a missing or infinite value.", "Leave those rows out.")
    if (back := np.diff(time_s) < 0).any():
        raise InputError(f"`time` goes back after row {back.argmax():,}.", "Sort the rows by their time.")
    first = np.ravel(next(iter(time), 0))[0]
    start = first if isinstance(first, date | np.datetime64) else None
    return Signal(time_s, as_floats(values, "values", len(time_s)), values, start)


def as_floats(values: Any, name: str, rows: int | None = None) -> Floats:
    """Return one column of real numbers, `rows` long if that is given. Missing values become NaN."""
    column = _reals(values, name)
    if column.ndim == 2 and 1 in column.shape:
        column = column.ravel()
    if column.ndim != 1:
        raise InputError(f"`{name}` has the shape {column.shape}.", "Give one column of numbers.")
    if rows is not None and len(column) != rows:
        raise InputError(
            f"`{name}` has {len(column):,} rows, and there are {rows:,} times.", "Give one for each time."
        )
    return column


def as_numbers(values: Any, name: str) -> Floats:
    """Return real numbers of any shape. Durations become seconds, and dates count from the first of them."""
    if getattr(getattr(values, "dtype", None), "tz", None):  # pandas' times with a zone
        values = values.to_numpy("datetime64[ns]")
    try:
        array = np.asarray(values)
        first = array.flat[0] if array.dtype == object and array.size else None
        if isinstance(first, datetime) and first.tzinfo:
            # Python subtracts times of one zone by the wall clock, which jumps twice a year.
            array = np.frompyfunc(lambda stamp: stamp.replace(tzinfo=None) - stamp.utcoffset(), 1, 1)(array)
        if isinstance(first, date | timedelta):
            array = array.astype("timedelta64[us]" if isinstance(first, timedelta) else "M8[us]")
        elif isinstance(first, np.datetime64 | np.timedelta64):
            array = np.array(array.tolist())
    except (TypeError, ValueError) as error:
        raise wrong_type(name, values, "numbers, or dates of one kind") from error
    if array.dtype.kind == "M":
        array = array - array.flat[0] if array.size else array.astype("timedelta64[s]")
    return _reals(array / np.timedelta64(1, "s") if array.dtype.kind == "m" else values, name)


def _reals(values: Any, name: str) -> Floats:
    try:
        if values is None or isinstance(values, str) or np.asarray(values).dtype.kind in "cMm":
            raise TypeError
        if hasattr(values, "isna"):  # pandas' own missing value is no float
            return np.asarray(values.to_numpy(dtype=float, na_value=np.nan))
        if np.ma.isMaskedArray(values):
            return np.asarray(np.ma.filled(values.astype(float), np.nan))
        return np.asarray(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise wrong_type(name, values, "real numbers, as a list, an array or a Series") from error
