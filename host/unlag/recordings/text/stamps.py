"""Dates and times of day in a cell.

A date is kept as its three numbers in the order written, packed into one float, because only the
whole file can tell day from month. `dates` does that.
"""

import re
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from unlag.recording import Floats

_MAX_STAMP_CHARS = 64
_DATE_BASE = 10_000
_MONTH_NAMES = [
    "jan ene janv", "feb fév", "mar mär mrz", "apr abr avr", "may mai", "jun juin",
    "jul juil", "aug ago aoû", "sep", "oct okt", "nov", "dec dez dic déc",
]  # fmt: skip
_MONTHS = {name: number for number, names in enumerate(_MONTH_NAMES, 1) for name in names.split()}
# Hours east of Greenwich. Time counts from the first stamp, so a name with several meanings needs only to
# be right against its summer or winter partner. IST is thus Ireland's, and IDT is one hour ahead of it.
_ZONE_NAMES = {
    -10: "hst", -9: "akst hdt", -8: "pst akdt", -7: "mst pdt", -6: "cst mdt", -5: "est cdt",
    -4: "ast edt clt", -3.5: "nst", -3: "adt brt clst", -2.5: "ndt", -2: "brst", 0: "z utc gmt wet",
    1: "cet mez met west bst ist", 2: "cest mesz mest eet sast idt", 3: "eest msk", 8: "hkt sgt awst",
    9: "jst kst", 9.5: "acst", 10: "aest", 10.5: "acdt", 11: "aedt", 12: "nzst", 13: "nzdt",
}  # fmt: skip
_ZONE_HOURS = {name: hours for hours, names in _ZONE_NAMES.items() for name in names.split()}
_ZONE = "|".join(_ZONE_HOURS)

_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? +)?"
_MONTH = rf"(?P<month>{'|'.join(sorted(_MONTHS, key=len, reverse=True))})[^\W\d_]*\.?"
_DATES = (
    r"(?P<a>\d{4})[-/._年](?P<b>\d\d?)[-/._月](?P<c>\d\d?)日?",
    r"(?P<a>\d\d?)(?P<mark>[-/.])(?P<b>\d\d?)(?P=mark)(?P<c>\d{4}|\d\d)",
    rf"(?P<c>\d\d?)\.?[-/ ]?{_MONTH}[-/ ]?(?P<a>\d{{4}}|\d\d)",
    rf"(?P<a>\d{{4}})[-/ ]{_MONTH}[-/ ](?P<c>\d\d?)",
    rf"{_MONTH}[-/ ]+(?P<c>\d\d?),?[-/ ]+(?P<a>\d{{4}})",
)
_COMPACT_DATE = r"(?P<a>\d{4})(?P<b>\d\d)(?P<c>\d\d)"
_FRACTION = r"(?:(?:[.,]|:(?=\d{3}\b))(?P<fraction>\d+))?"
_CLOCK = rf"(?P<h>\d{{1,4}}):(?P<m>\d\d?)(?::(?P<s>\d\d?))?{_FRACTION}"
# Without colons, only a date in front shows that these digits are a time of day.
_LOOSE_CLOCK = rf"(?P<h>\d\d)[-._h]?(?P<m>\d\d)[-._m]?(?P<s>\d\d){_FRACTION}"
_SUFFIX = (
    r"(?:\s*(?P<half>[ap])\.? ?m\.?)?"
    rf"(?: ?\(?(?P<zone>{_ZONE})\)?)?"
    r"(?: ?(?P<sign>[-+])(?P<zone_h>\d\d|(?<=[ct][-+])\d):?(?P<zone_m>\d\d)?"
    rf"(?: \(?(?:{_ZONE})\)?|\[\w+/\w+\])?)?"
)
_JOIN = r"(?:,?\s+|[T_:-]| - )"
_PATTERNS = [
    re.compile(rf"\[?{_WEEKDAY}{pattern}\]?:?", re.IGNORECASE)
    for pattern in (
        *(
            date + _JOIN + clock + _SUFFIX
            for date in (*_DATES, _COMPACT_DATE)
            for clock in (_CLOCK, _LOOSE_CLOCK)
        ),
        *(rf"{_CLOCK}{_SUFFIX},?\s+{date}" for date in _DATES),
        *_DATES,
        _CLOCK + _SUFFIX,
        _COMPACT_DATE + _LOOSE_CLOCK,
        rf"{_MONTH} +(?P<c>\d\d?) {_CLOCK}{_SUFFIX} (?P<a>\d{{4}})",
    )
]
_PLAIN_NUMBER = re.compile(r"[-+]?\d*[.,]?\d*(?:[eE][-+]?\d+)?")
_COMPACT_STAMP = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d[0-2]\d[0-5]\d[0-5]\d([.,]\d+)?")
_PLAIN_SPACES = str.maketrans("\u00a0\u202f", "  ")
_DIGITS_TO_ZERO = str.maketrans("123456789", "0" * 9)


