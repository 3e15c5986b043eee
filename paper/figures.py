"""The pictures of docs/paper.md."""

import numpy as np
from experiments import COMPENSATIONS, MIDDLE_V, WAVES, Noise, Run
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from unlag.design.advice import ADVISED_RATIOS
from unlag.plots.figure import ACCENT, LAGGED, RECOVERED, SOURCE, new_figure
from unlag.recording import Floats


def waveforms(runs: dict[tuple[str, str], Run]) -> Figure:
    figure = new_figure(9, 7.5)
    grid = figure.subplots(1 + len(COMPENSATIONS), len(WAVES), sharex="col", sharey=True)
    for column, name, letters in zip(grid.T, WAVES, ("abcd", "efgh"), strict=True):
        exact = runs[name, "exact"]
        _draw(column[0], exact, exact.sensor_v, LAGGED, f"({letters[0]}) {name}: the sensor")
        for axes, letter, compensation in zip(column[1:], letters[1:], COMPENSATIONS, strict=True):
            run = runs[name, compensation]
            gamma = run.design.stages[0].gamma(run.design.interval_s)
            _draw(axes, run, run.output_v, RECOVERED, f"({letter}) {compensation}, γ = {gamma:.3f}")
        column[-1].set_xlabel("time (ms)")
    figure.supylabel(f"volts from {MIDDLE_V} V; the source is grey", fontsize="medium")
    return figure


def noise(points: list[Noise]) -> Figure:
    figure = new_figure(7, 4)
    axes = figure.subplots()
    ratios = np.geomspace(0.008, 1.3)
    gammas = np.exp(-ratios)
    axes.axvspan(*ADVISED_RATIOS, color=SOURCE, alpha=0.08, label="advised T/τ")
    axes.loglog(ratios, np.sqrt(2) / ratios, ":", color=SOURCE, label="√2·τ/T")
    for oversample, colour in ((1, RECOVERED), (16, ACCENT)):
        chosen = [point for point in points if point.design.oversample == oversample]
        curve = np.hypot(1, gammas) / (1 - gammas) / np.sqrt(oversample)
        axes.loglog(ratios, curve, color=colour, linewidth=1, label=f"Eq. 10, Ns = {oversample}")
        measured = [point.measured for point in chosen]
        axes.loglog(
            [p.ratio for p in chosen], measured, "o", color=colour, label=f"measured, Ns = {oversample}"
        )
    axes.set(xlabel="T/τ", ylabel="output rms ÷ one conversion's")
    axes.grid(alpha=0.25)
    axes.legend()
    return figure


def cascade(steps: list[Run], orders: list[Run]) -> Figure:
    figure = new_figure(9, 3.6)
    left, right = figure.subplots(1, 2, sharey=True)
    _draw(left, steps[0], steps[0].sensor_v, LAGGED, "one pole after another")
    left.lines[-1].set_label("the sensor")
    for count, (run, colour) in enumerate(zip(steps, (ACCENT, "#009E73", RECOVERED), strict=True), 1):
        left.plot(
            1e3 * run.time_s, run.output_v - MIDDLE_V, color=colour, linewidth=1, label=f"{count} removed"
        )
    _draw(right, orders[0], orders[0].sensor_v, LAGGED, f"all {len(orders)} orders, one over another")
    for run in orders:
        right.plot(1e3 * run.time_s, run.output_v - MIDDLE_V, color=RECOVERED, linewidth=0.6)
    left.legend(loc="lower right")
    left.set(xlabel="time (ms)", ylabel=f"volts from {MIDDLE_V} V")
    right.set_xlabel("time (ms)")
    return figure


def averaging(runs: dict[int, Run]) -> Figure:
    figure = new_figure(9, 2.8)
    row = figure.subplots(1, len(runs), sharey=True)
    for axes, (repeats, run) in zip(row, runs.items(), strict=True):
        _draw(
            axes, run, run.output_v, RECOVERED, f"N = {repeats}: {1e3 * run.error_v(run.output_v):.0f} mV rms"
        )
        axes.set_xlabel("time (ms)")
    row[0].set_ylabel(f"volts from {MIDDLE_V} V")
    return figure


def _draw(axes: Axes, run: Run, values_v: Floats, colour: str, title: str) -> None:
    axes.plot(1e3 * run.time_s, run.source_v - MIDDLE_V, color=SOURCE, linewidth=0.8)
    axes.plot(1e3 * run.time_s, values_v - MIDDLE_V, color=colour, linewidth=0.9)
    axes.set_title(title, loc="left", fontsize="medium")
    axes.grid(alpha=0.25)
