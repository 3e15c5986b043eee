"""What a controller does in a loop: its margins, its noise, and its answers to a load and a new set point."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from unlag.linear.feedback import Margins, margins, step_response
from unlag.linear.plant import Plant
from unlag.loop.controller import Controller
from unlag.recording import Complexes, Floats
from unlag.result import Brief

_POINTS_A_DECADE = 150
_TIME_POINTS = 400
_RECOVERED = 0.1  # the share of its peak to which a load's effect must fall


@dataclass(frozen=True, eq=False)
class Loop:
    """All of a loop but its controller, as responses at `frequencies_hz`.

    The controller's drive passes through `output` and the `process` to the quantity, and that through
    `measurement` back to the controller, which runs every `interval_s`. `noise_power` is the measurement's
    mean square noise about each frequency. `floor_v` is the rms that the output has whatever the gains.
    """

    frequencies_hz: Floats
    process: Plant
    output: Complexes
    measurement: Complexes
    noise_power: Floats
    floor_v: float
    interval_s: float

    @cached_property
    def paths(self) -> list[Complexes]:
        """The response from the drive to the measurement, at each speed that the process has."""
        speeds = dict.fromkeys((1.0, self.process.falling_speed))
        processes = (self.process.at_speed(speed).frequency_response(self.frequencies_hz) for speed in speeds)
        return [self.output * process * self.measurement for process in processes]

    def control(self, controller: Controller) -> Complexes:
        return controller.frequency_response(self.frequencies_hz, self.interval_s)

    def margins(self, control: Complexes) -> Margins:
        """Return the worst margins at any speed of the process, with this controller response."""
        each = [margins(self.frequencies_hz, control * path) for path in self.paths]
        worst = min(each, key=lambda found: (found.stable, found.phase_deg))
        return replace(worst, gain_db=min(found.gain_db for found in each))

    def noise_v(self, control: Complexes, path: Complexes) -> Floats:
        """Return the rms at the output, for each row of controller responses."""
        power = np.abs(self.output * control / (1 + control * path)) ** 2 @ self.noise_power
        return np.asarray(np.sqrt(power + self.floor_v**2))


@dataclass(frozen=True, eq=False)
class Performance(Brief):
    """A controller's figures in one loop. An unstable loop has only its margins, and NaN for the rest.

    A load is a step of 1 V beside the drive. It moves the quantity by `load_peak` at most, and by less than a
    tenth of that after `load_recovery_s`. `overshoot` is a share of a step of the set point.
    """

    controller: Controller = field(repr=False)
    margins: Margins
    noise_v: float
    load_peak: float
    load_recovery_s: float
    overshoot: float
    frequencies_hz: Floats = field(repr=False)
    loop_gain: Complexes = field(repr=False)
    time_s: Floats = field(repr=False)
    load_response: Floats = field(repr=False)
    setpoint_response: Floats = field(repr=False)


def frequencies_for(process: Plant, slowest_s: float, interval_s: float) -> Floats:
    """Return frequencies from far below the slowest time scale up to half the sample rate."""
    slowest_s = max(slowest_s, process.mean_delay_s, *process.taus_s) / min(process.falling_speed, 1)
    lowest_hz, highest_hz = 1e-5 / slowest_s, 0.5 / interval_s
    count = math.ceil(_POINTS_A_DECADE * math.log10(highest_hz / lowest_hz))
    peaks = [r.frequency_hz * np.exp(r.damping * np.linspace(-10, 10, 200)) for r in process.resonances]
    every = np.unique(np.concatenate([np.geomspace(lowest_hz, highest_hz, count), *peaks]))
    return every[every <= highest_hz]


def analyse(loop: Loop, controller: Controller) -> Performance:
    """Work out the figures of `controller` in `loop`, for signals that keep the drive off its limits."""
    frequencies_hz, control = loop.frequencies_hz, loop.control(controller)
    found, gain = loop.margins(control), control * loop.paths[0]
    if not found.stable:
        none, nan = np.empty(0), math.nan
        return Performance(controller, found, nan, nan, nan, nan, frequencies_hz, gain, none, none, none)
    from_load = loop.process.frequency_response(frequencies_hz) / (1 + gain)
    from_setpoint = from_load * loop.output * controller.setpoint_response(frequencies_hz, loop.interval_s)
    time_s = np.geomspace(loop.interval_s / 2, 1e-2 / frequencies_hz[0], _TIME_POINTS)
    load, setpoint = (step_response(frequencies_hz, each, time_s) for each in (from_load, from_setpoint))
    peak = float(np.abs(load).max())
    last = np.flatnonzero(np.abs(load) >= _RECOVERED * peak)[-1]
    return Performance(
        controller,
        found,
        noise_v=float(loop.noise_v(control, loop.paths[0])),
        load_peak=peak,
        load_recovery_s=float(time_s[last + 1]) if last + 1 < len(time_s) else math.inf,
        overshoot=max(float(setpoint.max()) - 1, 0.0),
        frequencies_hz=frequencies_hz,
        loop_gain=gain,
        time_s=time_s,
        load_response=load,
        setpoint_response=setpoint,
    )
