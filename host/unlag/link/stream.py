"""An unbroken record: the host's side of firmware/unlag_fw/stream.py, which describes the frames."""

import binascii
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from unlag.config import Config, Ints
from unlag.link.device import Device
from unlag.link.scope import row_words
from unlag.recording import Floats

_HEADER = struct.Struct("<IQQQi")
_RESIDUE_LSB, _RESIDUE_BITS = 24, 8  # ROW_RESIDUE_LSB in firmware/unlag_fw/state.py
_MOST_DAMAGED_FRAMES = 20  # in a row


@dataclass(frozen=True, eq=False)
class Frame:
    """Consecutive rows from `first_row` on. Each is a sum of the kernel's inputs, and of its outputs.

    `residues` is the fraction of an output step that noise shaping carried on from the end of each row.
    By the time that the kernel had finished `finished_rows`, it had missed `missed` samples.
    `control` has the sums of a controller's measurements and of its set points.
    """

    first_row: int
    inputs: Ints
    outputs: Ints
    residues: Floats
    finished_rows: int
    missed: int
    control: tuple[Ints, ...] = ()


def most_outputs(config: Config) -> int:
    """Return how many output values a row can add up."""
    return ((1 << _output_bits(config)) - 1) // max(config.high, config.safe)


@contextmanager
def streaming(device: Device, config: Config, ring_rows: int, dwell: int) -> Iterator[Iterator[Frame]]:
    """Yield endless frames, in which a row adds up `dwell` samples. A frame may have no rows."""
    with device.recording("stream", f"{ring_rows:d}, {dwell:d}"):
        yield _frames(device, config, dwell)


def _frames(device: Device, config: Config, dwell: int) -> Iterator[Frame]:
    """Yield frames for ever, and fetch a damaged one again in short pieces.

    Release 0.2's firmware cannot send a frame again. The next one's row numbers then show a gap.
    """
    damaged, last = 0, b""
    while damaged < _MOST_DAMAGED_FRAMES:
        text = device.repl.next_frame("unlag_fw.stream.serve()")
        frame = _decode(text, config, dwell)
        if not frame and device.is_current:
            text = device.repl.evaluate_bytes("unlag_fw.stream.last_frame()")
            frame = _decode(text, config, dwell) if text != last else None  # the request may have been lost
        damaged, last = (0, text) if frame else (damaged + 1, last)
        if frame:
            yield frame
    raise device.repl.garbled()


def _decode(text: bytes, config: Config, dwell: int) -> Frame | None:
    try:
        data = binascii.a2b_base64(text)
        data = data[: len(data) - len(data) % 8]  # base64 has made it up to a multiple of three bytes
        checksum, first_row, finished_rows, missed, origin = _HEADER.unpack_from(data)
    except (binascii.Error, struct.error):
        return None
    if checksum != binascii.crc32(data[4:]):
        return None
    rows = np.frombuffer(data, "<i4", offset=_HEADER.size).reshape(-1, row_words(config))
    inputs, outputs, *control = rows[::-1].astype(np.int64).T
    residues, outputs = np.divmod(outputs % 2**32, 1 << _output_bits(config))
    residues = residues / 2**_RESIDUE_BITS
    return Frame(first_row, inputs + dwell * origin, outputs, residues, finished_rows, missed, tuple(control))


def _output_bits(config: Config) -> int:
    return _RESIDUE_LSB if config.shaping and not config.fine_bits else _RESIDUE_LSB + _RESIDUE_BITS
