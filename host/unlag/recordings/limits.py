"""How large a recording may be."""

from dataclasses import dataclass

from unlag.errors import InputError

# A long column keeps a scratch file open, and macOS allows a process 256.
MAX_COLUMNS = 200
MAX_LINE_CHARS = 65_536
# A file whose samples run along its lines has to be held whole.
MAX_SIDEWAYS_CHARS = 4 << 20
MAX_ARRAYS = 2000
# MATLAB's cells and the fields of its structures: how many in all, and how deep inside one another.
MAX_CELLS = 200_000
MAX_NESTING = 32
MAX_SHEET_CELLS = 10_000_000
MAX_CHUNK_BYTES = 128 << 20
MAX_CHUNKS = 500_000
# HDF5 can declare values that it never stored, so a tiny file may stand for a huge one.
MAX_UNWRITTEN = 10_000_000

_SHORTEN = "Export a shorter stretch, fewer channels or fewer samples a second."


@dataclass(frozen=True)
class Limits:
    """The largest file to read. `values` is rows × columns, and bounds one that unpacks to much more."""

    file_bytes: int
    values: int

    def check_bytes(self, file_bytes: int) -> None:
        if file_bytes > self.file_bytes:
            raise InputError(
                f"its data are larger than the limit of {self.file_bytes >> 20:,} MiB.", _SHORTEN
            )

    def check_shape(self, rows: int, columns: int) -> None:
        if columns > MAX_COLUMNS:
            raise InputError(
                f"it has {columns:,} columns, and the limit is {MAX_COLUMNS}.",
                "Export only the channels that you need, with one row for each sample.",
            )
        if rows * columns > self.values:
            raise InputError(f"it holds more than the limit of {self.values:,} values.", _SHORTEN)


IN_MEMORY = Limits(file_bytes=512 << 20, values=50_000_000)
# For workbooks and MATLAB files, which their libraries unpack into memory.
UNPACKED = Limits(file_bytes=256 << 20, values=32_000_000)
STREAMED = Limits(file_bytes=8192 << 20, values=500_000_000)


def check_array_count(arrays: int) -> None:
    if arrays > MAX_ARRAYS:
        raise InputError(
            f"it holds more than the limit of {MAX_ARRAYS:,} arrays.", "Save only the ones that you need."
        )


def check_line_lengths(lines: list[str], most_chars: int) -> None:
    if max(map(len, lines), default=0) > most_chars:
        raise InputError(
            f"it has a line longer than the limit of {most_chars:,} characters.",
            "Export it with one row for each sample.",
        )
