"""Writing a recording that grows. However the writing ends, the rows so far are in a valid file."""

import os
from codecs import BOM_UTF8
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from unlag.atomic import require_writable
from unlag.errors import UnlagError
from unlag.recordings.table import BLOCK_ROWS
from unlag.recordings.writing import csv_header, csv_rows, format_of, npy_header, write_npz

Columns = Mapping[str, NDArray[Any]]
Append = Callable[[Columns], None]

_NPZ_OVERHEAD_BYTES = 1024  # for each column


@contextmanager
def appending_recording(path: Path | str) -> Iterator[Append]:
    """Yield `append(columns)`. The suffix of `path` picks the format, and the first rows name the columns.

    An earlier file of that name is left alone until there are rows to write.
    """
    kinds: dict[str, type[_Csv | _Npy | _Npz]] = {".csv": _Csv, ".npy": _Npy, ".npz": _Npz}
    recording = kinds[format_of(path)](Path(path))
    require_writable(path)

    def append(columns: Columns) -> None:
        try:
            recording.append(columns)
        except OSError as error:
            kept = f"The {recording.rows:,} rows so far are kept. " if recording.rows else ""
            raise _write_error(path, error, f"{kept}Make room, or give another file.") from error

    try:
        yield append
    finally:
        recording.close()


def appending_csv(stream: IO[bytes]) -> Append:
    """Return `append(columns)` for a pipe or a terminal."""
    started = False

    def append(columns: Columns) -> None:
        nonlocal started
        if not started:
            stream.write(csv_header(list(columns)).removeprefix(BOM_UTF8))  # it is only for Excel
        started = True
        stream.write(csv_rows(list(columns.values())))
        stream.flush()

    return append


def _write_error(path: Path | str, error: OSError, remedy: str) -> UnlagError:
    return UnlagError(f"Cannot write {path}: {error.strerror or error}.", remedy)


class _GrowingFile:
    """A file that is cut back to its last whole block when it is closed."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._file: IO[bytes] | None = None
        self._whole = (0, 0)  # rows and bytes. They change in one step, since a Ctrl-C can come anywhere

    @property
    def rows(self) -> int:
        return self._whole[0]

    def close(self) -> None:
        if self._file:
            with self._file:
                self._file.truncate(self._whole[1])
                with suppress(OSError):  # the rows are with the operating system, which can do no more
                    os.fsync(self._file.fileno())

    def add(self, rows: int, data: bytes) -> None:
        self._write_at(self._whole[1], data)
        self._whole = (self.rows + rows, self._whole[1] + len(data))

    def _write_at(self, offset: int, data: bytes) -> None:
        self._file = self._file or open(self.path, "wb", buffering=0)  # noqa: SIM115 (`close` closes it)
        self._file.seek(offset)
        while data:
            data = data[self._file.write(data) :]


class _Csv(_GrowingFile):
    def append(self, columns: Columns) -> None:
        block = list(columns.values())
        self.add(len(block[0]), (b"" if self.rows else csv_header(list(columns))) + csv_rows(block))


class _Npy(_GrowingFile):
    """The header's count of rows is brought up to date after each block."""

    dtype: np.dtype[Any]

    def append(self, columns: Columns) -> None:
        block = np.rec.fromarrays(list(columns.values()), dtype=[(n, c.dtype) for n, c in columns.items()])
        self.dtype = block.dtype
        self.add(len(block), (b"" if self.rows else npy_header(self.dtype, 0)) + block.tobytes())
        self._write_at(0, npy_header(self.dtype, self.rows))

    def close(self) -> None:
        if self.rows:
            with suppress(OSError):  # the count from the block before is still valid
                self._write_at(0, npy_header(self.dtype, self.rows))
        super().close()

    def column(self, name: str) -> Iterator[bytes]:
        """Read one column back, a block at a time."""
        with open(self.path, "rb") as file:
            file.seek(len(npy_header(self.dtype, 0)))
            while data := file.read(BLOCK_ROWS * self.dtype.itemsize):
                yield np.frombuffer(data, self.dtype)[name].tobytes()


class _Npz:
    """An archive cannot grow, so the rows go to an NPY file beside it, and are packed at the end.

    Room for the archive is set aside as they come, so that it can be written even when the disk is full.
    """

    def __init__(self, path: Path) -> None:
        self._path = Path(os.path.realpath(path))
        self._rows = _Npy(self._path.with_name(f"{self._path.stem}.{os.getpid()}.npy"))
        self._reserved = _GrowingFile(self._path.with_name(f".{self._path.name}.{os.getpid()}.part"))

    @property
    def rows(self) -> int:
        return self._rows.rows

    def append(self, columns: Columns) -> None:
        overhead = 0 if self.rows else _NPZ_OVERHEAD_BYTES * len(columns)
        self._reserved.add(0, bytes(overhead + sum(column.nbytes for column in columns.values())))
        self._rows.append(columns)

    def close(self) -> None:
        self._rows.close()
        self._reserved.close()
        try:
            if self.rows:
                self._pack()
            self._rows.path.unlink(missing_ok=True)
        except OSError as error:
            raise _write_error(self._path, error, f"All the rows are in {self._rows.path}.") from error
        finally:
            self._reserved.path.unlink(missing_ok=True)

    def _pack(self) -> None:
        dtype = self._rows.dtype
        with open(self._reserved.path, "r+b") as file:
            write_npz(file, self.rows, {n: (dtype[n], self._rows.column(n)) for n in dtype.names or ()})
            file.truncate()
            os.fsync(file.fileno())
        os.replace(self._reserved.path, self._path)
