"""The stored configs. A power cut at any moment leaves the old one or the new one whole."""

import os

import unlag_fw

from .config import MAX_BYTES, Config, Refused

CURRENT = "/unlag.config"
PREVIOUS = "/unlag.previous"  # the last good one
PARKING = "/unlag.parking"  # the output pin and its safe level, for when both are lost
_SCRATCH = "/unlag.new"


def read(path: str) -> "Config | None":
    """None if there is no such file. Raises `Refused` if it is damaged."""
    try:
        path = unlag_fw.root + path
        with open(path, "rb") as file:
            return Config(file.read(min(os.stat(path)[6], MAX_BYTES + 1)))
    except OSError:
        return None


def intact(path: str) -> "Config | None":
    try:
        return read(path)
    except Refused:
        return None


def save(config: Config) -> None:
    """Flash wears and stalls the board, so a file that is already right is left alone."""
    current, parking = intact(CURRENT), intact(PARKING)
    if not current or current.blob != config.blob:
        _write(config.blob)
        if current:
            os.rename(CURRENT, PREVIOUS)
        os.rename(_SCRATCH, CURRENT)
    if not parking or _parks(parking) != _parks(config):
        _write(config.parking_only())
        os.rename(_SCRATCH, PARKING)


def _parks(config: Config) -> "tuple[int, ...]":
    return config.chip, config.output_pin, config.fine_pin, config.led_pin, config.levels, config.safe


def _write(blob: bytes) -> None:
    with open(_SCRATCH, "wb") as file:
        file.write(blob)
