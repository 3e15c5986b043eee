"""Applying `where` to the lines of a text file.

The lines are chosen before they are parsed, since another sensor's may hold other units, or words.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import chain

from unlag.labels import find_column, printable
from unlag.recordings.options import ANY_VALUE, ReadOptions
from unlag.recordings.selection import as_number, no_such_rows
from unlag.recordings.table import MAX_SENSORS
from unlag.recordings.text.cells import number_part
from unlag.recordings.text.dialect import Dialect
from unlag.recordings.text.layout import HEAD_LINES, Layout, find_layout, looks_like_data, tag_in

Line = tuple[int, str]
# The number of each line, and the lines.
Lines = tuple[Sequence[int], list[str]]


def chosen_rows(
    head: list[str],
    body: Iterator[Lines],
    dialect: Dialect,
    layout: Layout,
    options: ReadOptions,
    left_out: list[Line],
) -> tuple[Layout, Iterator[Lines]]:
    """Return the lines of `body` that `where` asks for, and their layout. Torn lines go to `left_out`."""
    labels = dict(enumerate(layout.labels)) | {field.position: field.label for field in layout.fields}
    names = [label.name or f"column {position + 1}" for position, label in labels.items()]
    ids = []
    for name, value in options.conditions:
        position = find_column(names, name, "`where`")
        if value != ANY_VALUE:
            body = _matching(body, dialect, layout, position, names[position], value, left_out)
            ids += [] if position in layout.tags else [position]

    numbers: list[int] = []
    lines: list[str] = []
    for more_numbers, more_lines in body:
        numbers += more_numbers
        lines += more_lines
        if len(lines) >= HEAD_LINES:
            break
    own = find_layout(head[: min(layout.damaged, default=layout.start)] + lines[:HEAD_LINES], dialect)
    # A number that chose the rows is no signal.
    kept = [index for index, field in enumerate(own.fields) if field.position not in ids] or [0]
    fields, samples = [own.fields[index] for index in kept], [own.samples[index] for index in kept]
    key_position = fields[0].position if own.key_position in ids else own.key_position
    own = replace(own, fields=fields, samples=samples, key_position=key_position, tags=[*own.tags, *ids])
    return own, chain([(numbers, lines)], body)


def _matching(
    body: Iterator[Lines],
    dialect: Dialect,
    layout: Layout,
    position: int,
    name: str,
    value: str,
    left_out: list[Line],
) -> Iterator[Lines]:
    found: dict[str, None] = {}

    @lru_cache(maxsize=MAX_SENSORS)
    def matches(cell: str) -> bool:
        text = printable(cell)
        if text and len(found) < MAX_SENSORS:
            found[text] = None
        number = as_number(number_part(text).replace(",", "."))
        return value in (text, tag_in(text) or text) or number == as_number(value)

    is_found = False
    for line_numbers, lines in body:
        numbers, chosen = [], []
        for number, line in zip(line_numbers, lines, strict=True):
            cells = dialect.split(line)
            if position < len(cells) and matches(cells[position]):
                numbers.append(number)
                chosen.append(line)
            elif len(cells) != layout.width and (value in line or looks_like_data(line)):
                left_out.append((number, line))
        is_found = is_found or bool(chosen)
        yield numbers, chosen
    if not is_found:
        raise no_such_rows(name, value, found)
