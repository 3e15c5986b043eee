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


def changes(config: Config) -> "dict[str, bytes]":
    """Return the files that storing a config must write. Flash wears, so an equal file is left."""
    current, parking, files = intact(CURRENT), intact(PARKING), {}
    if not current or current.blob != config.blob:
        files[CURRENT] = config.blob
    if current and files:
        files[PREVIOUS] = b""  # it is renamed, and not written
    if not parking or _parking_fields(parking) != _parking_fields(config):
        files[PARKING] = config.parking_only()
    return files


def save(files: "dict[str, bytes]") -> bool:
    """Make the `changes`, and return whether they replaced the stored config."""
    paths = [path for path in (CURRENT, PARKING) if path in files]
    # Everything is written before anything is renamed, so that a full flash changes nothing.
    try:
        for path in paths:
            with open(path + _NEW, "wb") as file:
                file.write(files[path])
    except OSError as error:
        _forget_cut()
        raise Refused("the design could not be stored; is the flash full? " + repr(error))  # noqa: B904
    if PREVIOUS in files:
        os.rename(CURRENT, PREVIOUS)
    for path in paths:
        os.rename(path + _NEW, path)
    if CURRENT not in files:
        _forget_cut()
    return CURRENT in files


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
    pins = config.output_pin, config.fine_pin, config.led_pin
    return pins + (config.chip, config.levels, config.pwm_divider, config.safe)


def _forget_cut() -> None:
    if was_cut_short():
        os.remove(CURRENT + _NEW)