def is_stamp(cell: str) -> bool:
    if _PLAIN_NUMBER.fullmatch(cell):
        return bool(_COMPACT_STAMP.fullmatch(cell))
    return _match(cell) is not None


def shape_of(text: str) -> str:
    """Return `text` with zeros for its digits. What holds for one stamp holds for all of its shape."""
    return text.translate(_DIGITS_TO_ZERO)


def parts_of(cell: str) -> set[str]:
    """Return which parts a stamp has: `a` for a date, `h`, `m`, `s`, `fraction`, and `half` for AM or PM."""
    match = _match(cell.strip())
    return {name for name, text in match.groupdict().items() if text} if match else set()


def unpack_date(packed: float) -> tuple[int, int, int]:
    rest, third = divmod(int(packed), _DATE_BASE)
    return *divmod(rest, _DATE_BASE), third


def parse_stamps(cells: Sequence[str], *, pairs_are_hours: bool) -> tuple[Floats, Floats]:
    """Parse each cell into a packed date and seconds after midnight, with NaN for a part that it lacks.

    `pairs_are_hours` says whether 12:30 is hours and minutes, or minutes and seconds. Cells that
    differ only in their digits are parsed together, which is ten times faster than one by one.
    """
    dates, seconds = np.full((2, len(cells)), np.nan)
    rows_by_shape = defaultdict(list)
    for row, shape in enumerate(shape_of("\n".join(cells)).split("\n")):
        rows_by_shape[shape].append(row)
    for shape, rows in rows_by_shape.items():
        match = _match(shape.strip())
        if match is None or not cells:
            continue
        texts = np.array([cells[row].strip() for row in rows])
        digits = texts.view(np.int32).reshape(len(rows), -1) - ord("0")
        numbers = {
            name: digits[:, slice(*match.span(name))] @ 10.0 ** np.arange(len(text))[::-1]
            for name, text in match.groupdict().items()
            if text and text.isdigit()
        }
        if "a" in numbers:
            dates[rows] = _pack_date(numbers, match)
        if "h" in numbers:
            seconds[rows] = _seconds(numbers, match, pairs_are_hours)
    return dates, seconds


def _match(cell: str) -> re.Match[str] | None:
    if len(cell) > _MAX_STAMP_CHARS:
        return None
    spaced = cell.translate(_PLAIN_SPACES)
    return next(filter(None, (pattern.fullmatch(spaced) for pattern in _PATTERNS)), None)


def _pack_date(numbers: dict[str, Floats], match: re.Match[str]) -> Floats:
    if "b" in numbers:
        return (numbers["a"] * _DATE_BASE + numbers["b"]) * _DATE_BASE + numbers["c"]
    # A named month settles the order, and a year of four digits records that it is settled.
    year: Floats = np.where(numbers["a"] < 100, numbers["a"] + 2000, numbers["a"])
    return (year * _DATE_BASE + _MONTHS.get(match["month"].lower(), 0)) * _DATE_BASE + numbers["c"]


def _seconds(numbers: dict[str, Floats], match: re.Match[str], pairs_are_hours: bool) -> Floats:
    parts = match.groupdict()
    fraction = numbers["fraction"] / 10.0 ** len(parts["fraction"]) if parts["fraction"] else 0.0
    if "s" not in numbers and not pairs_are_hours:
        return numbers["h"] * 60 + numbers["m"] + fraction
    hours = numbers["h"]
    if parts.get("half"):
        hours = hours % 12 + (12 if parts["half"].lower() == "p" else 0)
    minutes = hours * 60 + numbers["m"]
    if parts.get("sign"):
        zone_minutes = numbers["zone_h"] * 60 + numbers.get("zone_m", 0.0)
        minutes = minutes - zone_minutes if parts["sign"] == "+" else minutes + zone_minutes
    elif parts.get("zone"):
        minutes = minutes - 60 * _ZONE_HOURS[parts["zone"].casefold()]
    return minutes * 60 + numbers.get("s", 0.0) + fraction
