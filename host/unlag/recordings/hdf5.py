"""HDF5 files, through h5py. NetCDF-4 and MATLAB's version 7.3 are HDF5 too."""

import math
from typing import Any, BinaryIO

import h5py
import numpy as np

from unlag.errors import InputError
from unlag.labels import parse_label
from unlag.recordings.limits import MAX_CHUNK_BYTES, MAX_CHUNKS, Limits, check_array_count
from unlag.recordings.named_arrays import NamedArray, load_arrays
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
                groups[path] = groups[path[:-1]] | _attributes(item)
            elif isinstance(item, h5py.Dataset) and _holds_samples(path, item):
                arrays.append(_describe(path, item, groups[path[:-1]] | _attributes(item)))
            check_array_count(len(groups) + len(arrays))

        # This follows no link to another file.
        root.visititems(visit)
        # Names come in alphabetical order, and a time belongs to the signals after it.
        arrays.sort(key=lambda array: (array.path[:-1], not parse_label(array.path[-1]).hints_time))
        load_arrays(arrays, table, options.sheet, limit)


def _holds_samples(path: tuple[str, ...], dataset: Any) -> bool:
    """Reject data that lie in other files, and MATLAB's text and objects, which look like numbers."""
    if dataset.shape is None or dataset.is_virtual or dataset.external:
        return False
    if path[0] in ("#refs#", "#subsystem#") or "MATLAB_empty" in dataset.attrs:
        return False
    return _text(dataset.attrs.get("MATLAB_class", "double")).startswith(_MATLAB_NUMBERS)


def _describe(path: tuple[str, ...], dataset: Any, attributes: dict[str, str]) -> NamedArray:
    """Find how a dataset is stored, and about how many of its values are not in the file."""
    array = NamedArray(path, dataset, dataset.dtype, dataset.shape, attributes)
    if not dataset.chunks:
        array.chunks, array.unwritten = 1, 0 if dataset.id.get_storage_size() else dataset.size
        return array
    chunk_size = math.prod(dataset.chunks)
    array.chunks = math.prod(-(-n // chunk) for n, chunk in zip(dataset.shape, dataset.chunks, strict=True))
    absent = array.chunks - dataset.id.get_num_chunks() if array.chunks <= MAX_CHUNKS else 0
    array.unwritten = min(max(absent, 0) * chunk_size, dataset.size)
    if dataset.id.get_create_plist().get_nfilters():
        array.compressed_shape = dataset.chunks
        if chunk_size * dataset.dtype.itemsize > MAX_CHUNK_BYTES:
            raise InputError(
                f"it has a compressed chunk larger than the limit of {MAX_CHUNK_BYTES >> 20} MiB.",
                "Save it with smaller chunks, or without compression.",
            )
    return array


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
