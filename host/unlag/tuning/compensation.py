"""Is a recovered step flat?

A stage made for τ' on a sensor of τ answers a step with about 1 + (τ'/τ − 1)·exp(−t/τ), so what
follows the edge lies below the final level if τ' is too short, and above it if τ' is too long.
That stretch is cut into windows that double in length, since the wrong τ may be any of several,
and the mean of each is compared with the final level. The first that stands out gives the verdict,
as the corner does for a scope probe: a mistuned resonance goes on to swing both ways.

Recovered noise is far from white: it largely cancels in a mean. So a mean's standard error comes
from the design's impulse response. σ/√n would hide errors that are plain to the eye.
"""

import math
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal

import numpy as np

from unlag.compiler.reference import impulse_response
from unlag.design.computed import settling_s
from unlag.model import Design
from unlag.recording import Floats
from unlag.recovery.measures import detrended
from unlag.result import Brief

Verdict = Literal["flat", "under-compensated", "over-compensated", "clipped", "no edge"]

TOLERANCE = 0.01  # of the step: an error below this is flat, however clearly it is seen
FEWEST_SETTLED_ROWS = 16
_SIGNIFICANT = 4.0  # standard errors
_CLEAR_STEP = 10.0  # standard errors
_SMALLEST_STEP_LSB = 8
_MOST_CLIPPED = 0.01  # of the final level: a limit hides an overshoot, and clipped noise does not cancel


@dataclass(frozen=True)
class Judgement(Brief):
    """A verdict on a step, with its worst `error` and the least slow tail that would show (`resolution`).

    Both are shares of the step. `error` is positive for an overshoot, and 0 if none stands out.
    """

    verdict: Verdict
    noise_v: float
    error: float = 0.0
    resolution: float = math.inf
    level_v: float = math.nan


def judge(design: Design, output_v: Floats, clipped: Floats, before_rows: int) -> Judgement:
    """Judge whether a step is flat. `output_v` has one edge, after `before_rows`, and the level after it.

    `clipped` is 1 for each row in which the input or the output was at a limit.
    """
    rows = len(output_v)
    noise_v = scatter_v(output_v[rows // 2 :])
    before, final = slice(0, before_rows), slice(rows - rows // 4, rows)
    before_v, level_v = float(output_v[before].mean()), float(output_v[final].mean())
    step_v = level_v - before_v
    if clipped[final].mean() > _MOST_CLIPPED:
        return Judgement("clipped", noise_v)

    # The impulse response that shapes the noise. An output pole has been undone, so it is left out.
    stages = [stage.slower for stage in design.stages if not stage.at_output]
    response = impulse_response(stages, design.interval_s, design.average)
    response = response / np.linalg.norm(response)

    def standard_error_v(window: slice) -> float:
        """Of the window's mean less the final level."""
        weights = np.zeros(rows)
        weights[window] += 1 / (window.stop - window.start)
        weights[final] -= 1 / (final.stop - final.start)
        return noise_v * float(np.linalg.norm(np.correlate(weights, response, "full")))

    if abs(step_v) < max(_CLEAR_STEP * standard_error_v(before), _SMALLEST_STEP_LSB * design.lsb_v):
        return Judgement("no edge", noise_v)
    # Where a clean step would best fit: every row on the wrong side of half-way counts against it.
    middle = int(np.argmin(np.cumsum((output_v - before_v) / step_v - 0.5)))
    settled = middle + 1 + settling_rows(design)
    if rows - settled < FEWEST_SETTLED_ROWS or settled >= final.start:
        return Judgement("no edge", noise_v)

    bounds = np.unique(np.minimum(settled - 2 + 2 ** np.arange(1, 31), final.start))
    windows = [slice(start, stop) for start, stop in pairwise(bounds)]  # of 2, 4, 8... rows
    errors = np.array([output_v[window].mean() - level_v for window in windows]) / step_v
    limits = np.maximum([_SIGNIFICANT * standard_error_v(w) / abs(step_v) for w in windows], TOLERANCE)
    longest_rows = max(stage.slower.tau_s for stage in design.stages) / design.interval_s
    tail = np.exp(-np.maximum(np.arange(rows) - settled, 0) / longest_rows)
    resolution = 1 / float(np.max([tail[window].mean() for window in windows] / limits))
    plain = errors[abs(errors) > limits]
    if not plain.size:
        return Judgement("flat", noise_v, 0.0, resolution, level_v)
    if plain[0] > 0:
        return Judgement("over-compensated", noise_v, float(plain.max()), resolution, level_v)
    return Judgement("under-compensated", noise_v, float(plain.min()), resolution, level_v)


def settling_rows(design: Design) -> int:
    return math.ceil(settling_s(design) / design.interval_s)


def scatter_v(values_v: Floats) -> float:
    """Return the rms about a parabola, so that the end of a tail is not taken for noise."""
    return float(np.std(detrended(values_v, 2), ddof=3))
