"""An unbroken record of a running kernel, for `unlag log`.

The kernel's scope sweeps round a ring of rows, adding `dwell` samples to each. This module sends the
finished rows and zeroes them. Rows are numbered from the kernel's own count, so if the kernel laps the
reader, the numbers jump.

The board sends a frame only when the host asks for one. If the host goes away, it just waits.
"""

import gc
import struct
import sys
import time
from binascii import crc32

import micropython
from micropython import const

from . import api
from . import state as at
from .config import Refused, require
from .kernel import Kernel, clear

TYPE_CHECKING = False
if TYPE_CHECKING:
    from viper_types import ptr8, ptr32

# A frame is sent in base64. It holds a CRC-32 of the rest, the header, and the rows with the
# newest first. The header has the first row's number, the number of rows that the kernel has finished,
# the number of samples that it has missed, and ORIGIN.
_HEADER = "<QQQI"
_ROWS_AT = const(32)
_DIGITS = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/"
_END_OF_FRAME = const(0x17)
_NEXT = b"n"  # asks for a frame. Anything else ends the command, and leaves the stream to be served again

_FRAME_BYTES = const(
    2816
)  # of rows. A frame then fits a serial driver's 4 kB, even if the host stops reading
_LONGEST_WAIT_US = const(100_000)
_TAKE = const(0x3FFFFFFF)  # samples that the kernel may add between two requests: 35 minutes' worth at least


class _Stream:
    def __init__(self, kernel: Kernel, rows: int, dwell: int) -> None:
        triples = (_ROWS_AT + _FRAME_BYTES) // 3 + 1
        self._frame, self._text = memoryview(bytearray(3 * triples)), memoryview(bytearray(4 * triples + 1))
        self._row_bytes = at.row_bytes(kernel.config)
        self._kernel, self.ring = kernel, _allocate(rows, self._row_bytes)
        self._rows, self._dwell = len(self.ring) // self._row_bytes, dwell
        self._row_us = kernel.config.tick_us * kernel.config.ticks * dwell
        self._next = 0  # the first row that has not been zeroed
        self._whole = 0  # rows before this one may be incomplete
        self._finished = self._missed = 0  # rows and samples, as of the last check
        self.sent = self._text[:0]  # the last frame
        kernel.record_into(self.ring, self._rows, _TAKE, dwell)
        self._before = _counts()

    def send_frame(self) -> None:
        if api.device.lease:  # each frame answers a request, so the host is still there
            api.device.lease.renew()
        first, frame = self._next, self._frame
        to_wrap = self._rows - first % self._rows
        count = self._wait_for(min(_FRAME_BYTES // self._row_bytes, self._rows // 4, to_wrap))
        view = memoryview(self.ring)[self._row_bytes * (to_wrap - count) : self._row_bytes * to_wrap]
        frame[_ROWS_AT : _ROWS_AT + len(view)] = view
        clear(view, len(view) // 4)
        self._next += count

        self._check()
        if self._finished - first >= self._rows:  # the kernel has added a second lap to these rows
            self._next = self._finished
            clear(self.ring, len(self.ring) // 4)
            self._check()
            self._whole = self._finished + 1
        skipped = min(max(self._whole - first, 0), count)
        origin = self._kernel.words[at.ORIGIN]
        struct.pack_into(_HEADER, frame, 4, first + skipped, self._finished, self._missed, origin)
        end = _ROWS_AT + self._row_bytes * (count - skipped)
        struct.pack_into("<I", frame, 0, crc32(frame[4:end]))
        length = _to_base64(frame, end, self._text, _DIGITS)
        self._text[length] = _END_OF_FRAME
        self.sent = self._text[:length]
        api.device.driver.send(self._text[: length + 1])

    def _wait_for(self, rows: int) -> int:
        """Wait briefly for this many rows, and return how many of them are ready."""
        ready = self._row_from(self._finished) - self._next
        if ready < rows:
            time.sleep_ms(1 + min((rows - ready) * self._row_us, _LONGEST_WAIT_US) // 1000)
            ready = self._row_from(self._finished) - self._next
        return min(ready, rows)

    def _check(self) -> None:
        """Count the rows that the kernel has finished, and let it go on adding."""
        samples, missed = _counts()
        require(self._kernel.buffer is self.ring, "a capture or a new design has ended the log")
        words = self._kernel.words
        require(words[at.TAKE], "the computer stopped reading the log for too long")
        words[at.TAKE] = _TAKE
        self._missed = missed - self._before[1]
        # The count of samples is a little stale, so it only says which lap the kernel is on.
        self._finished = self._row_from((samples - self._before[0]) // self._dwell - self._rows // 2)

    def _row_from(self, earliest: int) -> int:
        """Return the number of the row that is being filled, if it is within one lap from `earliest`."""
        place = self._rows - self._kernel.words[at.CURSOR] // self._row_bytes
        return earliest + (place - earliest) % self._rows


_stream: "_Stream | None" = None


def begin(rows: int, dwell: int) -> None:
    """Start filling a ring of up to `rows` rows, each the sum of `dwell` samples."""
    global _stream
    api.device.require_own_core()
    kernel = api.device.kernel
    require(kernel, "no design is running")
    assert kernel
    _stream = None
    api.device.end_sweep()
    _stream = _Stream(kernel, rows, dwell)


def serve() -> None:
    """Send a frame for each request. It is one command, since compiling can delay an ESP32's samples."""
    require(_stream, "the log has ended")
    assert _stream
    try:
        _stream.send_frame()
        while sys.stdin.buffer.read(1) == _NEXT:
            _stream.send_frame()
    except BaseException:
        end()
        raise


def last_frame() -> memoryview:
    """Return the frame that was sent last, for a host that got it damaged."""
    require(_stream, "the log has ended")
    assert _stream
    return _stream.sent


def end() -> None:
    global _stream
    kernel = api.device.kernel
    if _stream and kernel and kernel.buffer is _stream.ring:
        api.device.end_sweep()
    _stream = None


def _counts() -> "tuple[int, int]":
    """Count the samples made and missed. `api.status` would take too long to build its dict."""
    device = api.device
    monitor, kernel = device.monitor, device.kernel
    if not kernel:
        raise Refused("its output is parked (" + (device.problem or "it was stopped") + ")")
    try:
        monitor.busy = True
        monitor.count()
        return monitor.ticks.value() // kernel.config.ticks, monitor.lost.value() // kernel.config.ticks
    finally:
        monitor.busy = False


def _allocate(rows: int, row_bytes: int) -> bytearray:
    """Make a ring of `rows` rows, or a shorter one if the user's program has left less memory."""
    gc.collect()
    while row_bytes * rows > _FRAME_BYTES:
        try:
            return bytearray(row_bytes * rows)
        except MemoryError:
            rows //= 2
    return bytearray(row_bytes * rows)


@micropython.viper
def _to_base64(data: object, size: int, text: object, digits: object) -> int:
    """Encode `size` bytes, and up to two more in place of padding. Return the text's length.

    `binascii` would allocate, and collecting that garbage costs more than all the rest.
    """
    source, target, digit = int(ptr8(data)), int(ptr8(text)), ptr8(digits)
    end = source + size
    while source < end:
        bits = ptr8(source)[0] << 16 | ptr8(source)[1] << 8 | ptr8(source)[2]
        word = digit[bits >> 18] | digit[bits >> 12 & 63] << 8 | digit[bits >> 6 & 63] << 16
        ptr32(target)[0] = word | digit[bits & 63] << 24
        source += 3
        target += 4
    return target - int(ptr8(text))
