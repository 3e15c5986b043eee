"""A text file's rows as they were written, kept in a scratch file so that they can be written back."""

from collections.abc import Iterator, Sequence
from itertools import compress, zip_longest
from tempfile import TemporaryFile

import numpy as np

from unlag.recordings.table import Column
from unlag.recordings.text.cells import with_decimal_point
from unlag.recordings.text.dialect import Dialect
from unlag.recordings.text.layout import Layout


class SpelledRows:
    """Gives back each cell as it was, except that a decimal comma becomes a point."""

    def __init__(self, dialect: Dialect, decimal: str | None) -> None:
        self.headings: list[str] = []
        self._dialect = dialect
        self._has_commas = decimal == ","
        self._numeric: set[int] = set()
        self._chunks = 0
        self._scratch = TemporaryFile()  # noqa: SIM115 (`close` closes it)

    def append(self, line_numbers: Sequence[int], lines: list[str], wanted: Sequence[int]) -> None:
        """Keep those of `lines` whose numbers are `wanted`."""
        if len(wanted) < len(lines):
            lines = list(compress(lines, np.isin(line_numbers, wanted)))
        if lines:
            np.save(self._scratch, np.frombuffer("\n".join(lines).encode(errors="replace"), np.uint8))
            self._chunks += 1

    def describe(self, layout: Layout, columns: Sequence[Column], width: int) -> None:
        """Take the headings from `layout`, or else from the `columns` that were read."""
        # A name that came from the cells has its unit there too.
        names = {column.position - 1: column.label.name for column in columns}
        headings = [
            label.heading if label.name else names.get(at, "") for at, label in enumerate(layout.labels)
        ]
        self.headings = headings + [""] * (width - len(headings))
        self._numeric = {column.position - 1 for column in columns if not column.is_stamps}

    def blocks(self, rows: range) -> Iterator[list[list[str]]]:
        """Yield the cells of `rows`, column by column."""
        self._scratch.seek(0)
        first = 0
        for _ in range(self._chunks):
            all_lines = np.load(self._scratch).tobytes().decode().split("\n")
            lines = all_lines[max(rows.start - first, 0) : max(rows.stop - first, 0)]
            first += len(all_lines)
            if lines:
                yield self._cells(lines)

    def close(self) -> None:
        self._scratch.close()

    def _cells(self, lines: list[str]) -> list[list[str]]:
        # Splitting in bulk drops every quote, even one that is part of a text.
        columns = None if any('"' in line for line in lines) else self._dialect.split_columns(lines)
        columns = columns or list(map(list, zip_longest(*map(self._dialect.split, lines), fillvalue="")))
        columns += [[""] * len(lines)] * (len(self.headings) - len(columns))
        return [
            list(map(with_decimal_point, cells)) if self._has_commas and position in self._numeric else cells
            for position, cells in enumerate(columns)
        ]
