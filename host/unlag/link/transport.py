"""The raw REPL on a link that may lose or change bytes: sending code, listening, and getting back in step."""

import secrets
import struct
import time
from collections.abc import Callable
from typing import Any

from mpremote.transport import TransportError
from mpremote.transport_serial import SerialTransport

INTERRUPT, ENTER_RAW, EXECUTE = b"\r\x03", b"\r\x01", b"\x04"
BANNER = b"raw REPL; CTRL-B to exit\r\n"
PROMPT = EXECUTE + b">"  # ends the output of every command
PAUSE = b"p"  # ends the command of a log: see firmware/unlag_fw/stream.py
FILLER = b" " * 128  # leads a request that is repeated, so that a run of lost bytes ends within it

_MOST_BYTES = 1 << 22
_REPLY_TIMEOUTS = 6  # a board that keeps printing gets this many times the longest silence


class Transport(SerialTransport):  # type: ignore[misc]
    """mpremote's transport on a port that is open already. `heard` is all that came since the last `send`."""

    serial: Any

    def __init__(self, serial: Any) -> None:
        super().__init__("loop://")
        self.serial.close()
        self.serial = serial
        self.heard = bytearray()

    def send(self, code: bytes, silence_s: float) -> bool:
        """Send `code` from the prompt. Return False if that went wrong; the code may still be running."""
        self._set_timeout(silence_s)
        self.serial.read(self.serial.inWaiting())
        self.heard.clear()
        self.use_raw_paste = True  # mpremote gives it up for good after one damaged answer
        try:
            self.exec_raw_no_follow(code)
        except (TransportError, struct.error):
            return False
        return True

    def listen(self, done: Callable[[bytearray], bool], silence_s: float, limit_s: float = 0) -> bool:
        """Read in bulk until `done` accepts what was heard. Return False after `silence_s` with no byte."""
        self._set_timeout(silence_s)
        deadline = time.monotonic() + (limit_s or _REPLY_TIMEOUTS * silence_s)
        while not done(self.heard):
            piece = self.serial.read(max(self.serial.inWaiting(), 1))
            self.heard += piece
            if not piece or len(self.heard) > _MOST_BYTES or time.monotonic() > deadline:
                return done(self.heard)
        return True

    def listen_for(self, text: bytes, silence_s: float, limit_s: float = 0) -> bool:
        return self.listen(lambda heard: text in heard, silence_s, limit_s)

    def resynchronise(self, first_wait_s: float, timeout_s: float) -> None:
        """Get back to the prompt, and prove it with the echo of a new number. Raise if the board is silent.

        Nothing is interrupted: the request waits behind a command that is still running. It turns a
        command that is half sent into a syntax error, and is then repeated, as it is if it gets lost.
        """
        wait_s, left_s, filler = first_wait_s, timeout_s, b""
        while left_s > 0:
            number = secrets.randbelow(1 << 24)
            self.serial.write(PAUSE + filler + ENTER_RAW + b"print(%d,end='')" % number + EXECUTE)
            if self.listen_for(b"%d" % number + EXECUTE + PROMPT, min(wait_s, left_s)):
                return
            wait_s, left_s, filler = 1.5 * wait_s, left_s - wait_s, FILLER
        raise TransportError("no prompt")

    def read_until(self, _minimum: int, ending: bytes, *_: object, **__: object) -> bytes:
        """Wait for mpremote, which would poll. It first asks for the prompt, which has been read already."""
        if ending == b">":
            return ending
        if ending == EXECUTE:  # the board has the whole command. What follows is its output
            while (byte := self.serial.read(1)) == b"\x01":
                pass
            if byte == EXECUTE:
                return ending
        raise TransportError("the command was not taken")

    def _set_timeout(self, seconds: float) -> None:
        if getattr(self.serial, "timeout", None) != seconds:  # pyserial sets the whole port up again
            self.serial.timeout = seconds
