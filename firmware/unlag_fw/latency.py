"""Timing the ticks of a driver that steps the kernel from Python."""

import time
from array import array

from .kernel import Kernel


def measure(kernel: Kernel, cycles: int, count: int) -> "list[int]":
    """Cycles from when a tick was due to the output, for `count` ticks. The most punctual takes `cycles`."""
    config, step = kernel.config, kernel.step
    stamps_us = array("I", range(count))
    taken = 0

    def stamped_step() -> int:
        nonlocal taken
        if taken < count:
            stamps_us[taken] = time.ticks_us()
            taken += 1
        return step()

    kernel.step = stamped_step
    try:
        time.sleep_ms(1 + config.tick_us * (count + 8) // 1000)
    finally:
        kernel.step = step
    late_us = [time.ticks_diff(stamps_us[k], stamps_us[0]) - k * config.tick_us for k in range(taken)]
    least_us = min(late_us)
    return [cycles + (late - least_us) * (config.cpu_hz // 1_000_000) for late in late_us]
