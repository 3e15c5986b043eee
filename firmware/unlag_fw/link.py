"""The board's end of the link. It runs a command only if it arrived whole, and only once.

A command is the call `link(crc, b"KIND NUMBER PARTS CODE")`. CODE follows the first PARTS parts that
came before it. KIND is one of:

    +   keep CODE as the next part
    x   run the code
    e   evaluate the code, and reply with its value, which is bytes
    ?   evaluate CODE, and send the pieces of the last reply that it lists

A reply is cut into pieces. Each is a line of base64: a CRC-32, the header, and the piece's bytes.

The host sends this file's text to a board that lacks it, so it imports nothing of unlag's.
"""

import struct
import sys
from binascii import b2a_base64, crc32

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

HEADER = "<IIHB"  # the command's number, the reply's length, the piece's index, and 1 if the code raised
MARK = "\x1e"  # starts a piece
PIECE_BYTES = 384
PIECES_AT_ONCE = 6  # they then fit a serial driver's 4 kB, even if the host is slow to read


class Link1:
    """Runs commands among the global `names`. A new format needs a new name, since boards keep the old."""

    def __init__(self, names: "dict[str, object]") -> None:
        self._names = names
        self._parts: list[bytes] = []
        self._number, self._reply, self._raised = -1, b"", 0

    def __call__(self, checksum: int, message: bytes) -> None:
        if crc32(message) != checksum:
            return
        kind, number, parts, code = message.split(b" ", 3)
        wanted = eval(code, self._names) if kind == b"?" else range(PIECES_AT_ONCE)
        if kind != b"?" and int(number) != self._number:
            self._number, self._parts = int(number), self._parts[: int(parts)] + [code]
            self._reply, self._raised = b"KeyboardInterrupt", 1  # that is not caught, so it would leave this
            try:  # here and not in a method, since an RP2's stack holds only some 25 calls
                code, self._parts = (b"None", self._parts) if kind == b"+" else (b"".join(self._parts), [])
                self._reply, self._raised = (exec if kind == b"x" else eval)(code, self._names) or b"", 0
            except Exception as error:
                self._reply = (type(error).__name__ + ": " + str(error)).encode()
        for index in wanted:
            if index * PIECE_BYTES < (len(self._reply) or 1):
                self._send(index)

    def printed(self, module: object, call: "Callable[[], object]") -> "bytes | bytearray":
        """Return the bytes that `call` gives to the `print_bytes` of `module`, in place of printing them."""
        parts: list[bytearray] = []
        print_bytes, module.print_bytes = module.print_bytes, parts.append  # type: ignore[attr-defined]
        try:
            call()
        finally:
            module.print_bytes = print_bytes  # type: ignore[attr-defined]
        return parts[0] if len(parts) == 1 else b"".join(map(bytes, parts))

    def _send(self, index: int) -> None:
        piece = struct.pack(HEADER, self._number, len(self._reply), index, self._raised)
        piece += bytes(memoryview(self._reply)[index * PIECE_BYTES : (index + 1) * PIECE_BYTES])
        reply = getattr(sys.modules.get("unlag_fw.api"), "reply", print)  # it holds up no sample
        reply(MARK + b2a_base64(struct.pack("<I", crc32(piece)) + piece).decode().strip())
