"""Finding where a response moves, with no model of it.

The response is cut into legs, from each turning point to the next, and each leg into bursts of speed. A burst
may be a step, but also a drift, a knock or one swing of ringing. So this module only proposes edges, and the
fit decides. Their times are rough: the fit refines them too.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise, takewhile

import numpy as np
from scipy import ndimage

from unlag.fitting import thresholds
from unlag.fitting.samples import Samples
from unlag.recording import Floats
from unlag.recovery.measures import quantum


@dataclass(frozen=True)
class Edge:
    """A step of the input near `time_s`, which moved the response by about `height` in `duration_s`."""

    time_s: float
    height: float
    duration_s: float = 0.0

    @property
    def end_s(self) -> float:
        return self.time_s + self.duration_s

    def worth(self, interval_s: float = 0.0) -> float:
        """Rate what it tells of the sensor. The surroundings can slow a step, but never speed it up."""
        return float(abs(self.height) / (self.duration_s + interval_s) ** thresholds.WORTH_OF_SPEED)


@dataclass(frozen=True, eq=False)
class Edges:
    """The moves of a response, each list in order.

    `legs` are its large rises and falls. `bursts` are its quick moves of any size, except for those in
    `rings`, which are runs of swings that die away.
    """

    legs: list[Edge]
    bursts: list[Edge]
    rings: list[list[Edge]]

    @cached_property
    def calm(self) -> list[Edge]:
        """The legs that are not ringing."""
        return [leg for leg in self.legs if not any(_is_a_swing(leg, ring) for ring in self.rings)]

    def accounts(self) -> list[tuple[Edge, ...]]:
        """Return the sets of edges that could have caused the whole response, the plainest first."""
        distinct: dict[tuple[bool, ...], tuple[Edge, ...]] = {}
        for edges, share in ((self.calm, 0.0), (self.calm, 1 / 2), (self.bursts, thresholds.MINOR)):
            least = share * max((edge.worth() for edge in edges), default=0.0)
            if main := tuple(edge for edge in edges if edge.worth() > least):
                distinct.setdefault(tuple(edge.height > 0 for edge in main), main)
        return list(distinct.values())

    def quiet_until_s(self, edge: Edge) -> float:
        """Return when the next burst that would disturb the response to `edge` is about to begin."""
        for burst in self._disturbing(edge):
            if burst.time_s >= edge.end_s:
                margin_s = thresholds.DISTURBING * min(burst.duration_s, edge.duration_s)
                return max(burst.time_s - margin_s, edge.end_s)
        return np.inf

    def quiet_since_s(self, edge: Edge, durations: float) -> float:
        """Return the time that is so many of its own `durations` past each disturbing burst before `edge`."""
        earlier = (burst for burst in self._disturbing(edge) if burst.end_s < edge.time_s)
        return max((burst.end_s + durations * burst.duration_s for burst in earlier), default=-np.inf)

    def unfinished_s(self, last: Edge, end_s: float) -> float:
        """Return when a move begins that follows `last`, and that the record's end at `end_s` cuts short."""
        since_s = max(last.end_s, end_s - last.duration_s)
        cut = (burst for burst in self.bursts if burst.time_s > since_s and burst.height * last.height < 0)
        return min((burst.time_s - thresholds.DISTURBING * last.duration_s for burst in cut), default=np.inf)

    def _disturbing(self, edge: Edge) -> list[Edge]:
        return [burst for burst in self.bursts if abs(burst.height / edge.height) >= thresholds.DISTURBING]


@dataclass(frozen=True)
class Echo:
    """The edge at `edge_s` comes again after `delay_s`, at `share` of its height, `count` times in all."""

    edge_s: float
    delay_s: float
    share: float
    count: int

    def covers(self, time_s: float) -> bool:
        return 1 <= round((time_s - self.edge_s) / self.delay_s) <= self.count


def find_edges(samples: Samples) -> Edges:
    values, noise = _smoothed(samples)
    swing = float(np.ptp(values))
    resolution = max(thresholds.SIGNIFICANT * noise, 2 * thresholds.NEARLY * quantum(values))
    large = thresholds.SMALL * swing
    small = min(max(thresholds.SMALLEST_MOVE * swing, thresholds.NOISE_SPAN * noise, resolution), large)
    edges = Edges([leg.as_edge(resolution) for leg in _find_legs(samples.time_s, values, large)], [], [])
    legs = _find_legs(samples.time_s, values, small)
    swings, index = [leg.swing() for leg in legs], 0
    while index < len(legs):
        bursts = (burst for burst in legs[index].bursts(resolution) if abs(burst.height) > small / 2)
        edges.bursts.extend(sorted(bursts, key=lambda burst: burst.time_s))
        # The last swing is cut short by the end of the record.
        ring = [later for _, later in takewhile(lambda pair: _rebounds(*pair), pairwise(swings[index:-1]))]
        # One rebound may be the end of a pulse, and a wave that keeps its size is being driven.
        if len(ring) > 1 and abs(ring[-1].height) < thresholds.NEARLY * abs(ring[0].height):
            edges.rings.append(ring)
            index += len(ring)
        index += 1
    return edges


