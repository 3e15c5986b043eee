"""Frames: captures lined up on an edge and judged, as `unlag tune` shows them."""

import math
from dataclasses import dataclass, replace

import numpy as np

from unlag.compiler import reference
from unlag.compiler.timing import output_levels
from unlag.config import Ints
from unlag.design.output_choice import filtered
from unlag.model import Design
from unlag.recording import Floats
from unlag.recovery.measures import passages
from unlag.tuning.compensation import FEWEST_SETTLED_ROWS, Judgement, judge, scatter_v, settling_rows

LEAD = 0.1  # the share of a frame that comes before its edge
_TIME_CONSTANTS = 10  # in a frame, so that the sensor settles in each half of the stimulus


@dataclass(frozen=True, eq=False)
class Frame:
    """Time is 0 at the edge, and the first `judged_rows` hold no other edge.

    `filtered_v` is the voltage behind the output filter, and is what is shown. `output_v` is what is judged.
    It has no filter's lag in it, since no knob can remove that. A frame that is not `measured` has the
    output that `design` would give for an earlier input. All voltages are those at the board's pins.

    A frame of the stimulus has two `edges`, "rising" and "falling". `judgement` is the first fault in them.
    """

    design: Design
    time_s: Floats
    input_v: Floats
    output_v: Floats
    judged_rows: int
    judgement: Judgement
    input_clipped: float
    output_clipped: float
    measured: bool = True
    filtered_v: Floats | None = None
    edges: tuple[tuple[str, Judgement], ...] = ()

    @property
    def shown_v(self) -> Floats:
        return self.output_v if self.filtered_v is None else self.filtered_v

    @property
    def shown_noise_v(self) -> float:
        """The rms of the level after the edge, without the PWM's ripple."""
        rows = self.judged_rows or len(self.shown_v)
        return scatter_v(self.shown_v[rows // 2 : rows])


def usual_span_s(design: Design) -> float:
    return _TIME_CONSTANTS * max(stage.slower.decay_s for stage in design.stages)


def frame_rows(design: Design, span_s: float) -> int:
    """Choose an even number of rows to cover `span_s`, as nearly as the design and the memory allow."""
    half = max(math.ceil(span_s / design.interval_s / 2), 3 * (settling_rows(design) + FEWEST_SETTLED_ROWS))
    return 2 * min(half, design.board.capture_rows // 2)


def stimulus_frame(design: Design, input_v: Floats, output_v: Floats) -> Frame:
    """Make a frame from one period of the stimulus, which is low for the first half of the rows."""
    rows = len(input_v)
    lead = int(LEAD * rows)
    shift = lead - rows // 2
    return _frame(design, np.roll(input_v, shift), np.roll(output_v, shift), lead + rows // 2, both=True)


def triggered_frame(design: Design, input_v: Floats, output_v: Floats, rows: int, rising: bool) -> Frame:
    """Make a frame of `rows` around the first whole edge in that direction, or else of the first rows.

    The edge is looked for in the output, where it is sharp.
    """
    lead, settling = int(LEAD * rows), settling_rows(design)
    direction = math.copysign(1, design.gain * design.units_per_v) * (1 if rising else -1)
    ups, downs = _crossings(direction * _without_overshoot_v(design, output_v), settling)
    for edge in ups[(ups >= lead) & (ups - lead + rows <= len(input_v))]:
        shown = slice(edge - lead, edge - lead + rows)
        # The next edge is found late if the output is slow, so some rows ahead of it are left out.
        flat_rows = min(downs[downs > edge], default=len(input_v)) - edge
        judged_rows = int(min(lead + flat_rows * 7 // 8 - settling, rows))
        if judged_rows > lead + FEWEST_SETTLED_ROWS and not np.any((downs >= shown.start) & (downs < edge)):
            return _frame(design, input_v[shown], output_v[shown], judged_rows)
    return _frame(design, input_v[:rows], output_v[:rows], 0)


def replayed(frame: Frame, design: Design) -> Frame:
    """Return what `design`, which has the frame's rate, would have made of the frame's input."""
    output_v = np.clip(reference.output_v(design, design.linearise(frame.input_v)), *design.limits_v)
    predicted = _frame(design, frame.input_v, output_v, frame.judged_rows, both=bool(frame.edges))
    return replace(predicted, measured=False)


def _frame(design: Design, input_v: Floats, pin_v: Floats, judged_rows: int, both: bool = False) -> Frame:
    rows = len(input_v)
    lead = int(LEAD * rows)
    adc = design.board.adc
    input_clipped = _at_limits(input_v, (0, adc.full_scale_v - adc.lsb_v), adc.lsb_v / 2)
    # The board rounds its limits inwards, by up to one step.
    step_v = design.board.output.full_scale_v / output_levels(design)
    output_clipped = _at_limits(pin_v, design.limits_v, 1.001 * step_v)
    output_v = _without_overshoot_v(design, pin_v)
    clipped, before_rows = np.maximum(input_clipped, output_clipped), max(lead // 2, 1)
    edges: tuple[tuple[str, Judgement], ...] = ()
    if judged_rows:
        judgement = judge(design, output_v[:judged_rows], clipped[:judged_rows], before_rows)
    else:
        judgement = Judgement("no edge", float(output_v.std()))
    if both:
        second = judge(design, output_v[rows // 2 :], clipped[rows // 2 :], before_rows)
        before, after = design.reading(design.linearise(input_v[[0, rows // 2]]))
        names = ("rising", "falling") if after > before else ("falling", "rising")
        edges = (names[0], judgement), (names[1], second)
        if judgement.verdict == "flat" and second.error:
            judgement = second
    return Frame(
        design=design,
        time_s=(np.arange(rows, dtype=float) - lead) * design.interval_s,
        input_v=input_v,
        output_v=output_v,
        filtered_v=filtered(design, pin_v),
        judged_rows=judged_rows,
        judgement=judgement,
        input_clipped=float(input_clipped.mean()),
        output_clipped=float(output_clipped.mean()),
        edges=edges,
    )


def _at_limits(values_v: Floats, limits_v: tuple[float, float], margin_v: float) -> Floats:
    return ((values_v <= limits_v[0] + margin_v) | (values_v >= limits_v[1] - margin_v)).astype(float)


def _without_overshoot_v(design: Design, pin_v: Floats) -> Floats:
    """Undo the overshoot that an output pole gives the pin on purpose."""
    for stage in design.stages:
        if stage.at_output:
            pin_v = reference.smooth(pin_v, math.exp(-design.interval_s / stage.tau_s), pin_v[0])
    return pin_v


def _crossings(values: Floats, smoothing_rows: int) -> tuple[Ints, Ints]:
    """Find the rows at which `values` rises, and falls, through half its range, with hysteresis."""
    smoothed = reference.moving_average(values, smoothing_rows)
    before, after = passages(smoothed, 0.1)
    rows, rises = before - (smoothing_rows - 1) // 2, smoothed[after] > smoothed[before]
    return rows[rises], rows[~rises]
