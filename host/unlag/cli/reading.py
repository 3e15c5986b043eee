"""The options of every command that reads a recording."""

from inspect import Parameter
from typing import Annotated, Any

import unlag
from unlag.cli.flags import flag_group, option
from unlag.quantity import optional_quantity

FILE_HELP = "A recording: text, .xlsx, WAV, NumPy, MATLAB, TDMS or HDF5."


def _flag(name: str, metavar: str, explanation: str, kind: Any = str | None) -> Parameter:
    hint = Annotated[kind, option("--" + name.replace("_", "-"), metavar, explanation, "Reading the file")]
    return Parameter(name, Parameter.POSITIONAL_OR_KEYWORD, default=None, annotation=hint)


_LIST = list[str] | None
_FLAGS = (
    _flag("rate", "RATE", "The recording's sample rate, in place of any times in it."),
    _flag("time_column", "COLUMN", "The column of times: a name, or a position from 1."),
    _flag("time_unit", "UNIT", "The unit of the times: ns, us, ms, s, min, h or d."),
    _flag("date_order", "ORDER", "How dates are written: dmy, mdy or ymd."),
    _flag("separator", "NAME", "Between columns: comma, semicolon, tab, space or pipe."),
    _flag("decimal", "MARK", "The decimal mark: point or comma."),
    _flag("encoding", "NAME", "The text encoding, like cp1251 or shift_jis."),
    _flag("sheet", "NAME", "A workbook's sheet, or a group in a MATLAB, TDMS or HDF5 file."),
    _flag("missing", "VALUE", "A value that means no reading, like -127 or temp=85. May be repeated.", _LIST),
    _flag("where", "COLUMN=VALUE", "Read only the rows of one sensor, like station=4.", _LIST),
)


def read_options(rate: str | None = None, **given: Any) -> "unlag.ReadOptions":

    return unlag.ReadOptions(optional_quantity(rate, "Hz", "--rate"), **given)


READ_FLAGS = flag_group(read_options, _FLAGS)
