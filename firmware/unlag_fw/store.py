"""The stored configs. A power cut at any moment leaves the old one or the new one whole."""

import os

import unlag_fw

from .config import MAX_BYTES, Config, Refused

CURRENT = "/unlag.config"
PREVIOUS = "/unlag.previous"  # the last good one
PARKING = "/unlag.parking"  # the output pin and its safe level, for when both are lost
_NEW = ".new"


def read(path: str) -> "Config | None":
    """Read a stored config, or return None if there is none. Raise `Refused` if it is damaged."""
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


def save(config: Config) -> bool:
    """Store a config, and return whether it replaced another. Flash wears, so an equal file is left."""
    current, parking = intact(CURRENT), intact(PARKING)
    new_design = not current or current.blob != config.blob
    new_parking = not parking or _parking_fields(parking) != _parking_fields(config)
    # Everything is written before anything is renamed, so that a full flash changes nothing.
    try:
        if new_design:
            _write(CURRENT + _NEW, config.blob)
        if new_parking:
            _write(PARKING + _NEW, config.parking_only())
    except OSError as error:
        _forget_cut()
        raise Refused("the design could not be stored; is the flash full? " + repr(error))  # noqa: B904
    if new_design:
        if current:
            os.rename(CURRENT, PREVIOUS)
        os.rename(CURRENT + _NEW, CURRENT)
    if new_parking:
        os.rename(PARKING + _NEW, PARKING)
    if not new_design:
        _forget_cut()
    return new_design


def was_cut_short() -> bool:
    """Return whether the last `save` lost power before the new design was in place."""
    try:
        os.stat(unlag_fw.root + CURRENT + _NEW)
    except OSError:
        return False
    return True


def revert() -> None:
    """Undo a `save` of a config that then failed to start."""
    if intact(PREVIOUS):
        os.rename(PREVIOUS, CURRENT)
    else:
        os.remove(CURRENT)


def _parking_fields(config: Config) -> "tuple[int, ...]":
    return config.chip, config.output_pin, config.fine_pin, config.led_pin, config.levels, config.safe


def _forget_cut() -> None:
    if was_cut_short():
        os.remove(CURRENT + _NEW)


def _write(path: str, blob: bytes) -> None:
    with open(path, "wb") as file:
        file.write(blob)
