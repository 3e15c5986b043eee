"""WAV files, with full scale read as ±1.

The standard library's `wave` refuses floating-point samples, and SciPy's reader cannot stream.
"""

import os
import struct
from dataclasses import dataclass
from typing import BinaryIO

import numpy as np

from unlag.errors import InputError
from unlag.labels import Label
from unlag.recording import Floats
from unlag.recordings.limits import Limits
from unlag.recordings.table import BLOCK_ROWS, StatedTiming, Table, split_range

_WAVE_FORMAT_PCM = 0x0001
_WAVE_FORMAT_IEEE_FLOAT = 0x0003
_WAVE_FORMAT_EXTENSIBLE = 0xFFFE
_SAMPLE_BYTES = {_WAVE_FORMAT_PCM: (1, 2, 3, 4), _WAVE_FORMAT_IEEE_FLOAT: (4, 8)}
# What a recorder that cannot seek back, or an RF64 file, gives as the length of its samples.
_UNKNOWN_LENGTHS = (0, 0x7FFF_FFFF, 0x7FFF_F000, 0x8000_0000, 0xFFFF_FFFF)
_MAX_CHUNKS = 1000


@dataclass(frozen=True)
class _Format:
    is_float: bool
    channels: int
    rate_hz: int
    sample_bytes: int


def load_wav(file: BinaryIO, table: Table, limit: Limits) -> None:
    form, data_bytes = _seek_samples(file)
    frame_bytes = form.channels * form.sample_bytes
    remaining_bytes = os.fstat(file.fileno()).st_size - file.tell()
    if data_bytes in _UNKNOWN_LENGTHS:
        data_bytes = remaining_bytes
        table.notes.append("The WAV header gives no length, so the file was read to its end.")
    if data_bytes > remaining_bytes:
        raise ValueError(f"it is cut short, with {remaining_bytes:,} of {data_bytes:,} bytes of samples")
    frames = data_bytes // frame_bytes
    limit.check_shape(frames, form.channels)

    table.timing = StatedTiming(interval_s=1 / form.rate_hz)
    columns = [table.add_column(Label(f"channel {n + 1}", "FS")) for n in range(form.channels)]
    for rows in split_range(range(frames), BLOCK_ROWS // form.channels):
        samples = _decode(file.read(len(rows) * frame_bytes), form).reshape(-1, form.channels)
        for column, values in zip(columns, samples.T, strict=True):
            column.append(values)


def _seek_samples(file: BinaryIO) -> tuple[_Format, int]:
    """Leave `file` at the first sample, and return the format and the stated length in bytes."""
    if file.read(12)[8:] != b"WAVE":
        raise InputError("it is a RIFF file, but not a WAV recording.", "Export it as WAV or CSV.")
    form, rf64_bytes = None, 0
    for _ in range(_MAX_CHUNKS):
        if len(header := file.read(8)) < 8:
            break
        name, size = struct.unpack("<4sI", header)
        if name == b"data" and form:
            return form, rf64_bytes or size
        end = file.tell() + size + size % 2
        if name == b"fmt ":
            form = _parse_format(file.read(min(size, 40)))
        elif name == b"ds64":
            rf64_bytes = int.from_bytes(file.read(16)[8:], "little")
        file.seek(end)
    raise ValueError("it ends before its samples begin")


def _parse_format(chunk: bytes) -> _Format:
    if len(chunk) < 16:
        raise ValueError("its header is cut short")
    tag, channels, rate_hz, _, frame_bytes, bits = struct.unpack_from("<HHIIHH", chunk)
    if tag == _WAVE_FORMAT_EXTENSIBLE:
        tag = int.from_bytes(chunk[24:26], "little")
    if tag not in _SAMPLE_BYTES:
        raise InputError(f"it is a compressed WAV (format {tag:#x}).", "Save it as PCM or floating point.")
    sample_bytes, leftover = divmod(frame_bytes, max(channels, 1))
    fits = not leftover and sample_bytes in _SAMPLE_BYTES[tag] and bits <= 8 * sample_bytes
    if not (channels and rate_hz and fits):
        raise ValueError(f"its header gives {channels} channels of {bits} bits at {rate_hz} Hz")
    return _Format(tag == _WAVE_FORMAT_IEEE_FLOAT, channels, rate_hz, sample_bytes)


def _decode(data: bytes, form: _Format) -> Floats:
    if form.is_float:
        return np.frombuffer(data, f"<f{form.sample_bytes}").astype(np.float64)
    octets = np.frombuffer(data, np.uint8).reshape(-1, form.sample_bytes)
    if form.sample_bytes == 1:  # The only width that is unsigned.
        return octets.ravel().astype(np.float64) / 128 - 1
    words = np.zeros((len(octets), 4), np.uint8)
    words[:, 4 - form.sample_bytes :] = octets
    return words.view("<i4").ravel().astype(np.float64) / 2**31
