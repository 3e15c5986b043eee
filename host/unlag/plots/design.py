"""A design at a glance: its place on the trade-off, its frequency response and its step response."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, LogLocator, NullFormatter

from unlag.design import analog, export
from unlag.design.frontier import Point
from unlag.design.output_choice import filter_of
from unlag.design.report import Report
from unlag.design.sensitivity import StepBand, first_peak_s
from unlag.linear.plant import Plant
from unlag.model import Design
from unlag.plots.figure import ACCENT, LAGGED, RECOVERED, SOURCE, new_figure, time_unit


def plot_design(
    design: Design, plant: Plant, report: Report, band: StepBand, curve: Sequence[Point]
) -> Figure:
    figure = new_figure(10.0, 7.0)
    axes = figure.subplot_mosaic("tf;ss")
    _trade_off(axes["t"], design, report, curve)
    _frequency(axes["f"], design, plant, report)
    _step(axes["s"], design, plant, band, report)
    for each in axes.values():
        each.grid(alpha=0.25)
        each.legend(loc="best")
    return figure


def _trade_off(axes: Axes, design: Design, report: Report, curve: Sequence[Point]) -> None:
    behind = [point.report.analog for point in curve]
    scale = abs(design.units_per_v)
    settling_s, noise = [each.settling_s for each in behind], [each.noise_v * scale for each in behind]
    axes.loglog(settling_s, noise, ".-", color=SOURCE, label="quietest designs")
    axes.loglog(
        report.analog.settling_s, report.analog.noise_v * scale, "o", color=ACCENT, label="this design"
    )
    axes.set(xlabel="settling time", ylabel="output noise, rms")
    if design.curve:
        axes.set_ylabel(f"output noise, rms ({design.unit})", parse_math=False)
    axes.set_title("Speed against noise, behind the filter", loc="left", fontsize="medium")
    for axis, unit in ((axes.xaxis, "s"), (axes.yaxis, "V")):
        low, high = axis.get_view_interval()
        if high < 100 * low:
            axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axis.set_major_formatter(EngFormatter(unit))
        axis.set_minor_formatter(NullFormatter())
    if design.curve:
        axes.yaxis.set_major_formatter("{x:g}")


def _frequency(axes: Axes, design: Design, plant: Plant, report: Report) -> None:
    slowest_s = max(report.settling_s, *(stage.tau_s for stage in design.stages))
    frequency_hz = np.geomspace(0.01 / slowest_s, min(design.rate_hz / 2, 20 / report.settling_s), 1500)
    sensor = replace(plant, gain=1.0).frequency_response(frequency_hz)
    stages = export.frequency_response(design, frequency_hz)
    hold = np.sinc(frequency_hz * design.interval_s)
    recovered = sensor * stages * hold * filter_of(design).response(frequency_hz)
    for values, colour, style, label in (
        (stages, SOURCE, ":", "the stages alone"),
        (sensor, LAGGED, "-", "sensor"),
        (recovered, RECOVERED, "-", "behind the filter"),
    ):
        axes.semilogx(frequency_hz, 20 * np.log10(np.abs(values) + 1e-9), style, color=colour, label=label)
    axes.set(xlabel="frequency", ylabel="gain (dB)")
    axes.set_ylim(bottom=max(axes.get_ylim()[0], -60))
    axes.xaxis.set_major_formatter(EngFormatter("Hz"))
    axes.set_title("Frequency response", loc="left", fontsize="medium")


def _step(axes: Axes, design: Design, plant: Plant, band: StepBand, report: Report) -> None:
    shown = band.time_s <= max(6 * report.analog.settling_s, 2.5 * first_peak_s(plant))
    factor, unit = time_unit(float(band.time_s[shown][-1]))
    time = band.time_s[shown] * factor
    axes.axhline(1, color=SOURCE, linewidth=0.7)
    axes.plot(time, band.lagged[shown], color=LAGGED, label="sensor")
    axes.plot(time, band.recovered[shown], ":", color=RECOVERED, label="computed")
    step_s, step = analog.step_response(design, report.timing, filter_of(design))
    axes.plot(time, np.interp(band.time_s[shown], step_s, step), color=RECOVERED, label="behind the filter")
    title = "Step response"
    if band.overshoot or band.tail:
        label = "within the fit's uncertainty"
        axes.fill_between(
            time, band.low[shown], band.high[shown], color=RECOVERED, alpha=0.2, lw=0, label=label
        )
        title += f": up to {band.overshoot:.1%} overshoot, or a {band.tail:.1%} tail"
    axes.set(xlabel=f"time ({unit})", ylabel="fraction of the step")
    axes.set_title(title, loc="left", fontsize="medium")
