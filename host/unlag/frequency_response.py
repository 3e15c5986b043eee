"""A frequency response: a sensor's gain, and perhaps its phase, at each frequency of a sweep."""

from dataclasses import dataclass

from unlag.arguments import checked
from unlag.recording import Floats
from unlag.result import Plottable


@checked
@dataclass(frozen=True, eq=False)
class FrequencyResponse(Plottable):
    """A sensor's gain and phase at each frequency.

    `gain` is a ratio, not decibels. `phase_rad` may be wrapped, and is None if it was not measured.

    `column` and `input_column` name what the gain was read from, and `notes` says what the reader assumed.
    """

    drawn_by = "recording.response_figure"

    frequency_hz: Floats
    gain: Floats
    phase_rad: Floats | None = None
    column: str = ""
    input_column: str | None = None
    notes: tuple[str, ...] = ()
