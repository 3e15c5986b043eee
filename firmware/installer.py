"""The board's half of `unlag flash`: sent over the REPL, never stored, and in need of no firmware."""

import binascii
import hashlib
import os
import sys


def walk(folder: str, deep: bool) -> "list[str]":
    """List the paths in a folder. Those of folders end in a slash."""
    paths = []
    for entry in os.ilistdir(folder):
        path = folder + entry[0] + ("/" if entry[1] == 0x4000 else "")
        paths += [path] + (walk(path, deep) if deep and entry[1] == 0x4000 else [])
    return paths


def digest(path: str) -> str:
    hashed = hashlib.sha256()
    with open(path, "rb") as file:
        while block := file.read(1024):
            hashed.update(block)
    return binascii.hexlify(hashed.digest()).decode()


def read(path: str, start: int) -> bytes:
    with open(path, "rb") as file:
        file.seek(start)
        return bytes(file.read(2048))


def put(path: str, mode: str, *lines: bytes) -> None:
    with open(path, mode) as file:
        for line in lines:
            file.write(binascii.a2b_base64(line))


def park(marker: str) -> None:
    """Stop any design, and leave a file which says that this was no deliberate stop."""
    try:
        sys.modules["unlag_fw.api"].stop()
    finally:
        put(marker, "wb")
