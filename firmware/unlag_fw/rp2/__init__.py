"""The RP2040 and the RP2350. This file only gets the firmware going again after a reset."""

import sys

from machine import Timer, mem32

from . import registers as reg

_PAUSE_MS = 10
_MODULES = [
    "config",
    "kernel",
    "rp2.handlers",
    "rp2.guard",
    "rp2.sampler",
    "rp2.driver",
    "amplifier",
    "viper",
    "api",
]
_timer = Timer(-1)


def wake_in_background() -> None:
    """Loads the firmware a module at a time, so that the REPL answers a soft reset at once.

    The output is at its safe level meanwhile: the guard put it there, and if an earlier reset had
    removed the guard already, all that this one did was to stop the slice.
    """
    slice_csr = mem32[reg.WATCHDOG_SCRATCH1]
    if (
        reg.PWM_BASE <= slice_csr < reg.PWM_BASE + 8 * reg.PWM_STRIDE
        and mem32[slice_csr + reg.PWM_TOP] != 0xFFFF
    ):
        mem32[slice_csr] = reg.PWM_CSR_EN
        _later()
    else:  # a hard reset, so main.py is about to read files: see `stand_down`
        from .. import api

        api.wake()


def stand_down() -> None:
    """Leave the loading to the foreground.

    Callbacks also run inside rp2.Flash's reads and writes, and littlefs cannot be entered twice.
    """
    _MODULES.clear()


def _later() -> None:
    _timer.init(mode=Timer.ONE_SHOT, period=_PAUSE_MS, callback=_step)


def _step(_: object) -> None:
    """The foreground may be importing or calling the API itself. If so, wait for it."""
    if not _MODULES:
        return
    api = sys.modules.get("unlag_fw.api")
    if api is None:
        __import__("unlag_fw." + (_MODULES.pop(0) if len(_MODULES) > 1 else _MODULES[0]))
    elif hasattr(api, "device") and not api.device.monitor.busy:
        api.device.wake()  # api.wake() would turn Ctrl-C on, and at an idle prompt that makes it fatal
        return
    _later()
