"""Recognising an echo: a smaller copy of an edge after a fixed delay, which no pole describes."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

from unlag.fitting import thresholds
from unlag.fitting.edges import Edge


@dataclass(frozen=True)
class Echo:
    """The edge at `edge_s` comes again after `delay_s`, at `share` of its height, `count` times in all."""

    edge_s: float
    delay_s: float
    share: float
    count: int

    def covers(self, time_s: float) -> bool:
        return 1 <= round((time_s - self.edge_s) / self.delay_s) <= self.count


def find_echo(edge: Edge, others: Sequence[Edge]) -> Echo | None:
    """Return the echo of `edge` among `others`, which are in order."""
    later = [other for other in others if other.time_s > edge.end_s + edge.duration_s]
    later = [other for other in later if abs(other.height / edge.height) > thresholds.SMALLEST_MOVE]
    if not later:
        return None
    delay_s, share = later[0].time_s - edge.time_s, later[0].height / edge.height
    is_soon = delay_s < thresholds.REACH * edge.duration_s
    if not (is_soon and thresholds.USELESS_MISFIT < abs(share) < thresholds.MOST_OF):
        return None
    count = 1
    for earlier, other in pairwise(later):
        on_time = abs((other.time_s - earlier.time_s) / delay_s - 1) < thresholds.MINOR
        if not on_time or abs(other.height / earlier.height / share - 1) > thresholds.MOST_OF:
            break
        count += 1
    is_echo = count > 1 or delay_s < thresholds.CABLE_DELAY_S
    return Echo(edge.time_s, delay_s, share, count) if is_echo else None
