"""What a user can say about a file that does not say it itself."""

import io
import re
from collections.abc import Mapping
from dataclasses import dataclass

from unlag.arguments import checked
from unlag.errors import InputError
from unlag.labels import printable, seconds_per
from unlag.result import Brief

DATE_ORDERS = ("dmy", "mdy", "ymd")
# The fields that take one of a few values, and the names of those values.
_CHOICES = {
    "date_order": {order: order for order in DATE_ORDERS},
    "separator": {"comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "space": " ", "pipe": "|"},
    "decimal": {"point": ".", "dot": ".", "comma": ","},
}
ANY_VALUE = "*"
_ONE_OR_TWO = re.compile(r"[-+]?\d+,\d+")


@checked
@dataclass(frozen=True)
class ReadOptions(Brief):
    """How to read a file. Each field settles one ambiguity, and None leaves it to the reader.

    `rate_hz` spaces the rows evenly, whatever times the file holds. `time_column` is a name, or a
    position among the columns of numbers and stamps counted from 1. `decimal` and `separator` take
    the character or its name, and hold the character. `sheet` is a workbook's sheet, or a group or an array
    in a file of arrays, by name or by position.

    `missing` lists the values that mean no reading, such as -127, or "temp=85" for one signal alone.
    `where` keeps the rows of one sensor. It takes "station=4", a list of such texts, or {"station": 4}.
    """

    rate_hz: float | None = None
    time_column: str | int | None = None
    time_unit: str | None = None
    date_order: str | None = None
    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | int | None = None
    missing: tuple[float | str, ...] | None = None
    where: Mapping[str, str | float] | tuple[str, ...] | None = None

    def __post_init__(self) -> None:
        if self.rate_hz is not None and not 1e-9 <= self.rate_hz <= 1e15:
            raise InputError(
                f"`rate_hz`: {self.rate_hz:g} is not a sample rate.",
                "Give samples a second, like 10 or 100k.",
            )
        if self.time_unit is not None and seconds_per(self.time_unit) is None:
            raise InputError(
                f"`time_unit`: {self.time_unit!r} is not a unit of time.", "Use ns, us, ms, s, min, h or d."
            )
        for name, choices in _CHOICES.items():
            if (text := getattr(self, name)) is not None:
                object.__setattr__(self, name, choices.get(text.lower(), text))
                if getattr(self, name) not in choices.values():
                    known = ", ".join(filter(str.isalpha, choices))
                    raise InputError(f"`{name}`: {text!r} is not known.", f"Use one of: {known}.")
        try:
            io.TextIOWrapper(io.BytesIO(), encoding="utf-8" if self.encoding is None else self.encoding)
        except (LookupError, ValueError):
            raise InputError(
                f"`encoding`: {self.encoding!r} is not a text encoding.",
                "Use a name like utf-8, utf-16, cp1252 or shift_jis.",
            ) from None
        if isinstance(self.where, Mapping):
            object.__setattr__(self, "where", tuple(f"{name}={value}" for name, value in self.where.items()))
        if not all(column for column, _ in self.conditions):
            raise InputError("`where` needs a column and a value.", "Give both, as in `where='station=4'`.")
        if doubtful := next((text for _, text in self.markers if _ONE_OR_TWO.fullmatch(text)), None):
            raise InputError(
                f"`missing`: {doubtful!r} may be one value or two.",
                "Give each value by itself, with a point as its decimal mark.",
            )

    @property
    def conditions(self) -> list[tuple[str, str]]:
        """The column and the value in each item of `where`."""
        pairs = (item.partition("=") for item in self.where or ())
        return [(column.strip() if equals else "", printable(value)) for column, equals, value in pairs]

    @property
    def markers(self) -> list[tuple[str, str]]:
        """The column, if one is named, and the value in each item of `missing`. `-1,-273` is two values."""
        pairs = (str(item).replace("−", "-").rpartition("=") for item in self.missing or ())
        return [
            (column.strip(), value.strip())
            for column, _, values in pairs
            for value in ([values] if _ONE_OR_TWO.fullmatch(values.strip()) else values.split(","))
        ]
