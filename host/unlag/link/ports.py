"""Finding and opening a serial port, with errors that say what to do.

An ESP32 resets while RTS is on and DTR is off, whether through a bridge's two transistors or its own
USB-Serial/JTAG, and MicroPython's native USB takes that state as the start of a call for the
bootloader. So the lines never pass through it. Both end up on, since a Pico is silent without DTR.
"""

import errno
import os
import sys
from contextlib import suppress
from typing import Any

import serial
from serial.tools import list_ports

from unlag.errors import BoardError, InputError

if sys.platform == "win32":
    PORT_ERRORS: tuple[type[Exception], ...] = (OSError,)
else:
    import termios

    PORT_ERRORS = (OSError, termios.error)  # pyserial lets the second through when a device vanishes

# USB vendors: Raspberry Pi, Espressif, and the serial bridges on ESP32 boards (Silicon Labs, WCH, FTDI).
_RASPBERRY_PI = 0x2E8A
_NATIVE_VENDORS = (_RASPBERRY_PI, 0x303A)
_BRIDGE_VENDORS = (0x10C4, 0x1A86, 0x0403)


def attached_ports() -> list[str]:
    """List the ports that may be boards. A bridge could be anything, so it counts only if none else does."""
    ports = list_ports.comports()
    native = [port.device for port in ports if port.vid in _NATIVE_VENDORS]
    return sorted(native or [port.device for port in ports if port.vid in _BRIDGE_VENDORS])


def is_a_pico(name: str) -> bool:
    return any(port.device == name and port.vid == _RASPBERRY_PI for port in list_ports.comports())


def find_port() -> str:
    ports = attached_ports()
    if not ports:
        raise BoardError(
            "No board is attached.",
            "Plug one in with a cable that carries data (a blank Pico with BOOTSEL held, for `unlag flash`), "
            "name it with `port`, or try `port=sim`.",
        )
    if len(ports) > 1:
        raise InputError(f"There are {len(ports)} boards: {', '.join(ports)}.", "Choose one with `port`.")
    return ports[0]


def open_port(name: str) -> Any:
    """Open a device, or any pyserial URL."""
    try:
        port = serial.serial_for_url(
            name, baudrate=115200, exclusive=True, write_timeout=10, do_not_open=True
        )
        # Linux and macOS turn both lines on together. Windows drivers take them one at a time.
        if sys.platform == "win32":
            port.dtr = port.rts = False
            port.open()
            port.dtr = True
            port.rts = True
        else:
            port.open()
    except ValueError as error:
        raise InputError(
            f"{name} is not a port: {error}.", "Give a device, a pyserial URL, or sim."
        ) from error
    except PORT_ERRORS as error:
        raise _explain(name, error) from error
    return port


def close_port(port: Any) -> None:
    """Close a port, turning RTS off before DTR. Left to itself, Windows turns DTR off first."""
    with suppress(*PORT_ERRORS):  # a pseudo-terminal has no lines, and nor has a board that was unplugged
        port.rts = False
        port.dtr = False
    with suppress(*PORT_ERRORS):
        port.close()


def _explain(name: str, error: Exception) -> BoardError:
    number = getattr(error, "errno", None)
    # Windows reports a port that is in use as "Access is denied", with no errno.
    if number in (errno.EAGAIN, errno.EBUSY) or "PermissionError" in str(error):
        return BoardError(f"{name} is in use.", "Close Thonny, mpremote or whatever else has it open.")
    if number in (errno.EACCES, errno.EPERM):
        return BoardError(
            f"You have no permission to open {name}.",
            f"Run `sudo usermod -aG {_group_of(name)} $USER`, then log out and in again.",
        )
    if number == errno.ENOENT or "FileNotFoundError" in str(error):
        others = ", ".join(attached_ports())
        return BoardError(
            f"There is no port {name}.", f"Attached now: {others}." if others else "Check the cable."
        )
    return BoardError(f"{name} could not be opened: {error}.", "Check `port`, and that the board is there.")


def _group_of(device: str) -> str:
    if sys.platform != "win32":
        import grp

        with suppress(OSError, KeyError):
            if (group := grp.getgrgid(os.stat(device).st_gid).gr_name) != "root":
                return group
    return "dialout"
