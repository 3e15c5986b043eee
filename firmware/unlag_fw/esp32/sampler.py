"""The two ways to feed a kernel from ADC1: the timer's interrupt, or else its soft callback.

Both keep their state in the words of tick.py.
"""

from array import array
from time import sleep_us, ticks_add, ticks_diff, ticks_ms, ticks_us

import micropython
from machine import ADC, Pin
from micropython import const
from uctypes import addressof

from .. import state as at
from ..config import NO_PIN
from ..kernel import clear, low_bits
from . import calibration, chip, tick
from .timer import COUNTS_PER_US, SampleTimer

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

    from .kernel import SharedKernel
    from .outputs import Output

MAX_TICK_US = const(20_000)
_TOP_CODE = const(4095)  # a code is one calibrated millivolt, on every chip
_COUNT_MASK = const(0xFFFFFFF)
_SCHEDULER_DEPTH = const(8)
_STARVED_US = const(250_000)
_AHEAD_BELOW_US = const(100)  # a longer tick can afford to wait for its own conversion
_SLEPT_MS = const(5)

# Allowances for what `tick_cycles` cannot time. All are estimates.
_INTERRUPT_CYCLES = const(1800)  # into and out of the interrupt, and the registers
_CALLBACK_CYCLES = const(11_000)  # through the scheduler, and the write to the output

SLOW_TRIAL_TICK_US = const(200)  # slow enough for any kernel, and to wait for each conversion
_TRIAL_US = const(2000)
_FEWEST_TRIAL_TICKS = const(3)
_TRIAL_ATTEMPTS = const(5)
_TRIAL_TOLERANCE_MV = const(100)


class Input:
    """ADC1, its table, and the words in front of that table. There is one for each boot."""

    def __init__(self) -> None:
        self.words = array("I", bytearray(4 * tick.WORDS + 2 * calibration.CODES))
        self.calibrated = calibration.fill(addressof(self.words) + 4 * tick.WORDS)
        self.conversion_us = 0  # by the registers, as the interrupt's trial timed it
        self._asks_the_port = chip.ADC is None  # only the port knows that chip's calibration

    def select(self, pin: int) -> None:
        """Set the ADC up for `pin`. The port does so as it converts, and leaves the registers that way."""
        self._adc = ADC(Pin(pin), atten=ADC.ATTN_11DB)  # type: ignore[call-arg]
        try:
            self.read_mv()
            self.calibrated = self.calibrated or self._asks_the_port
        except OSError:
            self._asks_the_port = False

    @micropython.native
    def read_mv(self) -> int:
        """Convert once, and clamp the result.

        The kernel is proved not to overflow only for codes in this range.
        """
        if not self._asks_the_port:
            return self.millivolts(self._adc.read_u16() >> 4)
        code = self._adc.read_uv() // 1000
        return 0 if code < 0 else code if code < _TOP_CODE else _TOP_CODE

    @micropython.native
    def millivolts(self, raw: int) -> int:
        return self.words[tick.WORDS + (raw >> 1)] >> 16 * (raw & 1) & 0xFFFF


