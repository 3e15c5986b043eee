"""Reading a curve from a table of two columns, and applying one to a recording."""

import re
from pathlib import Path

import numpy as np

from unlag.arguments import checked
from unlag.curve import MAX_POINTS, MAX_UNIT_BYTES, Curve, usual_spelling
from unlag.errors import InputError
from unlag.labels import Label, base_unit, is_unit
from unlag.recordings.limits import Limits
from unlag.recordings.options import ReadOptions
from unlag.recordings.reading import loaded_table
from unlag.recordings.table import Column, Table

_LIMITS = Limits(file_bytes=4 << 20, values=3 * MAX_POINTS)
_UNNAMED_UNIT = "units"
_BRACKETED_UNIT = re.compile(r".*[(\[{]\s*(?:in )?(.+?)\s*[)\]}]")
_SAYS_VOLTS = re.compile(r"(?i)volt|^[uv](in|out)?$")


@checked
def read_curve(path: Path | str) -> Curve:
    """Read a table of volts and the quantity measured, whose heading gives the unit, as in `T (°C)`.

    The volts come first, unless the headings say otherwise. Any layout of a recording will do.
    """
    with loaded_table(Path(path), ReadOptions(), _LIMITS) as table:
        if table.damage:
            raise InputError(
                f"{table.damage} is not a pair of numbers.",
                "Correct it, or start it with # if it is a remark.",
            )
        voltage, quantity = _two_columns(table)
        base, factor = base_unit(_unit_of(voltage.label))
        if base != "V" and (voltage.label.unit or base in ("A", "Ω")):
            raise InputError(
                f"neither column is in volts; the first is in {_unit_of(voltage.label)}.",
                "Give the voltage at the input in one column, with a heading like `input (V)`.",
            )
        volts, values = voltage.all() * (factor if base == "V" else 1), quantity.all()
        if (is_lone := np.isnan(volts) != np.isnan(values)).any():
            raise InputError(
                f"a number is missing on {table.lines_of(is_lone)}.", "Fill it in, or delete the row."
            )
        whole = ~np.isnan(volts)
        return Curve(tuple(volts[whole]), tuple(values[whole]), _unit_of(quantity.label) or _UNNAMED_UNIT)


def _two_columns(table: Table) -> tuple[Column, Column]:
    """Return the voltage's column and the quantity's. A column of row numbers ahead of them is left out."""
    columns = table.columns
    if len(columns) == 3 and columns[0].label.hints_index and columns[0].is_whole:
        columns = columns[1:]
    if len(columns) != 2 or any(column.is_stamps for column in columns):
        raise InputError(
            f"a curve has two columns of numbers, and this has {sum(not c.is_stamps for c in columns)}.",
            "Give volts in one column and the quantity measured in the other, and no more.",
        )
    first, second = columns
    return (second, first) if _is_voltage(second.label) and not _is_voltage(first.label) else (first, second)


def _is_voltage(label: Label) -> bool:
    return base_unit(_unit_of(label))[0] == "V" or bool(_SAYS_VOLTS.search(label.name))


def _unit_of(label: Label) -> str:
    """Return the unit in a heading such as `Flow (L/min)`, `temp_degC` or `pH`. Empty if there is none."""
    bracketed = _BRACKETED_UNIT.fullmatch(label.name)
    last_word = re.split(r"[ _]", label.name)[-1]
    unit = label.unit or (bracketed[1] if bracketed else last_word if is_unit(last_word) else label.name)
    return usual_spelling(unit) if len(unit.encode()) <= MAX_UNIT_BYTES else ""
