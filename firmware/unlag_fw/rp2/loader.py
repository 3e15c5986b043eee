"""What comes before the firmware is loaded.

After a hard reset, the output is parked first. After a soft reset, the firmware is loaded a module at
a time, so that the REPL answers at once. The output is at its safe level meanwhile: the guard put it
there, and if an earlier reset had removed the guard already, all that this one did was to stop the slice.
"""

import sys

import micropython
import rp2
import vfs
from machine import Timer, mem32

import unlag_fw

from . import pwm
from . import registers as reg

_PAUSE_MS = 10
_MOST_STACK_BYTES = 3000  # of 8 kB. Building a kernel takes the rest
_VIEW = "/.unlag"
_MODULES = [
    "kernel",
    "rp2.handlers",
    "rp2.guard_code",
    "rp2.guard",
    "rp2.sampler",
    "rp2.driver",
    "amplifier",
    "viper",
    "api",
]
_timer = Timer(-1)


def park_early() -> None:
    """After a hard reset, put out the safe level. The rest of the firmware takes a while to load."""
    from .. import store
    from ..config import CHIPS

    config = store.intact(store.CURRENT) or store.intact(store.PREVIOUS) or store.intact(store.PARKING)
    if config and CHIPS[config.chip] == reg.CHIP and pwm.can_drive(config):
        for address, value in pwm.setting(config, config.safe):
            mem32[address] = value
        pwm.take_pins(config)


def resume_in_background() -> bool:
    """Resume the design after a soft reset. Return False after a hard one, which resets the PWM."""
    pins = pwm.taken_pins()
    if not pins or mem32[pwm.slice_of(pins[0]) + reg.PWM_TOP] == reg.PWM_LEVEL_BITS:
        return False
    mem32[pwm.slice_of(pins[0]) + reg.PWM_CSR] = reg.PWM_CSR_EN
    _later()
    return True


def _later() -> None:
    _timer.init(mode=Timer.ONE_SHOT, period=_PAUSE_MS, callback=_step)


def _step(_: object) -> None:
    """Do the next step of loading.

    A callback can come in the middle of the foreground's own file access, and littlefs cannot be
    entered twice. So each step reads through a second, read-only mount, and searches nowhere else.
    """
    _later()  # first, in case a Ctrl-C that was meant for the foreground lands here
    api, path = sys.modules.get("unlag_fw.api"), sys.path
    if api and not hasattr(api, "device"):  # the foreground is importing it
        return
    if micropython.stack_use() > _MOST_STACK_BYTES:
        return
    _timer.deinit()
    if unlag_fw.foreground:
        return
    vfs.mount(vfs.VfsLfs2(rp2.Flash(), progsize=256), _VIEW, readonly=True)
    try:
        sys.path = [".frozen"]
        _look_in(_VIEW)
        if api:
            api.device.wake()  # api.wake() would turn Ctrl-C on, and at an idle prompt that makes it fatal
        else:
            __import__("unlag_fw." + _MODULES.pop(0))
            _later()
    finally:
        _look_in("")
        sys.path = path
        vfs.umount(_VIEW)


def _look_in(root: str) -> None:
    unlag_fw.root = root
    for package in ("unlag_fw", "unlag_fw.rp2"):
        sys.modules[package].__path__ = root + "/" + package.replace(".", "/")  # type: ignore[assignment]
