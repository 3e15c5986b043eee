"""HDF5 files, through h5py. NetCDF-4 and MATLAB's version 7.3 are HDF5 too."""

import math
from typing import Any, BinaryIO

import h5py
import numpy as np

from unlag.errors import InputError
from unlag.labels import parse_label
from unlag.recordings.limits import MAX_CHUNK_BYTES, MAX_CHUNKS, Limits
from unlag.recordings.named_arrays import NamedArray, check_count, load_arrays, sliced
from unlag.recordings.options import ReadOptions
from unlag.recordings.table import Table

_MAX_ATTRIBUTES = 100
_MATLAB_NUMBERS = ("double", "single", "logical", "int", "uint")


def load_hdf5(file: BinaryIO, table: Table, options: ReadOptions, limit: Limits) -> None:
    with h5py.File(file, "r") as root:
        groups: dict[tuple[str, ...], dict[str, str]] = {(): _attributes(root)}
        arrays: list[NamedArray] = []

        def visit(name: str | bytes, item: Any) -> None:
            path = tuple(_text(name).split("/"))
            if isinstance(item, h5py.Group):
                groups[path] = {**groups[path[:-1]], **_attributes(item)}
            elif isinstance(item, h5py.Dataset) and _holds_samples(path, item):
                attributes = {**groups[path[:-1]], **_attributes(item)}
                blocks = sliced(item, _compressed_chunks(item))
                arrays.append(NamedArray(path, item.dtype, item.shape, blocks, attributes, *_storage(item)))
            check_count(len(groups) + len(arrays))

        # This follows no link to another file.
        root.visititems(visit)
        # Names come in alphabetical order, and a time belongs to the signals after it.
        arrays.sort(key=lambda array: (array.path[:-1], not parse_label(array.path[-1]).hints_time))
        load_arrays(arrays, table, options.sheet, limit)


def _holds_samples(path: tuple[str, ...], dataset: Any) -> bool:
    """Reject data that lie in other files, and MATLAB's text and objects, which look like numbers."""
    if (
        dataset.shape is None
        or dataset.is_virtual
        or dataset.external
        or path[0] in ("#refs#", "#subsystem#")
    ):
        return False
    is_empty = "MATLAB_empty" in dataset.attrs
    return not is_empty and _text(dataset.attrs.get("MATLAB_class", "double")).startswith(_MATLAB_NUMBERS)


def _compressed_chunks(dataset: Any) -> tuple[int, ...] | None:
    """Return the shape of a chunk, if each has to be unpacked whole, however little of it is asked for."""
    if not dataset.id.get_create_plist().get_nfilters():
        return None
    if math.prod(dataset.chunks) * dataset.dtype.itemsize > MAX_CHUNK_BYTES:
        raise InputError(
            f"it has a compressed chunk larger than the limit of {MAX_CHUNK_BYTES >> 20} MiB.",
            "Save it with smaller chunks, or without compression.",
        )
    return tuple(dataset.chunks)


def _storage(dataset: Any) -> tuple[int, int]:
    """Return how many chunks a dataset declares, and about how many of its values are not in the file."""
    if not dataset.chunks:
        return 1, 0 if dataset.id.get_storage_size() else dataset.size
    chunks = math.prod(
        -(-length // chunk) for length, chunk in zip(dataset.shape, dataset.chunks, strict=True)
    )
    absent = chunks - dataset.id.get_num_chunks() if chunks <= MAX_CHUNKS else 0
    return chunks, min(max(absent, 0) * math.prod(dataset.chunks), dataset.size)


def _attributes(item: Any) -> dict[str, str]:
    """Return the attributes that are one number or one text."""
    found = {}
    for key in list(item.attrs)[:_MAX_ATTRIBUTES]:
        attribute = item.attrs.get_id(key)
        is_plain = attribute.dtype.kind in "iuf" or h5py.check_string_dtype(attribute.dtype)
        if is_plain and attribute.shape in ((), (1,), (1, 1)):
            found[_text(key)] = _text(np.asarray(item.attrs[key]).item())
    return found


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
