"""The plots of `calibrate`, for a sensor and for a loop."""

from typing import Any, NamedTuple

from matplotlib.figure import Figure

from unlag.plots.figure import ACCENT, LAGGED, RECOVERED, SOURCE, new_figure, time_unit
from unlag.plots.recovery import board_figure
from unlag.quantity import format_quantity
from unlag.recording import Floats

_Calibration = Any  # a result that jobs/ defines


class Run(NamedTuple):
    """A stretch of a loop: the `reading` in the design's unit, and the drive in the user's output volts."""

    time_s: Floats
    reading: Floats
    drive_v: Floats
    fitted: Floats | None = None


def step_figure(result: _Calibration) -> Figure:
    """Draw the step with the design running."""
    step, design, curve = result.after, result.design, result.design.stated.curve
    rises = " → ".join(format_quantity(each, "s", 3) for each in (result.rise_before_s, result.rise_after_s))
    title = f"The averaged response to the stimulus: rise time {rises}"
    lagged = curve.to_quantity(step.input_v) if curve else step.input_v
    recovered = design.output_reading(design.output_map.to_pin(step.filtered_v))
    return board_figure(title, step.time_s, lagged, recovered, None, design.unit if curve else "volts")


def trial_figure(result: _Calibration) -> Figure:
    """Draw the step that measured a process, beside the trial of its controller."""
    figure = new_figure(10, 5.2)
    grid = figure.subplots(2, 2, sharex="col", sharey="row", height_ratios=(3, 1))
    panels = (
        ("The step", "sensor", LAGGED, result.measured),
        ("The controller's trial", "recovered", RECOVERED, result.trial),
    )
    for (top, bottom), (title, label, colour, run) in zip(grid.T, panels, strict=True):
        factor, unit = time_unit(float(run.time_s[-1]))
        top.axhline(result.design.controller.setpoint, color=SOURCE, lw=1, ls="--", label="set point")
        top.plot(run.time_s * factor, run.reading, color=colour, lw=2, label=label)
        if run.fitted is not None:
            top.plot(run.time_s * factor, run.fitted, color="black", lw=0.8, label="fit")
        top.set(title=title, xmargin=0)
        top.legend(loc="best")
        bottom.plot(run.time_s * factor, run.drive_v, color=ACCENT, lw=1)
        bottom.set(xlabel=f"time ({unit})", xmargin=0)
    grid[0, 0].set_ylabel(result.design.unit, parse_math=False)
    grid[1, 0].set_ylabel("drive (V)")
    return figure
