"""The step that measured a process, beside the trial of its controller."""

from typing import NamedTuple

from matplotlib.figure import Figure

from unlag.model import Design
from unlag.plots.figure import ACCENT, LAGGED, RECOVERED, SOURCE, new_figure, time_unit
from unlag.recording import Floats


class Run(NamedTuple):
    """A stretch of a loop: the `reading` in the design's unit, and the drive in the user's output volts."""

    time_s: Floats
    reading: Floats
    drive_v: Floats
    fitted: Floats | None = None


def trial_figure(design: Design, measured: Run, trial: Run) -> Figure:
    assert design.controller
    figure = new_figure(10, 5.2)
    grid = figure.subplots(2, 2, sharex="col", sharey="row", height_ratios=(3, 1))
    panels = (
        ("The step", "sensor", LAGGED, measured),
        ("The controller's trial", "recovered", RECOVERED, trial),
    )
    for (top, bottom), (title, label, colour, run) in zip(grid.T, panels, strict=True):
        factor, unit = time_unit(float(run.time_s[-1]))
        top.axhline(design.controller.setpoint, color=SOURCE, lw=1, ls="--", label="set point")
        top.plot(run.time_s * factor, run.reading, color=colour, lw=2, label=label)
        if run.fitted is not None:
            top.plot(run.time_s * factor, run.fitted, color="black", lw=0.8, label="fit")
        top.set_title(title)
        top.legend(loc="best")
        bottom.plot(run.time_s * factor, run.drive_v, color=ACCENT, lw=1)
        bottom.set_xlabel(f"time ({unit})")
    grid[0, 0].set_ylabel(design.unit, parse_math=False)
    grid[1, 0].set_ylabel("drive (V)")
    for axes in grid.flat:
        axes.margins(x=0)
        axes.grid(alpha=0.25)
    return figure
