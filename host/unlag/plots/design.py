"""A design at a glance: its place on the trade-off, its frequency response and its step response."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, LogLocator, NullFormatter

from unlag.design import analog, chain, export
from unlag.design.file import as_design
from unlag.design.frontier import Point
from unlag.design.optimiser import trade_off
from unlag.design.output_choice import filter_of
from unlag.design.report import Report, assess
from unlag.design.sensitivity import StepBand, first_peak_s, step_band
from unlag.design.specification import Specification, settings_of
from unlag.linear.plant import Plant
from unlag.model import Design
from unlag.plots.figure import ACCENT, LAGGED, RECOVERED, SOURCE, new_figure, time_unit
from unlag.plots.loop import plot_loop
from unlag.quantity import format_quantity


def design_figure(
    subject: Any, report: Report | None = None, specification: Specification | None = None
) -> Figure:
    """Draw a design, or a result that holds one. By default the trade-off is for the same hardware."""
    design = as_design(subject)
    report, plant = report or assess(design), replace(design.sensor, curve=design.stated.curve)
    if report.loop:
        return plot_loop(design, report.loop)
    if specification is None:
        output = replace(design.stated.output, carrier_hz=None, filter=None)
        specification = replace(settings_of(design), output=output)
    specification = replace(specification, controller=design.controller)
    points = trade_off(plant, design.board, specification, report.analog.settling_s)
    return plot_design(design, plant, report, step_band(design, plant), points)


def plot_design(
    design: Design, plant: Plant, report: Report, band: StepBand, curve: Sequence[Point]
) -> Figure:
    figure = new_figure(10.0, 7.0)
    axes = figure.subplot_mosaic("tf;sp")
    _trade_off(axes["t"], design, report, curve)
    _frequency(axes["f"], axes["p"], replace(design, plant=plant), report)
    _step(axes["s"], design, plant, band, report)
    for each in axes.values():
        each.legend(loc="best")
    return figure


def _trade_off(axes: Axes, design: Design, report: Report, curve: Sequence[Point]) -> None:
    own, behind = report.analog, [point.report.analog for point in curve]
    scale = abs(design.units_per_v) / design.output_map.per_pin_v if design.curve else 1
    settling_s, noise = [each.settling_s for each in behind], [each.noise_v * scale for each in behind]
    axes.loglog(settling_s, noise, ".-", color=SOURCE, label="quietest designs")
    axes.loglog(own.settling_s, own.noise_v * scale, "o", color=ACCENT, label="this design")
    axes.set(xlabel="settling time", ylabel="output noise, rms")
    axes.set_title("Speed against noise, behind the filter", loc="left", fontsize="medium")
    for axis, unit in ((axes.xaxis, "s"), (axes.yaxis, "V")):
        low, high = axis.get_view_interval()
        if high < 100 * low:
            axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axis.set_major_formatter(EngFormatter(unit))
        axis.set_minor_formatter(NullFormatter())
    if design.curve:
        axes.set_ylabel(f"output noise, rms ({design.unit})", parse_math=False)
        axes.yaxis.set_major_formatter("{x:g}")


def _frequency(gain: Axes, phase: Axes, design: Design, report: Report) -> None:
    slowest_s = max(report.settling_s, *(stage.tau_s for stage in design.stages))
    frequency_hz = np.geomspace(0.01 / slowest_s, min(design.rate_hz / 2, 20 / report.settling_s), 1500)
    stages = np.abs(export.frequency_response(design, frequency_hz))
    gain.semilogx(frequency_hz, 20 * np.log10(stages + 1e-9), ":", color=SOURCE, label="the stages alone")
    lines = (chain.chain_response, RECOVERED, "whole chain"), (chain.sensor_response, LAGGED, "sensor")
    for (response, colour, name), figures in zip(lines, chain.bandwidths(design), strict=True):
        values = response(design, frequency_hz)
        label = f"{name}: −3 dB at {format_quantity(figures.bandwidth_hz, 'Hz', 3)}"
        gain.semilogx(frequency_hz, 20 * np.log10(np.abs(values) + 1e-9), color=colour, label=label)
        label = f"{name}: −45° at {format_quantity(figures.lag_45_deg_hz, 'Hz', 3)}"
        degrees = np.degrees(np.unwrap(np.angle(values)))
        shown = np.minimum.accumulate(degrees) > -200  # further on, the nulls make it jump
        phase.semilogx(frequency_hz[shown], degrees[shown], color=colour, label=label)
    gain.set(ylabel="gain (dB)", ylim=(max(gain.get_ylim()[0], -60), None))
    phase.set(ylabel="phase (degrees)", xlim=gain.get_xlim(), ylim=(-185, 10), yticks=range(-180, 1, 45))
    for axes, title in ((gain, "Frequency response"), (phase, "Phase")):
        axes.set_xlabel("frequency")
        axes.xaxis.set_major_formatter(EngFormatter("Hz"))
        axes.set_title(title, loc="left", fontsize="medium")


def _step(axes: Axes, design: Design, plant: Plant, band: StepBand, report: Report) -> None:
    shown = band.time_s <= max(6 * report.analog.settling_s, 2.5 * first_peak_s(plant))
    factor, unit = time_unit(float(band.time_s[shown][-1]))
    time = band.time_s[shown] * factor
    axes.axhline(1, color=SOURCE, linewidth=0.7)
    axes.plot(time, band.lagged[shown], color=LAGGED, label="sensor")
    axes.plot(time, band.recovered[shown], ":", color=RECOVERED, label="computed")
    step_s, step = analog.step_response(design, report.timing, filter_of(design))
    axes.plot(time, np.interp(band.time_s[shown], step_s, step), color=RECOVERED, label="behind the filter")
    title = "Step"
    if band.overshoot or band.tail:
        label = "within the fit's uncertainty"
        low, high = band.low[shown], band.high[shown]
        axes.fill_between(time, low, high, color=RECOVERED, alpha=0.2, lw=0, label=label)
        title += f": up to {band.overshoot:.1%} overshoot, or a {band.tail:.1%} tail"
    axes.set(xlabel=f"time ({unit})", ylabel="fraction of the step")
    axes.set_title(title, loc="left", fontsize="medium")
