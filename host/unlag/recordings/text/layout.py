"""Where the table is among a file's first lines, and what its columns are."""

import re
import sys
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import groupby, pairwise, takewhile
from statistics import mode

from unlag.errors import InputError
from unlag.labels import Label, is_unit, parse_label, printable
from unlag.recordings.text.cells import VALUE_KINDS, Kind, kind_of, parse_quantity_cell
from unlag.recordings.text.dialect import Dialect
from unlag.recordings.text.header import find_labels

COMMENT = re.compile(r'\s*"?(#(?!N/?A|NV|NUM|DIV|VALUE|REF!|NAME\?|NULL!|#*[,;\t])|//|%|!)')
# The layout is judged on this many lines, so the data must be the larger part of them.
HEAD_LINES = 2000
# Metadata can look like a few rows of data, but not like this many in a row.
_CONVINCING_RUN = 8
# Metadata beside the data stays within this many rows of the top.
SIDE_ROWS = 60
_STARTS_LIKE_A_NUMBER = re.compile(r"[\W_]*(\d|[OolI][.,]?\d)")
# In `1500 ms: 21.5`, the colon ends the time and does not start a name.
_TIME_UNIT_AND_COLON = re.compile(r"[muµ]?s(ec)?:")

Row = Sequence[str]
_Pattern = dict[int, Kind]


@dataclass(frozen=True)
class Field:
    """A column of values. `unit_position` is a neighbour that gives the unit row by row, as meters do.

    `key` is the name that its cells give themselves, as in `temp=21.5`.
    """

    position: int
    kind: Kind
    label: Label
    unit_position: int | None = None
    key: str = ""


@dataclass(frozen=True)
class Layout:
    """Where a table is. `start` is the index of its first line, and `width` the cells in a full row.

    Most rows have values from `key_position` to `last_position`, and text at the first of these marks
    a line that is not data. `samples` holds the first cells of each field, by its position. `labels` has a
    label for each position. `tags` are the positions that hold text, or numbers under changing names.
    `damaged` are the indexes of the lines just above the table that look like data.
    """

    start: int
    width: int
    key_position: int
    last_position: int
    fields: list[Field]
    samples: dict[int, list[str]]
    notes: list[str]
    labels: Sequence[Label] = ()
    tags: Sequence[int] = ()
    damaged: Sequence[int] = ()


def looks_like_data(line: str) -> bool:
    """Return whether a line starts like a number and is mostly digits, as a title or a setting is not."""
    digits, letters = sum(map(str.isdigit, line)), sum(map(str.isalpha, line))
    return bool(_STARTS_LIKE_A_NUMBER.match(line)) and digits >= letters and not COMMENT.match(line)


def find_layout(lines: Sequence[str], dialect: Dialect) -> Layout:
    rows = [[] if COMMENT.match(line) else [cell.strip() for cell in dialect.split(line)] for line in lines]
    pattern = _commonest_pattern(rows)
    start = _first_data_row(rows, pattern)
    data = [row for row in rows[start:] if _is_data_row(row, pattern)]
    usual_width = mode(map(len, data))
    if _has_keys(data[-1]):
        data = [row for row in data if len(row) == usual_width]  # The others have their keys elsewhere.
    damaged = _damaged_above(lines[:start], rows, pattern, data[-1])
    top = min(damaged, default=start)
    labels = find_labels(lines[:top], dialect, pattern, usual_width)
    if dialect.separator == ",":
        _check_commas_are_separators(data, labels, pattern)
    labels += [Label()] * (max(map(len, data)) - len(labels))

    codes = [at for at, label in enumerate(labels) if not label.says_time and _are_codes(_column(data, at))]
    key_position = min(pattern.keys() - codes or pattern)
    fields, samples, tags = [], {}, []
    for position, label in enumerate(labels):
        cells = _column(data, position)
        kind = pattern.get(position) or _sparse_kind(data, position, label)
        if kind and not (position != key_position and (_are_captions(cells) or position in codes)):
            fields.append(_describe(data, position, kind, label))
            samples[position] = cells
            if kind is Kind.QUANTITY and len({tag_in(cell) for cell in cells if kind_of(cell) is kind}) > 1:
                tags.append(position)
        elif kind or _share(cells, Kind.TEXT) > (0.3 if label.name else 0.9):
            tags.append(position)

    values = {position for field in fields for position in (field.position, field.unit_position)}
    texts = [repr(labels[at].name) for at in tags if labels[at].name and at not in values]
    notes = [f"Left out the text in {', '.join(texts)}."] if texts else []
    if any(_is_data_row(row, pattern) and Kind.TEXT not in map(kind_of, row) for row in rows[:top]):
        notes.append(f"Took line {start + 1} as the first of the data, although there are numbers above it.")
    width = max(usual_width, fields[-1].position + 1)
    key_position = key_position if any(_column(data[:SIDE_ROWS], 0)) else 0
    return Layout(start, width, key_position, max(pattern), fields, samples, notes, labels, tags, damaged)


