"""What drove the plant: a recorded input, or edges inferred from the response.

Either is a set of parts, each with one unknown time: the recorded input is one part with a dead time,
and each edge is a part with the time at which it happened.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from unlag.errors import InputError
from unlag.fitting.edges import Edge
from unlag.fitting.samples import BIN_BUDGET, Samples, bin_means, bin_starts
from unlag.linear.modes import Modes
from unlag.linear.response import Drive
from unlag.recording import Floats
from unlag.recovery.measures import white_noise


class RecordedInput:
    """An input that was recorded, less its first value, `level`, and less `removed_noise` (an rms)."""

    def __init__(self, time_s: Floats, values: Floats, samples: Samples) -> None:
        if np.ptp(values) == 0:
            raise InputError(
                "The input never changes, so there is no step in it.",
                "Choose another --input-column or --window, or give --input-column none.",
            )
        # An input that jumps is held between samples, and one that glides is interpolated.
        held = bool(np.abs(np.diff(values)).max() > 0.5 * np.ptp(values))
        recorded, values = values, _flattened(values)
        self.removed_noise = float(np.std(recorded - values))
        changes = np.flatnonzero(np.diff(values, prepend=np.inf))
        starts = changes if held and len(changes) <= BIN_BUDGET else bin_starts(values, 2 * BIN_BUDGET)
        means = bin_means(values, starts)
        self.level = float(means[0])
        bin_times_s = time_s[starts] if held else bin_means(time_s, starts)
        self._drive = Drive(bin_times_s, means - self.level, held=held)
        self.samples = samples
        self.directions = np.ones(1)
        self.timing_s = np.zeros(1)
        # The input changed somewhere between two samples, so the dead time may seem slightly negative.
        steepest = int(np.argmax(np.abs(np.diff(values))))
        gap_s = float(time_s[steepest + 1] - time_s[steepest])
        self.earliest_s = -gap_s if held else -gap_s / 2
        self.latest_s = samples.duration_s

    def responses(self, modes: Modes, timing_s: Floats, ramp_s: float = 0.0) -> Floats:
        return self._drive.through(modes, self.samples.time_s - timing_s[0])[:, None]


class InferredEdges:
    """Unit steps at unknown times. An edge may lie before the record."""

    def __init__(self, edges: Sequence[Edge], samples: Samples) -> None:
        self.samples = samples
        self.directions = np.sign([edge.height for edge in edges])
        self.timing_s = np.array([edge.time_s for edge in edges])
        self.earliest_s = float(samples.time_s[0]) - samples.duration_s
        self.latest_s = float(samples.time_s[-1])

    def responses(self, modes: Modes, timing_s: Floats, ramp_s: float = 0.0) -> Floats:
        """Return a column for each edge. With several windows, each edge acts only in its own."""
        windows = self.samples.windows
        since_s = self.samples.time_s - (timing_s[:, None] if windows is None else windows @ timing_s)
        responses = modes.ramp_response(since_s, ramp_s) if ramp_s else modes.step_response(since_s)
        return responses.T if windows is None else windows * responses[:, None]

    def followed_s(self, timing_s: Floats) -> float:
        """Return the longest time for which the samples follow an edge."""
        windows, time_s = self.samples.windows, self.samples.time_s
        return float(
            np.max(time_s - (max(timing_s.min(), time_s[0]) if windows is None else windows @ timing_s))
        )

    def rested_s(self, timing_s: Floats) -> float:
        """Return the longest time for which the samples precede a first edge."""
        windows, time_s = self.samples.windows, self.samples.time_s
        return float(np.max((timing_s.min() if windows is None else windows @ timing_s) - time_s))


Stimulus = RecordedInput | InferredEdges


def _flattened(values: Floats) -> Floats:
    """Return the input with each noisy plateau replaced by its mean.

    The plant never saw the recorder's noise. Left in, it would pass through the model and come out as a
    slow wander, which imitates poles. A stretch that varies by more than its noise is left alone.
    """
    noise = white_noise(values)
    jumps = np.flatnonzero(np.abs(np.diff(values)) > 8 * noise) + 1
    if noise == 0 or not 0 < len(jumps) <= BIN_BUDGET:
        return values
    flat = values.copy()
    for start, end in pairwise([0, *jumps, len(values)]):
        plateau = values[start:end]
        # The running sum of white noise about its mean is a Brownian bridge, which stays near σ·√n.
        if np.abs(np.cumsum(plateau - plateau.mean())).max() < 2.2 * noise * np.sqrt(end - start):
            flat[start:end] = plateau.mean()
    return flat
