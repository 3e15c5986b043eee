"""Filling a `Table` from a text file."""

import re
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from itertools import compress, pairwise, zip_longest
from typing import BinaryIO

import numpy as np

from unlag.errors import InputError
from unlag.labels import Label, printable, seconds_per
from unlag.recordings.limits import MAX_COLUMNS, Limits
from unlag.recordings.options import ReadOptions
from unlag.recordings.table import Cells, Column, Spelling, Table
from unlag.recordings.text.body import BodyParser, Tally
from unlag.recordings.text.cells import Kind, kind_of, with_decimal_point
from unlag.recordings.text.choosing import Body, chosen_rows
from unlag.recordings.text.dates import Calendar
from unlag.recordings.text.decoding import line_chunks
from unlag.recordings.text.dialect import ONE_COLUMN, WHITESPACE, Dialect, detect_decimal, detect_dialect
from unlag.recordings.text.layout import HEAD_LINES, SIDE_ROWS, Field, Layout, find_layout
from unlag.recordings.text.metadata import stated_signal_unit, stated_sources, stated_timing
from unlag.recordings.text.reshaping import Chunks, as_table
from unlag.recordings.text.stamps import parts_of

# Metadata may have commas between its cells where the data has none.
_LOOSE_COMMA = re.compile(r"(?<!\d),|,(?!\d)")


def load_text(file: BinaryIO, table: Table, options: ReadOptions, limit: Limits) -> None:
    load_lines(line_chunks(file, options.encoding, table.notes), table, options, limit)


def load_lines(chunks: Chunks, table: Table, options: ReadOptions, limit: Limits) -> None:
    """Fill `table` from runs of lines. The first run must be long enough to show the layout."""
    chunks = as_table(chunks, options, table.notes)
    first_chunk = next(chunks, [])
    head = first_chunk[:HEAD_LINES]
    dialect = detect_dialect(head, options)
    layout = find_layout(head, dialect)
    limit.check_shape(0, len(layout.fields))
    metadata = _metadata_lines(head, dialect, layout)
    damaged = Tally()
    for index in layout.damaged:
        damaged.add(index + 1, head[index])
    body = _numbered(first_chunk[layout.start :], chunks, dialect, layout, damaged)
    if options.conditions:
        layout, body = chosen_rows(head, body, dialect, layout, options, damaged)
    numeric = [field.position for field in layout.fields if field.kind is not Kind.STAMP]
    decimal = options.decimal or detect_decimal([layout.samples[at] for at in numeric], dialect.separator)
    table.timing = stated_timing(metadata, decimal or ".")
    table.notes += layout.notes
    if dialect.negatives:
        table.notes.append(f"Took numbers {dialect.negatives} as negative, as a spreadsheet writes them.")
    fields = _named_after_sources(layout.fields, stated_sources(metadata))

    words = [value for _, value in options.markers]
    parser = BodyParser(dialect, layout, decimal, _pairs_are_hours(layout, options), words, damaged)
    table.lines = table.scratch(Label())
    table.tags = [table.scratch(layout.labels[position]) for position in parser.tags]
    if table.is_written_back:
        table.spelling = Spelling(partial(_cells_as_written, dialect, numeric if decimal == "," else []))
    with closing(Table()) as stamp_parts:
        columns = _add_columns(fields, stated_signal_unit(metadata), table, stamp_parts)
        for line_numbers, lines in body:
            if not lines:
                continue
            row_numbers, arrays = parser.parse(line_numbers, lines)
            for column, values in zip([*columns, *table.tags], arrays, strict=True):
                column.append(values)
            table.lines.append(row_numbers.astype(np.float64))
            limit.check_shape(table.lines.rows, len(fields))
            if table.spelling and len(row_numbers):
                table.spelling.append(list(compress(lines, np.isin(line_numbers, row_numbers).tolist())))
        table.notes += parser.finish()
        _fill_stamps(table, stamp_parts, Calendar(options.date_order, table.notes))
    table.damage = parser.damage
    for tag, (position, numbers) in zip(table.tags, parser.tags.items(), strict=True):
        tag.position, tag.texts = position + 1, list(map(printable, numbers))[1:]
    if table.spelling:
        # A name that came from the cells has its unit there too.
        names = {field.position: field.label.name for field in fields}
        labels = [*layout.labels, *[Label()] * (parser.widest - len(layout.labels))]
        table.spelling.headings = [
            label.heading if label.name else names.get(at, "") for at, label in enumerate(labels)
        ]


def _cells_as_written(dialect: Dialect, with_commas: Sequence[int], lines: list[str]) -> Cells:
    """Split lines into columns. At the positions `with_commas`, a decimal comma becomes a point."""
    # Splitting in bulk drops every quote, even one that is part of a text.
    columns = None if any('"' in line for line in lines) else dialect.split_columns(lines)
    columns = columns or list(map(list, zip_longest(*map(dialect.split, lines), fillvalue="")))
    return [list(map(with_decimal_point, c)) if at in with_commas else c for at, c in enumerate(columns)]


