"""Turning the lines of a table into numbers, and keeping count of what did not turn."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest

import numpy as np

from unlag.errors import InputError
from unlag.labels import printable
from unlag.recording import Floats
from unlag.recordings.text.cells import (
    OTHER_MARK,
    Kind,
    kind_of,
    parse_number,
    parse_quantity_cell,
)
from unlag.recordings.text.dialect import ONE_COLUMN, WHITESPACE, Dialect
from unlag.recordings.text.layout import COMMENT, Field, Layout
from unlag.recordings.text.stamps import parse_stamps

# What loggers write for "no reading".
_PLACEHOLDERS = (-999.0, -999.9, -999.99, -6999.0, -7999.0, -9999.0, -9999.9, -99999.0)
_SHORT_RUN = 256
_MOSTLY_DIGITS = re.compile(r"\W*\d.*")


@dataclass
class _Tally:
    """How often something happened, and where first."""

    count: int = 0
    line_number: int = 0
    text: str = ""

    def add(self, line_number: int, text: str) -> None:
        if not self.count or line_number < self.line_number:
            self.line_number, self.text = line_number, text
        self.count += 1

    def __str__(self) -> str:
        return f"{self.count:,}, from line {self.line_number:,} ({printable(self.text)[:40]!r})"


class BodyParser:
    """Parses a table chunk by chunk. `decimal` is None if the first lines showed no decimal mark."""

    def __init__(self, dialect: Dialect, layout: Layout, decimal: str | None, pairs_are_hours: bool) -> None:
        self._dialect = dialect
        self._layout = layout
        self._decimal = decimal
        self._pairs_are_hours = pairs_are_hours
        self._next_line_number = layout.start + 1
        self._rows = 0
        self._skipped = _Tally()
        self._misshapen = _Tally()
        self._unreadable = _Tally()
        self._garbled = _Tally()  # Those of the unreadable cells that seem meant as numbers.

    def parse(self, lines: list[str]) -> list[Floats]:
        """Parse lines into one array for each field, or two for a stamp: its date and its time of day."""
        line_numbers = range(self._next_line_number, self._next_line_number + len(lines))
        self._next_line_number += len(lines)
        arrays = self._parse_plain(lines) or self._parse_cells(*self._split(lines, line_numbers))
        self._rows += len(arrays[0])
        return arrays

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
            "Lines skipped for not being data": self._skipped,
            "Rows skipped for having the wrong number of cells": self._misshapen,
            "Cells taken as missing for not being values": self._unreadable,
        }
        return [f"{what}: {tally}." for what, tally in tallies.items() if tally.count]

    def _parse_plain(self, lines: list[str]) -> list[Floats] | None:
        """Parse lines of only numbers and empty cells with NumPy, at twice the speed, or return None."""
        separator, fields = self._dialect.separator, self._layout.fields
        first_row = self._dialect.split(lines[0])
        filled = {position for position, cell in enumerate(first_row) if cell.strip()}
        numeric = {field.position for field in fields if field.kind is Kind.NUMBER}
        if (
            self._layout.key_position not in filled
            or not filled <= numeric
            or not self._is_well_shaped(first_row)
        ):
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
        ]

    def _parse_cells(self, line_numbers: Sequence[int], columns: list[Sequence[str]]) -> list[Floats]:
        blank = [""] * len(line_numbers)
        columns += [blank] * (self._layout.width + 1 - len(columns))
        fields = self._layout.fields
        parsed = {field.position: self._convert(field, columns, line_numbers) for field in fields}
        gaps = {position: np.isnan(arrays).all(axis=0) for position, arrays in parsed.items()}

        key = self._layout.key_position
        is_data = np.ones(len(line_numbers), dtype=bool)
        for row in np.flatnonzero(gaps.get(key, is_data)).tolist():
            cells = [column[row] for column in columns]
            is_data[row] = self._is_row_with_gap(cells[key], cells, line_numbers[row])
        for position, is_gap in gaps.items():
            for row in np.flatnonzero(is_gap & is_data).tolist():
                self._account_for_gap(columns[position][row], line_numbers[row])
        return [array[is_data] for arrays in parsed.values() for array in arrays]

    def _split(self, lines: list[str], line_numbers: range) -> tuple[Sequence[int], list[Sequence[str]]]:
        """Return the cells column by column, and the line that each row came from."""
        columns = self._dialect.split_columns(lines)
        if columns and self._is_well_shaped([column[0] for column in columns]):
            is_commented = self._layout.key_position > 0 and any(map(COMMENT.match, lines))
            if len(columns) <= self._layout.width and not is_commented:
                return line_numbers, list(columns)

        rows, kept = [], []
        for line_number, line in zip(line_numbers, lines, strict=True):
            if not line or line.isspace():
                continue
            cells = self._dialect.split(line)
            if COMMENT.match(line):
                self._skipped.add(line_number, line)
            elif len(cells) == self._layout.width or self._is_well_shaped(cells):
                rows.append(cells[: self._layout.width])
                kept.append(line_number)
            else:
                tally = self._skipped if kind_of(cells[0]) is Kind.TEXT else self._misshapen
                tally.add(line_number, line)
        return kept, list(zip_longest(*rows, fillvalue=""))

    def _is_well_shaped(self, cells: Sequence[str]) -> bool:
        """Return whether a row is whole. Lines that ran together have more cells, and a torn one fewer."""
        width = self._layout.width
        if len(cells) > width:
            return kind_of(cells[width]) is not Kind.NUMBER
        # Between spaces a gap leaves no trace, so the cells after it would shift.
        may_be_short = len(cells) > 1 and self._dialect.separator != WHITESPACE
        return may_be_short or len(cells) > self._layout.last_position

    def _is_row_with_gap(self, key_cell: str, cells: Sequence[str], line_number: int) -> bool:
        """Return whether a row with no value in its key column is data all the same."""
        if not "".join(cells).strip():
            return False
        is_rule = not any(map(str.isalnum, "".join(cells))) and len(key_cell.strip()) > 4
        if kind_of(key_cell) is Kind.MISSING and not is_rule:
            return True
        self._skipped.add(line_number, " ".join(cells))
        if _MOSTLY_DIGITS.fullmatch(key_cell) and not COMMENT.match(key_cell):
            self._garbled.add(line_number, key_cell)
        return False

    def _account_for_gap(self, cell: str, line_number: int) -> None:
        if cell and kind_of(cell) not in (Kind.MISSING, Kind.NUMBER):
            self._unreadable.add(line_number, cell)
            if _MOSTLY_DIGITS.fullmatch(cell):
                self._garbled.add(line_number, cell)

    def _convert(
        self, field: Field, columns: list[Sequence[str]], line_numbers: Sequence[int]
    ) -> list[Floats]:
        cells = columns[field.position]
        if field.kind is Kind.STAMP:
            return list(parse_stamps(cells, pairs_are_hours=self._pairs_are_hours))
        if field.unit_position is not None:
            units = columns[field.unit_position]
            cells = [f"{cell} {unit.rstrip(',;')}" for cell, unit in zip(cells, units, strict=True)]
        return [_without_placeholders(self._numbers(field, cells, line_numbers))]

    def _numbers(self, field: Field, cells: Sequence[str], line_numbers: Sequence[int]) -> Floats:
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
    return quantity.value if quantity else None


def _without_placeholders(values: Floats) -> Floats:
    """Turn markers such as -9999 into NaN, unless other readings come near them."""
    is_placeholder = np.isin(values, _PLACEHOLDERS)
    if not is_placeholder.any() or np.any(values[~is_placeholder] < values[is_placeholder].max() / 2):
        return values
    return np.where(is_placeholder, np.nan, values)
