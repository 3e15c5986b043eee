"""Captures and the stimulus: the host's side of firmware/unlag_fw/scope.py."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from unlag.board import Board
from unlag.compiler.integer_model import Snapshot
from unlag.config import Config, Ints
from unlag.link.device import Device, undone_on_failure
from unlag.link.repl import RemoteError
from unlag.progress import Progress, no_progress

_Taken = TypeVar("_Taken")
_LONGEST_QUIET_MS = 5000  # half a lease. A longer sweep has ticks that outlast a command


@dataclass(frozen=True, eq=False)
class Sweep:
    """The kernel's input and output for each row, added up over `repeats` sweeps.

    A controller also has its `measurements` and `setpoints`.
    """

    inputs: Ints
    outputs: Ints
    repeats: int
    snapshot: Snapshot
    measurements: Ints | None = None
    setpoints: Ints | None = None


def row_words(config: Config) -> int:
    """Return how many words a row has: see `row_bytes` in firmware/unlag_fw/state.py."""
    return 4 if config.reading_top else 2


def most_rows(board: Board, config: Config) -> int:
    return board.capture_rows * 2 // row_words(config)


class Scope:
    def __init__(self, device: Device, config: Config, rows: int) -> None:
        self._device, self._rows, self._row_words = device, rows, row_words(config)
        self._interval_s = config.tick_us * config.ticks / 1e6

    def average(self, repeats: int, progress: Progress = no_progress) -> Sweep:
        """Take `repeats` more sweeps. The stimulus is low for the first half of the rows, then high."""
        self._device.call(f"scope.take({self._rows * repeats})")
        return self.collect(repeats, progress)

    def samples_left(self) -> int:
        return self._device.ask("scope.left()", int)

    def collect(self, repeats: int, progress: Progress = no_progress, snapshot_at: int = 1) -> Sweep:
        """Wait for the sweeps that are being taken, and fetch them."""
        while left := self.samples_left():
            progress("Capturing", 1 - left / (self._rows * repeats))
            self._device.wait(min(left * self._interval_s, 0.25))
        words = np.array(self._device.call("scope.finish()"), dtype=np.uint32).view(np.int32).tolist()
        rows = np.frombuffer(self._device.fetch("scope.send()"), "<u4").reshape(self._rows, self._row_words)
        inputs, outputs, *control = rows[::-1].astype(np.int64).T
        # The board adds up differences from its first sample, modulo 2³².
        inputs = (inputs + repeats * words[0]) % 2**32
        return Sweep(inputs, outputs, repeats, Snapshot.from_words(snapshot_at, words), *control)


def within_memory(take: Callable[[int], _Taken], rows: int, fewest: int) -> _Taken:
    """Call `take` for `rows` rows. While the board's heap has no room for them, halve them, to `fewest`."""
    try:
        return take(rows)
    except RemoteError as error:
        if error.kind != "MemoryError" or rows <= fewest:
            raise
    return within_memory(take, max(rows // 4 * 2, fewest), fewest)


def single_sweep(
    device: Device, config: Config, rows: int, progress: Progress = no_progress, snapshot_at: int = 1
) -> Sweep:
    """Capture the next `rows` samples, and the kernel's snapshot after the first `snapshot_at` of them."""
    with device.recording("scope", f"{rows}, {rows}, False, {snapshot_at}"):
        return Scope(device, config, rows).collect(1, progress, snapshot_at)


def quiet_sweep(device: Device, config: Config, rows: int, lead_in: int) -> Sweep:
    """Capture `rows` samples within one command, after `lead_in` samples that are dropped.

    Compiling a command makes a soft timer miss samples, and its output is then held. The lead-in lets
    that pass. The snapshot belongs to the lead-in.
    """
    total = lead_in + rows
    duration_ms = min(math.ceil((total + 1) * config.tick_us * config.ticks / 1000), _LONGEST_QUIET_MS)
    device.load("scope")
    with undone_on_failure(lambda: device.call("scope.end()")):
        device.call(f"scope.begin({total}, {total}, False) or __import__('time').sleep_ms({duration_ms})")
        sweep = Scope(device, config, total).collect(1)
    device.call("scope.end()")
    cut: dict[str, Any] = {k: v[lead_in:] for k, v in vars(sweep).items() if isinstance(v, np.ndarray)}
    return replace(sweep, **cut)


@contextmanager
def stimulated(device: Device, config: Config, rows: int) -> Iterator[Scope]:
    """Drive a square wave, `rows` samples to the period, for as long as the block lasts."""
    with device.lease(), device.recording("scope", f"{rows}, 0, True"):
        yield Scope(device, config, rows)
