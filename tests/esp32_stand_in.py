"""Running a design on the ESP32 stand-in, and watching its pins."""

from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from helpers import design_for
from unlag.board_file import load_board
from unlag.design import Output
from unlag.jobs.connect import connect
from unlag.jobs.control import upload
from unlag.linear.plant import Plant
from unlag.virtual.bench import Bench

TAU_S = 0.02
SOFT, INTERRUPT = 25, 28  # releases of MicroPython

# Mishaps, as code for `on_board`. Those of the ADC are in a classic ESP32's registers.
DEAD_ADC = "registers._ADC_DONE = 0"
BUSY_ADC = "registers.words[0x883C // 4] = 1 << 22"  # MEAS_STATUS
MENDED_ADC = "registers._ADC_DONE, registers.words[0x883C // 4] = 1 << 16, 0"
ADC_READS_0_IN_TICKS_UNDER_60_US = """
def spoiled(timer, sound=registers.before_interrupt):
    sound(timer)
    if registers.words[timer + 4] < 600:
        registers.words[registers.ADC_RESULT] = registers._ADC_DONE
registers.before_interrupt = spoiled
"""


def flash_access(duration_s):
    """Code for `on_board`. Time passes with the cache off, so the timers' interrupts wait too."""
    return f"""
for timer in registers.timers: timer.interrupt = lambda: None
esp32_chip.stall({round(duration_s * 1e6)})
for timer in registers.timers: del timer.interrupt
for timer in registers.timers: timer.interrupt()
"""


def esp32_design(name="esp32", kind="pwm", safe_v=0.5, **wishes):
    """By default 1 kS/s, with no averaging, and T = 4 ms."""
    board = load_board(name)
    pins = replace(board.pins, output=board.dac_pins[0]) if kind == "dac" else board.pins
    usual = {"rate_hz": 1000, "oversample": 1, "ratios": (0.2,), "pins": pins}
    return design_for(TAU_S, board=board, output=Output(kind, safe_v=safe_v), **usual | wishes)


@contextmanager
def running(design, wave=((1.0, 1.2),), noise_codes=0.0, slow_commands=False, **chip):
    """`chip` changes what esp32_chip.py keeps, such as MicroPython's `release`."""
    bench = Bench(Plant((TAU_S,)), wave, noise_codes)
    with connect("sim", board=design.board, bench=bench, scratch=True) as device:
        if chip:
            on_board(device, f"esp32_chip.kept.update({chip})")
            device.restart()
        if not slow_commands:
            on_board(device, "esp32_chip._COMPILE_US = 0")
        upload(design, device)
        device.wait(0.02)
        yield device


def on_board(device, code):
    modules = "clock, esp32_chip, esp32_registers as registers, machine, resets, wiring"
    device.repl.run(f"import {modules}\nfrom unlag_fw import api\n{code}")


def pin_v(device, pin):
    return driven(device)[pin]


def start_trace(device):
    on_board(
        device,
        "trace = []\nwiring.drive_output = lambda volts: trace.append((clock.now_us / 1e6, volts))",
    )


def trace(device):
    """The times and the volts of every write to the output since `start_trace`. This ends the trace."""
    on_board(device, "wiring.drive_output = lambda volts: None")
    return np.array(device.repl.evaluate("trace")).T


def sleep_until(device, time_s):
    on_board(device, f"assert clock.now_us < {time_s}e6; clock.sleep({time_s} - clock.now_us / 1e6)")


def driven(device):
    """The mean volts of every pin that is being driven."""
    return device.repl.evaluate("__import__('machine').driven()")
