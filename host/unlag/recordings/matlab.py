"""MATLAB's files up to version 7, through SciPy, which reads a file whole. Version 7.3 is HDF5."""

import math
import struct
import zlib
from collections.abc import Iterator
from io import BytesIO
from itertools import islice
from typing import Any, BinaryIO

import numpy as np
from scipy import io

from unlag.errors import InputError
from unlag.recordings.limits import MAX_ARRAYS, MAX_CELLS, MAX_NESTING, UNPACKED, Limits, check_array_count
from unlag.recordings.named_arrays import NamedArray, load_arrays
from unlag.recordings.options import ReadOptions
from unlag.recordings.table import Table

_HEADER_BYTES = 128
_MI_COMPRESSED = 15
_MX_CELL, _MX_STRUCT, _MX_OBJECT, _MX_CHAR, _MX_SPARSE, _MX_FUNCTION, _MX_OPAQUE = 1, 2, 3, 4, 5, 16, 17
_COMPLEX = 0x800
# Deflate packs at most about 1,000 to 1, so a piece unpacks to a few megabytes.
_PIECE_BYTES = 4096


def load_mat(file: BinaryIO, table: Table, options: ReadOptions, limit: Limits) -> None:
    _check_variables(file)
    variables = io.whosmat(file)
    check_array_count(len(variables))
    # SciPy makes room for a variable before it reads it.
    UNPACKED.check_shape(sum(math.prod(shape) for _, shape, kind in variables if kind != "sparse"), 1)
    contents = io.loadmat(file)
    found = (array for name in contents if name[:2] != "__" for array in _arrays((name,), contents[name]))
    load_arrays(list(islice(found, MAX_ARRAYS + 1)), table, options.sheet, limit)


def _check_variables(file: BinaryIO) -> None:
    """Refuse a file that is too large or too deep, before SciPy makes room for it or overflows its stack."""
    total_bytes = file.seek(0, 2)
    UNPACKED.check_bytes(total_bytes)
    file.seek(0)
    header = file.read(_HEADER_BYTES)
    if 0 in header[:4]:  # Version 4 has neither compression nor cells.
        return
    census = _Census("<" if header.endswith(b"IM") else ">")
    while len(tag := file.read(8)) == 8 and any(tag):
        kind, size = struct.unpack(f"{census.order}II", tag)
        start = file.tell()
        if kind == _MI_COMPRESSED:
            # The file does not state what a variable unpacks to, so that is counted without keeping it.
            unpacker = zlib.decompressobj()
            while piece := file.read(min(_PIECE_BYTES, start + size - file.tell())):
                total_bytes += len(unpacker.decompress(piece)) - len(piece)
                UNPACKED.check_bytes(total_bytes)
            file.seek(start)
            census.add(BytesIO(zlib.decompressobj().decompress(file.read(size))))
        else:
            file.seek(start - len(tag))
            census.add(file)
        file.seek(start + size)


class _Census:
    """Counts the cells and values in variables of version 5 to 7, by going through them as SciPy does."""

    def __init__(self, order: str) -> None:
        self.order = order
        self._cells = self._values = 0

    def add(self, file: BinaryIO, depth: int = 0) -> None:
        if not self._words(file.read(8))[1]:
            return
        flags = self._words(file.read(16))[2]
        kind = flags & 0xFF
        count = 1 if kind == _MX_OPAQUE else abs(math.prod(self._words(self._element(file))))
        self._element(file)  # its name
        if kind in (_MX_OBJECT, _MX_OPAQUE):
            self._element(file)  # its class
        if kind in (_MX_STRUCT, _MX_OBJECT):
            (name_bytes,) = self._words(self._element(file))
            self._values += count  # Even a structure with no fields takes room.
            UNPACKED.check_shape(self._values, 1)
            count *= max(len(self._element(file)) // name_bytes, 0)
        elif kind in (_MX_OPAQUE, _MX_FUNCTION):
            count = 1
            if kind == _MX_OPAQUE:
                self._element(file)
        elif kind != _MX_CELL:
            # MATLAB stores whole numbers in few bytes, so the file's size does not bound them.
            self._values += 0 if kind == _MX_SPARSE else count
            UNPACKED.check_shape(self._values, 1)
            for _ in range((3 if kind == _MX_SPARSE else 1) + bool(flags & _COMPLEX and kind != _MX_CHAR)):
                self._element(file, keeps=False)
            return
        self._cells += count
        if self._cells > MAX_CELLS or depth >= MAX_NESTING:
            raise InputError(
                f"its cells and structures pass the limit of {MAX_CELLS:,} in all, or {MAX_NESTING} deep.",
                "Save the signals as plain arrays.",
            )
        for _ in range(count):
            self.add(file, depth + 1)

    def _element(self, file: BinaryIO, *, keeps: bool = True) -> bytes:
        tag = file.read(8)
        kind, size = self._words(tag)
        if kind >> 16:  # A small element has its data inside its tag.
            return tag[4 : 4 + (kind >> 16)]
        data = file.read(size) if keeps else b""
        file.seek(abs(size) - len(data) + -size % 8, 1)
        return data

    def _words(self, data: bytes) -> tuple[int, ...]:
        return struct.unpack(f"{self.order}{len(data) // 4}i", data)


def _arrays(path: tuple[str, ...], value: Any) -> Iterator[NamedArray]:
    """Yield the numeric arrays in a variable, looking inside structures and cells."""
    # SciPy gives MATLAB's objects, such as tables, as subclasses. Their numbers mean nothing outside MATLAB.
    if type(value) is not np.ndarray:
        return
    if not value.dtype.hasobject:
        yield NamedArray(path, value, value.dtype, value.shape)
        return
    for number, item in enumerate(value.flat, 1):
        inner = path if value.size == 1 else (*path[:-1], f"{path[-1]}{number}")
        for field in value.dtype.names or ():
            yield from _arrays((*inner, field), item[field])
        if not value.dtype.names:
            yield from _arrays(inner, item)
