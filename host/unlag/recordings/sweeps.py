"""Frequency responses: which columns hold the frequency, the gain and the phase, and in what units."""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from unlag.errors import InputError
from unlag.frequency_response import FrequencyResponse
from unlag.labels import find_column, listed
from unlag.recording import Floats
from unlag.recordings.options import ReadOptions
from unlag.recordings.roles import counts_rows
from unlag.recordings.table import Column, Table


def _words(pattern: str) -> re.Pattern[str]:
    return re.compile(rf"(?<![^\W\d_])(?:{pattern})(?![^\W\d_])", re.IGNORECASE)


_HERTZ = _words(r"([kmg]?)hz")
_HERTZ_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9}
_ANGULAR = _words(r"rad[/_ ]?(?:per[_ ])?s(?:ec)?|omega\w?|ω|^w")
_FREQUENCY = _words(r"fr[eé][qck]u?\w*|^f")
_PHASE = _words(
    r"(?:ph|f)as[ei]\w*|ph[ai]?|φ|angle|arg|theta|θ|(?:deg(?:rees?)?|rad(?:ians?)?|°)(?![ _]?[cf]\b)"
)
_DEGREES = _words(r"deg\w*|°|grad")
_RADIANS = _words(r"rad\w*")
_DECIBELS = re.compile(r"(?i)(?<![a-z])db[mv]?(?![a-z])|(?-i:[a-z]dB)")
_GAIN = _words(r"gain\w*|mag(?:nitude)?|ratio|sensitivity|verstärkung|ganancia|v/v|^[gh]")
_INPUT = _words(r"[vu]?in(?:put)?|[vu]i")
_OUTPUT = _words(r"[vu]?out(?:put)?|[vu]o")
_REAL, _IMAGINARY = _words(r"re(?:al)?"), _words(r"im(?:ag(?:inary)?)?")
# Four poles turn the phase by 2π. More than this is in degrees.
_MOST_RADIANS = 10


def frequency_column(table: Table, options: ReadOptions) -> Column | None:
    """Find the column of frequencies, if the headings say that `table` is a sweep and not a log."""
    if _asks_for_time(options):
        return None
    columns = table.columns
    has_gain = any(_says(_GAIN, column) or _says(_DECIBELS, column) for column in columns)
    has_phase = any(_says(_PHASE, column) for column in columns)
    # An analyser may stamp each point of its sweep.
    is_timed = table.timing.interval_s or columns[0].label.hints_time or any(map(_is_clock, columns))
    if is_timed and not (has_gain and has_phase):
        return None
    for position, column in enumerate(columns):
        if any(_says(pattern, column) for pattern in (_HERTZ, _ANGULAR, _FREQUENCY)):
            leads = not is_timed and all(map(_is_index, columns[:position]))
            sweeps = column.moves > 0.9 * column.count - 1
            # No one sign will do: `f` may be a force, and points measured by hand come in any order.
            if leads + sweeps + has_gain >= 2:
                return column
    return None


def unnamed_frequency_column(table: Table, options: ReadOptions) -> Column | None:
    """Take the first of three unnamed columns as frequency, if it rises by ratios and the last is a lag."""
    is_named = any(column.label.name for column in table.columns)
    if is_named or len(table.columns) != 3 or _asks_for_time(options):
        return None
    first, _, last = table.columns
    values, phases = first.head(), last.head()
    if values.min() <= 0 or values.max() < 10 * values.min() or phases.min() >= 0:
        return None
    steps = np.diff(np.log(values))
    return first if np.std(steps) < 0.35 * abs(np.mean(steps)) else None


def frequency_response(
    table: Table, frequency: Column, column: str | int | None, input_column: str | int | None
) -> FrequencyResponse:
    """Read the response in `table`. `column` picks the gain, and `input_column` an amplitude to divide by."""
    others = [c for c in table.columns if not (c is frequency or _is_clock(c) or _is_index(c))]
    phases = [other for other in others if _says(_PHASE, other) and not _says(_DECIBELS, other)]
    if not frequency.label.name:
        phases = others[-1:]
        table.notes.append(
            "Took the three columns as frequency, gain and phase. If they are not, give `time_unit`."
        )
    levels = [other for other in others if other not in phases and not _says(_IMAGINARY, other)]
    if not levels:
        raise InputError("it has frequencies but no gain.", "Export the gain too, as a ratio or in dB.")
    output, reference = _choose_levels(table, levels, column, input_column)
    gain, phase_rad = _polar(table, output, phases, levels)
    if reference is not None:
        reference_gain, reference_rad = _polar(table, reference, phases, levels)
        with np.errstate(all="ignore"):
            gain = gain / reference_gain
        if reference_rad is not None:
            phase_rad = reference_rad if phase_rad is None else phase_rad - reference_rad
    names = table.name_of(output), None if reference is None else table.name_of(reference)
    frequency_hz = _hertz(table, frequency)
    if (is_partial := np.isnan(frequency_hz + gain + (0 if phase_rad is None else phase_rad))).any():
        table.notes.append(f"A value is missing on {table.lines_of(is_partial)}.")
    return FrequencyResponse(frequency_hz, gain, phase_rad, *names, tuple(table.notes))


