"""What the words at the top of a column mean: its name, its unit, and whether it counts time."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from unlag.errors import InputError
from unlag.quantity import PREFIX_EXPONENTS

_MAX_NAME_CHARS = 120
_MAX_LISTED = 6
_MAX_CHOICES = 200

_TIME_UNITS = {
    1e-12: "ps picosecond picoseconds",
    1e-9: "ns nsec nanos nanosecond nanoseconds",
    1e-6: "us μs usec μsec micros microsec microsecond microseconds",
    1e-3: "ms msec msecs millis millisec millisecond milliseconds millisekunden мс",
    1.0: "s sec secs sek seg second seconds sekunde sekunden seconde secondes segundos сек 秒",
    60.0: "min mins minute minutes minuten minutos мин 分",
    3600.0: "h hr hrs hour hours stunden",
    86400.0: "d day days",
}
_SECONDS_PER = {word: seconds for seconds, words in _TIME_UNITS.items() for word in words.split()}

# Units that take an SI prefix, by their spellings in lower case.
_BASE_UNITS = {
    **dict.fromkeys(["v", "volt", "volts", "vdc", "v dc"], "V"),
    **dict.fromkeys(["a", "amp", "amps", "ampere"], "A"),
    **dict.fromkeys(["w", "watt", "watts"], "W"),
    **dict.fromkeys(["ω", "ohm", "ohms"], "Ω"),
    "pa": "Pa",
    "hz": "Hz",
    "bar": "bar",
}
_OTHER_UNITS = re.compile(
    r"[°º˚]\s?[cf]?|\*[cf]|deg(rees?)?[ _]?[cf]?|[cfkg]|celsius|kelvin|% ?(rh)?|rh|ppm|psi|lu?x|rpm|db[mv]?"
    r"|[cm]m|kg|m/s\S{0,2}|counts?|lsb|fs|a\.u\."
)
# Units that are known only by their brackets, since a bare N or T may be a name.
_SYMBOL = (
    r"(?:[pnuμmcdkM]?(?:[gmlLsNTSJFHVAWMKε]|mol|atm|[Tt]orr|rad|strain|Pa|Hz)|h|min|°C|%|pp[mbt]v?"
    r"|(?:mm|in)Hg|(?:cm|mm|in)H2O|psi[agd]|[mk]?V ?(?:pp|rms|pk)|pH|NTU|PSU|sccm|[sS]lm|[lL]pm|au"
    r"|lbf?|% ?\w+)(?:\^?-?[1-3])?"
)
_BRACKETED_UNITS = re.compile(rf"(?![lL]$){_SYMBOL}(?:[/·*. ]{_SYMBOL}){{0,3}}")
# What instruments write in a units row where they have no unit to give.
_UNIT_FILLERS = frozenset(["value", "voltage", "sequence", "ts", "rn", "-"])

_TIME_WORDS = re.compile(
    r"(date|run|up|unix|rel|abs)?time(stamp)?s?|date|datum|elapsed|epoch|millis|micros|utc"
    r"|(uhr|mess|lauf)?zeit(stempel)?|zeit(en|punkt)|temps|tiempos?|temp[oi]"
    r"|tijd|tid|czas|čas|aika|fecha|время|时间|時間|時刻|시간"
)
_INDEX_NAMES = re.compile(
    r"[#inkx]?|(sample|scan|record|row|point|reading|line|frame|data point)s?( (no|nr|number|index|id))?"
    r"|index|idx|seq|sequence|no|nr|num|number|id|count|counter|unnamed"
)
_MAY_NAME_SENSORS = re.compile(r"sensor|probe|chan(nel)?|ch|id|fühler|kanal|capteur")
_NAMES_SENSORS = re.compile(
    rf"({_MAY_NAME_SENSORS.pattern})(id|no|nr|num(ber)?|name)"
    r"|(station|stn|estaci[oó]n|stazione|site|node|mote|device|entity|topic)(id|no|nr|num(ber)?|name|code)?"
)
_UNIT_PATTERNS = (
    r"(.*?)\s*[(\[{]\s*(?:in )?([^()\[\]]*?)\s*[)\]}]",  # Time (ms)
    r"(.*?)\s*[(\[]([^()\[\]]*)[)\]].+",  # Time (ms) - Plot 0
    r"(.*?),\s*([^\s,]+)(?: \(.*\))?",  # Temp, °C (serial number)
    r"(.*?)\s*(?:/|\bin )\s*(\S+)",  # t / ms, C1 in V
)
_CIRCUIT_NODE = re.compile(r"[VvIi]\((?![mµμu][VA]\))\S+\)")


@dataclass(frozen=True)
class Label:
    """A column's name and unit as the file writes them. Either may be empty.

    `spelling` is the text that both were taken from, if they came from one cell.
    """

    name: str = ""
    unit: str = ""
    spelling: str = field(default="", compare=False)

    @property
    def heading(self) -> str:
        """The label as one cell of a file."""
        return self.spelling or (f"{self.name} ({self.unit})".lstrip() if self.unit else self.name)

    @property
    def seconds_per_unit(self) -> float | None:
        """The unit of time that the label states, as in `Time (ms)`, `t_us` or `millis`."""
        if self.unit:
            return seconds_per(self.unit)
        words = _words(self.name)
        if words in (["h"], ["d"]):  # Alone, these are a height and a distance.
            return None
        return next(filter(None, map(seconds_per, reversed(words))), None)

    @property
    def scale(self) -> tuple[str, float]:
        """The unit in which the values are handed out, and the factor that gets them there.

        A unit that ends the name, as in `probe_mV`, keeps its prefix so that the name stays true.
        """
        _, underscore, suffix = self.name.rpartition("_")
        if self.unit or not underscore or not is_unit(suffix) or (len(suffix) == 1 and suffix not in "vV"):
            return base_unit(self.unit)
        unit, factor = base_unit(suffix)
        return unit if factor == 1 else suffix, 1.0

    @property
    def says_time(self) -> bool:
        return any(map(_TIME_WORDS.fullmatch, _words(self.name)))

    @property
    def hints_time(self) -> bool:
        """True also for `t_in` or `x`, which may as well be a temperature or a position."""
        if self.says_time or self.seconds_per_unit:
            return True
        return not self.unit and _words(self.name)[:1] in (["t"], ["x"], ["ts"])

    @property
    def says_sensor(self) -> bool:
        """True for `station` or `sensor_id`, whose values tell sensors apart."""
        return bool(_NAMES_SENSORS.fullmatch(_squeeze(self.name).strip("#.")))

    @property
    def hints_sensor(self) -> bool:
        """True also for `sensor` or `channel`, which may as well hold readings."""
        return self.says_sensor or bool(_MAY_NAME_SENSORS.fullmatch(_squeeze(self.name).strip("#.")))

    @property
    def hints_index(self) -> bool:
        return not self.seconds_per_unit and bool(_INDEX_NAMES.fullmatch(" ".join(_words(self.name))))


def parse_label(text: str) -> Label:
    """Split a heading such as `Channel 1 (mV)`, leaving `V(out)` and `Probe (left)` whole."""
    text = printable(text)
    if _CIRCUIT_NODE.fullmatch(text):
        return Label(text)
    for pattern in _UNIT_PATTERNS:
        if (match := re.fullmatch(pattern, text)) and is_unit(match[2]):
            return Label(match[1], match[2])
    if (match := re.fullmatch(_UNIT_PATTERNS[0], text)) and match[1] and match[2]:
        is_symbol = _BRACKETED_UNITS.fullmatch(unicodedata.normalize("NFKC", match[2]))
        # An unknown unit of time has to reach the clock, which would otherwise assume seconds.
        if is_symbol or _TIME_WORDS.fullmatch(match[1].lower()):
            return Label(match[1], match[2])
    return Label(text)


def parse_unit(cell: str) -> str:
    """Return the unit in a cell of a units row, without its brackets."""
    unit = printable(cell).strip("()[] ")
    return "" if unit.lower() in _UNIT_FILLERS else unit


def printable(text: str) -> str:
    """Return `text` on one short line, with nothing in it that a terminal would act on."""
    shown = "".join(char if char.isprintable() else " " for char in text[:_MAX_NAME_CHARS])
    return " ".join(unicodedata.normalize("NFC", shown).split())


def listed(items: Sequence[str], most: int = _MAX_LISTED) -> str:
    """Return the first few of `items` for a message, and how many more there are."""
    more = len(items) - most
    return ", ".join(items[:most]) + (f" and {more:,} more" if more > 0 else "")


def is_unit(text: str) -> bool:
    return bool(seconds_per(text) or _OTHER_UNITS.fullmatch(_fold(text)) or _prefixed_unit(text))


def seconds_per(unit: str) -> float | None:
    return _SECONDS_PER.get(_fold(unit).rstrip("."))


def base_unit(unit: str) -> tuple[str, float]:
    """Return the unit without its prefix, and the factor that gets there: `mV` gives ("V", 0.001)."""
    return _prefixed_unit(unit) or (unit, 1.0)


def _prefixed_unit(unit: str) -> tuple[str, float] | None:
    if _fold(unit) in _BASE_UNITS:
        return _BASE_UNITS[_fold(unit)], 1.0
    base = _BASE_UNITS.get(_fold(unit[1:]))
    exponent = {**PREFIX_EXPONENTS, "h": 2}.get(unit[:1])
    # A heading in capitals or in title case means millivolts by MV or Mv.
    if unit.startswith("M") and base in ("V", "A"):
        exponent = -3
    return None if base is None or exponent is None else (base, 10.0**exponent)


def unique_names(names: Iterable[str]) -> tuple[str, ...]:
    """Number the repeats, so that every column can be asked for by name."""
    unique: list[str] = []
    for name in names:
        candidate, copy = name, 1
        while candidate in unique:
            copy += 1
            candidate = f"{name} #{copy}"
        unique.append(candidate)
    return tuple(unique)


def find_column(names: Sequence[str], spec: str | int, flag: str, noun: str = "column") -> int:
    """Return the index in `names` of a name or of a position counted from 1."""
    text = str(spec).strip()
    if re.fullmatch(r"[0-9]{1,3}", text) and 1 <= int(text) <= len(names):
        return int(text) - 1
    matches = [] if isinstance(spec, int) else _matching_names(names, text)
    if len(matches) == 1:
        return matches[0]
    problem = f"fits several {noun}s" if matches else f"is not a {noun}"
    listing = ", ".join(f"{position} ({name})" for position, name in enumerate(names[:_MAX_CHOICES], 1))
    raise InputError(f"{flag}: {printable(text)!r} {problem}.", f"Give a name or a position: {listing}.")


def find_sheet(names: Sequence[str], spec: str | int) -> int:
    """Find a sheet as `find_column` would, except that a sheet called 2 wins over the second one."""
    if isinstance(spec, str) and spec in names:
        return names.index(spec)
    return find_column(names, spec, "`sheet`", "sheet")


def _matching_names(names: Sequence[str], text: str) -> list[int]:
    """Return the names that match in the strictest way in which any does."""
    bare = _squeeze(parse_label(text).name)
    whole_words = re.compile(rf"(?<![^\W_]){re.escape(_fold(text))}(?![^\W_])")
    for matches in (
        [name == text for name in names],
        [_squeeze(name) == _squeeze(text) for name in names],
        [_squeeze(name) == bare for name in names],
        [text in name.split(": ") for name in names],
        [bool(_words(text) and whole_words.search(_fold(name))) for name in names],
    ):
        if any(matches):
            return [index for index, match in enumerate(matches) if match]
    return []


def _fold(text: str) -> str:
    return unicodedata.normalize("NFKC", text).lower().strip()


def _squeeze(name: str) -> str:
    return re.sub(r"[\s_]", "", _fold(name))


def _words(name: str) -> list[str]:
    """Split at punctuation, digits and camel case: `elapsedMs_2` gives elapsed and ms."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name)
    return re.findall(r"[^\W\d_]+", _fold(spaced))
