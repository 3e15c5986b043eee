"""Watching an emulated Pico from outside, as a logic analyser would, with no help from the firmware."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from unlag.config import Ints
from unlag.recording import Floats
from unlag.virtual.pico import Pico

ENTRY_CYCLES = 30  # for exception entry and return, which the emulator does not charge
_SAMPLING_EXCEPTIONS = (16 + 22, 16 + 12)  # ADC_IRQ_FIFO and DMA_IRQ_1


class Trace:
    """Every conversion, and every write to the output's compare register."""

    def __init__(self) -> None:
        self.conversions: list[tuple[float, int]] = []
        self.writes: list[tuple[float, int]] = []
        self.wraps_s: list[float] = []  # for each write: the PWM's next wrap, at which it reaches the pin

    @property
    def codes(self) -> Ints:
        return np.array([code for _, code in self.conversions], dtype=np.int64)

    @property
    def words(self) -> Ints:
        return np.array([word for _, word in self.writes], dtype=np.int64)

    def latencies_s(self) -> Floats:
        """Return the time from each conversion's start to its write. The trace must begin with the design."""
        converted_s = np.array([time_s for time_s, _ in self.conversions])
        written_s = np.array([time_s for time_s, _ in self.writes if time_s > converted_s[0]])
        return np.asarray(written_s - converted_s[: len(written_s)], dtype=float)

    def pin_latencies_s(self) -> Floats:
        """Return `latencies_s`, extended to the moment at which the new duty reaches the pin."""
        to_write_s = self.latencies_s()
        waits_s = np.subtract(self.wraps_s, [time_s for time_s, _ in self.writes])
        return np.asarray(to_write_s + waits_s[len(waits_s) - len(to_write_s) :])


@contextmanager
def tracing(pico: Pico) -> Iterator[Trace]:
    trace = Trace()

    def on_output(time_s: float, word: int) -> None:
        channel = pico.rp2040.pwm.channels[pico.output_pin >> 1 & 7]
        clocks = (channel.top + 1 - channel.timer.counter) * channel.timer.prescaler
        trace.writes.append((time_s, word))
        trace.wraps_s.append(time_s + clocks / pico.board.cpu_hz)

    pico.on_conversion = lambda time_s, code: trace.conversions.append((time_s, code))
    pico.on_output = on_output
    try:
        yield trace
    finally:
        pico.on_conversion = pico.on_output = None


def handler_cycles(pico: Pico, runs: int) -> Ints:
    """Return the cycles of each of the next `runs` of the sampling handler, entry and return included."""
    core, cycle_ns = pico.rp2040.core, 1e9 / pico.board.cpu_hz
    counts: list[int] = []
    inside = under_way = core.ipsr in _SAMPLING_EXCEPTIONS  # a run that is under way already is left out
    count = 0
    while len(counts) < runs:
        if core.waiting:
            pico.clock.tick(pico.clock.nanos_to_next_alarm)
            continue
        cycles = core.execute_instruction()
        was_inside, inside = inside, core.ipsr in _SAMPLING_EXCEPTIONS
        if inside or was_inside:
            count += cycles
        if was_inside and not inside:
            if not under_way:
                counts.append(count + ENTRY_CYCLES)
            under_way, count = False, 0
        pico.clock.tick(cycles * cycle_ns)
    return np.array(counts, dtype=np.int64)
