"""The names and units in the lines just above the data."""

import re
from collections.abc import Mapping, Sequence
from itertools import zip_longest

from unlag.labels import Label, is_unit, parse_label, parse_unit, printable, seconds_per
from unlag.recordings.text.cells import VALUE_KINDS, Kind, kind_of
from unlag.recordings.text.dialect import ONE_COLUMN, WHITESPACE, Dialect

_MAX_HEADER_LINES = 4
_COMMENT_MARK = re.compile(r"^\s*(#+|//|%|!|;(?= ))\s*(?![\s,;\"])")
_COMMENTED_ROW = re.compile(r"\s*(#|//|%|!)[-+#\d\s.,;:eE]*")
_RULE = re.compile(r"[-=_*+|#\s,;\"]*")
# A word, with any unit that follows it: `Time (s)`, `U / mV`.
_HEADING = re.compile(r"\S+(?: +[(\[][^)\]]*[)\]]| / \S+)?")
_SETTING = re.compile(r"[^,(]*[^\d\s,(']\s*[:=\t][\s,]*[-+]?\d")
# What pandas calls a column that had no heading. With its colon it would read as a setting.
_UNNAMED = re.compile(r"\b(unnamed):(?= \d)", re.IGNORECASE)
_BRACKETED = re.compile(r"[(\[].*[)\]]")
# A .cnv file gives each column a line: `# name 2 = t090C: Temperature [ITS-90, deg C]`.
# Its `timeJ` is in Julian days.
_SEA_BIRD_NAME = re.compile(r"# name \d+ = ([^:]+):(?:[^\[]*\[(?:[^\]]*, )?([^\]]*)\])?")


def find_labels(
    lines: Sequence[str], dialect: Dialect, pattern: Mapping[int, Kind], width: int
) -> list[Label]:
    """Find a label for each cell of a data row, or none. `pattern` is where those rows hold values."""
    listed = [match.groups("") for match in map(_SEA_BIRD_NAME.match, lines) if match]
    if len(listed) == width:
        return [Label(printable(name), "d" if "timeJ" in name else printable(unit)) for name, unit in listed]
    rows: list[list[str]] = []  # Nearest to the data first.
    above = [line for line in _rejoin_quoted(lines) if not _RULE.fullmatch(line)]
    while above and _COMMENTED_ROW.fullmatch(above[-1]):
        above.pop()
    for line in reversed(above[-_MAX_HEADER_LINES:]):
        cells = _split_heading(line, dialect, pattern, width)
        spans_table = len(cells) > max(pattern) and any(cells[position] for position in pattern)
        if spans_table and kind_of(cells[min(pattern)]) in VALUE_KINDS:
            break
        if spans_table and not _are_settings([cells[position] for position in pattern]):
            rows.append(cells)
        elif rows and not line.lstrip().startswith("#"):
            break

    units_row = next((row for row in rows if _is_units_row(row, pattern)), None)
    candidates = [row for row in rows if row is not units_row and _is_names_row(row, pattern, units_row)]
    timed = [row for row in candidates if any(parse_label(cell).says_time for cell in row)]
    if len(pattern) == 1:
        # A lone column is no clock, so a line further up that mentions time is a setting.
        candidates = [row for row in candidates if row is rows[0] or row not in timed]
    names_row = next(iter(timed if timed and len(pattern) > 1 else candidates), None)
    if units_row and names_row and rows.index(units_row) > rows.index(names_row):
        # Units above the names count only if nothing else could be meant by that line.
        units_row = units_row if all(is_unit(parse_unit(units_row[at])) for at in pattern) else None
    if names_row is None:
        return [_label_from_unit(cell) for cell in units_row or ()]
    return [_label(name, unit) for name, unit in zip_longest(names_row, units_row or (), fillvalue="")]


def _are_settings(cells: Sequence[str]) -> bool:
    """Return whether `cells` are settings, and not a row of names such as `Time,Channel: 1`."""
    first = parse_label(cells[0])
    return any(map(_SETTING.match, cells)) and not (first.says_time and first.name.isalpha())


def _label(heading: str, unit_cell: str) -> Label:
    # The apostrophe is how spreadsheets, and `writing_recording`, keep a name from being run as a formula.
    heading = printable(re.sub(r"(^|(?<=;))'(?=[-=+@])", "", heading))
    label = parse_label(heading)
    unit = parse_unit(unit_cell) if kind_of(unit_cell) not in VALUE_KINDS else ""
    return Label(label.name, label.unit or unit, heading if label.unit or not unit else "")


def _label_from_unit(cell: str) -> Label:
    """Make a label from a row like `Second,Volt`, which has no names above it."""
    unit = parse_unit(cell)
    return Label(unit, unit) if is_unit(unit) else parse_label(cell)


def _rejoin_quoted(lines: Sequence[str]) -> list[str]:
    """Undo line breaks inside quoted headings."""
    joined: list[str] = []
    for line in lines:
        if joined and joined[-1].count('"') % 2 and '"' in line:
            joined[-1] = f"{joined[-1][-1000:]} {line}"
        else:
            joined.append(line)
    return joined


def _split_heading(line: str, dialect: Dialect, pattern: Mapping[int, Kind], width: int) -> list[str]:
    """Split a heading in whichever way gives `width` cells, since it is often looser than the rows."""
    line = _UNNAMED.sub(r"\1", _COMMENT_MARK.sub("", line))
    cells = [cell.strip() for cell in dialect.split(line)]
    if dialect.separator == ONE_COLUMN or (dialect.separator != WHITESPACE and len(cells) > 1):
        return cells + [""] * (width - len(cells))
    ways = [
        re.split(r"\s*\t\s*|\s{2,}", line.strip()),
        re.split(r"\s*[,;]\s*", line.strip()),
        _HEADING.findall(line) if '"' not in line else cells,
    ]
    for way in ways:
        if max(pattern) < len(way) <= width:
            return way
    words = ways[-1]
    if pattern.get(0) is Kind.STAMP and len(words) == width + 1 and parse_label(words[1]).says_time:
        return words[1:]  # `Date Time` over one stamp.
    return []


def _is_units_row(cells: Sequence[str], pattern: Mapping[int, Kind]) -> bool:
    filled = [cells[position] for position in pattern if cells[position]]
    units = [cell for cell in filled if is_unit(cell) or _BRACKETED.fullmatch(cell) or not parse_unit(cell)]
    others = [parse_label(cell) for cell in filled if cell not in units]
    if any(label.says_time or (label.hints_time and not label.seconds_per_unit) for label in others):
        return False  # `t,V` is a row of names.
    if len(units) < len(filled) and all(len(unit) == 1 for unit in units):
        return units == filled[:1] == ["s"]  # So is `A,B`.
    return 2 * len(units) >= len(filled) or seconds_per(parse_unit(filled[0])) is not None


def _is_names_row(cells: Sequence[str], pattern: Mapping[int, Kind], units_row: Sequence[str] | None) -> bool:
    first, *others = (cells[position] for position in pattern)
    label = parse_label(first)
    if first.endswith((":", "=")) and not label.hints_time:
        return False
    if any(kind_of(cell) in VALUE_KINDS for cell in others):
        # Channels may be called 1 and 2, but `Time interval,1e-5` is a setting.
        is_axis = label.hints_time and (" " not in label.name or bool(label.seconds_per_unit))
        return (is_axis or units_row is not None) and not any(kind_of(cell) is Kind.STAMP for cell in others)
    named = sum(map(bool, others))
    return 2 * named >= len(others) or (label.says_time and " " not in label.name)
