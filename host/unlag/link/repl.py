"""Commands over the raw REPL, checked both ways: the host's side of firmware/unlag_fw/link.py.

A command runs once, or not at all. What is damaged on the way is sent again. No wait is endless.
"""

import ast
import binascii
import re
import runpy
import secrets
import struct
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from mpremote.transport import TransportError

from unlag.errors import BoardError
from unlag.link.ports import PORT_ERRORS, close_port
from unlag.link.transport import BANNER, ENTER_RAW, EXECUTE, FILLER, INTERRUPT, PROMPT, Transport
from unlag.resources import FIRMWARE_DIR

LINK = "_unlag_link1"  # the board's `Link1`

# A program may catch a Ctrl-C, and a board that is starting misses one, or runs main.py after it.
_HANDSHAKES = 3
_ATTEMPTS = 12  # in a row that bring nothing
_PART_BYTES = 768
_SOURCE = FIRMWARE_DIR / "unlag_fw" / "link.py"
_FORMAT = runpy.run_path(str(_SOURCE))
_PIECE = re.compile(_FORMAT["MARK"].encode() + rb"([A-Za-z0-9+/=]*)\r?\n?")
_HEADER = struct.Struct(_FORMAT["HEADER"])
_NEXT_FRAME, _END_OF_FRAME = b"n", b"\x17"  # as in firmware/unlag_fw/stream.py


class RemoteError(BoardError):
    """Code on the board raised an exception: `kind` is its name and `detail` its message."""

    def __init__(self, traceback: str) -> None:
        self.kind, _, self.detail = map(str.strip, traceback.strip().splitlines()[-1].partition(":"))
        if self.kind == "Refused":
            super().__init__(f"The board refused: {self.detail}.", "`unlag status` shows what it is doing.")
        elif self.kind == "MemoryError":
            super().__init__("The board ran out of memory.", "Ask for fewer samples, or reset the board.")
        elif self.kind == "KeyboardInterrupt":
            super().__init__("A Ctrl-C interrupted the board.", "Check the cable, and try again.")
        else:
            super().__init__(
                f"The board raised {self.kind}: {self.detail}.", "Run `unlag flash` to mend the firmware."
            )


class NoMicroPython(BoardError):
    """The port opens, and no MicroPython that unlag can use answers on it."""


