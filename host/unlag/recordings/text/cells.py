"""What one cell holds."""

import re
from dataclasses import dataclass
from enum import Enum, auto
from functools import lru_cache

from unlag.labels import base_unit, is_unit, seconds_per
from unlag.quantity import PREFIX_EXPONENTS
from unlag.recordings.text.stamps import is_stamp


class Kind(Enum):
    MISSING = auto()
    NUMBER = auto()
    QUANTITY = auto()  # A number with a name or a unit attached: `temp=21.5`, `12 mV`.
    STAMP = auto()
    TEXT = auto()


VALUE_KINDS = (Kind.NUMBER, Kind.QUANTITY, Kind.STAMP)
AFTER_A_NUMBER = ":,;"
OTHER_MARK = {".": ",", ",": "."}

_MAX_VALUE_CHARS = 80
_GROUPING_MARKS = "'’ \u00a0\u202f\u2009"
# Nearly every cell, and too short before its mark to be a stamp.
_SHORT_DECIMAL = re.compile(r"[-+]?\d{1,13}([.,]\d*)?([eE][-+]?\d+)?")
_MISSING = re.compile(
    r"[-+#]?(nan|inf(inity)?|∞|n/?a|n\.a\.|null|none|nil|missing|err(or)?|o\.?l|ovf|ovld|open|burnout"
    r"|(over|under)[ _-]?(load|range|flow)?|1\.#(inf|ind|qnan)\d*|nan\(\w*\)|div/0!|value!|num!|nv|ref!"
    r"|name\?|null!|unavailable|unknown|undefined|offline|disconnected|invalid|no ?data|timeout|fail(ed)?)"
    r"|[-–—+*#?._ ]*",
    re.IGNORECASE,
)
_NUMBERS = {
    decimal: re.compile(
        rf"[-+]? *(?:(?:[1-9]\d{{0,2}}(?:[{OTHER_MARK[decimal]}{_GROUPING_MARKS}]\d{{3}})+|\d+)"
        rf"(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eEdD][-+]?\d+)?"
    )
    for decimal in OTHER_MARK
}
_TO_PYTHON = {
    decimal: str.maketrans(f"{decimal}dD", ".ee", OTHER_MARK[decimal] + _GROUPING_MARKS)
    for decimal in OTHER_MARK
}
_QUANTITY = re.compile(r"(?:>?([^\W\d][^:=,;\t]*?)\s*[:=]\s*)?([-+]?[\d.,]*\d(?:[eE][-+]?\d+)?)\s*(\D*)")
# `Time 12.5: 21` is two numbers, and `Sensor 1: 21` is one.
_ENDS_IN_A_TIME = re.compile(r" (\d+\.\d+|\d{4,})$")


@dataclass(frozen=True)
class Quantity:
    """A number with a name and a unit. `value` is in `unit`, which has no prefix."""

    name: str
    value: float
    unit: str


@lru_cache(maxsize=4096)
def kind_of(cell: str) -> Kind:
    """Return what `cell` holds, under either decimal mark."""
    cell = cell.strip()
    if len(cell) > _MAX_VALUE_CHARS:
        return Kind.TEXT
    if _SHORT_DECIMAL.fullmatch(cell):
        return Kind.NUMBER
    if _MISSING.fullmatch(cell):
        return Kind.MISSING
    if is_stamp(cell):
        return Kind.STAMP
    if any(parse_number(cell, decimal) is not None for decimal in OTHER_MARK):
        return Kind.NUMBER
    if any(parse_quantity_cell(cell, decimal) for decimal in OTHER_MARK):
        return Kind.QUANTITY
    return Kind.TEXT


def parse_number(cell: str, decimal: str) -> float | None:
    """Read the number in `cell`. Thousands marks count only where they can stand."""
    cell = cell.strip()
    if len(cell) > _MAX_VALUE_CHARS or not _NUMBERS[decimal].fullmatch(cell):
        return None
    return float(cell.translate(_TO_PYTHON[decimal]))


def with_decimal_point(cell: str) -> str:
    """Respell a cell of a file that has decimal commas."""
    number = number_part(cell)
    if not _NUMBERS[","].fullmatch(number):
        return cell
    return cell.replace(number, number.translate(_TO_PYTHON[","]))


def number_part(cell: str) -> str:
    """Return `cell` without a name before its number or a unit after it."""
    match = _match_quantity(cell)
    return match[2] if match else cell.strip()


def parse_quantity_cell(cell: str, decimal: str) -> Quantity | None:
    match = _match_quantity(cell)
    if not match:
        return None
    value, scale = parse_number(match[2], decimal), _scale_of(match[3])
    if value is None or scale is None:
        return None
    unit, factor = scale
    return Quantity(match[1] or "", value * factor, unit)


def _match_quantity(cell: str) -> re.Match[str] | None:
    cell = cell.strip()
    match = _QUANTITY.fullmatch(cell) if len(cell) <= _MAX_VALUE_CHARS else None
    return None if match and match[1] and _ENDS_IN_A_TIME.search(match[1]) else match


@lru_cache(maxsize=256)
def _scale_of(suffix: str) -> tuple[str, float] | None:
    """Split a suffix into a base unit and a factor. A bare prefix, as simulators write, has no unit."""
    # A log may set a number off from the rest of its line, as in `5000.0: temp=21.5, pwm=0`.
    suffix = suffix.rstrip(AFTER_A_NUMBER)
    if seconds := seconds_per(suffix):
        return "s", seconds
    if is_unit(suffix):
        return base_unit(suffix)
    if suffix in PREFIX_EXPONENTS:
        return "", 10.0 ** PREFIX_EXPONENTS[suffix]
    return None
