"""The sample periods, the oversampling and the moving average that suit a board's clocks and the mains.

A moving average that spans whole cycles of the mains has no gain at its frequency, and so rejects hum.
"""

import bisect
import math
from collections.abc import Iterator

from unlag.adc import dither
from unlag.board import Board
from unlag.compiler.timing import block_size
from unlag.design.specification import UNSPECIFIED, Specification
from unlag.model import Impossible
from unlag.model.options import MAX_PERIOD_US
from unlag.quantity import format_quantity
from unlag.resources import config_format

MAX_RATE_ERROR = 1.26  # how far a rate may be moved to fit the clocks
MAINS_TOLERANCE = 5e-4  # about as far as the mains itself wanders; this share of the hum gets through
MOST_CYCLES = 6  # of the mains in a moving average; or samples, where a sample is the longer
_ROUND_PERIODS_US = sorted({digits * 10**power for power in range(7) for digits in range(1, 1000)})


def round_periods_us(least_us: float, most_us: float, spec: Specification = UNSPECIFIED) -> list[int]:
    """List the periods of at most three significant digits in a range, shortest first.

    To reject hum, a period has to divide one cycle, or a few such periods have to make whole cycles.
    """
    first = bisect.bisect_left(_ROUND_PERIODS_US, least_us * 0.9999)
    end = bisect.bisect_right(_ROUND_PERIODS_US, min(most_us * 1.0001, MAX_PERIOD_US))
    periods_us = _ROUND_PERIODS_US[first:end]
    if not spec.mains_hz:
        return periods_us
    cycle_us = 1.01e6 * spec.mains_cycle_s
    return [us for us in periods_us if 0 < _fewest_samples(us, spec.mains_hz) <= max(cycle_us / us, 3)]


def periods_near_us(rate_hz: float) -> list[int]:
    """Return the periods that could stand for a rate that was asked for, nearest first."""
    ideal_us = 1e6 / rate_hz
    near = round_periods_us(ideal_us / MAX_RATE_ERROR, ideal_us * MAX_RATE_ERROR)
    exact = [round(ideal_us)] if math.isclose(ideal_us, round(ideal_us), rel_tol=1e-5) else []
    return exact + sorted(near, key=lambda period_us: abs(math.log(period_us / ideal_us)))[:40]


def periods_below_us(
    ideal_us: float, least_us: float = 0.0, board: Board | None = None, spec: Specification = UNSPECIFIED
) -> list[int]:
    """Return the periods a little short of `ideal_us`, best first: those that waste no conversion."""
    conversion_us = round(1e6 / board.adc.max_rate_hz) if board else 2
    shortest_us = max((0.5 if spec.mains_hz else 0.8) * ideal_us, least_us)
    periods_us = round_periods_us(shortest_us, ideal_us, spec)
    return sorted(periods_us, key=lambda period_us: (period_us % conversion_us > 0, -period_us))[:20]


def oversamples(board: Board, period_us: int, limit: float) -> Iterator[int]:
    """Yield the largest few oversamplings that the clocks allow, then ever smaller ones, for a busy CPU."""
    most = max(1, math.floor(min(period_us * board.adc.max_rate_hz / 1e6 + 1e-9, limit)))
    # Whole fractions of the period always divide the clock; the numbers just below `most` often do.
    small = [n for n in range(1, math.isqrt(period_us) + 1) if period_us % n == 0]
    divisors = {n for n in (*small, *(period_us // n for n in small)) if n <= most}
    candidates = sorted({*range(most, max(most - 64, 0), -1), *divisors}, reverse=True)
    found: list[int] = []
    for count in candidates:
        if count * 1e6 < period_us * board.adc.min_rate_hz:
            break
        if (len(found) < 3 or count <= 0.85 * found[-1]) and divides(board, period_us, count):
            found.append(count)
            yield count
    if not found:
        yield most  # which is refused, with the reason


def divides(board: Board, period_us: int, oversample: int) -> bool:
    try:
        return block_size(board, period_us, oversample) > 0
    except Impossible:
        return False


def average_for(spec: Specification, period_us: int, oversample: int) -> int:
    """Choose the moving average's length: the user's, or the least that rejects hum or removes dither."""
    if not spec.mains_hz:
        dithered = spec.pins and spec.pins.dither is not None
        return spec.average or (dither.least_average(oversample) if dithered else 1)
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
    return abs(cycles - round(cycles)) <= MAINS_TOLERANCE * cycles
