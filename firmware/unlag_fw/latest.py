"""The latest sample of a running kernel, in the design's unit. Programs call it as `api.read`."""

import math
import struct
from array import array

import micropython

from . import state as at
from .config import DRIVE_SCALE, SCALES, Config, require
from .kernel import Kernel

TYPE_CHECKING = False
if TYPE_CHECKING:
    from viper_types import ptr32


class Reading(tuple):  # type: ignore[type-arg]
    """A controller's sample. It unpacks as any design's does, to the input and the recovered value.

    `measurement` is that recovered value, and `drive` is in the output's volts.
    """

    measurement: float
    setpoint: float
    drive: float

    def __repr__(self) -> str:
        control = f"measurement={self.measurement}, setpoint={self.setpoint}, drive={self.drive}"
        return f"Reading(input={self[0]}, {control})"


def read(kernel: Kernel) -> "tuple[float, float] | None":
    """Return the input and the recovered value. Before the first sample, return None."""
    config, words = kernel.config, kernel.words
    input_zero, input_step, recovered_zero, recovered_step, _ = scales(config)
    if words[at.ORIGIN] == at.NO_ORIGIN:
        return None
    pair = array("i", (0, 0))
    _copy_sample(words, at.ring_bytes(config.history), pair)
    sample = input_zero + input_step * pair[0], recovered_zero + recovered_step * pair[1]
    if not config.reading_top:
        return sample
    reading = Reading(sample)
    reading.measurement, reading.setpoint = sample[1], setpoint(config, words[at.SETPOINT])
    reading.drive = drive(config, words[at.LEVEL])
    return reading


def unit(config: Config) -> str:
    return scales(config)[-1].rstrip(b"\0").decode()


def scales(config: Config) -> "tuple[float, float, float, float, bytes]":
    require(config.scales, "the design was stored by an older unlag; upload it again")
    return struct.unpack(SCALES, config.scales)


def drive(config: Config, level: int) -> float:
    zero, step = struct.unpack(DRIVE_SCALE, config.drive_scale)
    return float(zero + step * level)


def setpoint(config: Config, counts: int) -> float:
    """Convert a set point to the design's unit. One that was a round number comes back as that."""
    zero, step = scales(config)[2:4]
    value = zero + step * counts
    rounded = round(value, math.floor(-math.log10(abs(step))))
    return rounded if abs(rounded - value) < abs(step) else value


def setpoint_counts(config: Config, value: float) -> int:
    """Convert a set point from the design's unit, and refuse one that the controller cannot take."""
    zero, step = scales(config)[2:4]
    counts, ends = (value - zero) / step, (config.setpoint_low, config.setpoint_high)
    low, high = sorted(setpoint(config, end) for end in ends)
    require(low <= value <= high, f"the set point must be from {low:.5g} to {high:.5g} {unit(config)}")
    return min(max(round(counts), ends[0]), ends[1])


def why_invalid(kernel: Kernel) -> str:
    """Say which way the reading is outside the valid range."""
    config = kernel.config
    zero, step = scales(config)[:2]
    digits = 2 - math.floor(math.log10(abs(step) * (config.valid_high - config.valid_low + 1)))
    ends = (config.valid_low, config.valid_high)
    low, high = sorted(round(zero + step * end, digits) + 0.0 for end in ends)
    side = "above" if (kernel.words[at.REJECTED] > config.valid_high) == (step > 0) else "below"
    return f"the reading is {side} the valid range of {low:g} to {high:g} {unit(config)}; check the sensor"


@micropython.viper
def newest_input(words: object, ring: int) -> int:
    """Return the stages' latest input, which is a small integer."""
    memory = int(ptr32(words))
    count = ptr32(memory + 4 * int(at.COUNT))[0]
    x = ptr32(memory + (count & ring - 1 | ring))[0] + ptr32(memory + 4 * int(at.ORIGIN))[0]
    return x & 0x3FFFFFFF


@micropython.viper
def _copy_sample(words: object, ring: int, pair: object) -> object:
    """Copy the stages' input and output. If a sample comes in between, copy them again."""
    memory = int(ptr32(words))
    counter, latest = ptr32(memory + 4 * int(at.COUNT)), ptr32(memory + 4 * int(at.LATEST))
    while True:
        count = counter[0]
        x = ptr32(memory + (count & ring - 1 | ring))[0]
        y = latest[0]
        if count == counter[0]:
            break
    ptr32(pair)[0] = x + ptr32(memory + 4 * int(at.ORIGIN))[0]
    ptr32(int(ptr32(pair)) + 4)[0] = y
    return None