class Sampler:
    """Feeds `kernel`. Given an `output`, `start` writes it each level after the first `held`."""

    def __init__(self, source: Input, timer: SampleTimer, kernel: "SharedKernel", pin: int) -> None:
        config, words = kernel.config, source.words
        self._source, self._timer, self._kernel, self._words = source, timer, kernel, words
        self._tick_us = config.tick_us
        self._seen = array("I", bytearray(4 * tick.WORDS))
        self._output: Output | None = None
        source.select(pin)
        clear(words, tick.WORDS)
        words[tick.RESULT] = words[tick.LAST] = tick.NOTHING
        # The ADC's two end codes are outside, wherever they fall.
        lowest = max(chip.LINEAR_MV[0], source.millivolts(0) + 1)
        highest = min(chip.LINEAR_MV[1], source.millivolts(calibration.CODES - 1) - 1)
        words[tick.LOWEST], words[tick.SPAN] = lowest, highest - lowest
        # A gap is bridged if the scheduler would have kept its callbacks, or if it is within one sample.
        kept_us = _SCHEDULER_DEPTH * max(config.tick_us, chip.SHORTEST_CALLBACK_US)
        words[tick.BRIDGED] = max(kept_us, min(config.ticks * config.tick_us, MAX_TICK_US)) // config.tick_us
        # A gap that is short beside the stages' delays does less harm than a hold would.
        words[tick.HARMLESS] = config.history * config.ticks // 16
        words[tick.SETTLE] = config.settle_samples + 1  # the sample that ends the gap is out of step too

    def start(self, output: "Output | None", held: int) -> None:
        address, self._output = addressof(self._words), output
        self._kernel.point(at.SOURCE, address + 4 * tick.INPUT)
        self._kernel.point(at.SINK, address + 4 * tick.RESULT)
        self._kernel.point(at.TOGGLE, address + 4 * tick.TOGGLED)
        self._words[tick.KERNEL_WAIT] = self._kernel.address_of(at.WAIT) - address + tick.FAR
        self._words[tick.KERNEL_INVALID] = self._kernel.address_of(at.INVALID) - address + tick.FAR
        self._words[tick.HELD] = held
        self._words[tick.LEVEL] = output.level if output else 0

    def stop(self) -> None:
        self._words[tick.PERIOD] = 0
        self._timer.stop()
        if self._output:
            self._output.level = self._words[tick.LEVEL]
            self._output = None

    def healthy(self) -> bool:
        """Return whether sampling is still sound. Allocates nothing."""
        raise NotImplementedError

    def tick_cycles(self) -> int:
        """Step the kernel once, and return all that such a tick costs."""
        raise NotImplementedError

    def new_count(self, index: int) -> int:
        """Return how far one of tick.py's counts has moved since the last call. Allocates nothing."""
        now, before = low_bits(self._words, index, 0), self._seen[index]
        self._seen[index] = now
        return now - before & _COUNT_MASK

    def lateness_us(self) -> int:
        """Return how much later than usual the latest tick's conversion was used."""
        return self._words[tick.LATENESS] // COUNTS_PER_US + self._words[tick.AHEAD] * self._tick_us

    @micropython.native
    def _time_kernel_us(self) -> int:
        kernel, advance, words = self._kernel, tick.advance, self._words
        function, state, constants = kernel.shared, kernel.words, kernel.constants
        start_us = ticks_us()
        advance(words, 0)  # type: ignore[arg-type]
        function(state, constants)
        return ticks_diff(ticks_us(), start_us)


