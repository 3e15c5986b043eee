"""A Pico in the rp2040py emulator: stock MicroPython, with a simulated sensor on its pins.

The emulator has one core at 125 MHz. It charges nothing for exception entry and return, for flash
cache misses or for flash erases.
"""

import random
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from rp2040py.device.bootrom import BOOTROM_B1
from rp2040py.device.load_flash import load_uf2
from rp2040py.execute_batch import execute_batch
from rp2040py.gpio_pin import GPIOPinState
from rp2040py.peripherals import adc, ppb, pwm, watchdog
from rp2040py.rp2040 import RP2040
from rp2040py.usb.cdc import USBCDC
from rp2040py.utils.logging import ConsoleLogger, LogLevel

from unlag.board_file import load_board
from unlag.install.filesystem import BLOCK_BYTES, build_filesystem, read_filesystem
from unlag.virtual.bench import Spec, adc_of
from unlag.virtual.sensor import STEPS_PER_CODE, Sensor

_FUNCTION_PWM = 4


class Pico:
    """Time passes only inside `run`, so a run is repeatable.

    `on_conversion(time_s, code)` and `on_output(time_s, register)` are probes on the ADC and on the
    compare register of the PWM slice that drives `output_pin`. The dither's parts are on `dither_pin`.
    """

    def __init__(self, uf2: Path, files: Mapping[str, bytes] | None, spec: Spec) -> None:
        """Power up a Pico. With `files` of None, the flash holds only what `uf2` puts there."""
        self.board = load_board("pico")
        self.output_pin = self.board.pins.output
        self.dither_pin: int | None = None
        self.on_conversion: Callable[[float, int], None] | None = None
        self.on_output: Callable[[float, int], None] | None = None
        self.to_board = bytearray()
        self.from_board = bytearray()

        # `rp2040`, `clock` and `stopped` are what `execute_batch` asks of a simulator.
        self.rp2040: Any = RP2040()
        self.clock = self.rp2040.clock
        self.stopped = False
        self._stop_alarm = self.clock.create_alarm(self.stop)

        # At each memory access the compiled core looks these methods up, in case they are overridden.
        # Finding them already bound more than doubles its speed.
        for name in (f"{access}_uint{bits}" for access in ("read", "write") for bits in (8, 16, 32)):
            setattr(self.rp2040, name, getattr(self.rp2040, name))

        self._pios = self.rp2040.pio
        self.rp2040.watchdog.on_watchdog_trigger = lambda: self._reset(from_watchdog=True)
        self.rp2040.logger = ConsoleLogger(LogLevel.ERROR)
        self.rp2040.load_bootrom(BOOTROM_B1)
        load_uf2(uf2, self.rp2040)
        assert self.board.image
        start, blocks = self.board.image.filesystem_offset, self.board.image.filesystem_blocks
        self._filesystem = slice(start, start + blocks * BLOCK_BYTES)
        if files is not None:
            self.rp2040.flash[self._filesystem] = build_filesystem(files, blocks)

        self.wire(spec)
        self._connect_usb()
        self._connect_adc()
        for channel in self.rp2040.pwm.channels:
            self._connect_pwm(channel)
        self._mend_systick()
        self.power_cycle()

    @property
    def time_s(self) -> float:
        return float(self.clock.nanos) * 1e-9

    @property
    def bench_s(self) -> float:
        """The time since the bench was wired, which is the time that `sensor` goes by."""
        return self.time_s - self._wired_s

    def wire(self, spec: Spec) -> None:
        """Connect a new bench, whose wave starts now."""
        self.sensor, self._wired_s = Sensor(spec), self.time_s
        codes, self._noise_codes = adc_of(self.board, spec)
        self._codes: list[int] = codes.tolist()
        self._gauss = random.Random(spec["seed"]).gauss
        self._dither_period_s = 0.0

    def power_cycle(self) -> None:
        self.rp2040.watchdog.reset()
        self.from_board.clear()
        self._reset(from_watchdog=False)

    def run(self, seconds: float) -> None:
        """Let this much of the board's time pass."""
        end_s = self.time_s + seconds
        while self.time_s < end_s - 1e-9:
            self.run_briefly(end_s - self.time_s)

    def run_briefly(self, at_most_s: float = 0.01) -> None:
        """Run for a few milliseconds of real time, or until the board sends something."""
        self._deliver()
        self.stopped = False
        self._stop_alarm.schedule(at_most_s * 1e9)
        # Asking idle PIO blocks whether they are running, after every instruction, costs a fifth of the time.
        self.rp2040.pio = [pio for pio in self._pios if not pio.stopped]
        execute_batch(self, 1)  # type: ignore[arg-type]
        self._stop_alarm.cancel()

    def stop(self) -> None:
        self.stopped = True

    def files(self) -> dict[str, bytes]:
        return read_filesystem(bytes(self.rp2040.flash[self._filesystem]))

    def duty(self) -> float | None:
        """Return the output pin's duty cycle; None if it is not driven by a PWM slice that is counting."""
        channel = self.rp2040.pwm.channels[self.output_pin >> 1 & 7]
        if self.rp2040.gpio[self.output_pin].function_select != _FUNCTION_PWM or not channel.csr & pwm.CSR_EN:
            return None
        return float(min(1.0, (channel.cc >> 16 * (self.output_pin & 1) & 0xFFFF) / (channel.top + 1)))

    def _reset(self, from_watchdog: bool) -> None:
        self.rp2040.pio = self._pios
        self.rp2040.enter_reset(from_watchdog=from_watchdog)
        self.rp2040.watchdog.write_uint32(watchdog.CTRL, 0)
        self.to_board.clear()
        self.rp2040.leave_reset()

    def _connect_usb(self) -> None:
        """Connect USB. Like a real host, it sends no empty packets, so that an idle board sleeps."""
        usb = self.rp2040.usb_ctrl
        self._cdc: Any = USBCDC(usb)
        self._wanted = 0
        control_read, on_reset = usb.on_endpoint_read, usb.on_reset

        def on_endpoint_read(endpoint: int, size: int) -> None:
            if endpoint == self._cdc._out_endpoint:
                self._wanted = size
                self._deliver()
            else:
                control_read(endpoint, size)

        def on_serial_data(data: bytes | bytearray) -> None:
            self.from_board += data
            self.stop()

        def on_usb_reset() -> None:
            self._wanted = 0
            on_reset()

        usb.on_endpoint_read, usb.on_reset = on_endpoint_read, on_usb_reset
        self._cdc.on_serial_data = on_serial_data

    def _deliver(self) -> None:
        if self._wanted and self.to_board and self._cdc.dtr:
            packet, self._wanted = self.to_board[: self._wanted], 0
            del self.to_board[: len(packet)]
            self.rp2040.usb_ctrl.endpoint_read_done(self._cdc._out_endpoint, packet)

    def _connect_adc(self) -> None:
        converter = self.rp2040.adc
        start_conversion, read_register = converter.on_adc_read, converter.read_uint32

        def on_adc_read(channel: int) -> None:
            converter.channel_values[channel] = code = self._convert()
            if self.on_conversion:
                self.on_conversion(self.time_s, code)
            start_conversion(channel)

        def read_uint32(offset: int) -> int:
            value: int = read_register(offset)
            if offset == adc.FIFO_REG:
                converter.check_interrupts()  # the emulator would leave the interrupt up
            return value

        converter.on_adc_read, converter.read_uint32 = on_adc_read, read_uint32
        assert self.board.pins.stimulus is not None
        self.rp2040.gpio[self.board.pins.stimulus].add_listener(self._on_stimulus)

    def _convert(self) -> int:
        if self.dither_pin is not None:
            self._follow_dither(self.dither_pin)
        level = self.sensor.volts(self.bench_s) / self.board.adc.lsb_v
        step = int((level + 0.5 + self._gauss(0, self._noise_codes)) * STEPS_PER_CODE)
        return self._codes[min(max(step, 0), len(self._codes) - 1)]

    def _follow_dither(self, pin: int) -> None:
        """Give the dither whatever period the firmware has set up in its pin's PWM slice."""
        channel, period_s = self.rp2040.pwm.channels[pin >> 1 & 7], 0.0
        is_pwm = self.rp2040.gpio[pin].function_select == _FUNCTION_PWM and channel.csr & pwm.CSR_EN
        if is_pwm and pin >> 1 != self.output_pin >> 1:
            period_s = channel.timer.prescaler * (channel.top + 1) / self.board.output.pwm_clock_hz
        if period_s != self._dither_period_s:
            self._dither_period_s = period_s
            self.sensor.set_dither(self.bench_s, self.board.output.full_scale_v, period_s)

    def _on_stimulus(self, state: GPIOPinState, _before: GPIOPinState) -> None:
        level = {GPIOPinState.LOW: False, GPIOPinState.HIGH: True}.get(state)
        self.sensor.set_stimulus(self.bench_s, level)

    def _connect_pwm(self, channel: Any) -> None:
        write = channel.write_register

        def write_register(offset: int, value: int) -> None:
            write(offset, value)
            if offset == pwm.CHN_CC and channel.index == self.output_pin >> 1 & 7:
                if self.sensor.hears_output:
                    self._drive_filter(channel)
                if self.on_output:
                    self.on_output(self.time_s, value)

        channel.write_register = write_register
        # Simulating every edge would be most of the emulator's work, and only the duty matters here.
        channel.alarm_a.enable = channel.alarm_b.enable = channel.alarm_bottom.enable = False

    def _drive_filter(self, channel: Any) -> None:
        """Pass a new compare value on to the output filter. It takes effect when the counter next wraps."""
        levels, high_v = channel.top + 1, self.board.output.full_scale_v
        level = min(channel.cc >> 16 * (self.output_pin & 1) & 0xFFFF, levels)
        clock_s = channel.timer.prescaler / self.board.output.pwm_clock_hz
        left = max(levels - channel.timer.counter, 0) if channel.csr & pwm.CSR_EN else 0
        wrap_s = self.bench_s + left * clock_s
        self.sensor.set_output(wrap_s, high_v * level / levels, high_v, levels * clock_s)

    def _mend_systick(self) -> None:
        """Make clearing SysTick reload it, as on the chip. The emulator would count down from 2²⁴ once."""
        core_peripherals = self.rp2040.ppb
        write = core_peripherals.write_uint32

        def write_uint32(offset: int, value: int) -> None:
            write(offset, value)
            if offset == ppb.SYST_CVR:
                core_peripherals.systick_timer.set(core_peripherals.systick_reload)

        core_peripherals.write_uint32 = write_uint32


class PicoSerial:
    """A pyserial look-alike for a `Pico`. The emulator runs while the host waits for it."""

    def __init__(self, pico: Pico) -> None:
        self.pico = pico
        self.timeout: float = 0

    def write(self, data: bytes) -> int:
        self.pico.to_board += data
        return len(data)

    def read(self, size: int = 1) -> bytes:
        deadline = time.monotonic() + self.timeout
        while len(self.pico.from_board) < size and time.monotonic() < deadline:
            self.pico.run_briefly()
        data = bytes(self.pico.from_board[:size])
        del self.pico.from_board[:size]
        return data

    def inWaiting(self) -> int:
        return len(self.pico.from_board)

    def close(self) -> None:
        """Do nothing: the board stays as it is, like one whose cable is left in."""
