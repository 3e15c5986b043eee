"""The raw REPL, through mpremote's transport: no soft reset, no protocol of our own, and no endless wait."""

import ast
import binascii
import secrets
import struct
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from mpremote.transport import TransportError
from mpremote.transport_serial import SerialTransport

from unlag.errors import BoardError
from unlag.link.ports import PORT_ERRORS, close_port

_MAX_REPLY_BYTES = 1 << 22
_MAX_FRAME_BYTES = 1 << 16
_REPLY_TIMEOUTS = 6  # a whole reply may take this many times the longest silence

# A program may catch a Ctrl-C, and a board that is starting misses one, or runs main.py after it.
_HANDSHAKES = 3
_INTERRUPT, _ENTER_RAW, _EXECUTE = b"\r\x03", b"\r\x01", b"\x04"
_NEXT_FRAME, _PAUSE, _END_OF_FRAME = b"n", b"p", b"\x17"  # as in firmware/unlag_fw/stream.py
_BANNER = b"raw REPL; CTRL-B to exit\r\n"


class RemoteError(BoardError):
    """Code on the board raised an exception: `kind` is its name and `detail` its message."""

    def __init__(self, traceback: str) -> None:
        self.kind, _, self.detail = map(str.strip, traceback.strip().splitlines()[-1].partition(":"))
        if self.kind == "Refused":
            super().__init__(f"The board refused: {self.detail}.", "`unlag status` shows what it is doing.")
        elif self.kind == "MemoryError":
            super().__init__("The board ran out of memory.", "Ask for fewer samples, or reset the board.")
        else:
            super().__init__(
                f"The board raised {self.kind}: {self.detail}.", "Run `unlag flash` to mend the firmware."
            )


class NoMicroPython(BoardError):
    """The port opens, and no MicroPython that unlag can use answers on it."""


class _Transport(SerialTransport):  # type: ignore[misc]
    """mpremote's transport on a port that is open already, with reads that block rather than poll."""

    serial: Any

    def __init__(self, serial: Any) -> None:
        super().__init__("loop://")
        self.serial.close()
        self.serial = serial
        self._limit_s = 0.0

    def allow(self, silence_s: float, limit_s: float) -> None:
        """Set how long a read may hear nothing, and how long it may go on hearing the wrong thing."""
        self.serial.timeout, self._limit_s = silence_s, limit_s

    def read_until(
        self,
        _minimum: int,
        ending: bytes,
        *_: object,
        data_consumer: Callable[[bytes], None] | None = None,
        **__: object,
    ) -> bytes:
        data, deadline = bytearray(), time.monotonic() + self._limit_s
        while not data.endswith(ending):
            byte = self.serial.read(1)
            if not byte or len(data) > _MAX_REPLY_BYTES or time.monotonic() > deadline:
                raise TransportError("no prompt")
            data += byte
            if data_consumer:
                data_consumer(byte)
        return bytes(data)

    def read_frame(self) -> tuple[bytes, bool]:
        """Read in bulk to the end of a frame or of the command. Return the text, and True for a frame."""
        data = bytearray()
        while not data.endswith(_END_OF_FRAME) and data.count(_EXECUTE) < 2:
            piece = self.serial.read(max(self.serial.inWaiting(), 1))
            if not piece or len(data) > _MAX_FRAME_BYTES:
                raise TransportError("no end to the frame")
            data += piece
        return bytes(data), data.endswith(_END_OF_FRAME)


