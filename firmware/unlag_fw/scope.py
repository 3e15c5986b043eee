"""Captures and the stimulus: the host's view of a running kernel.

The kernel sweeps over a buffer of rows, again and again. It can raise the stimulus pin half-way
through each sweep and lower it at the end, so the stimulus is locked to the samples. While it has
samples left to take, it adds each to its row; taking several sweeps' worth averages them.
The stimulus runs only under a lease, so it stops if the host goes away.
"""

import gc

from . import state as at
from .api import device, print_bytes
from .config import NO_PIN, require
from .kernel import Kernel, clear


def begin(rows: int, take: int, stimulus: bool, snapshot_at: int = 1) -> None:
    """Sweep over `rows` rows, taking `take` samples, and the snapshot after the first `snapshot_at`."""
    kernel = _kernel()
    end()
    require(rows >= 2, "a sweep needs two rows")
    pin = kernel.config.stimulus_pin
    if stimulus:
        require(pin != NO_PIN, "the design has no stimulus pin")
        device.begin_lease().renew()
        kernel.words[at.TOGGLE_BITS] = 1 << (pin & 31)
        device.driver.drive_stimulus(pin)
    kernel.words[at.MARK] = max(take - snapshot_at, 0)
    gc.collect()
    kernel.record_into(bytearray(at.row_bytes(kernel.config) * rows), rows, take)


def take(samples: int) -> None:
    """Clear the rows and take more samples, without disturbing the stimulus."""
    kernel = _kernel()
    kernel.words[at.TAKE] = 0
    clear(kernel.buffer, len(kernel.buffer) // 4)
    kernel.words[at.TAKE] = samples


def left() -> int:
    return _kernel().words[at.TAKE]


def finish() -> "list[int]":
    """Stop the sweep unless it is driving the stimulus, and return ORIGIN and the snapshot."""
    words = _kernel().words
    if not words[at.TOGGLE_BITS]:
        words[at.CURSOR] = 0
    return [words[at.ORIGIN]] + list(words[at.SNAPSHOT : at.SPARE_TOGGLE])


def send() -> None:
    print_bytes(_kernel().buffer)


def end() -> None:
    device.end_sweep()


def _kernel() -> Kernel:
    device.require_own_core()
    require(device.kernel, "no design is running")
    assert device.kernel
    return device.kernel
