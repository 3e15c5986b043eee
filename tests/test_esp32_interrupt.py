"""The timer's interrupt: finding its handler in each MicroPython, and the trial that it must pass."""

import ctypes
import importlib.util
import sys
from types import SimpleNamespace
from unittest import mock

import pytest

from esp32_stand_in import ADC_READS_0_IN_TICKS_UNDER_60_US, esp32_design, on_board, pin_v, running
from helpers import needs_unix
from unlag.jobs.control import upload
from unlag.resources import FIRMWARE_DIR

WORD, LONG = ctypes.c_uint32, ctypes.c_uint64
# `machine_timer_obj_t` in each release. A 64-bit field is aligned to eight bytes, here as on the chips.
FIELDS_1_25 = "base dev timer_id group index repeat period:64 callback handle next"
FIELDS_1_26 = "base dev timer_id group index repeat period:64 callback handle handler next"
FIELDS_1_29 = "base id handle period:64 repeat started:64 stopped:64 handler callback next"
MOVED = "base id handle period:64 handler repeat callback next"
CODE, COUNTS = 0x400D1234, 600_000_000


@pytest.mark.parametrize(
    ("release", "fields", "found"),
    [(25, FIELDS_1_25, False), (28, FIELDS_1_26, True), (29, FIELDS_1_29, True), (31, MOVED, False)],
)
def test_the_handler_is_found_only_in_a_layout_that_is_known(release, fields, found):
    members = [(name.removesuffix(":64"), LONG if ":64" in name else WORD) for name in fields.split()]
    layout = type("Timer", (ctypes.Structure,), {"_fields_": members})
    callback, timer = object(), layout(period=COUNTS, handle=0x3FFB0000, repeat=0)
    addresses = {}

    def address(thing):
        return addresses.setdefault(id(thing), 0x3FFC0000 + 0x100 * len(addresses))

    timer.callback, timer.handler = address(callback), CODE

    def word(thing, index):
        if thing is timer:
            return (WORD * 16).from_buffer_copy(bytes(timer).ljust(64, b"\0"))[index]
        if isinstance(thing, tuple):
            return [0, len(thing), *map(address, thing)][index]
        return [address(type(thing)), 0, 0, 0x40090000][index]

    stand_ins = {
        "micropython": SimpleNamespace(const=int, viper=lambda function: function),
        "machine": SimpleNamespace(mem32={}),
        "esp32": SimpleNamespace(trampoline=SimpleNamespace(CODE_WORD=3)),
    }
    path = FIRMWARE_DIR / "unlag_fw" / "esp32" / "interrupt.py"
    spec = importlib.util.spec_from_file_location("esp32.interrupt", path)
    interrupt = importlib.util.module_from_spec(spec)
    interrupt.ptr32 = None
    with mock.patch.dict(sys.modules, stand_ins):
        spec.loader.exec_module(interrupt)
    implementation = SimpleNamespace(version=(1, release, 0, ""))
    vars(interrupt).update(_word=word, id=address, sys=SimpleNamespace(implementation=implementation))
    assert interrupt.find_handler(timer, callback, COUNTS) == (layout.handler.offset // 4 if found else 0)
    assert interrupt.find_handler(timer, callback, COUNTS + 1) == 0


@needs_unix
@pytest.mark.parametrize(
    ("name", "release", "cause"),
    [
        ("esp32", 25, "MicroPython 1.25 has no interrupt"),
        ("esp32", 29, ""),
        ("esp32", 31, "does not know the timers of this MicroPython 1.31"),
        ("esp32-s2", 28, "no interrupt for this chip"),
    ],
)
def test_the_status_says_why_a_soft_timer_is_used(name, release, cause):
    with running(esp32_design(name), release=release) as device:
        status = device.status()
    assert cause in status.soft_timer_cause and bool(status.soft_timer_hz) == bool(cause)


@needs_unix
def test_an_interrupt_that_reads_wrongly_only_at_the_designs_own_rate_fails_its_trial():
    with running(esp32_design()) as device:
        on_board(device, ADC_READS_0_IN_TICKS_UNDER_60_US)
        assert not upload(esp32_design(oversample=10), device).soft_timer_hz
        status = upload(esp32_design(oversample=20), device)
        device.wait(0.05)
        assert "failed its trial at 20000 conversions a second" in status.soft_timer_cause
        assert pin_v(device, 27) == pytest.approx(1.2, abs=0.01)


@needs_unix
def test_an_input_that_keeps_jumping_does_not_fail_the_trial():
    with running(esp32_design()) as device:
        on_board(device, "import math; wiring.convert = lambda us: int(1300 + 1000 * math.sin(us / 171))")
        for oversample in (2, 4, 5, 8, 10, 20, 25):
            assert not upload(esp32_design(oversample=oversample), device, save=False).soft_timer_hz