class Repl:
    """The raw REPL on `serial`, an open pyserial port. `timeout_s` is the longest silence allowed."""

    def __init__(self, serial: Any, name: str, timeout_s: float) -> None:
        self.name = name
        self.transport = _Transport(serial)
        self._timeout_s = timeout_s
        self._synchronised = False
        self._streaming = False  # the board is inside a command, waiting to be asked for a frame

    def enter(self, soft_reset: bool = False, timeout_s: float | None = None) -> None:
        """Interrupt whatever is in the foreground, and wait for the prompt."""
        transport, handshake_s = self.transport, (timeout_s or self._timeout_s) / _HANDSHAKES
        self._streaming = False
        with self._exchange(
            "does not answer as MicroPython does.",
            "Check --port, or reset the board. If it is blank, `unlag flash --help` says what to do.",
            NoMicroPython,
        ):
            transport.allow(handshake_s, handshake_s)
            if not any(self._handshake() for _ in range(_HANDSHAKES)):
                raise TransportError("no prompt")
            transport.allow(self._timeout_s, _REPLY_TIMEOUTS * self._timeout_s)
            if soft_reset:
                transport.serial.write(_EXECUTE)
                transport.read_until(1, b"soft reboot\r\n")
                transport.read_until(1, _BANNER)

    def run(self, code: str) -> bytes:
        """Run `code` on the board, and return what it printed. Raise `RemoteError` if it raised."""
        if not self._synchronised:
            self.enter()
        with self._exchange("stopped answering.", "Unplug it and plug it in again."):
            if self._streaming:
                self._streaming = False
                self.transport.serial.write(_PAUSE)
                self.transport.follow(None)
            printed, traceback = self.transport.exec_raw(code)
        if traceback.strip():
            raise RemoteError(traceback.decode(errors="replace"))
        return bytes(printed)

    def next_frame(self, code: str) -> bytes:
        """Ask `code`, which prints a frame for each request, for the next one. Start it if it is not running.

        Any other command ends it first, so commands may come between frames.
        """
        if not self._synchronised:
            self.enter()
        with self._exchange("stopped answering.", "Unplug it and plug it in again."):
            if self._streaming:
                self.transport.serial.write(_NEXT_FRAME)
            else:
                self.transport.exec_raw_no_follow(code)
            printed, self._streaming = self.transport.read_frame()
        if self._streaming:
            return printed.removesuffix(_END_OF_FRAME)
        self._synchronised = False  # the prompt may have been read with the rest
        traceback = printed.split(_EXECUTE)[1].decode(errors="replace")
        raise RemoteError(traceback) if traceback.strip() else self.garbled()

    def evaluate(self, expression: str, printer: str = "print") -> Any:
        """Evaluate an expression on the board. Its value must be a Python literal."""
        printed = self.run(f"{printer}(repr({expression}))").decode(errors="replace")
        try:
            return ast.literal_eval(printed.strip().splitlines()[-1])
        except (ValueError, SyntaxError, IndexError) as error:
            raise self.garbled() from error

    def fetch(self, code: str) -> bytes:
        """Run `code`, and return the bytes that it printed as lines of base64."""
        try:
            return b"".join(binascii.a2b_base64(line) for line in self.run(code).split())
        except binascii.Error as error:
            raise self.garbled() from error

    def close(self) -> None:
        """Leaves the board at its ordinary prompt, if it is still there."""
        try:
            with suppress(*PORT_ERRORS):
                if self._streaming or not self._synchronised:
                    self.transport.serial.write(_INTERRUPT)
                self.transport.exit_raw_repl()
        finally:
            close_port(self.transport.serial)

    def _handshake(self) -> bool:
        """Enter the raw REPL, and prove it with the echo of a new number, since a banner could be stale."""
        number = secrets.randbelow(1 << 24)
        try:
            self.transport.serial.write(_INTERRUPT + _ENTER_RAW)
            self.transport.read_until(1, _BANNER)
            self.transport.serial.write(b"print(%d,end='')" % number + _EXECUTE)
            self.transport.read_until(1, b"%d\x04\x04" % number)
        except TransportError:
            return False
        return True

    @contextmanager
    def _exchange(self, silence: str, remedy: str, kind: type[BoardError] = BoardError) -> Iterator[None]:
        """Explain link errors. An exchange that is cut short, by Ctrl-C too, needs `enter` again."""
        self._synchronised = False
        try:
            yield
        except PORT_ERRORS as error:
            raise BoardError(
                f"The connection to {self.name} was lost.", "Check the cable, and try again."
            ) from error
        except (TransportError, struct.error) as error:
            raise kind(f"{self.name} {silence}", remedy) from error
        self._synchronised = True

    def garbled(self) -> BoardError:
        return BoardError(
            f"The reply from {self.name} was garbled.", "Stop any other code on the board that prints."
        )