def tag_in(cell: str) -> str:
    """Return what a cell of a field says besides its value: `temp` for `temp=21.5`."""
    return re.split("[:=]", cell)[0].strip() if ":" in cell or "=" in cell else ""


def _are_captions(cells: Sequence[str]) -> bool:
    """Return whether numbers with a colon name what follows, as in `Sensor 1: 21.5`, and are no time."""
    changes = sum(before != after for before, after in pairwise(cells))
    is_marked = 2 * sum(cell.endswith(":") and cell[:-1].isdigit() for cell in cells) > len(cells)
    return is_marked and not 0 < changes < 2 * len(set(cells))


def _are_codes(cells: Sequence[str]) -> bool:
    """Return whether a few words repeat, of which only some read as numbers: `12`, `1A` and `1b`.

    A serial number that a float would round is such a word too.
    """
    words = (cell for cell in cells if cell.isalnum() and not cell.isalpha())
    codes = sum(kind_of(word) is Kind.TEXT or len(word) > sys.float_info.dig for word in words)
    return len(set(cells)) < len(cells) / 10 < codes


def _damaged_above(lines: Sequence[str], rows: Sequence[Row], pattern: _Pattern, model: Row) -> list[int]:
    """Return the last of `lines` if they look like data, or hold values and follow a clear heading."""
    above = [index for index, line in enumerate(lines) if any(rows[index]) or COMMENT.match(line)][::-1]
    damaged = list(takewhile(lambda index: _is_damaged_row(rows[index], pattern, model), above))
    valued = len(list(takewhile(lambda index: _has_value(rows[index][: max(pattern) + 1]), above)))
    for count in range(len(damaged) + 1, min(valued + 1, len(above))):
        if _is_clear_heading(rows[above[count]], pattern):
            return sorted(above[:count])
    return sorted(damaged)


def _has_keys(row: Row) -> bool:
    return sum("=" in cell for cell in row) > 1


def _has_value(row: Row) -> bool:
    return any(kind_of(cell) in VALUE_KINDS for cell in row)


def _is_clear_heading(row: Row, pattern: _Pattern) -> bool:
    are_words = all(kind_of(_column([row], position)[0]) is Kind.TEXT for position in pattern)
    return are_words and any(label.unit or label.says_time for label in map(parse_label, row))


def _is_damaged_row(row: Row, pattern: _Pattern, model: Row) -> bool:
    """Return whether a row above the table was meant as data. `model` is a row that is whole."""
    filled, line = list(filter(None, row)), " ".join(row).strip()
    is_date = kind_of(line) is Kind.STAMP and re.search(r":|\d{4}", line)
    if not filled or (is_date and Kind.STAMP not in pattern.values()):
        return False
    if kind_of(model[0]) is Kind.TEXT and row[0] == model[0]:
        return _has_value(row)
    keys = {tag_in(cell) for cell in model if kind_of(cell) is Kind.QUANTITY} - {""}
    are_numerals = all(sum(map(str.isdigit, cell)) > sum(map(str.isalpha, cell)) for cell in filled)
    if _has_value(row) and (are_numerals or keys & set(map(tag_in, row))):
        return True
    are_names = all(kind_of(cell) is Kind.TEXT and sum(map(str.isalpha, cell)) > 1 for cell in filled)
    # A word may stand before a number, as in `about 2.5,10`.
    last_words = [kind_of(_column([row], position)[0].rpartition(" ")[2]) for position in pattern]
    is_worded = len(pattern) > 1 and last_words == list(pattern.values()) and _has_value(row)
    return is_worded or (looks_like_data(line) and not are_names)


