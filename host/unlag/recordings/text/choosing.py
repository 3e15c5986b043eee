"""Applying `where` to the lines of a text file.

The lines are chosen before they are parsed, since another sensor's may hold other units, or words.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from itertools import chain, compress

import numpy as np

from unlag.labels import find_column, printable
from unlag.recordings.options import ANY_VALUE, ReadOptions
from unlag.recordings.selection import as_number, no_such_rows
from unlag.recordings.table import MAX_SENSORS
from unlag.recordings.text.body import LineNumbers, Tally
from unlag.recordings.text.cells import number_part
from unlag.recordings.text.dialect import Dialect
from unlag.recordings.text.layout import HEAD_LINES, Layout, find_layout, looks_like_data, tag_in

# Runs of lines, each with the numbers of those lines.
Body = Iterator[tuple[LineNumbers, list[str]]]
_LEAST_ROUNDED = 2**53  # From here on, different serial numbers may be the same float.


def chosen_rows(
    head: list[str], body: Body, dialect: Dialect, layout: Layout, options: ReadOptions, damaged: Tally
) -> tuple[Layout, Body]:
    """Return the lines of `body` that `where` asks for, and their layout. Torn lines go to `damaged`."""
    labels = dict(enumerate(layout.labels)) | {field.position: field.label for field in layout.fields}
    names = [label.name or f"column {position + 1}" for position, label in labels.items()]

    def matching(body: Body, position: int, value: str) -> Body:
        found: dict[str, None] = {}

        @lru_cache(maxsize=MAX_SENSORS)
        def matches(cell: str) -> bool:
            text = printable(cell)
            if text and len(found) < MAX_SENSORS:
                found[text] = None
            number = as_number(number_part(text).replace(",", "."))
            return value in (text, tag_in(text) or text) or as_number(value) == number < _LEAST_ROUNDED

        is_found = False
        for numbers, lines in body:
            chosen = []
            for number, line in zip(numbers.tolist(), lines, strict=True):
                cells = dialect.split(line)
                chosen.append(position < len(cells) and matches(cells[position]))
                if not chosen[-1] and len(cells) != layout.width and (value in line or looks_like_data(line)):
                    damaged.add(number, line)
            is_found = is_found or any(chosen)
            yield numbers[chosen], list(compress(lines, chosen))
        if not is_found:
            raise no_such_rows(names[position], value, list(found))

    ids = []  # A number that chose the rows is no signal.
    for name, value in options.conditions:
        position = find_column(names, name, "`where`")
        if value != ANY_VALUE:
            body = matching(body, position, value)
            ids += [] if position in layout.tags else [position]

    numbers, lines = next(body)
    while len(lines) < HEAD_LINES and (more := next(body, None)):
        numbers, lines = np.append(numbers, more[0]), lines + more[1]
    own = find_layout(head[: min(layout.damaged, default=layout.start)] + lines[:HEAD_LINES], dialect)
    fields = [field for field in own.fields if field.position not in ids] or own.fields[:1]
    key_position = fields[0].position if own.key_position in ids else own.key_position
    own = replace(own, fields=fields, key_position=key_position, tags=[*own.tags, *ids])
    return own, chain([(numbers, lines)], body)
