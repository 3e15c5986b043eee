"""Finding where a long record moves, with no model of it.

A move is a burst of speed. It may be a step, but also drift, a knock or one swing of ringing, so this module
only lists and ranks them. The fit then decides.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import takewhile

import numpy as np
from scipy import ndimage

from unlag.fitting.edges import Edge, Leg, find_legs, smoothed
from unlag.fitting.samples import Samples
from unlag.recovery.measures import quantum

_SMALLEST = 0.02  # of the swing
_LONG = 1000  # points
_MOST_LEVELS = 200
# A burst ends where its speed has fallen by this factor. One pole is then 83% of the way.
_SLOWING = 6
_DYING = 2  # durations after a burst ends. One pole is then within 0.5%.
_WHOLE = 0.85  # of a leg
# Of two steps, one that is seven times faster is worth as much as one that is twice as high.
_WORTH_OF_SPEED = 0.35
_MAIN_WORTH = 0.2


@dataclass(frozen=True)
class Move:
    """The signal changed by about `height` from `start_s` to `end_s`."""

    start_s: float
    end_s: float
    height: float

    @property
    def duration_s(self) -> float:
        return self.end_s - self.start_s


@dataclass(frozen=True, eq=False)
class Moves:
    """`events` are the bursts that are not ringing, in order. `rings` are the runs of swings that are.

    `compounds` are the rises and falls that no one burst makes most of, such as a step with a long tail.
    """

    events: list[Move]
    compounds: list[Move]
    rings: list[list[Move]]

    def main_edges(self, end_s: float) -> tuple[Edge, ...]:
        """Return the events before `end_s` that are not much smaller or slower than the best, as edges."""
        worths = [worth(event.height, event.duration_s) for event in self.events]
        least = _MAIN_WORTH * max(worths, default=0.0)
        main = (event for event, each in zip(self.events, worths, strict=True) if each > least)
        return tuple(Edge(event.start_s, event.height) for event in main if event.end_s < end_s)

    def quiet_until_s(self, move: Move, share: float) -> float:
        """Return when the next event of at least `share` of the height of `move` is about to begin."""
        for event in self.events:
            if event.start_s >= move.end_s and abs(event.height) >= share * abs(move.height):
                return max(event.start_s - 0.1 * min(event.duration_s, move.duration_s), move.end_s)
        return np.inf

    def quiet_since_s(self, move: Move, share: float) -> float:
        """Return when the earlier events of at least `share` of the height of `move` had died away."""
        earlier = (event for event in self.events if event.end_s < move.start_s)
        large = (event for event in earlier if abs(event.height) >= share * abs(move.height))
        return max((event.end_s + _DYING * event.duration_s for event in large), default=-np.inf)


def worth(height: float, duration_s: float) -> float:
    """Rate what a step tells of the sensor. The surroundings can slow a step, but never speed it up."""
    return float(abs(height) / duration_s**_WORTH_OF_SPEED)


def find_moves(samples: Samples) -> Moves:
    values, noise = smoothed(samples)
    if len(values) > _LONG:
        # A spike too small to have been left out would still cut a slow leg in two.
        values = ndimage.median_filter(values, 3)
    swing, code = float(np.ptp(values)), quantum(values)
    smallest = min(max(_SMALLEST * swing, 8 * noise, 1.5 * code), 0.25 * swing)
    legs = find_legs(samples.time_s, values, smallest)
    swings = [_share_of(leg, 0.1, 0.9) for leg in legs]
    moves, index = Moves([], [], []), 0
    while index < len(legs):
        leg = legs[index]
        bursts = list(_bursts(leg, max(2.5 * noise, 1.5 * code), smallest / 2))
        moves.events.extend(sorted(bursts, key=lambda burst: burst.start_s))
        major_s = [burst.start_s for burst in bursts if burst is bursts[0] or burst.height / leg.height > 0.1]
        whole = _share_of(leg, 0.01, _WHOLE)
        if major_s and bursts[0].height / leg.height < 0.6 and min(major_s) < whole.end_s:
            moves.compounds.append(replace(whole, start_s=min(major_s)))
        pairs = ((swings[k], swings[k + 1]) for k in range(index, len(legs) - 1))
        ring = [later for _, later in takewhile(lambda pair: _rebounds(*pair), pairs)]
        # One rebound may be the end of a pulse.
        if len(ring) > 1:
            moves.rings.append(ring)
            index += len(ring)
        index += 1
    return moves


def _share_of(leg: Leg, first: float, last: float) -> Move:
    start_s, end_s = leg.passing_s(np.array([first, last])).tolist()
    return Move(start_s, end_s, (last - first) * leg.height)


def _bursts(leg: Leg, resolution: float, smallest: float) -> Iterator[Move]:
    """Cut the leg into levels, and gather those around each quickest one. The quickest burst comes first."""
    count = int(np.clip(abs(leg.height) / resolution, 8, _MOST_LEVELS))
    marks_s = leg.passing_s((np.arange(count + 1) + 0.5) / (count + 1))
    spent_s = np.diff(marks_s)
    pace_s = ndimage.uniform_filter1d(spent_s, 3)
    free = np.ones(count, dtype=bool)
    for quickest in np.argsort(pace_s):
        if not free[quickest]:
            continue
        stops = np.flatnonzero(~free | (spent_s > _SLOWING * pace_s[quickest]))
        first = stops[stops < quickest].max(initial=-1) + 1
        after = stops[stops > quickest].min(initial=count)
        # What joins on to a quicker burst is only its tail.
        is_tail = first > 0 and not free[first - 1] and spent_s[first] > spent_s[first - 1] / 2
        free[first:after] = False
        height = leg.height * (after - first + 1) / (count + 1)
        if abs(height) >= smallest and not is_tail:
            yield Move(float(marks_s[first]), float(marks_s[after]), float(height))


def _rebounds(earlier: Move, later: Move) -> bool:
    """Return whether `later` turns straight back from `earlier`, no further and at much the same pace."""
    return (
        -1.2 < later.height / earlier.height < 0
        and later.start_s - earlier.end_s < 1.2 * max(earlier.duration_s, later.duration_s)
        and later.duration_s < 2.5 * earlier.duration_s
    )
