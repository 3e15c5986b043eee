"""The sample periods and the oversampling that are worth trying on a board."""

import bisect
import math
from collections.abc import Iterator

from unlag.board import Board
from unlag.compiler.timing import block_size
from unlag.design import mains
from unlag.design.specification import UNSPECIFIED, Specification
from unlag.model import Impossible
from unlag.model.options import MAX_PERIOD_US

MAX_RATE_ERROR = 1.26  # how far a rate may be moved to fit the clocks
_ROUND_PERIODS_US = sorted({digits * 10**power for power in range(7) for digits in range(1, 1000)})


def round_periods_us(least_us: float, most_us: float, spec: Specification = UNSPECIFIED) -> list[int]:
    """List the periods of at most three significant digits in a range that suit `spec`, shortest first."""
    first = bisect.bisect_left(_ROUND_PERIODS_US, least_us * 0.9999)
    end = bisect.bisect_right(_ROUND_PERIODS_US, min(most_us * 1.0001, MAX_PERIOD_US))
    return [period_us for period_us in _ROUND_PERIODS_US[first:end] if mains.suits(spec, period_us)]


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
