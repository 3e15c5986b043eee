"""Finding and opening a serial port, with errors that say what to do."""

import errno
import os
import sys
from typing import Any

import serial
from serial.tools import list_ports

from unlag.errors import BoardError, InputError

# USB vendors: Raspberry Pi, Espressif, and the serial bridges on ESP32 boards (Silicon Labs, WCH, FTDI).
_NATIVE_VENDORS = (0x2E8A, 0x303A)
_BRIDGE_VENDORS = (0x10C4, 0x1A86, 0x0403)


def attached_ports() -> list[str]:
    """The ports that may be boards. A bridge could be anything, so it counts only if nothing else does."""
    ports = list_ports.comports()
    native = [port.device for port in ports if port.vid in _NATIVE_VENDORS]
    return sorted(native or [port.device for port in ports if port.vid in _BRIDGE_VENDORS])


def find_port() -> str:
    ports = attached_ports()
    if not ports:
        raise BoardError(
            "No board is attached.",
            "Plug one in with a cable that carries data, name it with --port, or try --port sim.",
        )
    if len(ports) > 1:
        raise InputError(f"There are {len(ports)} boards: {', '.join(ports)}.", "Choose one with --port.")
    return ports[0]


def open_port(name: str) -> Any:
    """A device, or any pyserial URL."""
    try:
        port = serial.serial_for_url(
            name, baudrate=115200, exclusive=True, write_timeout=10, do_not_open=True
        )
        port.open()
    except ValueError as error:
        raise InputError(
            f"--port {name} is not a port: {error}.", "Give a device, a pyserial URL, or sim."
        ) from error
    except OSError as error:
        raise _explain(name, error) from error
    return port


def _explain(name: str, error: OSError) -> BoardError:
    # Windows reports a port that is in use as "Access is denied", with no errno.
    if error.errno in (errno.EAGAIN, errno.EBUSY) or "PermissionError" in str(error):
        return BoardError(f"{name} is in use.", "Close Thonny, mpremote or whatever else has it open.")
    if error.errno in (errno.EACCES, errno.EPERM):
        return BoardError(
            f"You have no permission to open {name}.",
            f"Run `sudo usermod -aG {_group_of(name)} $USER`, then log out and in again.",
        )
    if error.errno == errno.ENOENT or "FileNotFoundError" in str(error):
        others = ", ".join(attached_ports())
        return BoardError(
            f"There is no port {name}.", f"Attached now: {others}." if others else "Check the cable."
        )
    return BoardError(f"{name} could not be opened: {error}.", "Check --port, and that the board is there.")


def _group_of(device: str) -> str:
    if sys.platform != "win32":
        import grp

        try:
            group = grp.getgrgid(os.stat(device).st_gid).gr_name
        except (OSError, KeyError):
            group = "root"
        if group != "root":
            return group
    return "dialout"
