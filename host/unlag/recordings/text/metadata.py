"""The sample interval and the units, where a file states them outside its table."""

import re
from collections.abc import Iterable, Sequence

from unlag.labels import is_unit, printable, seconds_per
from unlag.quantity import PREFIX_EXPONENTS
from unlag.recordings.table import StatedTiming
from unlag.recordings.text.cells import OTHER_MARK, parse_number

_MAX_CHARS = 1000
_SAMPLE = r"(?:sample|sampling|scan|log|logging|acquisition|data)[ _]?"
_INTERVAL_KEYS = (
    rf"{_SAMPLE}(?:interval|period|time)|time[ _]?(?:interval|step|increment)|(?:x[ _]?)?increment"
    r"|delta[ _]?[tx]|dt|tinterval|[tx][ _]?incr?|(?:signal|horizontal|h)[ _]?resolution|abtastintervall"
)
_RATE_KEYS = rf"{_SAMPLE}(?:rate|freq(?:uency)?)|fs|sr|abtastrate"
_START_KEYS = r"t?start|[tx]0|x[ _]?(?:start|zero|org|origin)"
_VALUE = r"[-+]?\d(?:[\d.,]|[ '\u00a0\u202f](?=\d{3}\b))*(?<![.,])(?:e[-+]?\d+)?"


def _setting(keys: str) -> re.Pattern[str]:
    """Compile a pattern for `key (unit): value unit`. The key starts a cell, unlike `Dead time interval`."""
    return re.compile(
        rf"(?:^|[\t#;,|%/])[ \"]*(?:{keys})(?:[ _]*[(\[]?(?P<key_unit>(?<=[ _(\[])[^\W\d_]+(?:/s)?)[)\]]?)?"
        rf"[\s:=\"]+(?:ch\d:)?\(?(?:(?P<clock>\d+:\d\d:\d\d(?:\.\d+)?)|(?P<value>{_VALUE}))"
        r"(?![-/:\d])[ \t]*(?P<unit>[^\W\d_]+(?:/s\w*)?)?",
        re.IGNORECASE,
    )


_INTERVAL = _setting(_INTERVAL_KEYS)
_RATE = _setting(_RATE_KEYS)
_START = _setting(_START_KEYS)
# These words alone say too little, unless a unit comes with them.
_BARE_INTERVAL = _setting("interval")
_BARE_RATE = _setting("rate")
_RATE_UNIT = re.compile(r"([kKMG]?)(?i:hz|s/s|sa/s|sps|samples?/s\w*)?")
_TIME_UNIT = re.compile(r"(?:^|[\t#])\s*(?:horizontal|x|time)[ _]?units?[\s:=]+(\w+)", re.IGNORECASE)
_SIGNAL_UNITS = re.compile(
    r"(?:^|[\t#])\s*(?:vertical[ _]?|y[ _]?)?units?(?:_label)?[ :=]*(.*)", re.IGNORECASE
)
_SOURCE = re.compile(r"(?:^|\t)source\t([^\t]+)", re.IGNORECASE)


def stated_timing(lines: Sequence[str], decimal: str) -> StatedTiming:
    """Return what `lines`, with tabs between their cells, say about time.

    An interval wins over a rate: scopes state their converter's rate even when they export fewer points.
    """
    intervals_s = [_seconds(match, decimal) for match in _find(_INTERVAL, lines)]
    intervals_s += [_seconds(match, decimal) for match in _find(_BARE_INTERVAL, lines) if _has_unit(match)]
    rates = _find(_RATE, lines) + [match for match in _find(_BARE_RATE, lines) if _has_unit(match)]
    interval_s = _unanimous(intervals_s if any(intervals_s) else (_period_s(rate, decimal) for rate in rates))
    start_s = _unanimous(_seconds(match, decimal) for match in _find(_START, lines) if match["value"])
    return StatedTiming(
        interval_s=interval_s if interval_s and 1e-15 <= interval_s <= 1e9 else None,
        # A start this large is a date, and would cost the time axis its precision.
        start_s=start_s if start_s is not None and abs(start_s) < 1e6 else None,
        unit=next((match[1] for match in _find(_TIME_UNIT, lines)), ""),
    )


def stated_signal_unit(lines: Sequence[str]) -> str:
    """Return the unit that `lines` give for the signals, if they all have the same."""
    words = (word for match in _find(_SIGNAL_UNITS, lines) for word in re.split(r"[\s:]+", match[1]))
    units = set(filter(is_unit, words))
    return units.pop() if len(units) == 1 and not any(map(seconds_per, units)) else ""


def stated_sources(lines: Sequence[str]) -> list[str]:
    """Return the channels that `lines` name, as in `Source,CH1`, from left to right."""
    return [printable(match[1]) for match in _find(_SOURCE, lines)]


def _find(pattern: re.Pattern[str], lines: Sequence[str]) -> list[re.Match[str]]:
    return [match for line in lines for match in pattern.finditer(line[:_MAX_CHARS])]


def _unanimous(values: Iterable[float | None]) -> float | None:
    distinct = {value for value in values if value is not None}
    return distinct.pop() if len(distinct) == 1 else None


def _has_unit(match: re.Match[str]) -> bool:
    return bool(match["clock"] or match["key_unit"] or match["unit"])


def _unit(match: re.Match[str]) -> str:
    """Return the unit in the key or after the value. A word in the next cell is one only if it is known."""
    unit = match["unit"] or ""
    is_known = seconds_per(unit) or _RATE_UNIT.fullmatch(unit)
    is_next_cell = "\t" in match.string[match.end("value") : match.end()]
    return str(match["key_unit"] or ("" if is_next_cell and not is_known else unit))


def _number(match: re.Match[str], decimal: str) -> float | None:
    # A comma may have cut `100,000` into two cells, and 100 is then the wrong answer.
    if match["value"].isdigit() and re.match(r"\t\d{3}\b", match.string[match.end("value") :]):
        return None
    value = parse_number(match["value"], decimal)
    return parse_number(match["value"], OTHER_MARK[decimal]) if value is None else value


def _seconds(match: re.Match[str], decimal: str) -> float | None:
    if match["clock"]:
        hours, minutes, seconds = map(float, match["clock"].split(":"))
        return (hours * 60 + minutes) * 60 + seconds
    value, unit_s = _number(match, decimal), seconds_per(_unit(match) or "s")
    return None if value is None or unit_s is None else value * unit_s


def _period_s(match: re.Match[str], decimal: str) -> float | None:
    """Convert a stated rate to seconds. Loggers give a time between samples about as often as hertz."""
    if match["clock"] or seconds_per(_unit(match)):
        return _seconds(match, decimal)
    value, unit = _number(match, decimal), _RATE_UNIT.fullmatch(_unit(match))
    return 1 / (value * 10.0 ** PREFIX_EXPONENTS[unit[1]]) if value and unit else None