def _numbered(lines: list[str], later_chunks: Chunks, dialect: Dialect, layout: Layout, torn: Tally) -> Body:
    """Number the lines. Leave out a last row that stops short, since it may have stopped inside a number."""
    number = layout.start + 1
    for later in later_chunks:
        yield number + np.arange(len(lines)), lines
        number, lines = number + len(lines), later
    if re.match(r'[\s,;"]*[-+]?\d', lines[-1]) and len(dialect.split(lines[-1])) <= layout.last_position:
        torn.add(number + len(lines) - 1, lines.pop())
    yield number + np.arange(len(lines)), lines


def _metadata_lines(head: Sequence[str], dialect: Dialect, layout: Layout) -> list[str]:
    """Return the text above and beside the data, with tabs between its cells."""
    split = _LOOSE_COMMA.split if dialect.separator in (WHITESPACE, ONE_COLUMN) else dialect.split
    above = [split(line)[:MAX_COLUMNS] for line in head[: layout.start]]
    positions = {
        field.position
        for field in layout.fields
        if field.label.name or field.kind is Kind.STAMP or layout.samples[field.position][0]
    }
    beside = [
        [cell for position, cell in enumerate(dialect.split(line)) if position not in positions]
        for line in head[layout.start : layout.start + SIDE_ROWS]
    ]
    # A setting may also have its value below it, as under `Start` and `Increment`.
    stacked = [
        [key, value]
        for upper, lower in pairwise(above)
        for key, value in zip_longest(upper, lower, fillvalue="")
        if kind_of(key) is Kind.TEXT and kind_of(value) in (Kind.NUMBER, Kind.QUANTITY)
    ]
    return ["\t".join(cell.strip() for cell in cells) for cells in above + beside + stacked]


def _pairs_are_hours(layout: Layout, options: ReadOptions) -> bool:
    """Return whether a stamp like 12:30 is hours and minutes, as opposed to minutes and seconds."""
    stamps = [
        (field.label, cell, parts_of(cell))
        for field in layout.fields
        if field.kind is Kind.STAMP
        for cell in layout.samples[field.position][:SIDE_ROWS]
    ]
    pairs = [(label, cell, parts) for label, cell, parts in stamps if "h" in parts and "s" not in parts]
    if not pairs:
        return True
    label, cell, _ = pairs[0]
    heading = f"{label.name} {label.unit}".lower()
    if options.time_unit:
        return seconds_per(options.time_unit) != 1
    if "m:s" in heading or any("fraction" in parts for _, _, parts in pairs):
        return False
    if "h:m" in heading or options.rate_hz or any(parts & {"a", "half"} for _, _, parts in stamps):
        return True
    raise InputError(
        f"a time like {cell!r} may be hours and minutes, or minutes and seconds.",
        "Give the unit of its last part: `time_unit=min` or `time_unit=s`.",
    )


def _named_after_sources(fields: Sequence[Field], sources: Sequence[str]) -> Sequence[Field]:
    """Name the values after `sources`, if there are no headings and each has a time and a value."""
    if len(fields) != 2 * len(sources) or any(field.label.name for field in fields):
        return fields
    return [
        replace(field, label=Label(sources[index // 2], field.label.unit)) if index % 2 else field
        for index, field in enumerate(fields)
    ]


def _add_columns(fields: Sequence[Field], signal_unit: str, table: Table, stamp_parts: Table) -> list[Column]:
    """Add the columns for the parser's arrays. A stamp's date and time of day wait in `stamp_parts`."""
    columns = []
    for field in fields:
        label = field.label
        if field.kind is Kind.STAMP:
            table.add_column(label, is_stamps=True)
            columns += [stamp_parts.add_column(label), stamp_parts.add_column(label)]
        else:
            may_be_axis = label.hints_time or (field is fields[0] and len(fields) > 1)
            unit = label.unit or ("" if may_be_axis else signal_unit)
            columns.append(table.add_column(replace(label, unit=unit)))
        table.columns[-1].position = field.position + 1
    return columns


def _fill_stamps(table: Table, stamp_parts: Table, calendar: Calendar) -> None:
    """Give each stamp column its seconds. A column of dates alone lends them to one of times alone."""
    targets = [column for column in table.columns if column.is_stamps]
    dates, clocks = stamp_parts.columns[0::2], stamp_parts.columns[1::2]
    lenders = [at for at in range(len(targets)) if dates[at].count and not clocks[at].count]
    borrowers = [at for at in range(len(targets)) if clocks[at].count and not dates[at].count]
    for lender, borrower in zip(lenders, borrowers, strict=False):
        dates[borrower], dates[lender] = dates[lender], dates[borrower]
    for target, date, clock in zip(targets, dates, clocks, strict=True):
        for seconds in calendar.seconds(date, clock):
            target.append(seconds)
