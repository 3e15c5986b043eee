"""Telling a file's format from its first bytes, and handing it to that format's reader."""

import errno
import importlib.util
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from importlib import import_module
from typing import BinaryIO

from unlag.errors import InputError
from unlag.labels import printable
from unlag.recordings.limits import Limits
from unlag.recordings.options import ReadOptions
from unlag.recordings.table import Table
from unlag.recordings.text import load_text

_SNIFF_BYTES = 1024
# These are the fault of a disk, and not of the file.
_SYSTEM_ERRORS = (errno.ENOSPC, errno.EIO, errno.EACCES, errno.EMFILE)


@dataclass(frozen=True)
class _Format:
    """`loader` is a module of this package and a function in it, imported only for a file that needs it.

    `library` is a module that only the `formats` extra installs.
    """

    name: str
    loader: str = ""
    has_sheets: bool = False
    library: str = ""


_TEXT = _Format("text")
_NPZ = _Format("NPZ", "arrays.load_npz", has_sheets=True)
_WORKBOOK = _Format("workbook", "workbook.load_workbook", has_sheets=True)
_MAT = _Format("MATLAB", "matlab.load_mat", has_sheets=True)
_FORMATS = {
    rb"RIFF|RF64": _Format("WAV", "wav.load_wav"),
    rb"\x93NUMPY": _Format("NPY", "arrays.load_npy"),
    # MATLAB's version 7.3 is HDF5 behind a header.
    rb"(.{512})?\x89HDF": _Format("HDF5", "hdf5.load_hdf5", has_sheets=True, library="h5py"),
    # Version 4 has no signature. It starts with a number type, a shape, a flag and a name.
    rb"MATLAB .{119}(IM|MI)|[\0\x0a\x14\x1e\x28\x32\x33]\0{3}.{8}[\0\1]\0{3}[\2-\x40]\0{3}[A-Za-z]": _MAT,
    rb"TDSm": _Format("TDMS", "tdms.load_tdms", has_sheets=True, library="nptdms"),
}

_EXPORT = "Save or export the data as CSV."
_AS_XLSX = "Save it as .xlsx, or export the sheet as CSV."
_FOREIGN_FORMATS = {
    rb":?WFM(P|PRE|OUTPRE|O):": ("a Tektronix .isf waveform", _EXPORT),
    rb"..:WFM#": ("a Tektronix .wfm waveform", _EXPORT),
    rb".{0,32}WAVEDESC": ("a LeCroy .trc waveform", _EXPORT),
    rb"AG\d\d.{4}.\0": ("a Keysight .bin waveform", _EXPORT),
    rb"RG\d\d.{4}.\0": ("a Rigol .bin waveform", _EXPORT),
    rb"[\xa1\xa5]\xa5.\0|\x01\xff\xff\xff": ("a Rigol .wfm waveform", _EXPORT),
    rb"<SALEAE>": ("a Saleae binary export", _EXPORT),
    rb"ABF[ 2].{0,8}\0": ("an Axon .abf recording", _EXPORT),
    rb"MDF     |UnFinMF ": ("an ASAM MDF recording", _EXPORT),
    rb"T\0i\0t\0l\0e\0:.*P\0l\0o\0t\0n\0|Title:.*\nPlotname:": (
        "a SPICE .raw file",
        "Export the traces as text.",
    ),
    rb"TDSh": ("the index of a TDMS file", "Give the .tdms file beside it."),
    rb"PAR1.{0,64}\0": ("a Parquet table", _EXPORT),
    rb"CDF[\1\2\5]": ("a classic NetCDF file", _EXPORT),
    rb"SQLite format": ("an SQLite database", _EXPORT),
    rb"\xd0\xcf\x11\xe0": ("an .xls workbook, or one with a password", _AS_XLSX),
    rb"\x1f\x8b|BZh|\xfd7zXZ|7z\xbc\xaf|Rar!": ("compressed", "Unpack it first."),
    rb"\x89PNG|\xff\xd8\xff|%PDF": ("a picture", "Save the waveform's data as CSV instead."),
    rb"fLaC|OggS|ID3": ("compressed audio", "Convert it to WAV."),
}
# ZIP archives, by a member that each has.
_FOREIGN_ARCHIVES = {
    "content.xml": ("an OpenDocument file", _AS_XLSX),
    "xl/workbook.bin": ("an .xlsb workbook", _AS_XLSX),
    "metadata": ("a sigrok session", _EXPORT),
}


def load(file: BinaryIO, table: Table, options: ReadOptions, limit: Limits) -> None:
    """Fill `table` from `file`. Its name plays no part, since many an .xls is really text."""
    form = _format_of(file)
    file.seek(0)
    if options.sheet is not None and not form.has_sheets:
        raise InputError(f"it is a {form.name} file, which has no sheets.", "Leave out `sheet`.")
    if form.library and importlib.util.find_spec(form.library) is None:
        raise InputError(
            f"{form.name} files need the {form.library} package.",
            'Install the extra for them: pip install "unlag[formats]".',
        )
    if form is _TEXT:
        load_text(file, table, options, limit)
        return
    module, _, function = form.loader.partition(".")
    loader = getattr(import_module(f"{__package__}.{module}"), function)
    with _reporting_damage(form.name), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        loader(file, table, limit=limit, **({"options": options} if form.has_sheets else {}))


def _format_of(file: BinaryIO) -> _Format:
    start = file.read(_SNIFF_BYTES)
    if start.startswith((b"PK\3\4", b"PK\5\6")):
        return _format_of_archive(file)
    for signature, form in _FORMATS.items():
        if re.match(signature, start, re.DOTALL):
            return form
    for signature, (kind, remedy) in _FOREIGN_FORMATS.items():
        if re.match(signature, start, re.DOTALL):
            raise InputError(f"it is {kind}.", remedy)
    return _TEXT


def _format_of_archive(file: BinaryIO) -> _Format:
    with _reporting_damage("ZIP"), zipfile.ZipFile(file) as archive:
        members = archive.namelist()
    if "xl/workbook.xml" in members:
        return _WORKBOOK
    if any(member.endswith(".npy") for member in members):
        return _NPZ
    other = ("a ZIP archive with no workbook or NumPy arrays", "Unpack it, or export the data as CSV.")
    kind, remedy = next((found for name, found in _FOREIGN_ARCHIVES.items() if name in members), other)
    raise InputError(f"it is {kind}.", remedy)


@contextmanager
def _reporting_damage(format_name: str) -> Iterator[None]:
    """Turn whatever a library raises for a bad file into an `InputError`. None of them documents a list."""
    try:
        yield
    except (InputError, KeyboardInterrupt, SystemExit):
        raise
    # A panic in a Rust library is no `Exception`.
    except BaseException as error:
        if isinstance(error, OSError) and error.errno in _SYSTEM_ERRORS:
            raise
        how = printable(str(error)).rstrip(".") or "it is cut short"
        raise InputError(f"the {format_name} file is damaged: {how}.", "Copy or save it again.") from error
