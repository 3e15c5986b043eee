"""Plots of what a file holds: a recording, a frequency response, a curve or a plant."""

import numpy as np
from matplotlib.figure import Figure

from unlag.curve import Curve
from unlag.frequency_response import FrequencyResponse
from unlag.linear.plant import Plant
from unlag.plots.figure import ACCENT, LAGGED, RECOVERED, broken_at_gaps, new_figure, time_unit
from unlag.recording import Recording


def recording_figure(recording: Recording) -> Figure:
    """Draw each signal on axes of its own, since their sizes may be far apart."""
    figure = new_figure(height_in=2 + 1.5 * len(recording.names))
    panels = figure.subplots(len(recording.names), sharex=True, squeeze=False)[:, 0]
    factor, unit_of_time = time_unit(float(np.ptp(recording.time_s)))
    for axes, name, unit in zip(panels, recording.names, recording.units, strict=True):
        time_s, values = broken_at_gaps(recording.time_s, recording[name])
        # A reading with a gap on both sides is on no line.
        is_gap = np.pad(np.isnan(values), 1, constant_values=True)
        axes.plot(time_s * factor, values, ".-", color=RECOVERED, lw=1, markevery=is_gap[:-2] & is_gap[2:])
        axes.set_ylabel(f"{name} ({unit})" if unit else name, parse_math=False)
    panels[-1].set_xlabel(f"time ({unit_of_time})")
    return figure


def response_figure(response: FrequencyResponse) -> Figure:
    figure = new_figure()
    panels = figure.subplots(1 if response.phase_rad is None else 2, sharex=True, squeeze=False)[:, 0]
    panels[0].loglog(response.frequency_hz, response.gain, ".", color=RECOVERED)
    panels[0].set_ylabel("gain")
    if response.phase_rad is not None:
        panels[1].plot(response.frequency_hz, np.degrees(response.phase_rad), ".", color=RECOVERED)
        panels[1].set_ylabel("phase (°)")
    panels[-1].set_xlabel("frequency (Hz)")
    return figure


def curve_figure(curve: Curve) -> Figure:
    figure = new_figure()
    axes = figure.subplots()
    volts = np.linspace(curve.volts[0], curve.volts[-1], 500)
    axes.plot(volts, curve.to_quantity(volts), "-", curve.volts, curve.values, ".", color=RECOVERED)
    axes.set_xlabel("input (V)")
    axes.set_ylabel(curve.unit, parse_math=False)
    return figure


def plant_figure(plant: Plant) -> Figure:
    """Draw the step response, and the gain against frequency."""
    figure = new_figure(9.0, 3.6)
    step, bode = figure.subplots(1, 2)
    poles = plant.poles if plant.order else np.array([-1.0])
    end_s = plant.dead_time_s + 6 / (-poles.real.max() * min(plant.falling_speed, 1))
    time_s = np.linspace(0, end_s, 2000)
    frequencies_hz = np.geomspace(abs(poles).min() / 30, abs(poles).max() * 30, 1000) / (2 * np.pi)
    factor, unit = time_unit(end_s)
    speeds = [(1.0, LAGGED, "rising"), (plant.falling_speed, ACCENT, "falling")]
    for speed, colour, label in speeds[: 2 if plant.tau_falling_s else 1]:
        one = plant.at_speed(speed)
        step.plot(time_s * factor, one.step(time_s), color=colour, label=label)
        bode.loglog(frequencies_hz, abs(one.frequency_response(frequencies_hz)), color=colour)
    step.set(xlabel=f"time ({unit})", ylabel="response to a step of 1")
    bode.set(xlabel="frequency (Hz)", ylabel="gain")
    if plant.tau_falling_s:
        step.legend()
    return figure