class InterruptSampler(Sampler):
    """The interrupt reads the ADC's registers and writes the output's. Python takes no part in a tick."""

    def start(self, output: "Output | None", held: int) -> None:
        super().start(output, held)
        words, kernel, adc = self._words, self._kernel, chip.ADC
        assert adc
        idle = chip.read(adc.CONTROL) & adc.CHANNEL | adc.ENABLE
        chip.write(adc.CONTROL, idle)
        words[tick.ADC_CONTROL], words[tick.ADC_MASK] = adc.CONTROL, adc.CHANNEL | adc.ENABLE | adc.START
        words[tick.ADC_IDLE], words[tick.ADC_GO] = idle, idle | adc.START
        words[tick.ADC_STATUS], words[tick.ADC_DONE] = adc.STATUS, adc.DONE
        words[tick.ADC_CLEAR], words[tick.ADC_DATA], words[tick.ADC_BUSY] = adc.CLEAR, adc.DATA, adc.BUSY
        words[tick.ADC_PAUSE], words[tick.AHEAD] = adc.PAUSE_READS, self._tick_us < _AHEAD_BELOW_US
        words[tick.GPIO_OUT] = chip.GPIO + (0x10 if kernel.config.stimulus_pin >= 32 else 0x4)
        words[tick.TIMER], words[tick.PERIOD] = self._timer.config_register, COUNTS_PER_US * self._tick_us
        if output:
            output.describe(words)
        around = (words, chip.BUS)
        calls = (tick.acquire,) + around + (tick.advance,) + around
        self._timer.start_interrupts(self._tick_us, calls + (kernel.shared, kernel.words, kernel.constants))
        self._checked_ms, self._checked_ticks = ticks_ms(), 0

    def passes_trial(self, tick_us: int) -> bool:
        """Run a few ticks, with no output. They must come on time, and read what the port reads.

        The input may be jumping, so a reading need only lie among the port's, in one of several attempts.
        """
        self._tick_us, words = tick_us, self._words
        ticks = max(_TRIAL_US // tick_us, _FEWEST_TRIAL_TICKS)
        ports_mv, own_mv = [self._source.read_mv()], []
        for _ in range(_TRIAL_ATTEMPTS):
            words[tick.LAST] = tick.NOTHING
            self.start(None, 0)
            sleep_us(ticks * tick_us)
            self.stop()
            ports_mv.append(self._source.read_mv())
            made, late = self.new_count(tick.MADE), self.new_count(tick.LATE) + self.new_count(tick.LOST)
            if words[tick.TIMEOUTS] or not made:
                return False
            if made - late > ticks // 2:
                own_mv.append(words[tick.LAST])
            low_mv, high_mv = min(ports_mv) - _TRIAL_TOLERANCE_MV, max(ports_mv) + _TRIAL_TOLERANCE_MV
            if any(low_mv <= reading_mv <= high_mv for reading_mv in own_mv):
                return True
        return False

    def conversion_us(self) -> int:
        """Return how long the last conversion took, by the timer's count. Only a slow tick waits for it."""
        counts = chip.read(self._timer.config_register + 4 * tick.TIMG_LO) - self._words[tick.LATENESS]
        return counts // COUNTS_PER_US

    def healthy(self) -> bool:
        """Return False if the ADC timed out, or if the timer missed some time, as it does in a sleep."""
        words, now_ms = self._words, ticks_ms()
        ticks = low_bits(words, tick.MADE, 0) + low_bits(words, tick.LOST, 0) & _COUNT_MASK
        counted_ms = ((ticks - self._checked_ticks & _COUNT_MASK) + 2) * self._tick_us // 1000
        slept = ticks_diff(now_ms, self._checked_ms) > counted_ms + _SLEPT_MS
        # The clock is read again, so that a delay between the readings cannot pass for a sleep.
        self._checked_ms, self._checked_ticks = ticks_ms(), ticks
        return not (slept or words[tick.TIMEOUTS])

    def tick_cycles(self) -> int:
        """Count a tick's cycles. A conversion started ahead is free, if it is over by the next tick."""
        conversion_us = self._source.conversion_us
        waits = self._tick_us >= _AHEAD_BELOW_US or 4 * conversion_us > 3 * self._tick_us
        took_us = self._time_kernel_us() + waits * conversion_us
        return took_us * (self._kernel.config.cpu_hz // 1_000_000) + _INTERRUPT_CYCLES


class SoftSampler(Sampler):
    """Evenly spaced ticks from callbacks that run late, in bursts, or not at all.

    A callback is only taken as a cue. The microsecond clock says which ticks are due, and one conversion
    serves them all. Ticks that are shorter than a callback can be are made several at a time in that way.
    The callback is native code, which a Ctrl-C cannot break into half-way, and it allocates nothing.

    Ticks that keep the queue full can shut the monitor's timer out for good. So if `beat` has not
    renewed `beat_us` for long, a tick calls it.
    """

    beat: "Callable[[object], None]"

    def __init__(self, source: Input, timer: SampleTimer, kernel: "SharedKernel", pin: int) -> None:
        super().__init__(source, timer, kernel, pin)
        config = kernel.config
        self._stimulus = None if config.stimulus_pin == NO_PIN else Pin(config.stimulus_pin)
        self._broken = False
        # Where it costs little, the callbacks are kept in step with the samples.
        fewest, ticks = -(-chip.SHORTEST_CALLBACK_US // config.tick_us), config.ticks
        in_step = [count for count in range(fewest, 2 * fewest) if not (ticks % count and count % ticks)]
        self._period_us = config.tick_us * (in_step + [fewest])[0]

    def start(self, output: "Output | None", held: int) -> None:
        super().start(output, held)
        self._words[tick.PERIOD] = COUNTS_PER_US * self._period_us
        self._words[tick.LAST] = self._source.read_mv()
        self._read_us = self._written_us = self.beat_us = ticks_us()
        self._due_us = ticks_add(self._read_us, _STARVED_US)  # for a callback that comes before the next line
        self._due_us = ticks_add(self._timer.start_callbacks(self._period_us, self._on_timer), self._tick_us)

    def healthy(self) -> bool:
        return not self._broken

    @micropython.native
    def tick_cycles(self) -> int:
        mhz, start_us = self._kernel.config.cpu_hz // 1_000_000, ticks_us()
        self._source.read_mv()
        callback = ticks_diff(ticks_us(), start_us) * mhz + _CALLBACK_CYCLES
        return self._time_kernel_us() * mhz + callback * self._tick_us // self._period_us

    @micropython.native
    def _on_timer(self, timer: object) -> None:
        try:
            self._catch_up()
        except Exception:  # left alone, it would print a traceback at every tick
            self._broken = True
            self.stop()
        if ticks_diff(self._read_us, self.beat_us) > _STARVED_US:
            self.beat(timer)

    @micropython.native
    def _catch_up(self) -> None:
        now_us, tick_us, words = ticks_us(), self._tick_us, self._words
        behind_us = ticks_diff(now_us, self._due_us)
        if behind_us < 0:
            return  # this callback was queued behind another
        code, span_us = self._source.read_mv(), ticks_diff(now_us, self._read_us)
        rise_per_us = (code - words[tick.LAST] << 16) // span_us
        late_us = max(behind_us + tick_us - self._period_us, 0)
        if late_us >= words[tick.BRIDGED] * tick_us:
            lost = behind_us // tick_us
            words[tick.LOST] = words[tick.LOST] + lost & _COUNT_MASK
            if lost > words[tick.HARMLESS]:
                words[tick.HELD] = words[tick.SETTLE]
            behind_us %= tick_us
            rise_per_us = 0
        elif late_us + late_us > self._period_us:
            words[tick.LATE] = words[tick.LATE] + (late_us + (tick_us >> 1)) // tick_us & _COUNT_MASK
        due = behind_us // tick_us + 1
        words[tick.VALUE] = (code << 16) - rise_per_us * behind_us & _COUNT_MASK
        words[tick.SLOPE] = rise_per_us * min(tick_us, span_us) & _COUNT_MASK
        words[tick.DUE], words[tick.LAST] = due, code
        words[tick.LATENESS] = COUNTS_PER_US * min(late_us, 1_000_000)
        self._read_us, self._due_us = now_us, ticks_add(now_us, due * tick_us - behind_us)

        advance, kernel = tick.advance, self._kernel
        function, state, constants = kernel.shared, kernel.words, kernel.constants
        while advance(words, 0):  # type: ignore[arg-type]
            function(state, constants)
        output = self._output
        if (
            words[tick.UNWRITTEN]
            and output
            and not 0 <= ticks_diff(now_us, self._written_us) < output.busy_us
        ):
            words[tick.UNWRITTEN], self._written_us = 0, now_us
            output.write(words[tick.LEVEL])
        if self._stimulus and words[tick.EDGE]:
            words[tick.EDGE] = 0
            self._stimulus.toggle()
