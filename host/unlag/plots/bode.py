"""A Bode plot of a fit over its data, and the residual beneath."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator

from unlag.fitting.frequency import FrequencyFit
from unlag.fitting.remarks import plant_summary
from unlag.plots.figure import ACCENT, LAGGED, RECOVERED, SOURCE, new_figure

_DB_PER_NEPER = 20 / np.log(10)


def report_figure(report: Any) -> Figure:
    return plot_bode(report.fit, report.column)


def plot_bode(fit: FrequencyFit, name: str = "gain") -> Figure:
    both = [("gain (dB)", np.real, _DB_PER_NEPER), ("phase (°)", np.imag, np.degrees(1))]
    parts = both if fit.has_phase else both[:1]
    figure = new_figure(height_in=3.5 + 1.75 * len(parts))
    *panels, residual = figure.subplots(len(parts) + 1, sharex=True, height_ratios=[2.5] * len(parts) + [1])
    curve_hz, curve = fit.curve()
    name = name.replace("$", r"\$")
    for axes, (label, part, factor) in zip(panels, parts, strict=True):
        axes.plot(fit.frequency_hz, factor * part(fit.measured), ".", color=LAGGED, label=name)
        axes.plot(curve_hz, factor * part(curve), color=RECOVERED, linewidth=1.2, label="fit")
        axes.set_ylabel(label)
    errors = 100 * (fit.measured - fit.fitted)
    residual.axhline(0, color=RECOVERED, linewidth=0.8)
    residual.plot(fit.frequency_hz, errors.real, ".", color=SOURCE, markersize=3, label="gain")
    if fit.has_phase:
        panels[1].yaxis.set_major_locator(MaxNLocator(6, steps=[1, 1.5, 3, 4.5, 9, 10]))
        residual.plot(fit.frequency_hz, errors.imag, "x", color=ACCENT, ms=3, label="phase (1% is 0.57°)")
        residual.legend(loc="best", ncols=2, fontsize="small")
    residual.set(xscale="log", xlabel="frequency", ylabel="residual (%)")
    residual.xaxis.set_major_formatter(EngFormatter("Hz"))
    panels[0].set_title(plant_summary(fit.plant), loc="left", fontsize="medium")
    if fit.is_poor:
        panels[0].set_title("poor fit", loc="right", color=ACCENT, fontweight="bold")
    panels[0].legend(loc="best")
    for axes in (*panels, residual):
        axes.grid(alpha=0.25, which="both")
    return figure
