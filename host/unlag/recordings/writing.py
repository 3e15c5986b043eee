"""Writing a recording block by block, as CSV, NPY or NPZ."""

import re
import zipfile
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from itertools import chain
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from unlag.arguments import checked
from unlag.atomic import replacing
from unlag.errors import InputError
from unlag.labels import printable, unique_names
from unlag.recordings.table import BLOCK_ROWS

Write = Callable[[ArrayLike, Iterable[ArrayLike]], None]
_Block = list[Any]  # An array for each column. In a CSV file, it may be a list of cells.
_Append = Callable[[_Block], object]
_Pieces = tuple[np.dtype[Any], Iterable[bytes]]  # A column's type, and its data piece by piece.

_NPY_ALIGNMENT = 64
# Room in an NPY header for any number of rows, so that it can be rewritten in place.
_ROWS_DIGITS = 20


@checked
@contextmanager
def writing_recording(path: Path | str, names: Sequence[str]) -> Iterator[Write]:
    """Yield `write(time_s, signals)`, which appends rows. `signals` has one array for each of `names`.

    The suffix of `path` picks the format, and the file appears only if the block finishes.
    """
    headings = unique_names(["time_s", *(printable(name) or "signal" for name in names)])

    with writing_columns(path, headings) as append:

        def write(time_s: ArrayLike, signals: Iterable[ArrayLike]) -> None:
            block = [np.asarray(time_s, dtype=np.float64), *map(np.asarray, signals)]
            if len(block) != len(headings) or any(column.shape != (block[0].size,) for column in block):
                raise ValueError(f"Expected {len(names)} signals, each as long as time_s.")
            for start in range(0, len(block[0]), BLOCK_ROWS):
                append([column[start : start + BLOCK_ROWS] for column in block])

        yield write


@contextmanager
def writing_columns(path: Path | str, headings: Sequence[str]) -> Iterator[_Append]:
    """Yield `append(columns)`, in the format that the suffix of `path` names."""
    writer = {".csv": _csv, ".npy": _npy, ".npz": _npz}[format_of(path)]
    with replacing(path) as file, writer(file, headings) as append:
        yield append


def format_of(path: Path | str) -> str:
    """Return the suffix of `path` in lower case, or refuse it if unlag cannot write that format."""
    suffix = Path(path).suffix.lower()
    if suffix not in (".csv", ".npy", ".npz"):
        raise InputError(f"Cannot write {path}: its format is not known.", "End it in .csv, .npz or .npy.")
    return suffix


@contextmanager
def _csv(file: IO[bytes], headings: Sequence[str]) -> Iterator[_Append]:
    file.write(csv_header(headings))
    yield lambda block: file.write(csv_rows(block))


def csv_header(headings: Sequence[str]) -> bytes:
    # Spreadsheets in many countries split at semicolons too, which would free a formula from its apostrophe.
    has_semicolon = any(";" in heading for heading in headings)
    header = ",".join(csv_cell(heading, is_quoted=has_semicolon) for heading in headings) + "\n"
    # Without the mark, Excel reads UTF-8 as the local code page.
    return header.encode("ascii" if header.isascii() else "utf-8-sig")


def csv_cell(text: str, *, is_quoted: bool = False) -> str:
    """Quote text where CSV needs it, and put an apostrophe before whatever a spreadsheet would run."""
    text = re.sub(r'(^|(?<=[;\t]))\s*(?="*[-=+@])', "'", text)
    return '"' + text.replace('"', '""') + '"' if is_quoted or re.search(r'[,;"\t]', text) else text


def csv_rows(block: Sequence[NDArray[Any] | list[str]]) -> bytes:
    """Format columns of numbers, and of cells that are ready for a CSV file."""
    forms = ["%s" if isinstance(each, list) else "%d" if _is_integer(each) else "%.15g" for each in block]
    columns = (column if isinstance(column, list) else column.tolist() for column in block)
    template = (",".join(forms) + "\n") * len(block[0])
    return (template % tuple(chain.from_iterable(zip(*columns, strict=True)))).encode()


@contextmanager
def _npy(file: IO[bytes], headings: Sequence[str]) -> Iterator[_Append]:
    """Write NPY as one structured array, since a plain matrix would lose the names."""
    dtype = np.dtype([(heading, "<f8") for heading in headings])
    header_bytes = file.write(npy_header(dtype, 0))
    yield lambda block: file.write(np.column_stack(block).astype("<f8").tobytes())
    rows = (file.tell() - header_bytes) // dtype.itemsize
    file.seek(0)
    file.write(npy_header(dtype, rows))


@contextmanager
def _npz(file: IO[bytes], headings: Sequence[str]) -> Iterator[_Append]:
    """Write NPZ with an array for each column. An archive takes them in turn, so they wait in files."""
    with ExitStack() as stack:
        scratches = [stack.enter_context(TemporaryFile()) for _ in headings]
        dtypes: list[set[np.dtype[Any]]] = [set() for _ in headings]
        lengths = []

        def append(block: _Block) -> None:
            lengths.append(len(block[0]))
            for scratch, seen, column in zip(scratches, dtypes, block, strict=True):
                if column.dtype.kind in "biuf":
                    column = column.astype("<i8" if _is_integer(column) else "<f8", copy=False)
                np.save(scratch, column, allow_pickle=False)
                seen.add(column.dtype)

        def pieces(scratch: IO[bytes], dtype: np.dtype[Any]) -> Iterator[bytes]:
            scratch.seek(0)
            return (np.load(scratch).astype(dtype, copy=False).tobytes() for _ in lengths)

        yield append
        # The longest text in any block sets the width of its column.
        common = [np.result_type(*seen or [np.float64]) for seen in dtypes]
        columns = zip(headings, scratches, common, strict=True)
        write_npz(file, sum(lengths), {name: (dtype, pieces(held, dtype)) for name, held, dtype in columns})


def write_npz(file: IO[bytes], rows: int, columns: Mapping[str, _Pieces]) -> None:
    """Write an archive with an array for each of the named columns."""
    # A slash would make a folder when the archive is unpacked.
    members = unique_names(re.sub(r"[/\\]", "_", heading) for heading in columns)
    with zipfile.ZipFile(file, "w") as archive:
        for name, (dtype, pieces) in zip(members, columns.values(), strict=True):
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                member.write(npy_header(dtype, rows))
                member.writelines(pieces)


def npy_header(dtype: np.dtype[Any], rows: int) -> bytes:
    """Make a version 2 header whose length does not depend on `rows`. NumPy's own cannot take every name."""
    description = dtype.descr if dtype.names else dtype.str
    text = f"{{'descr': {description!a}, 'fortran_order': False, 'shape': ({rows:{_ROWS_DIGITS}},)}}"
    magic = np.lib.format.magic(2, 0)
    padding = -(len(magic) + 4 + len(text) + 1) % _NPY_ALIGNMENT
    body = (text + " " * padding + "\n").encode()
    return magic + len(body).to_bytes(4, "little") + body


def _is_integer(column: NDArray[Any]) -> bool:
    return column.dtype.kind in "biu"
