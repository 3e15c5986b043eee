"""A fit over its data, the residual beneath, and the signal once its lag is removed."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from unlag.fitting.remarks import plant_summary
from unlag.fitting.result import Check, Fit
from unlag.plots.figure import ACCENT, LAGGED, RECOVERED, SOURCE, broken_at_gaps, new_figure, time_unit
from unlag.plots.recovery import draw_recovery
from unlag.recording import Floats
from unlag.recovery.regridding import sketch

_MOST_POINTS = 20_000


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
    time, in_unit = fit.time_s * factor, f" ({unit})" if unit else ""

    _draw_input(curves, fit, factor)
    curves.plot(time, fit.measured, ".", color=LAGGED, markersize=3.5, label="measured")
    # The line is also broken between windows, where nothing was fitted.
    starts_s = [step.start_s for step in fit.steps if step.used and step.start_s not in fit.edges_s]
    breaks = np.searchsorted(fit.time_s, starts_s)
    line = np.insert(time, breaks, time[breaks]), np.insert(fit.fitted, breaks, np.nan)
    curves.plot(*broken_at_gaps(*line), color=RECOVERED, linewidth=1.2, label="fit")
    for number, edge_s in enumerate(edge_s for edge_s in fit.edges_s if edge_s >= fit.time_s[0]):
        curves.axvline(edge_s * factor, color=SOURCE, lw=0.7, linestyle=":", label="" if number else "edge")
    curves.set_title(plant_summary(fit.plant), loc="left", fontsize="medium")
    if fit.is_poor and not fit.match:
        curves.set_title("poor fit", loc="right", color=ACCENT, fontweight="bold")

    residual.axhline(0, color=RECOVERED, linewidth=0.8)
    residual.plot(time, fit.measured - fit.fitted, ".", color=SOURCE, markersize=2)
    residual.set_ylabel("residual" + in_unit, parse_math=False)
    residual.set_xlabel(f"time ({time_name})")
    if fit.match and fit.signals:
        _draw_input(below[0], fit, factor)
        recovered = fit.match.deconvolved.recovered
        _draw_line(below[0], fit, factor, recovered, color=RECOVERED, label="deconvolved")
        title = f"rms distance from the reference: {fit.match.error_share:.0%} of that as recorded"
        below[0].set_title(title, loc="left", fontsize="medium")
        below[0].set_xlabel(residual.get_xlabel())
    elif check is not None:
        _draw_check(below[0], check)
    for axes in (curves, *below):
        # A column's name is not mathtext, whatever dollar signs it holds.
        axes.set_ylabel(name if unit in name else name + in_unit, parse_math=False)
        axes.legend(loc="best")
    return figure


def _draw_input(axes: Axes, fit: Fit, factor: float) -> None:
    """Draw any recorded input on the scale of the response."""
    if fit.signals and fit.signals.drive is not None:
        scaled = fit.plant.offset + fit.plant.gain * fit.signals.drive
        label = "reference, scaled" if fit.match else "input, scaled"
        _draw_line(axes, fit, factor, scaled, color=SOURCE, label=label)


def _draw_line(axes: Axes, fit: Fit, factor: float, values: Floats, **style: Any) -> None:
    """Draw `values`, which are one for each row of the record, over the stretch that was fitted."""
    assert fit.signals is not None
    time_s = fit.signals.time_s
    rows = np.flatnonzero((time_s >= fit.time_s[0]) & (time_s <= fit.time_s[-1]) & np.isfinite(values))
    rows = rows[:: 1 + len(rows) // _MOST_POINTS]
    axes.plot(*broken_at_gaps(time_s[rows] * factor, values[rows]), linewidth=0.8, **style)


def _draw_check(axes: Axes, check: Check) -> None:
    edge_s = check.step.edge_s if check.step else check.start_s
    first_s, last_s = edge_s - (check.end_s - edge_s) / 4, check.end_s + (check.end_s - check.start_s) / 2
    shown = (check.time_s >= first_s) & (check.time_s <= last_s)
    curves = sketch(int(shown.sum()), check.time_s[shown], check.measured[shown], check.recovered[shown])
    time_s, measured, recovered = broken_at_gaps(*curves)
    draw_recovery(axes, time_s, measured, recovered)
    factor, _ = time_unit(float(time_s[-1] - time_s[0]))
    axes.axvspan(check.start_s * factor, check.end_s * factor, color=SOURCE, alpha=0.1, lw=0, label="judged")
    errors = f"{check.error_before:.1%} of the step as recorded, {check.error_after:.1%} once recovered"
    axes.set_title(f"error: {errors}", loc="left", fontsize="medium")
