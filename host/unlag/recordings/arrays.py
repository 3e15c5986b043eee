"""NumPy's NPY and NPZ files.

Only the headers go through NumPy's loader. The numbers are read in blocks, so nothing is
unpickled, mapped into memory, or unpacked before its size has been checked.
"""

import zipfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy_format

from unlag.errors import InputError
from unlag.labels import printable
from unlag.recordings.limits import Limits, check_array_count
from unlag.recordings.named_arrays import BLOCK_BYTES, Block, NamedArray, load_array, load_arrays
from unlag.recordings.options import ReadOptions
from unlag.recordings.table import Table, split_range

_MAX_HEADER_BYTES = 1 << 17


def load_npy(file: IO[bytes], table: Table, limit: Limits) -> None:
    array = _NpyArray("", lambda: nullcontext(file))
    if not array.width:
        raise InputError(
            f"it holds {printable(str(array.dtype))} values in a form that is not a table of real numbers.",
            "Save a numeric array of one or two dimensions. Pickled objects are never loaded.",
        )
    limit.check_shape(array.rows, array.width)
    load_array(array, "", table)


def load_npz(file: IO[bytes], table: Table, limit: Limits, options: ReadOptions | None = None) -> None:
    with zipfile.ZipFile(file) as archive:
        members = [info for info in archive.infolist() if info.filename.endswith(".npy")]
        check_array_count(len(members))
        # `zipfile` bounds what one read unpacks only for the two methods that NumPy writes.
        if any(info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for info in members):
            raise InputError("it is not compressed as NumPy does it.", "Save it with numpy.savez.")
        limit.check_bytes(sum(info.file_size for info in members))
        arrays = [_NpyArray(m.filename.removesuffix(".npy"), partial(archive.open, m)) for m in members]
        load_arrays(arrays, table, options.sheet if options else None, limit)


class _NpyArray(NamedArray):
    """An array whose header has been read. `data` opens its file."""

    def __init__(self, name: str, open_file: Callable[[], AbstractContextManager[IO[bytes]]]) -> None:
        with open_file() as file:
            shape, self._is_fortran, dtype = _read_header(file)
            self._header_bytes = file.tell()
        super().__init__((name,), open_file, dtype, shape)

    def blocks(self) -> Iterator[Block]:
        together = 1 if self._is_fortran != self.is_transposed else self.columns
        row_bytes = together * self.dtype.itemsize
        with self.data() as file:
            file.seek(self._header_bytes)
            for first_column in range(0, self.columns, together):
                for rows in split_range(range(self.rows), BLOCK_BYTES // row_bytes):
                    data = file.read(len(rows) * row_bytes)
                    if len(data) < len(rows) * row_bytes:
                        raise ValueError("it is cut short")
                    yield first_column, np.frombuffer(data, self.dtype).reshape(-1, together)


def _read_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    """Return an array's shape, whether it is in Fortran's order, and its type."""
    preamble = file.read(12)
    version = preamble[6:7]
    if not preamble.startswith(npy_format.MAGIC_PREFIX) or version not in (b"\1", b"\2", b"\3"):
        raise ValueError("an array has no header")
    if version != b"\1" and int.from_bytes(preamble[8:], "little") > _MAX_HEADER_BYTES:
        raise ValueError("an array's header is too long")
    file.seek(8)
    read = npy_format.read_array_header_1_0 if version == b"\1" else npy_format.read_array_header_2_0
    shape, is_fortran, dtype = read(file, max_header_size=_MAX_HEADER_BYTES)
    if version == b"\3" and dtype.names:
        # Version 3 is version 2 in UTF-8, and NumPy has no public reader for it.
        dtype.names = tuple(field.encode("latin-1").decode() for field in dtype.names)
    if any(length < 0 for length in shape):
        raise ValueError("an array has a negative length")
    return shape, is_fortran, dtype
