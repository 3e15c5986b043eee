"""Turning the lines of a table into numbers, and keeping count of what did not turn."""

import math
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import chain, count, zip_longest

import numpy as np

from unlag.errors import InputError
from unlag.labels import printable
from unlag.recording import Floats, Indices
from unlag.recordings.table import MAX_NAMED, MAX_SENSORS
from unlag.recordings.text.cells import (
    AFTER_A_NUMBER,
    OTHER_MARK,
    VALUE_KINDS,
    Kind,
    kind_of,
    parse_number,
    parse_quantity_cell,
)
from unlag.recordings.text.dialect import ONE_COLUMN, WHITESPACE, Dialect
from unlag.recordings.text.layout import COMMENT, Field, Layout, looks_like_data, tag_in
from unlag.recordings.text.stamps import parse_stamps

# What loggers write for "no reading".
_PLACEHOLDERS = (-999.0, -999.9, -999.99, -6999.0, -7999.0, -9999.0, -9999.9, -99999.0)
_SEA_BIRD_BAD_FLAG = -9.99e-29
_SHORT_RUN = 256
_MAX_TAGS = 8
_MOSTLY_DIGITS = re.compile(r"\W*\d.*")

LineNumbers = Indices
_Columns = list[Sequence[str]]


@dataclass
class Tally:
    """How often something happened, and the first few lines where it did, each with its text."""

    count: int = 0
    lines: dict[int, str] = field(default_factory=dict)

    def add(self, line_number: int, text: str) -> None:
        self.count += 1
        self.lines.setdefault(line_number, text)
        if len(self.lines) > MAX_NAMED:
            del self.lines[max(self.lines)]

    @property
    def first(self) -> str:
        return f"line {min(self.lines):,} ({printable(self.lines[min(self.lines)])[:40]!r})"

    @property
    def each(self) -> str:
        others = "".join(f", line {number:,}" for number in sorted(self.lines)[1:])
        return f"{self.count:,}, at {self.first}{others}{', …' if self.count > MAX_NAMED else ''}"

    def __str__(self) -> str:
        return f"{self.count:,}, from {self.first}"


