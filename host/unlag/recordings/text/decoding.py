"""From bytes to lines."""

import codecs
import io
import re
import unicodedata
from collections.abc import Iterator
from typing import BinaryIO

from unlag.errors import InputError
from unlag.recordings.limits import MAX_SIDEWAYS_CHARS, check_line_lengths

_SNIFF_BYTES = 1 << 16
_CHUNK_CHARS = 1 << 19
# UTF-32 comes first, as its little-endian byte order mark starts with UTF-16's.
_MARKED_ENCODINGS = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be", "utf-8")
_CONTROL_CHARS = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1f]")
# NULs pad the files of loggers that lost power, and Ctrl-Z ends those from DOS. The rest have no width.
_PADDING = "\0\x1a\ufeff\u200b\u200e"
# The wide forms of digits, letters and brackets that East Asian keyboards type.
_FULL_WIDTH = re.compile("[\uff01-\uff5e]")
_COLOUR_CODE = re.compile(r"\x1b\[[\d;]*m")


def line_chunks(file: BinaryIO, encoding: str | None, notes: list[str]) -> Iterator[list[str]]:
    """Yield whole lines, about half a megabyte at a time, whatever ends them."""
    start = file.read(_SNIFF_BYTES)
    file.seek(0)
    encoding = encoding or _detect_encoding(start, notes)
    try:
        _check_is_text(start.decode(encoding, errors="replace"))
        with io.TextIOWrapper(file, encoding, errors="replace") as text:
            yield from _split_lines(text)
    except UnicodeError as error:
        raise InputError(f"it is not {encoding} text.", "Give its encoding with `encoding`.") from error


def tidied(text: str) -> str:
    """Remove padding and colour codes, and put plain characters for those that only look plain."""
    for unwanted in _PADDING:
        text = text.replace(unwanted, "")
    if not text.isascii():
        text = _FULL_WIDTH.sub(lambda wide: unicodedata.normalize("NFKC", wide[0]), text.replace("−", "-"))
    return _COLOUR_CODE.sub("", text)


def _split_lines(text: io.TextIOBase) -> Iterator[list[str]]:
    chunk, unfinished = text.read(_CHUNK_CHARS), ""
    while chunk:
        lines = tidied(unfinished + chunk).split("\n")
        check_line_lengths(lines, MAX_SIDEWAYS_CHARS)
        chunk = text.read(_CHUNK_CHARS)
        if chunk or not lines[-1]:
            unfinished = lines.pop()
        if lines:
            yield lines


def _detect_encoding(start: bytes, notes: list[str]) -> str:
    for encoding in _MARKED_ENCODINGS:
        if start.startswith("\ufeff".encode(encoding)):
            return encoding
    # In UTF-16, every digit has a zero byte on one side of it.
    even_zeros, odd_zeros = start[0::2].count(0), start[1::2].count(0)
    if abs(even_zeros - odd_zeros) > len(start) / 4:
        return "utf-16-be" if even_zeros > odd_zeros else "utf-16-le"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start)
    except UnicodeDecodeError:
        # Digits are the same in every code page, so a wrong guess can only garble the names.
        notes.append("Read the text as Windows-1252. If the names look wrong, give `encoding`.")
        return "cp1252"
    return "utf-8"


def _check_is_text(start: str) -> None:
    start = start.rstrip("\0")
    if not start.strip("\ufeff \t\r\n"):
        raise InputError("it is empty.", "Record or export it again.")
    if len(_CONTROL_CHARS.findall(start)) > 8 + len(start) / 50:
        raise InputError(
            "it is binary data in an unknown format.",
            "Export it as CSV. If it is text, give `encoding`.",
        )
    if re.match(r'[\ufeff\s]*(<[?!]?[A-Za-z]+[ >]|\[?\s*\{\s*")', start[:200]):
        raise InputError("it is XML, HTML or JSON, not a table.", "Export it as CSV.")
