"""Rewriting text that is not laid out as a table, so that it reads as one."""

import re
from collections.abc import Iterator, Sequence
from itertools import chain, islice, zip_longest

from unlag.errors import InputError
from unlag.recordings.limits import MAX_COLUMNS, MAX_LINE_CHARS, MAX_SIDEWAYS_CHARS, check_line_lengths
from unlag.recordings.options import ReadOptions
from unlag.recordings.text.cells import VALUE_KINDS, Kind, kind_of
from unlag.recordings.text.dialect import detect_dialect

Chunks = Iterator[list[str]]

_QUOTED_ROW = re.compile(r'\s*"([^"]*(?:""[^"]*)*)"[,;\s]*')
_LTSPICE_AC = re.compile(r"Freq\.\t.*\n(?:Step .*\n)?\S+\t\(?[-\d.]+e[-+]\d+(?:dB)?,")
_NOT_NUMERIC = re.compile(r"[^-+\d.e\t]")
_SAMPLED_LINES = 200
# Samples run along the lines only in a file that has few lines, with many values in each.
_MAX_SIDEWAYS_LINES = 32
_MIN_SIDEWAYS_VALUES = 20
_SAMPLED_CHARS = 1000
_ROWS_IN_A_CHUNK = 20_000


def as_table(chunks: Chunks, options: ReadOptions, notes: list[str]) -> Chunks:
    """Yield the same text with one sample on each line, and no quotes around whole lines."""
    first = next(chunks, [])
    chunks = chain([first], chunks)
    if sum(map(bool, first)) <= _MAX_SIDEWAYS_LINES:
        chunks = _transposed(chunks, options, notes)
    has_quoted_rows = _has_quoted_rows(first[:_SAMPLED_LINES])
    if _LTSPICE_AC.match("\n".join(first[:3])):
        chunks = _with_pairs_split(chunks)
    for lines in chunks:
        check_line_lengths(lines, MAX_LINE_CHARS)
        yield list(map(_unquoted, lines)) if has_quoted_rows else lines


def _has_quoted_rows(lines: Sequence[str]) -> bool:
    """Return whether each row is one quoted cell, as a spreadsheet saves a table that it failed to split."""
    quoted = [_unquoted(line) for line in lines if _QUOTED_ROW.fullmatch(line)]
    return 2 * sum(kind_of(row) is Kind.TEXT for row in quoted) > sum(map(bool, lines))


def _unquoted(line: str) -> str:
    match = _QUOTED_ROW.fullmatch(line)
    return match[1].replace('""', '"') if match else line


def _with_pairs_split(chunks: Chunks) -> Chunks:
    """Give each part of LTspice's complex values a column: `(-3dB,-45°)`, or else `0.5,-0.5`."""
    heading, *first = next(chunks)
    is_polar = any("dB," in line for line in first[:_SAMPLED_LINES])
    parts = ("{} (dB)", "{} phase (deg)") if is_polar else ("{} real", "{} imaginary")
    names = ["Frequency (Hz)", *(part.format(name) for name in heading.split("\t")[1:] for part in parts)]
    runs = 0
    for lines in chain([["\t".join(names), *first]], chunks):
        runs += sum(line.startswith("Step ") for line in lines)
        if runs > 1:
            raise InputError("it holds several steps of a simulation.", "Select one step, and export again.")
        yield [
            _NOT_NUMERIC.sub("", line.replace(",", "\t")) if line[:1].isdigit() else line
            for line in lines
            if not line.startswith("Step ")
        ]


def _transposed(chunks: Chunks, options: ReadOptions, notes: list[str]) -> Chunks:
    """Turn each long line of values into a column. Any other text passes unchanged."""
    lines: list[str] = []
    for chunk in chunks:
        lines += chunk
        if sum(map(bool, lines)) > _MAX_SIDEWAYS_LINES or sum(map(len, lines)) > MAX_SIDEWAYS_CHARS:
            yield from chain([lines], chunks)
            return
    bare = [_unquoted(line).strip().strip("[]") for line in lines]
    dialect = detect_dialect([max(bare, key=len, default="")[:_SAMPLED_CHARS]], options)
    # The CSV module raises an error for a very long cell.
    rows = [dialect.split(line.replace('"', "") if len(line) > MAX_LINE_CHARS else line) for line in bare]
    long_rows = [row for row in rows if len(row) >= _MIN_SIDEWAYS_VALUES]
    if not long_rows or not _are_channels(long_rows):
        yield lines
        return
    notes.append("Took each line of values as one column of samples.")
    metadata = [line for line, row in zip(lines, rows, strict=True) if len(row) < _MIN_SIDEWAYS_VALUES]
    upright = chain(metadata, map(dialect.separator.join, zip_longest(*long_rows, fillvalue="")))
    while chunk := list(islice(upright, _ROWS_IN_A_CHUNK)):
        yield chunk


def _are_channels(rows: Sequence[Sequence[str]]) -> bool:
    """Return whether `rows` hold values after any name, and make no sense as the rows of a table."""
    is_too_wide = len(rows) <= 2 or len(rows[0]) > MAX_COLUMNS
    sampled = [row[1:_MIN_SIDEWAYS_VALUES] for row in rows]
    return is_too_wide and all(
        2 * sum(kind_of(cell) in VALUE_KINDS for cell in row) > len(row) for row in sampled
    )
