"""How lines split into cells, and which mark is the decimal one."""

import csv
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import pairwise

from unlag.errors import InputError
from unlag.labels import is_unit, parse_label
from unlag.recordings.options import ReadOptions
from unlag.recordings.text.cells import Kind, kind_of, number_part, parse_number
from unlag.recordings.text.stamps import is_stamp, shape_of

WHITESPACE = " "
ONE_COLUMN = "\n"
# On a tie the earlier wins: a comma beside any of the others is a decimal comma.
_SEPARATORS = ("\t", ";", "|", WHITESPACE, ",", ONE_COLUMN)
_SAMPLED_LINES = 60
_MAX_STAMP_WORDS = 6
_WORD = re.compile(r'"([^"]*)"|(\S+)')
# What serial terminals put before each line: `12:00:01.123 -> ` or `[12:00:01.123] `.
# Firmware gives its uptime in the same way: `12.345:`, `[INFO] [12.345] `, or on an ESP32 `I (12345) `.
_TERMINAL_STAMP = re.compile(
    r"^(?:(?:(?:\[ ?[A-Z]+\] )?\[|[EWIDV] \()([-\d:./ T]{1,32})[\])]:? ?(?=.)"
    r"|([\d:.]{8,16}(?= ->|: )|\d+\.\d+(?=:))(?: ->|:) ?)"
)
# A tuple or a list, as `print` writes it.
_BRACKETED_ROW = re.compile(r"\s*[(\[]([^()\[\]]*)[)\]],?\s*")
# How accounting formats write a negative number.
_MAGNITUDE = r"(\d*[.,]?\d+(?:[eE][-+]?\d+)?)"
_NEGATIVES = {
    "in brackets": re.compile(rf"\s*\(\s*-?{_MAGNITUDE}\s*\)\s*"),
    "with a minus behind them": re.compile(rf"\s*{_MAGNITUDE}-\s*"),
}
_PHASE = re.compile(r"(?<![a-z])(?:(?:ph|f)ase|phi\b|angle)", re.IGNORECASE)
# `Frequency,Gain`, but not settings such as `Frequency: 1 kHz, Gain: 10`.
_SWEEP_HEADING = re.compile(r"\W*f(?:req|\b)(?!.*[:=,;\t]\s*\d).*(?:gain|mag|db|phase)", re.IGNORECASE)
_DIGIT_PAIR = re.compile(r"\s*([-+]?\d{1,20}),(\d{1,20})([eE][-+]?\d{1,3})?\s*")


@dataclass(frozen=True)
class Dialect:
    separator: str
    has_spaced_stamps: bool = False
    has_terminal_stamps: bool = False
    has_brackets: bool = False
    negatives: str = ""  # one of `_NEGATIVES`, or empty for a minus in front

    def split(self, line: str) -> list[str]:
        if self.negatives:
            cells, negative = replace(self, negatives="").split(line), _NEGATIVES[self.negatives]
            return [f"-{match[1]}" if (match := negative.fullmatch(c)) else c for c in cells]
        if self.has_brackets and (bracketed := _BRACKETED_ROW.fullmatch(line)):
            line = bracketed[1]
        if self.has_terminal_stamps and (stamp := _TERMINAL_STAMP.match(line)):
            rest = replace(self, has_terminal_stamps=False).split(line[stamp.end() :])
            return [stamp[1] or stamp[2], *rest]
        if self.separator == WHITESPACE:
            words = [quoted or bare for quoted, bare in _WORD.findall(line)] if '"' in line else line.split()
            return _join_stamps(words) if self.has_spaced_stamps else words
        if '"' not in line:
            return line.split(self.separator)
        if self.separator == ONE_COLUMN:
            return [line.strip().strip('"')]
        # Line by line, so that a stray quote cannot swallow the rows after it.
        return next(csv.reader([line], delimiter=self.separator, skipinitialspace=True))

    def split_columns(self, lines: list[str]) -> list[list[str]] | None:
        """Split lines into columns in bulk, which is faster. Return None unless all are plain and alike."""
        if self != Dialect(self.separator):
            return None
        # Each line break becomes a cell of its own, and must then turn up at even steps.
        separator, line_break = self.separator, "\0"
        text = f"{separator}{line_break}{separator}".join(lines)
        if '"' in text:
            pieces = text.split('"')
            if separator in "".join(pieces[1::2]):
                return None
            text = "".join(pieces)
        cells = text.split(None if separator == WHITESPACE else separator)
        stride, leftover = divmod(len(cells) + 1, len(lines))
        if leftover or cells[stride - 1 :: stride].count(line_break) != len(lines) - 1:
            return None
        return [cells[position::stride] for position in range(stride - 1)]


def _join_stamps(words: list[str]) -> list[str]:
    """Make one cell of `21/03/2024 9:15:59 PM`."""
    return [" ".join(words[span]) for span in _cell_spans(shape_of("\n".join(words)))] if words else []


@lru_cache(maxsize=256)
def _cell_spans(shapes: str) -> list[slice]:
    words = shapes.split("\n")
    spans = []
    start = 0
    while start < len(words):
        stop = start + 1
        if start == 0 or kind_of(words[start]) is not Kind.NUMBER:
            longest_first = range(min(start + _MAX_STAMP_WORDS, len(words)), stop, -1)
            stop = next((end for end in longest_first if _is_spaced_stamp(words[start:end])), stop)
        spans.append(slice(start, stop))
        start = stop
    return spans


def _is_spaced_stamp(words: list[str]) -> bool:
    # A final number, such as -0500, is far more often a reading than a time zone.
    ends_in_reading = kind_of(words[-1]) is Kind.NUMBER and not words[0].isalpha()
    return not ends_in_reading and is_stamp(" ".join(words))


