"""The options of every command that reads a recording."""

from typing import TYPE_CHECKING, Annotated

from unlag.cli.common import optional_quantity
from unlag.cli.flags import flag_group, option

if TYPE_CHECKING:
    from unlag.recordings import ReadOptions

FILE_HELP = "A recording: text, .xlsx, WAV, NumPy, MATLAB, TDMS or HDF5."
_GROUP = "Reading the file"

Text = str | None


def read_options(
    rate: Annotated[
        Text, option("--rate", "RATE", "The recording's sample rate, in place of any times in it.", _GROUP)
    ] = None,
    time_column: Annotated[
        Text, option("--time-column", "COLUMN", "The column of times: a name, or a position from 1.", _GROUP)
    ] = None,
    time_unit: Annotated[
        Text, option("--time-unit", "UNIT", "The unit of the times: ns, us, ms, s, min, h or d.", _GROUP)
    ] = None,
    date_order: Annotated[
        Text, option("--date-order", "ORDER", "How dates are written: dmy, mdy or ymd.", _GROUP)
    ] = None,
    separator: Annotated[
        Text, option("--separator", "NAME", "Between columns: comma, semicolon, tab, space or pipe.", _GROUP)
    ] = None,
    decimal: Annotated[Text, option("--decimal", "MARK", "The decimal mark: point or comma.", _GROUP)] = None,
    encoding: Annotated[
        Text, option("--encoding", "NAME", "The text encoding, like cp1251 or shift_jis.", _GROUP)
    ] = None,
    sheet: Annotated[
        Text,
        option("--sheet", "NAME", "A workbook's sheet, or a group in a MATLAB, TDMS or HDF5 file.", _GROUP),
    ] = None,
    missing: Annotated[
        list[str] | None,
        option(
            "--missing",
            "VALUE",
            "A value that means no reading, like -127 or temp=85. May be repeated.",
            _GROUP,
        ),
    ] = None,
    where: Annotated[
        list[str] | None,
        option("--where", "COLUMN=VALUE", "Read only the rows of one sensor, like station=4.", _GROUP),
    ] = None,
) -> "ReadOptions":
    from unlag.recordings import ReadOptions

    rate_hz = optional_quantity(rate, "Hz", "--rate")
    return ReadOptions(
        rate_hz,
        time_column,
        time_unit,
        date_order,
        separator,
        decimal,
        encoding,
        sheet,
        tuple(missing or ()) or None,
        tuple(where or ()) or None,
    )


READ_FLAGS = flag_group(read_options)
