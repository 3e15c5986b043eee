"""A fit over its data, the residual beneath, and the step as the plant recovers it."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from unlag.fitting.remarks import plant_summary
from unlag.fitting.result import Check, Fit
from unlag.plots.figure import ACCENT, LAGGED, RECOVERED, SOURCE, new_figure, time_unit
from unlag.plots.recovery import draw_recovery
from unlag.recovery.sketch import Sketch


def report_figure(report: Any) -> Figure:
    return plot_fit(report.fit)


def plot_fit(fit: Fit, name: str = "", unit: str = "", check: Check | None = None) -> Figure:
    name, unit, check = name or fit.plant.column or "response", unit or fit.plant.unit, check or fit.check
    heights = (3.0, 1.0) if check is None else (3.0, 1.0, 2.5)
    figure = new_figure(height_in=1.5 + sum(heights))
    curves, residual, *below = figure.subplots(len(heights), height_ratios=heights)
    residual.sharex(curves)
    curves.tick_params(labelbottom=False)
    factor, time_name = time_unit(float(np.ptp(fit.time_s)))
    time = fit.time_s * factor
    in_unit = f" ({unit})" if unit else ""

    curves.plot(time, fit.measured, ".", color=LAGGED, markersize=3.5, label="measured")
    # The line is broken between windows, where nothing was fitted.
    starts_s = [step.start_s for step in fit.steps if step.used and step.start_s not in fit.edges_s]
    breaks = np.searchsorted(fit.time_s, starts_s)
    curves.plot(
        np.insert(time, breaks, np.nan),
        np.insert(fit.fitted, breaks, np.nan),
        color=RECOVERED,
        linewidth=1.2,
        label="fit",
    )
    seen_s = [edge_s for edge_s in fit.edges_s if edge_s >= fit.time_s[0]]
    for number, edge_s in enumerate(seen_s):
        curves.axvline(
            edge_s * factor, color=SOURCE, linewidth=0.7, linestyle=":", label="" if number else "edge"
        )
    # A column's name is not mathtext, whatever dollar signs it holds.
    curves.set_ylabel(name if unit in name else name + in_unit, parse_math=False)
    curves.set_title(plant_summary(fit.plant), loc="left", fontsize="medium")
    if fit.is_poor:
        curves.set_title("poor fit", loc="right", color=ACCENT, fontweight="bold")
    curves.legend(loc="best")

    residual.axhline(0, color=RECOVERED, linewidth=0.8)
    residual.plot(time, fit.measured - fit.fitted, ".", color=SOURCE, markersize=2)
    residual.set_ylabel("residual" + in_unit, parse_math=False)
    residual.set_xlabel(f"time ({time_name})")
    for axes in (curves, residual):
        axes.grid(alpha=0.25)
    if check is not None:
        edge_s = fit.steps[0].edge_s if fit.steps else check.start_s
        _draw_check(below[0], check, edge_s - (check.end_s - edge_s) / 4)
        below[0].set_ylabel(curves.get_ylabel(), parse_math=False)
    return figure


def _draw_check(axes: Axes, check: Check, first_s: float) -> None:
    shown = (check.time_s >= first_s) & (check.time_s <= check.end_s + (check.end_s - check.start_s) / 2)
    sketch = Sketch(int(shown.sum()))
    sketch.add(check.time_s[shown], check.measured[shown], check.recovered[shown])
    time_s = (curves := sketch.curves())[0]
    draw_recovery(axes, *curves)
    factor, _ = time_unit(float(time_s[-1] - time_s[0]))
    axes.axvspan(check.start_s * factor, check.end_s * factor, color=SOURCE, alpha=0.1, lw=0, label="judged")
    errors = f"{check.error_before:.1%} of the step as recorded, {check.error_after:.1%} once recovered"
    axes.set_title(f"rms error: {errors}", loc="left", fontsize="medium")
    axes.legend(loc="best")
