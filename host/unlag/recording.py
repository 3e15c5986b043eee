"""A recording: signals against time, as a scope or a logger saw them."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from unlag.arguments import checked, wrong_type
from unlag.errors import InputError
from unlag.labels import find_column
from unlag.result import Plottable

if TYPE_CHECKING:
    import pandas

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]
Mask = NDArray[np.bool_]
Indices = NDArray[np.intp]


@checked
@dataclass(frozen=True, eq=False)
class Recording(Plottable):
    """Signals on one time axis. `recording["CH1"]` gives one by its name.

    `time_s` never decreases, but it may be uneven and may repeat a value. `signals` has one row
    for each of `names`, in the file's order, with NaN where the file has no value. Time and index
    columns are not signals. `notes` tells the user what the reader skipped or assumed.
    """

    drawn_by = "recording.recording_figure"

    time_s: Floats
    signals: Floats
    names: tuple[str, ...]
    units: tuple[str, ...]
    notes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        for name in ("time_s", "signals"):
            try:
                object.__setattr__(self, name, np.asarray(getattr(self, name), np.float64))
            except (TypeError, ValueError):
                raise wrong_type(name, getattr(self, name), "an array of numbers") from None

    @checked
    def __getitem__(self, name: str) -> Floats:
        index = self.names.index(name) if name in self.names else find_column(self.names, name, "`name`")
        values: Floats = self.signals[index]
        return values

    def __contains__(self, name: object) -> bool:
        return name in self.names

    def to_dataframe(self) -> "pandas.DataFrame":
        """Return a column for each signal, with `time_s` as the index and the units in `attrs["units"]`."""
        try:
            import pandas
        except ImportError:
            raise InputError("A DataFrame needs pandas.", "Install it: pip install pandas.") from None
        index = pandas.Index(self.time_s, name="time_s")
        frame = pandas.DataFrame(dict(zip(self.names, self.signals, strict=True)), index)
        frame.attrs["units"] = dict(zip(self.names, self.units, strict=True))
        return frame

    @property
    def rows(self) -> int:
        return len(self.time_s)

    @property
    def sample_interval_s(self) -> float:
        """The typical step of the time axis."""
        steps_s = np.diff(self.time_s)
        return float(np.median(steps_s[steps_s > 0]))
