"""From the frames that a board streams to blocks of timed rows, with every gap marked."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import count
from typing import Any

import numpy as np
from numpy.typing import NDArray

from unlag.compiler.timing import schedule
from unlag.config import Config, Ints
from unlag.jobs.capture import Capture, Scales, largest_value
from unlag.link.scope import most_rows, row_words
from unlag.link.stream import Frame, most_outputs
from unlag.model import Design
from unlag.quantity import format_quantity
from unlag.recording import Floats

# Rows a second that leave a link half idle: USB on an RP2, and 115,200 baud on an ESP32.
_LINK_ROWS_HZ = {"rp2": 25_000, "esp32": 500}
_CYCLES_PER_ROW = 3000  # to send one, with room to catch up after a delay (benchmarks/log.py)
_RING_S = 60.0  # a slow log takes only this much of the board's memory
_FEWEST_RING_ROWS = 64


@dataclass(frozen=True, eq=False, kw_only=True)
class Block(Capture):
    """Consecutive rows of a log. `time_s` counts from the start of the log, by the board's clock.

    `row` is the board's number for each row. `gap_s` is the time missing just before it, which is 0 in an
    unbroken log. `output_v` is from before the rounding to the `output_value` that drives the pin.
    Every block carries the log's `rate_hz` and `notes`.
    """

    row: Ints
    gap_s: Floats
    rate_hz: float
    notes: tuple[str, ...]

    def columns(self) -> dict[str, NDArray[Any]]:
        return super().columns() | {"row": self.row, "gap_s": self.gap_s}

    def head(self, rows: int) -> "Block":
        cut: dict[str, Any] = {k: v[:rows] for k, v in vars(self).items() if isinstance(v, np.ndarray)}
        return replace(self, **cut)


@dataclass(frozen=True)
class Averaging:
    """The board adds up `dwell` samples. If its sums can hold no more, the host adds up `group` sums."""

    dwell: int
    group: int
    ring_rows: int
    notes: tuple[str, ...] = ()

    @property
    def samples(self) -> int:
        return self.dwell * self.group


def plan_averaging(design: Design, config: Config, rate_hz: float | None) -> Averaging:
    """Average to the rate nearest `rate_hz` that the link can carry. None asks for every sample."""
    asked_hz = rate_hz or design.rate_hz
    samples = max(round(design.rate_hz / asked_hz), 1)
    fewest = design.rate_hz / fastest_rate_hz(design) * row_words(config) / 2
    reason = "which is the nearest that averaging whole samples gives"
    if samples < fewest:
        round_numbers = (digit * 10**power for power in count() for digit in (1, 2, 4, 5))
        samples = next(number for number in round_numbers if number >= fewest)
        reason = f"since the link cannot carry {format_quantity(asked_hz, 'S/s')}"

    longest = max(min(int(2**31 // largest_value(design, config)), most_outputs(config)), 1)
    least = math.ceil(samples / longest)
    group = next((group for group in range(least, 2 * least + 2) if samples % group == 0), least)
    dwell = round(samples / group)
    achieved_hz = design.rate_hz / (dwell * group)
    note = f"The log has {format_quantity(achieved_hz, 'S/s')}, {reason}."
    if dwell * group > 1:
        note += f" Each row is the mean of {dwell * group:,} samples."
    ring_rows = max(round(_RING_S * design.rate_hz / dwell), _FEWEST_RING_ROWS)
    notes = () if math.isclose(achieved_hz, asked_hz) else (note,)
    return Averaging(dwell, group, min(ring_rows, most_rows(design.board, config)), notes)


def fastest_rate_hz(design: Design) -> float:
    """Return the rows a second that the link can carry, and that the CPU has time to send beside `design`."""
    board, timing = design.board, schedule(design)
    costs = board.assembler if timing.kernel == "assembler" and board.assembler else board.viper
    idle_hz = board.cpu_hz - (timing.cycles + costs.recording) * design.rate_hz
    return min(_LINK_ROWS_HZ[board.family], idle_hz / _CYCLES_PER_ROW)


def to_blocks(
    frames: Iterable[Frame], design: Design, config: Config, averaging: Averaging
) -> Iterator[Block]:
    """Yield a block for each frame. It may have no rows.

    Time is counted in samples. Those that the kernel missed have no rows, but take time.
    """
    scales, samples = Scales(design, config), averaging.samples
    misses = [(0, 0)]  # a row, and how many samples were missed before it
    finished_rows = next_start = 0
    for frame, row, sums in _grouped(frames, averaging.group, row_words(config)):
        if frame.missed != misses[-1][1]:
            # They were missed since the frame before. Mark the gap at the earliest row that it may affect.
            misses.append((math.ceil(finished_rows / averaging.group), frame.missed))
        from_rows, missed = np.array(misses).T
        latest = np.searchsorted(from_rows, row, "right") - 1
        del misses[: latest.max(initial=0)]
        starts = row * samples + missed[latest]
        expected = np.r_[next_start, starts + samples]
        finished_rows, next_start = frame.finished_rows, int(expected[-1])
        yield Block(
            **vars(scales.capture(starts * design.period_us / 1e6, sums / samples)),
            row=row,
            gap_s=(starts - expected[:-1]) * design.period_us / 1e6,
            rate_hz=design.rate_hz / samples,
            notes=averaging.notes,
        )


def _grouped(frames: Iterable[Frame], size: int, words: int) -> Iterator[tuple[Frame, Ints, Floats]]:
    """Add up the board's rows, `size` at a time. A group with a row missing is left out.

    Yield each frame with the numbers of the groups that it finishes, and their sums as `Scales` takes them.
    """
    unfinished = np.empty((0, 3 + words))
    next_row, residue = -1, 0.0
    for frame in frames:
        rows = frame.first_row + np.arange(len(frame.inputs))
        before = residue if frame.first_row == next_row else frame.residues[:1]
        rounding = np.diff(frame.residues, prepend=before)
        if len(rows):
            next_row, residue = rows[-1] + 1, frame.residues[-1]
        sums = (frame.inputs, frame.outputs, rounding, *frame.control)
        table = np.vstack([unfinished, np.column_stack((rows // size, np.ones(len(rows)), *sums))])
        firsts = np.flatnonzero(np.diff(table[:, 0], prepend=-1))
        groups = np.c_[table[firsts, 0], np.add.reduceat(table[:, 1:], firsts)]
        whole = groups[:, 1] == size
        unfinished = groups[-1:][~whole[-1:]]
        yield frame, groups[whole, 0].astype(np.int64), groups[whole, 2:].T