def detect_dialect(lines: Sequence[str], options: ReadOptions) -> Dialect:
    """Return the separator that leaves the fewest characters outside numbers and stamps."""
    numeric = [line for line in lines if re.search(r"\d", line)]
    later = numeric[len(numeric) // 3 :]
    sample = later[:: len(later) // _SAMPLED_LINES + 1]
    has_terminal_stamps = 2 * sum(bool(_TERMINAL_STAMP.match(line)) for line in sample) > len(sample)
    has_brackets = 2 * sum(bool(_BRACKETED_ROW.fullmatch(line)) for line in sample) > len(sample)
    has_phase = any(map(_PHASE.search, lines[:_SAMPLED_LINES]))
    is_sweep = any(map(_SWEEP_HEADING.match, lines[:_SAMPLED_LINES]))

    def dialect_for(separator: str) -> Dialect:
        has_spaced_stamps = separator == WHITESPACE and any(
            _join_stamps(line.split()) != line.split() for line in sample
        )
        dialect = Dialect(separator, has_spaced_stamps, has_terminal_stamps, has_brackets)
        # Outside a sweep, such marks may as well flag a doubtful reading. So may brackets between spaces.
        forms = ["with a minus behind them"] if is_sweep else []
        if has_phase and separator not in (WHITESPACE, ONE_COLUMN):
            forms.append("in brackets")
        for form in forms:
            if any(_NEGATIVES[form].fullmatch(cell) for line in sample for cell in dialect.split(line)):
                return replace(dialect, negatives=form)
        return dialect

    if options.separator:
        return dialect_for(options.separator)
    dialects = [dialect for dialect in map(dialect_for, _SEPARATORS) if _splits_most_lines(dialect, sample)]
    best = min(dialects, key=lambda dialect: _unread_chars(dialect, sample))
    if best.separator == "," and _is_one_column_with_commas(lines, options):
        return dialect_for(ONE_COLUMN)
    return best


def _splits_most_lines(dialect: Dialect, sample: Sequence[str]) -> bool:
    """Return whether the separator is at work in most lines."""
    least = 2 + dialect.has_terminal_stamps
    split_lines = sum(len(dialect.split(line)) >= least for line in sample)
    return dialect.separator == ONE_COLUMN or 2 * split_lines > len(sample)


def _unread_chars(dialect: Dialect, sample: Sequence[str]) -> int:
    """Count the characters that are not read as values. A line with no number counts whole."""
    unread, numbers = 0, (Kind.NUMBER, Kind.QUANTITY)
    for line in sample:
        cells = dialect.split(line)
        if any(kind_of(cell) in numbers for cell in cells):
            unread += sum(len("".join(cell.split())) for cell in cells if kind_of(cell) is Kind.TEXT)
            # `12,` is a number with a decimal comma, but far more often one with a separator after it.
            unread += sum(cell.endswith((",", ";")) and kind_of(cell) in numbers for cell in cells)
        else:
            unread += len("".join(line.split()))
    return unread


def _is_one_column_with_commas(lines: Sequence[str], options: ReadOptions) -> bool:
    """Return whether lines like `1,25` hold one number or two."""
    with_commas = [line for line in lines if "," in line]
    pairs = list(filter(None, map(_DIGIT_PAIR.fullmatch, with_commas)))
    if not pairs or len(pairs) < 0.8 * len(with_commas):
        return False
    if options.decimal:
        return options.decimal == ","
    wholes, fractions = [float(pair[1]) for pair in pairs], [pair[2] for pair in pairs]
    above = [line for line in lines[: lines.index(pairs[0].string)] if line.strip()]
    if above and _are_two_headings(above[-1].split(",")):
        return False
    if any(len(fraction) > 1 and fraction[0] == "0" for fraction in fractions):
        return True
    is_timed = all(earlier < later for earlier, later in pairwise(wholes))
    is_padded = len(set(map(len, fractions))) == 1
    is_trimmed = not any(fraction.endswith("0") for fraction in fractions)
    if is_timed or not (is_padded or is_trimmed):
        return False
    raise InputError(
        f"a line like {pairs[0].string.strip()!r} may be one number or two.",
        "Give `decimal=comma` if it is one, or `separator=comma` if it is two.",
    )


def _are_two_headings(cells: Sequence[str]) -> bool:
    """Return whether `cells` are two headings, and not `Voltage, V` or a setting with a decimal comma."""
    if len(cells) != 2 or kind_of(cells[1]) is not Kind.TEXT:
        return False
    return parse_label(cells[0]).hints_time or not is_unit(cells[1].strip())


def detect_decimal(columns: Iterable[Sequence[str]], separator: str) -> str | None:
    """Return the decimal mark that the numbers in `columns` show, or None if they have no marks."""
    votes = {".": 0, ",": 0}
    doubtful = None
    has_points = False
    for column in columns:
        numbers = list(map(number_part, column))
        has_integers = any(number.lstrip("+-").isdigit() for number in numbers)
        for number in numbers:
            with_point, with_comma = parse_number(number, "."), parse_number(number, ",")
            if with_point == with_comma:
                continue
            if with_point is None or with_comma is None:
                votes["," if with_point is None else "."] += 1
            elif "," in number or (separator == ";" and has_integers):
                doubtful = doubtful or number
            else:
                has_points = True
    if any(votes.values()):
        return max(votes, key=votes.__getitem__)
    if doubtful:
        raise InputError(
            f"the mark in {doubtful!r} may be a decimal mark or a thousands mark.",
            "Give `decimal=comma` or `decimal=point`.",
        )
    return "." if has_points else None