class _Reply:
    """The pieces of one command's reply that have arrived whole."""

    def __init__(self, number: int) -> None:
        self.number, self.count, self.raised = number, 1, False
        self.pieces: dict[int, bytes] = {}

    def take(self, heard: bytearray) -> bool:
        """Keep the sound pieces among what was heard, and return whether any is new."""
        before = len(self.pieces)
        for text in _PIECE.findall(heard):
            with suppress(binascii.Error, struct.error):
                data = binascii.a2b_base64(text)
                number, length, index, raised = _HEADER.unpack_from(data, 4)
                if data[:4] == struct.pack("<I", binascii.crc32(data[4:])) and number == self.number:
                    self.count, self.raised = -(-length // _FORMAT["PIECE_BYTES"]) or 1, raised
                    self.pieces[index] = data[4 + _HEADER.size :]
        return len(self.pieces) > before

    def missing(self) -> list[int]:
        return [index for index in range(self.count) if index not in self.pieces]

    def value(self) -> bytes:
        data = b"".join(self.pieces[index] for index in range(self.count))
        if self.raised:
            raise RemoteError(data.decode(errors="replace"))
        return data


class Repl:
    """The raw REPL on `serial`, an open pyserial port.

    `timeout_s` is the longest silence allowed. After `retry_s` of it, the host checks for lost bytes.
    """

    def __init__(self, serial: Any, name: str, timeout_s: float, retry_s: float | None = None) -> None:
        self.name = name
        self.transport = Transport(serial)
        self._timeout_s, self._retry_s = timeout_s, retry_s or timeout_s / 20
        self._frame_wait_s = self._retry_s
        self._number = secrets.randbelow(1 << 29)  # of the last command
        self._printed = b""
        self._synchronised = False
        self._streaming = False  # the board is inside a command, waiting to be asked for a frame

    def enter(self, soft_reset: bool = False, timeout_s: float | None = None) -> None:
        """Interrupt whatever is in the foreground, wait for the prompt, and set up the board's end."""
        handshake_s = (timeout_s or self._timeout_s) / _HANDSHAKES
        self._streaming = False
        with self._exchange(
            "does not answer as MicroPython does.",
            "Check `port`, or reset the board. If it is blank, `unlag flash --help` says what to do.",
            NoMicroPython,
        ):
            if not any(self._handshake(handshake_s, tried) for tried in range(_HANDSHAKES)):
                raise TransportError("no prompt")
            if soft_reset and not any(self._soft_reset() for _ in range(_HANDSHAKES)):
                raise TransportError("no soft reset")
            self._set_up_link()

    def run(self, code: str) -> bytes:
        """Run `code` on the board, and return what it printed, which is not checked for damage.

        Raise `RemoteError` if it raised.
        """
        self._command(b"x", code)
        return self._printed

    def evaluate_bytes(self, expression: str, keep_alive: str = "None") -> bytes:
        """Evaluate an expression whose value is bytes. Each further request evaluates `keep_alive`."""
        return self._command(b"e", expression, keep_alive)

    def evaluate(self, expression: str) -> Any:
        """Evaluate an expression on the board. Its value must be a Python literal."""
        text = self.evaluate_bytes(f"repr(({expression})).encode()").decode(errors="replace")
        try:
            return ast.literal_eval(text)
        except (ValueError, SyntaxError) as error:
            raise BoardError(
                f"The board on {self.name} gave an answer that unlag cannot read: {text[:80]}.",
                "Run `unlag flash` to mend the firmware.",
            ) from error

    def next_frame(self, code: str) -> bytes:
        """Ask `code`, which prints a frame for each request, for the next one. Start it if it is not running.

        The frame may be damaged or missing. Any other command ends `code` first, so commands may come
        between frames.
        """
        if not self._synchronised:
            self.enter()
        transport, heard = self.transport, self.transport.heard
        with self._exchange():
            if self._streaming:
                heard.clear()
                transport.serial.write(_NEXT_FRAME)
            else:
                self._number += 1
                transport.send(self._call(b"x", code.encode()), self._retry_s)
            transport.listen(lambda text: _END_OF_FRAME in text or PROMPT in text, self._frame_wait_s)
            self._streaming = _END_OF_FRAME in heard
            if not self._streaming:
                transport.resynchronise(self._retry_s, self._timeout_s)
                if _END_OF_FRAME in heard:  # it was only late
                    self._frame_wait_s = min(2 * self._frame_wait_s, self._timeout_s)
        if not self._streaming and (reply := _Reply(self._number)).take(heard):
            reply.value()  # it raises what `code` raised
        return bytes(heard.partition(_END_OF_FRAME)[0])

    def close(self) -> None:
        """Leave the board at its ordinary prompt, if it is still there."""
        try:
            with suppress(*PORT_ERRORS):
                if self._streaming or not self._synchronised:
                    self.transport.serial.write(INTERRUPT)
                self.transport.exit_raw_repl()
        finally:
            close_port(self.transport.serial)

    def garbled(self) -> BoardError:
        return BoardError(
            f"The link to {self.name} is garbled, and asking again did not help.",
            "Try another cable or USB port, and stop any other code on the board that prints.",
        )

    def _command(self, kind: bytes, code: str, keep_alive: str = "None") -> bytes:
        if not self._synchronised:
            self.enter()
        text = code.encode()
        parts = [text[start : start + _PART_BYTES] for start in range(0, len(text) or 1, _PART_BYTES)]
        with self._exchange():
            if self._streaming:
                self._streaming = False
                self.transport.resynchronise(self._retry_s, self._timeout_s)
            for index, part in enumerate(parts, 1):
                reply = self._request(kind if index == len(parts) else b"+", part, index - 1, keep_alive)
        return reply.value()

    def _request(self, kind: bytes, code: bytes, parts: int, keep_alive: str) -> _Reply:
        """Send one command until it is answered, and then ask for the missing pieces of its reply."""
        self._number += 1
        reply, failures, self._printed = _Reply(self._number), 0, b""
        while missing := reply.missing()[: _FORMAT["PIECES_AT_ONCE"]]:
            more = self._call(b"?", f"{keep_alive} or {missing}".encode())
            heard = self._attempt(more if reply.pieces else self._call(kind, code, parts), failures)
            self._printed += _PIECE.sub(b"", heard.partition(EXECUTE)[0])
            failures = 0 if reply.take(heard) else failures + 1
            if failures == _ATTEMPTS and f"NameError: name '{LINK}'".encode() in heard:
                raise BoardError(
                    f"The board on {self.name} has restarted.", "Check its power, and try again."
                )
            if failures == _ATTEMPTS:
                raise self.garbled()
        return reply

    def _call(self, kind: bytes, code: bytes, parts: int = 0) -> bytes:
        message = b"%s %d %d %s" % (kind, self._number, parts, code)
        return f"{LINK}({binascii.crc32(message)},{message!r})".encode()

    def _attempt(self, code: bytes, failures: int = 0) -> bytearray:
        """Send `code`, and return all that the board said before it was back at the prompt."""
        transport = self.transport
        wait_s = min(self._retry_s * (1 + failures), self._timeout_s)  # the board may just be slow
        ended = transport.send(code, wait_s) and transport.listen_for(PROMPT, wait_s)
        if not (ended and transport.heard.endswith(EXECUTE + PROMPT)):
            transport.resynchronise(self._retry_s, self._timeout_s)
        return transport.heard

    def _handshake(self, timeout_s: float, tried: int) -> bool:
        transport = self.transport
        transport.heard.clear()
        transport.serial.write(FILLER * bool(tried) + INTERRUPT + ENTER_RAW)
        if transport.listen_for(BANNER, timeout_s, timeout_s):
            with suppress(TransportError):  # the banner could be stale
                transport.resynchronise(min(self._retry_s, timeout_s), timeout_s)
                return True
        return False

    def _soft_reset(self) -> bool:
        transport = self.transport
        transport.heard.clear()
        transport.serial.write(EXECUTE)
        if not transport.listen_for(BANNER + b">", self._retry_s):
            transport.resynchronise(self._retry_s, self._timeout_s)
        return b"soft reboot" in transport.heard

    def _set_up_link(self) -> None:
        """Make the board's `Link1`, from the firmware if that has it, or else from its source."""
        self._number += 1
        making = b"__import__('unlag_fw.link').link.Link1"
        for failures in range(_ATTEMPTS):
            code = b"%s=%s(globals());%s" % (LINK.encode(), making, self._call(b"x", b""))
            heard = self._attempt(code, failures)
            if _Reply(self._number).take(heard):
                return
            if b"Error" in heard:
                making = _link_from_source()
        raise self.garbled()

    @contextmanager
    def _exchange(
        self,
        silence: str = "stopped answering.",
        remedy: str = "Unplug it and plug it in again.",
        kind: type[BoardError] = BoardError,
    ) -> Iterator[None]:
        """Explain link errors. An exchange that is cut short, by Ctrl-C too, needs `enter` again."""
        self._synchronised = False
        try:
            yield
        except PORT_ERRORS as error:
            raise BoardError(
                f"The connection to {self.name} was lost.", "Check the cable, and try again."
            ) from error
        except TransportError as error:
            raise kind(f"{self.name} {silence}", remedy) from error
        self._synchronised = True


def _link_from_source() -> bytes:
    """Return an expression for the class `Link1`, which holds its source and fails if that is damaged."""
    source = _SOURCE.read_bytes()
    short = re.sub(rb'(?s:""".*?""")|#.*', b"", source).replace(b"    ", b" ").replace(b"\r", b"")
    loader = "lambda s,g:__import__('binascii').crc32(s)==%d and (exec(s,g) or g['Link1'])"
    return f"({loader % binascii.crc32(short)})({short!r},{{}})".encode()