class BodyParser:
    """Parses a table chunk by chunk. `decimal` is None if the first lines showed no decimal mark.

    `missing` are further words that mean no reading, and `damaged` counts the lines that were skipped but
    look like data. `tags` numbers the texts at each position that has some. `widest` is the most cells that
    a row has had.
    """

    def __init__(
        self,
        dialect: Dialect,
        layout: Layout,
        decimal: str | None,
        pairs_are_hours: bool,
        missing: Sequence[str] = (),
        damaged: Tally | None = None,
    ) -> None:
        self.tags: dict[int, dict[str, float]] = {
            position: defaultdict(count().__next__, {"": math.nan}) for position in layout.tags[:_MAX_TAGS]
        }
        self.widest = layout.width
        self._dialect = dialect
        self._layout = layout
        self._decimal = decimal
        self._pairs_are_hours = pairs_are_hours
        self._missing = missing
        self._keyed = defaultdict(list)  # the positions of each key
        for keyed in filter(lambda field: field.key, layout.fields):
            self._keyed[keyed.key].append(keyed.position)
        self._rows = 0
        self._skipped = Tally()
        self._damaged = damaged or Tally()
        self._unreadable = Tally()
        self._misshapen = Tally()
        self._garbled = Tally()  # Those of the unreadable cells that seem meant as numbers.

    def parse(self, line_numbers: LineNumbers, lines: list[str]) -> tuple[LineNumbers, list[Floats]]:
        """Return which lines are rows of data, and their values.

        Each field has an array, or two for a stamp: its date and its time of day. Those of `tags` follow.
        """
        if arrays := self._parse_plain(lines):
            if len(arrays[0]) < len(lines):
                line_numbers = line_numbers[[bool(line.strip()) for line in lines]]
        else:
            line_numbers, arrays = self._parse_cells(*self._split(line_numbers, lines))
        self._rows += len(line_numbers)
        return line_numbers, arrays

    @property
    def damage(self) -> str:
        """The first line that looks like data and could not be read in full."""
        tallies = [tally for tally in (self._damaged, self._unreadable) if tally.count]
        return min(tallies, key=lambda tally: min(tally.lines)).first if tallies else ""

    def finish(self) -> list[str]:
        """Return notes on what was skipped. Refuse too much of it, which means a misunderstood layout."""
        if self._misshapen.count > 2 + self._rows / 10:
            raise InputError(
                f"too many rows have the wrong number of cells: {self._misshapen}.",
                "Keep one table in each file, or give `separator`.",
            )
        if self._garbled.count > 2 + self._rows / 20:
            raise InputError(
                f"too many cells have digits but are not values: {self._garbled}.",
                "Export plain numbers and stamps, or give `separator` if the columns were split wrongly.",
            )
        tallies = {
            "Lines skipped that look like data but could not be read": self._damaged,
            "Cells taken as missing for not being values": self._unreadable,
        }
        notes = [f"{what}: {tally.each}." for what, tally in tallies.items() if tally.count]
        if self._skipped.count:
            notes.append(f"Lines skipped for not being data: {self._skipped}.")
        return notes

    def _parse_plain(self, lines: list[str]) -> list[Floats] | None:
        """Parse lines of only numbers and empty cells with NumPy, at twice the speed, or return None."""
        separator, fields, key = self._dialect.separator, self._layout.fields, self._layout.key_position
        first_row = self._dialect.split(lines[0])
        filled = {position for position, cell in enumerate(first_row) if cell.strip()}
        numeric = {field.position for field in fields if field.kind is Kind.NUMBER}
        if not (key in filled and filled <= numeric and self._is_well_shaped(first_row)):
            return None
        if self._decimal == ",":
            text = "\n".join(lines)
            if "." in text or separator == ",":
                return None
            lines = text.replace(",", ".").split("\n")
        empty = [position for position in range(len(first_row)) if position not in filled]
        try:
            columns = np.loadtxt(
                lines,
                delimiter=None if separator in (WHITESPACE, ONE_COLUMN) else separator,
                comments=None,
                converters=dict.fromkeys(empty, lambda cell: len(cell.strip())),
                ndmin=2,
            ).T
        except ValueError:
            return None
        if len(columns) != len(first_row) or columns[empty].any():
            return None
        nothing = np.full(columns.shape[1], np.nan)
        return [
            _without_placeholders(columns[field.position]) if field.position in filled else nothing
            for field in fields
            for _ in range(2 if field.kind is Kind.STAMP else 1)
        ] + [nothing] * len(self.tags)

    def _parse_cells(self, numbers: LineNumbers, columns: _Columns) -> tuple[LineNumbers, list[Floats]]:
        fields, key = self._layout.fields, self._layout.key_position
        columns += [[""] * len(numbers)] * (self._layout.width + 1 - len(columns))
        parsed = {field.position: self._convert(field, columns, numbers) for field in fields}
        gaps = {position: np.isnan(arrays).all(axis=0) for position, arrays in parsed.items()}
        # A placeholder is no gap, since its row is data whichever column it is in.
        for position in [each.position for each in fields if each.kind is not Kind.STAMP]:
            parsed[position] = list(map(_without_placeholders, parsed[position]))

        is_data = np.ones(len(numbers), dtype=bool)
        for row in np.flatnonzero(gaps.get(key, is_data)).tolist():
            is_data[row] = self._is_row_with_gap([column[row] for column in columns], numbers[row])
        for position, is_gap in gaps.items():
            for row in np.flatnonzero(is_gap & is_data).tolist():
                cell = columns[position][row]
                if cell and not self._is_missing(cell) and kind_of(cell) is not Kind.NUMBER:
                    self._unreadable.add(numbers[row], cell)
                    if _MOSTLY_DIGITS.fullmatch(cell):
                        self._garbled.add(numbers[row], cell)
        # Where rows end in a separator, a number that was cut in two has room for its second half.
        spare = fields[-1].position + 1
        if spare not in self._layout.tags and any(columns[spare]):
            for row in np.flatnonzero(is_data).tolist():
                if kind_of(columns[spare][row]) is Kind.NUMBER:
                    self._unreadable.add(numbers[row], columns[spare][row])
        tags = [self._numbered(position, columns, position in parsed) for position in self.tags]
        return numbers[is_data], [array[is_data] for array in chain(*parsed.values(), tags)]

    def _numbered(self, position: int, columns: _Columns, has_values: bool) -> Floats:
        """Return the number of each cell's text, until there are too many texts for them to be ids."""
        numbers, cells = self.tags[position], columns[min(position, self._layout.width)]
        if len(numbers) > MAX_SENSORS:
            return np.full(len(cells), np.nan)
        texts = map(tag_in if has_values else str.strip, cells)
        return np.fromiter(map(numbers.__getitem__, texts), np.float64, len(cells))

    def _split(self, line_numbers: LineNumbers, lines: list[str]) -> tuple[LineNumbers, _Columns]:
        """Return the cells column by column, and the line that each row came from."""
        columns = self._dialect.split_columns(lines)
        if columns and self._is_well_shaped([column[0] for column in columns]):
            is_commented = self._layout.key_position > 0 and any(map(COMMENT.match, lines))
            least = self._layout.width if len(self._keyed) > 1 else 0
            if least <= len(columns) <= self._layout.width and not is_commented:
                return line_numbers, list(columns)

        rows, kept = [], []
        for line_number, line in zip(line_numbers.tolist(), lines, strict=True):
            if not line or line.isspace():
                continue
            cells = self._dialect.split(line)
            if len(self._keyed) > 1 and len(cells) != self._layout.width:
                cells = self._by_key(cells)
            if COMMENT.match(line):
                self._skip(line_number, line)
            elif len(cells) == self._layout.width or self._is_well_shaped(cells):
                self.widest = max(self.widest, len(cells))
                rows.append(cells[: self._layout.width])
                kept.append(line_number)
            else:
                self._skip(line_number, line)
                # Where rows start with a word, as in a log, a line that starts with a number is none of them.
                if kind_of(cells[0]) is not Kind.TEXT and 0 not in self._layout.tags:
                    self._misshapen.add(line_number, line)
        return np.array(kept, np.intp), list(zip_longest(*rows, fillvalue=""))

    def _by_key(self, cells: list[str]) -> list[str]:
        """Put cells such as `temp=21.5` in their places, in a row that has other keys than most."""
        first = min(map(min, self._keyed.values()))
        found = defaultdict(list)
        for cell in cells[first:]:
            found[tag_in(cell)].append(cell)
        if self._layout.fields[-1].key not in found:  # The row may be torn.
            return cells
        placed = cells[:first] + [""] * (self._layout.width - first)
        for key, positions in self._keyed.items():
            if len(found[key]) == len(positions):  # Otherwise nothing tells which is which.
                for position, cell in zip(positions, found[key], strict=True):
                    placed[position] = cell
        return placed

    def _is_well_shaped(self, cells: Sequence[str]) -> bool:
        """Return whether a row is whole. Lines that ran together have more cells, and a torn one fewer."""
        width = self._layout.width
        if len(cells) > width:
            return kind_of(cells[width]) is not Kind.NUMBER
        # Between spaces a gap leaves no trace, so the cells after it would shift.
        may_be_short = len(cells) > 1 and self._dialect.separator != WHITESPACE
        return may_be_short or len(cells) > self._layout.last_position

    def _is_row_with_gap(self, cells: Sequence[str], line_number: int) -> bool:
        """Return whether a row with no value in its key column is data all the same."""
        key_cell = cells[self._layout.key_position]
        if not "".join(cells).strip():
            return False
        is_rule = not any(map(str.isalnum, "".join(cells))) and len(key_cell.strip()) > 4
        if self._is_missing(key_cell) and not is_rule:
            return True
        self._skip(line_number, self._dialect.separator.join(cells).rstrip(self._dialect.separator))
        if _MOSTLY_DIGITS.fullmatch(key_cell) and not COMMENT.match(key_cell):
            self._garbled.add(line_number, key_cell)
        return False

    def _is_missing(self, cell: str) -> bool:
        return kind_of(cell) is Kind.MISSING or cell.strip() in self._missing

    def _skip(self, line_number: int, line: str) -> None:
        """Account for a line that is left out."""
        cells = self._dialect.split(line)
        values = [cells[field.position] for field in self._layout.fields if field.position < len(cells)]
        has_values = 2 * sum(kind_of(cell) in VALUE_KINDS for cell in values) >= len(self._layout.fields)
        is_data = looks_like_data(line) or (has_values and not COMMENT.match(line))
        (self._damaged if is_data else self._skipped).add(line_number, line)

    def _convert(self, field: Field, columns: _Columns, line_numbers: LineNumbers) -> list[Floats]:
        cells = columns[field.position]
        if field.kind is Kind.STAMP:
            return list(parse_stamps(cells, pairs_are_hours=self._pairs_are_hours))
        if field.unit_position is not None:
            units = columns[field.unit_position]
            cells = [f"{cell} {unit.rstrip(AFTER_A_NUMBER)}" for cell, unit in zip(cells, units, strict=True)]
        return [self._numbers(field, cells, line_numbers)]

    def _numbers(self, field: Field, cells: Sequence[str], line_numbers: LineNumbers) -> Floats:
        """Halve the run until its odd cells are cornered, so that a few of them cost little."""
        values = self._plain_numbers(cells)
        if values is not None:
            return values
        if len(cells) <= _SHORT_RUN:
            return np.array([self._value(field, *pair) for pair in zip(cells, line_numbers, strict=True)])
        halves = slice(len(cells) // 2), slice(len(cells) // 2, None)
        return np.concatenate([self._numbers(field, cells[half], line_numbers[half]) for half in halves])

    def _plain_numbers(self, cells: Sequence[str]) -> Floats | None:
        """Convert cells quickly with `float`, or return None if it might differ from `parse_number`."""
        text = "\n".join(cells)
        if "_" in text or (self._decimal == "," and "." in text):
            return None
        if self._decimal == "," and cells:
            cells = text.replace(",", ".").split("\n")
        if "" in cells:
            cells = [cell or "nan" for cell in cells]
        try:
            return np.fromiter(map(float, cells), np.float64, len(cells))
        except ValueError:
            return None

    def _value(self, field: Field, cell: str, line_number: int) -> float:
        decimal = self._decimal or "."
        value = _parse(field, cell, decimal)
        has_surprise_comma = self._decimal is None and "," in cell
        if (value is None or has_surprise_comma) and _parse(field, cell, OTHER_MARK[decimal]) is not None:
            raise InputError(
                f"{printable(cell)!r} on line {line_number:,} does not fit the decimal mark {decimal!r}.",
                "Give `decimal=comma` or `decimal=point`, and use that one mark throughout the file.",
            )
        return math.nan if value is None else value


def _parse(field: Field, cell: str, decimal: str) -> float | None:
    if field.kind is Kind.NUMBER:
        return parse_number(cell, decimal)
    quantity = parse_quantity_cell(cell, decimal)
    if quantity is None:
        return None
    pairs = (quantity.name, field.key), (quantity.unit, field.label.unit)
    is_another = any(own and usual and own != usual for own, usual in pairs)
    return None if is_another else quantity.value


def _without_placeholders(values: Floats) -> Floats:
    """Turn markers such as -9999 into NaN, unless other readings come near them."""
    values = np.where(values == _SEA_BIRD_BAD_FLAG, np.nan, values)
    is_placeholder = np.isin(values, _PLACEHOLDERS)
    if not is_placeholder.any() or np.any(values[~is_placeholder] < values[is_placeholder].max() / 2):
        return values
    return np.where(is_placeholder, np.nan, values)
