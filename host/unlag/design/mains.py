"""Rejecting hum: a moving average that spans whole cycles of the mains has no gain at its frequency."""

from unlag.design.specification import Specification
from unlag.model import Impossible
from unlag.quantity import format_quantity
from unlag.resources import config_format

TOLERANCE = 5e-4  # about as far as the mains itself wanders; this share of the hum gets through
MOST_CYCLES = 6  # or samples, where a sample is the longer


def cycle_s(spec: Specification) -> float:
    """Return the length of one cycle, or 0 if hum is not to be rejected."""
    return 1 / spec.mains_hz if spec.mains_hz else 0.0


def suits(spec: Specification, period_us: int) -> bool:
    """Return whether this sample period divides one cycle, or a few such periods make whole cycles."""
    if not spec.mains_hz:
        return True
    return 0 < _fewest_samples(period_us, spec.mains_hz) <= max(1.01e6 * cycle_s(spec) / period_us, 3)


def average_for(spec: Specification, period_us: int) -> int:
    """Choose the moving average's length: the user's, or the shortest that rejects the hum."""
    assert spec.mains_hz
    length = spec.average or _fewest_samples(period_us, spec.mains_hz)
    if not 0 < length < config_format.MAX_HISTORY or not _is_whole(length * period_us, spec.mains_hz):
        raise Impossible(
            f"At {format_quantity(1e6 / period_us, 'S/s')}, the moving average cannot span whole cycles of "
            f"{format_quantity(spec.mains_hz, 'Hz')}.",
            "Leave `rate_hz` and `average` to unlag.",
        )
    return length


def _fewest_samples(period_us: int, mains_hz: float) -> int:
    """Return the fewest samples that span a whole number of cycles, or 0 if no short run does."""
    cycles, few = period_us * mains_hz / 1e6, range(1, MOST_CYCLES + 1)
    counts = [round(whole / cycles) for whole in few] if cycles < 1 else few
    return next((count for count in counts if _is_whole(count * period_us, mains_hz)), 0)


def _is_whole(window_us: int, mains_hz: float) -> bool:
    cycles = window_us * mains_hz / 1e6
    return abs(cycles - round(cycles)) <= TOLERANCE * cycles