def find_echo(edge: Edge, others: Sequence[Edge]) -> Echo | None:
    """Return the echo of `edge`, which no pole describes, among `others`. They are in order."""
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


@dataclass(frozen=True, eq=False)
class _Leg:
    """The response from one turning point to the next."""

    time_s: Floats
    values: Floats

    @property
    def height(self) -> float:
        return float(self.values[-1] - self.values[0])

    def passing_s(self, shares: Floats) -> Floats:
        """Return when the leg first passes each of `shares` of its height."""
        progress = (self.values - self.values[0]) / self.height
        after = np.searchsorted(np.maximum.accumulate(progress), shares)
        overshoot = (progress[after] - shares) / (progress[after] - progress[after - 1])
        marks_s: Floats = self.time_s[after] - overshoot * (self.time_s[after] - self.time_s[after - 1])
        return marks_s

    def swing(self) -> Edge:
        """Return the leg without its slow ends."""
        start_s, end_s = self.passing_s(np.array([thresholds.DISTURBING, 1 - thresholds.DISTURBING])).tolist()
        return Edge(start_s, self.height, end_s - start_s)

    def as_edge(self, resolution: float) -> Edge:
        """Return the leg as one edge, from its first large burst. It may start with an old overshoot."""
        bursts, swing = list(self.bursts(resolution)), self.swing()
        if bursts[0].height / self.height > thresholds.MOST_OF:
            return bursts[0]
        large = (burst for burst in bursts if burst.height / self.height > thresholds.DISTURBING)
        start_s = min(edge.time_s for edge in (swing, bursts[0], *large))
        return replace(swing, time_s=start_s, duration_s=swing.end_s - start_s)

    def bursts(self, resolution: float) -> Iterator[Edge]:
        """Cut the leg into levels, and gather those around each quickest one. The quickest burst is first."""
        count = int(np.clip(abs(self.height) / resolution, thresholds.NOISE_SPAN, thresholds.QUICK_POINTS))
        marks_s = self.passing_s((np.arange(count + 1) + 1 / 2) / (count + 1))
        spent_s = np.diff(marks_s)
        pace_s = ndimage.uniform_filter1d(spent_s, 3)
        free = np.ones(count, dtype=bool)
        for quickest in np.argsort(pace_s):
            if not free[quickest]:
                continue
            stops = np.flatnonzero(~free | (spent_s > thresholds.SLOWING * pace_s[quickest]))
            first = stops[stops < quickest].max(initial=-1) + 1
            after = stops[stops > quickest].min(initial=count)
            # What joins on to a quicker burst is only its tail.
            is_tail = first > 0 and not free[first - 1] and spent_s[first] > spent_s[first - 1] / 2
            free[first:after] = False
            if not is_tail:
                height = self.height * (after - first + 1) / (count + 1)
                yield Edge(float(marks_s[first]), float(height), float(marks_s[after] - marks_s[first]))


def _smoothed(samples: Samples) -> tuple[Floats, float]:
    """Return the response with its noise brought under the smallest move, if it can be, and that noise."""
    noise = samples.noise / float(np.sqrt(np.quantile(samples.counts, thresholds.DISTURBING)))
    wanted = (noise / (thresholds.POOR_MISFIT * samples.swing)) ** 2
    width = 2 * round(min(wanted, len(samples) / thresholds.REACH) / 2) + 1
    sums, counts = ndimage.uniform_filter1d([samples.values * samples.counts, samples.counts], width)
    values = sums / counts
    if len(values) > thresholds.MOST_POINTS:
        # In a long record, a spike too small to have been left out would still cut a slow leg in two.
        values = ndimage.median_filter(values, 3)
    return values, noise / np.sqrt(width)


def _find_legs(time_s: Floats, values: Floats, smallest: float) -> list[_Leg]:
    """Cut at every extreme from which the signal comes back by more than `smallest`."""
    turns: list[int] = []
    lowest = highest = direction = 0
    for index, value in enumerate(values):
        lowest = index if value <= values[lowest] else lowest
        highest = index if value >= values[highest] else highest
        if direction <= 0 and value - values[lowest] > smallest:
            turns.append(lowest)
            direction, highest = 1, index
        elif direction >= 0 and values[highest] - value > smallest:
            turns.append(highest)
            direction, lowest = -1, index
    turns.append(highest if direction > 0 else lowest)
    return [_Leg(time_s[a : b + 1], values[a : b + 1]) for a, b in pairwise(turns)]


def _is_a_swing(leg: Edge, ring: list[Edge]) -> bool:
    is_within = ring[0].time_s - ring[0].duration_s / 2 < leg.time_s < ring[-1].end_s
    return is_within and thresholds.NEARLY * abs(leg.height) < max(abs(swing.height) for swing in ring)


def _rebounds(earlier: Edge, later: Edge) -> bool:
    """Return whether `later` turns straight back from `earlier`, no further and at much the same pace."""
    return (
        thresholds.NEARLY * abs(later.height) < abs(earlier.height)
        and thresholds.NEARLY * (later.time_s - earlier.end_s) < max(earlier.duration_s, later.duration_s)
        and thresholds.NEARLY * later.duration_s < 2 * earlier.duration_s
    )
