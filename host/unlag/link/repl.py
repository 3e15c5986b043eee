"""The raw REPL, through mpremote's transport: no soft reset, no protocol of our own, and no endless wait."""

import ast
import binascii
import struct
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from mpremote.transport import TransportError
from mpremote.transport_serial import SerialTransport

from unlag.errors import BoardError

_MAX_REPLY_BYTES = 1 << 22
_MAX_GREETING_BYTES = 1 << 16


class RemoteError(BoardError):
    """Code on the board raised an exception: `kind` is its name and `detail` its message."""

    def __init__(self, traceback: str) -> None:
        self.kind, _, self.detail = traceback.strip().splitlines()[-1].partition(": ")
        if self.kind == "Refused":
            super().__init__(f"The board refused: {self.detail}.", "`unlag status` shows what it is doing.")
        elif self.kind == "MemoryError":
            super().__init__("The board ran out of memory.", "Ask for fewer samples, or reset the board.")
        else:
            super().__init__(
                f"The board raised {self.kind}: {self.detail}.", "Run `unlag flash` to mend the firmware."
            )


class _Transport(SerialTransport):  # type: ignore[misc]
    """mpremote's transport on a port that is open already, with reads that block rather than poll."""

    serial: Any

    def __init__(self, serial: Any) -> None:
        super().__init__("loop://")
        self.serial.close()
        self.serial = serial
        self.limit = _MAX_REPLY_BYTES

    def read_until(
        self,
        _minimum: int,
        ending: bytes,
        *_: object,
        data_consumer: Callable[[bytes], None] | None = None,
        **__: object,
    ) -> bytes:
        data = bytearray()
        while not data.endswith(ending):
            byte = self.serial.read(1)
            if not byte or len(data) > self.limit:
                raise TransportError("no prompt")
            data += byte
            if data_consumer:
                data_consumer(byte)
        return bytes(data)


class Repl:
    """`serial` is an open pyserial port, or the like. `patience_s` is the longest silence allowed."""

    def __init__(self, serial: Any, name: str, patience_s: float) -> None:
        self.name = name
        self.transport = _Transport(serial)
        self._patience_s = patience_s
        self._in_step = False

    def enter(self, soft_reset: bool = False, patience_s: float | None = None) -> None:
        """Interrupt whatever is in the foreground, and wait for the prompt."""
        self.transport.serial.timeout = patience_s or self._patience_s
        self.transport.limit = _MAX_GREETING_BYTES
        with self._errors(
            "does not answer as MicroPython does.", "Check --port. A blank board needs `unlag flash`."
        ):
            self.transport.enter_raw_repl(soft_reset=soft_reset)
        self.transport.serial.timeout = self._patience_s
        self.transport.limit = _MAX_REPLY_BYTES

    def run(self, code: str) -> bytes:
        """What `code` printed. Raises `RemoteError` if it raised."""
        if not self._in_step:
            self.enter()
        with self._errors("stopped answering.", "Unplug it and plug it in again."):
            printed, traceback = self.transport.exec_raw(code)
        if traceback:
            raise RemoteError(traceback.decode(errors="replace"))
        return bytes(printed)

    def evaluate(self, expression: str) -> Any:
        """The value of an expression that gives a Python literal."""
        printed = self.run(f"print(repr({expression}))").decode(errors="replace")
        try:
            return ast.literal_eval(printed.strip().splitlines()[-1])
        except (ValueError, SyntaxError, IndexError) as error:
            raise self._garbled() from error

    def fetch(self, code: str) -> bytes:
        """The bytes that `code` printed as lines of base64."""
        try:
            return b"".join(binascii.a2b_base64(line) for line in self.run(code).split())
        except binascii.Error as error:
            raise self._garbled() from error

    def close(self) -> None:
        """Leaves the board at its ordinary prompt, if it is still there."""
        with suppress(OSError):
            self.transport.exit_raw_repl()
        with suppress(OSError):
            self.transport.serial.close()

    @contextmanager
    def _errors(self, silence: str, remedy: str) -> Iterator[None]:
        """An exchange that is cut short, by Ctrl-C too, leaves the two sides out of step until `enter`."""
        self._in_step = False
        try:
            yield
        except OSError as error:
            raise BoardError(
                f"The connection to {self.name} was lost.", "Check the cable, and try again."
            ) from error
        except (TransportError, struct.error) as error:
            raise BoardError(f"{self.name} {silence}", remedy) from error
        self._in_step = True

    def _garbled(self) -> BoardError:
        return BoardError(
            f"The reply from {self.name} was garbled.", "Stop any other code on the board that prints."
        )
