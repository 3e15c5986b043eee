"""The plot of a plant: its step response, and its gain against frequency."""

import numpy as np
from matplotlib.figure import Figure

from unlag.linear.plant import Plant
from unlag.plots.figure import ACCENT, LAGGED, new_figure, time_unit


def plant_figure(plant: Plant) -> Figure:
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