def _choose_levels(
    table: Table, levels: Sequence[Column], column: str | int | None, input_column: str | int | None
) -> tuple[Column, Column | None]:
    """Return the gain or the output's amplitude, and the input's amplitude if that has to be divided out."""
    names = [table.name_of(level) for level in levels]
    gains = [level for level in levels if _says(_GAIN, level) or _says(_DECIBELS, level)]
    if column is not None:
        output = levels[find_column(names, column, "`column`")]
    else:
        outputs = [level for level in gains or levels if _says(_OUTPUT, level)]
        output = max(outputs or gains or levels, key=_variation)
    if input_column is None:
        inputs = [level for level in levels if _says(_INPUT, level) and not _says(_OUTPUT, level)]
        is_amplitude = _says(_OUTPUT, output) and not _says(_INPUT, output) and not _says(_GAIN, output)
        reference = inputs[0] if inputs and is_amplitude else None
    elif str(input_column).lower() == "none":
        reference = None
    else:
        reference = levels[find_column(names, input_column, "`input_column`")]
    if reference is output:
        raise InputError(f"{table.name_of(output)!r} is both the response and the input.", "Give `column`.")
    rivals = [table.name_of(level) for level in gains or levels if level not in (output, reference)]
    if column is None and rivals:
        table.notes.append(
            f"Took {table.name_of(output)} as the response. For {listed(rivals)}, give `column`."
        )
    return output, reference


def _polar(
    table: Table, level: Column, phases: Sequence[Column], levels: Sequence[Column]
) -> tuple[Floats, Floats | None]:
    """Return the ratio in `level`, and the phase that goes with it."""
    after = table.columns[table.columns.index(level) + 1 :]
    values = level.all() * level.label.scale[1]
    if _says(_REAL, level) and after and _says(_IMAGINARY, after[0]):
        return np.hypot(values, after[0].all()), np.arctan2(after[0].all(), values)
    if _is_in_decibels(level):
        values = 10 ** (np.clip(values, -1000, 1000) / 20)
    if not (level.label.unit or _says(_DECIBELS, level)):
        scale = "dB" if _is_in_decibels(level) else "a ratio. If it is in dB, add (dB) to its heading"
        table.notes.append(f"Took {table.name_of(level)!r} as {scale}.")
    # With one phase, it is that of the output against the input. With several, each follows its gain.
    if len(phases) == 1 and not (_says(_INPUT, level) and len(levels) > 1):
        phase = phases[0]
    elif after and after[0] in phases and len(phases) > 1:
        phase = after[0]
    elif len(phases) == len(levels) and table.columns.index(phases[0]) > table.columns.index(levels[-1]):
        phase = phases[levels.index(level)]
    else:
        return values, None
    return values, _radians(table, phase, values)


def _radians(table: Table, phase: Column, gain: Floats) -> Floats:
    values = phase.all()
    in_radians = _says(_RADIANS, phase)
    if not (in_radians or _says(_DEGREES, phase)):
        # A gain that changes by half comes with a phase of tens of degrees.
        is_small = np.nanmax(np.abs(values)) < _MOST_RADIANS
        in_radians = bool(is_small and np.nanmax(gain) > 1.4 * np.nanmin(gain))
        table.notes.append(f"Took {table.name_of(phase)!r} as {'radians' if in_radians else 'degrees'}.")
    return values if in_radians else np.radians(values)


def _hertz(table: Table, frequency: Column) -> Floats:
    values = frequency.all()
    if hertz := _HERTZ.search(_heading(frequency)):
        # Only mHz is millihertz. People who write mhz mean megahertz.
        return values * (1e-3 if hertz[0] == "mHz" else _HERTZ_PREFIXES[hertz[1].lower()])
    is_angular = _says(_ANGULAR, frequency)
    if not frequency.label.unit:
        table.notes.append(f"Took {table.name_of(frequency)!r} as {'rad/s' if is_angular else 'Hz'}.")
    return values / (2 * np.pi) if is_angular else values


def _asks_for_time(options: ReadOptions) -> bool:
    return any(option is not None for option in (options.rate_hz, options.time_column, options.time_unit))


def _is_clock(column: Column) -> bool:
    return column.is_stamps or column.label.says_time


def _is_index(column: Column) -> bool:
    return counts_rows(column) and column.label.hints_index


def _is_in_decibels(level: Column) -> bool:
    return _says(_DECIBELS, level) or (not level.label.unit and bool(np.nanmin(level.all()) < 0))


def _variation(level: Column) -> float:
    """Return how much a level changes over the sweep, in dB."""
    values = level.all()
    decibels = values if _is_in_decibels(level) else 20 * np.log10(np.maximum(np.abs(values), 1e-30))
    return float(np.nanmax(decibels) - np.nanmin(decibels))


def _heading(column: Column) -> str:
    return unicodedata.normalize("NFKC", f"{column.label.name} {column.label.unit}")


def _says(pattern: re.Pattern[str], column: Column) -> bool:
    return bool(pattern.search(_heading(column)))