def _column(rows: Sequence[Row], position: int) -> list[str]:
    return [row[position] if 0 <= position < len(row) else "" for row in rows]


def _share(cells: Sequence[str], kind: Kind) -> float:
    return sum(kind_of(cell) is kind for cell in cells) / len(cells)


def _commonest_pattern(rows: Sequence[Row]) -> _Pattern:
    """Find where most rows have values, and of what kind. Each value is a vote, so metadata loses."""
    votes: Counter[tuple[tuple[int, Kind], ...]] = Counter()
    for row in rows:
        values = tuple((at, kind) for at, kind in enumerate(map(kind_of, row)) if kind in VALUE_KINDS)
        if any(kind is not Kind.STAMP for _, kind in values):
            votes[values] += len(values)
    if not votes:
        raise InputError(
            "it has no rows of numbers near its start.",
            "Export the samples as CSV. If they are there, give `separator` or `encoding`.",
        )
    return dict(votes.most_common(1)[0][0])


def _is_data_row(row: Row, pattern: _Pattern) -> bool:
    """Return whether `row` is a row of data, perhaps with gaps."""
    kinds = {position: kind_of(row[position]) for position in pattern if position < len(row)}
    key = min(pattern)
    if key not in kinds or not any(row[position] for position in kinds):
        return False
    if kinds[key] is Kind.MISSING:
        # A lone NaN holds a sample's place in time. A rule of dashes does not.
        return all(kind is not Kind.TEXT for kind in kinds.values()) and any(map(str.isalnum, row[key]))
    is_bare_quantity = kinds[key] is Kind.NUMBER and pattern[key] is Kind.QUANTITY
    return kinds[key] is pattern[key] or is_bare_quantity


def _first_data_row(rows: Sequence[Row], pattern: _Pattern) -> int:
    """Find the start of the first convincing run of data, or of shorter ones cut off by a message."""
    filled = [index for index, row in enumerate(rows) if any(row)]
    runs = [list(run) for fits, run in groupby(filled, lambda at: _is_data_row(rows[at], pattern)) if fits]
    convincing = min(_CONVINCING_RUN, max(map(len, runs)))
    chosen = next(number for number, run in enumerate(runs) if len(run) >= convincing)
    model = rows[runs[chosen][-1]]
    while chosen:
        earlier, later = runs[chosen - 1 : chosen + 1]
        between = [row for row in rows[earlier[-1] + 1 : later[0]] if any(row)]
        is_heading = len(pattern) > 1 and all(_column(between[-1:], position)[0] for position in pattern)
        is_alike = all(list(map(kind_of, rows[index])) == list(map(kind_of, model)) for index in earlier)
        is_damage = all(_is_damaged_row(row, pattern, model) for row in between)
        if not is_alike or (len(earlier) < 3 and (is_heading or len(pattern) == 1) and not is_damage):
            break
        chosen -= 1
    run = runs[chosen]
    if len(run) > 1 and _numbers_the_columns(rows[run[0]], rows[run[1]]):
        run = run[1:]
    # Lone numbers above the table are counts and settings, or the tail of a line that a terminal cut.
    return next((index for index in run if len(rows[index]) > max(pattern) or _has_keys(rows[index])), run[0])


