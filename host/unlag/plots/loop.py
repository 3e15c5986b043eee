"""A loop at a glance: its gain and phase, and its answers to a load and to a new set point."""

import math

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from unlag.design.closed_loop import LoopReport
from unlag.model import Design
from unlag.plots.figure import LAGGED, RECOVERED, SOURCE, new_figure, time_unit

_LEAST_DB = -45


def plot_loop(design: Design, report: LoopReport) -> Figure:
    figure = new_figure(10.0, 7.0)
    axes = figure.subplot_mosaic("gl;ps")
    both = ((report.raw, LAGGED, "best PI on the raw sensor"), (report.recovered, RECOVERED, "this design"))
    loops = [(each, colour, label) for each, colour, label in both if each]
    times_s = (each.load_recovery_s for each, *_ in loops if math.isfinite(each.load_recovery_s))
    crossovers_hz = [each.margins.crossover_hz for each, *_ in loops if each.margins.crossover_hz > 0]
    crossovers_hz = crossovers_hz or [design.rate_hz / 100]
    lowest_hz = min(crossovers_hz) / 100
    end_s = 1.5 * max(times_s, default=2 / min(crossovers_hz))
    factor, unit = time_unit(end_s)
    for each, colour, label in loops:
        margins, frequencies_hz = each.margins, each.frequencies_hz
        phase_deg = np.degrees(np.unwrap(np.angle(each.loop_gain)))
        verdict = f"{margins.phase_deg:.0f}°, {margins.gain_db:.1f} dB" if margins.stable else "unstable"
        gain_db = 20 * np.log10(np.abs(each.loop_gain) + 1e-9)
        shown = (frequencies_hz > lowest_hz) & (gain_db > _LEAST_DB)
        gain_db[~shown] = phase_deg[~shown] = np.nan
        axes["g"].semilogx(frequencies_hz, gain_db, color=colour, label=f"{label}: {verdict}")
        axes["p"].semilogx(frequencies_hz, phase_deg, color=colour)
        axes["p"].axvline(margins.crossover_hz, color=colour, linestyle=":")
        axes["l"].plot(each.time_s * factor, each.load_response, color=colour)
        axes["s"].plot(each.time_s * factor, each.setpoint_response, color=colour)
    axes["g"].set(ylabel="gain (dB)", ylim=(_LEAST_DB, 70), xlim=(lowest_hz, max(crossovers_hz) * 10))
    axes["p"].sharex(axes["g"])
    axes["p"].set(xlabel="frequency", ylabel="phase (°)", ylim=(-270, 0), yticks=range(-270, 1, 45))
    axes["l"].set_ylabel(f"change ({design.unit})", parse_math=False)
    axes["s"].set(xlabel=f"time ({unit})", ylabel="fraction of the step")
    for key, title, level in (
        ("g", "Round the loop", 0),
        ("p", "", -180),
        ("l", "After a load of 1 V", 0),
        ("s", "After a small step of the set point", 1),
    ):
        axes[key].set_title(title, loc="left", fontsize="medium")
        axes[key].axhline(level, color=SOURCE, linewidth=0.7)
        if key in "gp":
            axes[key].xaxis.set_major_formatter(EngFormatter("Hz"))
        else:
            axes[key].set_xlim(0, end_s * factor)
    axes["g"].legend(loc="upper right")
    return figure