def _numbers_the_columns(row: Row, below: Row) -> bool:
    """Return whether `row` is the heading `0,1,2` of a data frame that had no names."""
    counts_up = len(row) > 1 and list(row) == [str(position) for position in range(len(row))]
    return counts_up and not any(map(str.isdigit, below))


def _sparse_kind(data: Sequence[Row], position: int, label: Label) -> Kind | None:
    """Return the kind of a column that most rows leave empty, or None if it is not a channel."""
    kinds = list(map(kind_of, _column(data, position)))
    values = [row for row, kind in enumerate(kinds) if kind in VALUE_KINDS]
    if kinds.count(Kind.TEXT) > len(values):
        return None
    if not values:
        return Kind.NUMBER if label.name else None  # It may start later.
    keys = _column(data, position - 1)
    if values[-1] < SIDE_ROWS and all(kind_of(keys[row]) is Kind.TEXT for row in values):
        return None
    if not label.name and len(values) < max(3, len(data) / 20):
        return None
    return mode(kinds[row] for row in values)


def _describe(data: Sequence[Row], position: int, kind: Kind, label: Label) -> Field:
    """Complete a column's label from the text in and around its own cells: `Temp: 21.5 °C`."""
    if kind is Kind.STAMP:
        return Field(position, kind, label)
    cells = _column(data, position)
    caption = mode(_column(data, position - 1))
    is_caption = caption.endswith((":", "=")) and kind_of(caption) is Kind.TEXT
    is_unit_of_time = position == 2 and _TIME_UNIT_AND_COLON.fullmatch(caption)
    name = label.name or (printable(caption[:-1]) if is_caption and not is_unit_of_time else "")

    units = [unit.rstrip(",;") for unit in _column(data, position + 1)]
    if position == 0:
        units = [unit[:-1] if _TIME_UNIT_AND_COLON.fullmatch(unit) else unit for unit in units]
    has_unit_column = kind is Kind.NUMBER and not label.unit and _are_units(units)
    if has_unit_column:
        cells = [f"{cell} {unit}" for cell, unit in zip(cells, units, strict=True)]
    elif _share(cells, Kind.QUANTITY) < 0.1:
        return Field(position, kind, replace(label, name=name))

    quantities = [q for cell in cells if (q := parse_quantity_cell(cell, "," if "," in cell else "."))]
    keys = [quantity.name for quantity in quantities]
    units = [quantity.unit for quantity in quantities if quantity.unit]
    if kind is Kind.NUMBER and len(units) == 1 < len(cells):  # One letter is a slip, as in `2S` for 25.
        return Field(position, kind, replace(label, name=name))
    key = mode(keys or [""])
    name = label.name or ": ".join(filter(None, [name, printable(key)]))
    if not name and cells[-1].endswith(":"):
        name = "time"
    if keys.count(key) <= 0.9 * len(keys):  # Several may name sensors that take turns.
        key = ""
    label = replace(label, name=name, unit=mode(units or [label.unit]))
    return Field(position, Kind.QUANTITY, label, position + 1 if has_unit_column else None, key)


def _are_units(cells: Sequence[str]) -> bool:
    """Return whether `cells` are units. A lone letter that varies is a status flag instead."""
    counts = Counter(cells)
    is_flags = len(counts) > 1 and all(len(cell) == 1 for cell in counts)
    return not is_flags and sum(count for cell, count in counts.items() if is_unit(cell)) > 0.9 * len(cells)


def _check_commas_are_separators(data: Sequence[Row], labels: Sequence[Label], pattern: _Pattern) -> None:
    """Refuse whole numbers in more columns than have headings: they are decimals cut at their commas."""
    headings = max((position + 1 for position, label in enumerate(labels) if label.name), default=0)
    has_decimals = any("." in cell or "," in cell for row in data for cell in row)
    if headings > 1 and headings <= max(pattern) < 2 * headings and not has_decimals:
        raise InputError(
            f"it has {headings} headings over {max(pattern) + 1} columns.",
            "If commas are both the separator and the decimal mark, export it with another separator. "
            "Otherwise give every column a heading.",
        )
