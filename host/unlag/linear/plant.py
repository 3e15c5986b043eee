"""A plant: the sensor or amplifier whose lag is to be removed, or any other stable linear system."""

import math
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from unlag.arguments import checked, wrong_type
from unlag.arrays import as_numbers, as_signal
from unlag.curve import Curve
from unlag.errors import InputError
from unlag.linear import foreign
from unlag.linear.modes import Modes
from unlag.linear.modes import Resonance as Resonance
from unlag.linear.response import Drive
from unlag.recording import Complexes, Floats
from unlag.result import Plottable

if TYPE_CHECKING:
    from scipy.signal import lti

_MOST_PASSES = 30  # to find where a response falls. A few are enough, unless it rests in noise


@checked
@dataclass(frozen=True)
class Uncertainty:
    """Half-widths of the 95% intervals of a plant's values, field for field.

    `correlations` is a square matrix, or empty if they are not known. Its rows are the time constants, the
    frequency and then the damping of each resonance, the zeros, and the dead time.
    """

    taus_s: tuple[float, ...] = ()
    resonances: tuple[Resonance, ...] = ()
    zeros_s: tuple[float, ...] = ()
    gain: float = 0.0
    offset: float = 0.0
    dead_time_s: float = 0.0
    correlations: tuple[tuple[float, ...], ...] = ()
    tau_falling_s: float = 0.0


@checked
@dataclass(frozen=True)
class Plant(Plottable):
    """A linear model of a sensor. `Plant(8.0)` has one time constant, of 8 s.

    output = offset + gain · exp(−s·dead_time) · Π(1 + s·zero) / Π(1 + s·τ) · Π resonance · input.

    `taus_s` is longest first. Zeros are positive time constants: only those can be cancelled.
    `tau_falling_s` is the slowest time constant while the output falls. All terms speed up alike.

    A fitted plant names the `column` that it came from, and that column's `unit`. `signal_range` is the
    lowest and the highest value measured, in that unit. A recovery faster than `least_settling_s` would
    magnify what the plant leaves out. `measured_noise_v` is the rms of one conversion, from `calibrate`.

    A fit against a reference also keeps what `deconvolve` needs to match it: the `smoothing_s`, the factor
    `band_scale` on the error band, and the `clock_offset_s` by which the sensor's clock is late, of any sign.

    With a `curve`, the output is a quantity in the curve's unit, which the sensor then bends into volts.
    """

    drawn_by = "recording.plant_figure"

    taus_s: tuple[float, ...] = ()
    resonances: tuple[Resonance, ...] = ()
    zeros_s: tuple[float, ...] = ()
    gain: float = 1.0
    offset: float = 0.0
    dead_time_s: float = 0.0
    uncertainty: Uncertainty | None = field(default=None, repr=False)
    column: str = field(default="", repr=False)
    unit: str = field(default="", repr=False)
    signal_range: tuple[float, float] | None = field(default=None, repr=False)
    curve: Curve | None = None
    least_settling_s: float = field(default=0.0, repr=False)
    measured_noise_v: float = field(default=0.0, repr=False)
    tau_falling_s: float | None = None
    smoothing_s: float = field(default=0.0, repr=False)
    band_scale: float = field(default=1.0, repr=False)
    clock_offset_s: float = 0.0

    def __post_init__(self) -> None:
        if self.curve:
            object.__setattr__(self, "curve", self.curve.thinned())
        positive = [
            *(("A time constant", tau_s) for tau_s in self.taus_s),
            *(("A zero's time constant", zero_s) for zero_s in self.zeros_s),
            *(("A resonance's frequency", resonance.frequency_hz) for resonance in self.resonances),
            *([] if self.tau_falling_s is None else [("`tau_falling_s`", self.tau_falling_s)]),
        ]
        for name, value in positive:
            if not 0 < value < math.inf:
                raise InputError(f"{name} is {value:g}.", "It must be above zero, and finite.")
        for resonance in self.resonances:
            if not 0 < resonance.damping < 1:
                raise InputError(
                    f"A resonance's damping is {resonance.damping:g}.",
                    "It must be between 0 and 1. From 1 up, give two time constants instead.",
                )
        if not 0 <= self.dead_time_s < math.inf:
            raise InputError(
                f"The dead time is {self.dead_time_s:g}.", "It must be zero or more, and finite."
            )
        if len(self.zeros_s) > self.order:
            raise InputError(
                "The plant has more zeros than poles.", "Remove a zero, or add the missing pole."
            )
        if self.tau_falling_s and not self.taus_s:
            raise InputError(
                "There is a `tau_falling_s`, and no time constant for a rise.", "Give `taus_s` too."
            )

    @classmethod
    def from_system(cls, system: Any) -> "Plant":
        """Make a plant from a system of SciPy or python-control, in continuous time."""
        if not foreign.is_system(system):
            raise wrong_type("system", system, "a `scipy.signal.lti`, or a system of python-control")
        return cls(**foreign.terms_of(system))

    @property
    def order(self) -> int:
        """The number of poles. A resonance is two."""
        return len(self.taus_s) + 2 * len(self.resonances)

    @property
    def poles(self) -> Complexes:
        """The poles, in radians a second."""
        upper = [resonance.pole for resonance in self.resonances]
        return np.array([*(-1 / tau_s for tau_s in self.taus_s), *upper, *np.conj(upper)], complex)

    @property
    def mean_delay_s(self) -> float:
        """How far the output trails a ramp, with the dead time."""
        pairs_s = sum(each.damping / (math.pi * each.frequency_hz) for each in self.resonances)
        return sum(self.taus_s) + pairs_s - sum(self.zeros_s) + self.dead_time_s

    @property
    def falling_speed(self) -> float:
        """How many times faster the plant is while its output falls. It is 1 for a plant with one speed."""
        return max(self.taus_s) / self.tau_falling_s if self.tau_falling_s else 1.0

    @property
    def slower(self) -> "Plant":
        """The plant with one speed that this is in its slower direction, which is the noisier to recover."""
        return self.at_speed(min(self.falling_speed, 1))

    def at_speed(self, speed: float) -> "Plant":
        """Return a plant with one speed, whose poles and zeros are `speed` times as fast as on a rise."""
        return replace(
            self,
            taus_s=tuple(tau_s / speed for tau_s in self.taus_s),
            resonances=tuple(Resonance(r.frequency_hz * speed, r.damping) for r in self.resonances),
            zeros_s=tuple(zero_s / speed for zero_s in self.zeros_s),
            tau_falling_s=None,
            uncertainty=self.uncertainty if speed == 1 else None,
        )

    def then(self, other: "Plant") -> "Plant":
        """Return this plant in series with `other`, which it drives. Both are taken at their rising speed."""
        return Plant(
            tuple(sorted(self.taus_s + other.taus_s, reverse=True)),
            self.resonances + other.resonances,
            self.zeros_s + other.zeros_s,
            self.gain * other.gain,
            self.offset * other.gain + other.offset,
            self.dead_time_s + other.dead_time_s,
        )

    def modes(self) -> Modes:
        """Return the poles and zeros as partial fractions, with a gain of 1 and no dead time."""
        return Modes(self.taus_s, self.resonances, self.zeros_s)

    def state_space(self) -> tuple[Floats, Floats, Floats, float]:
        """Return a, b, c and d of dz/dt = a·z + b·u and y = c·z + d·u, with a gain of 1 and no dead time.

        The sections are in series, which is exact for equal poles too. Every state has the unit of the
        signal. It is a section's output, or a resonance's slope over ωn.
        """
        rates = np.zeros((self.order, self.order + 1))  # [b | a]
        fed = 0  # the column that feeds the next section
        for tau_s in self.taus_s:
            rates[fed, fed : fed + 2] = 1 / tau_s, -1 / tau_s
            fed += 1
        for resonance in self.resonances:
            omega = 2 * np.pi * resonance.frequency_hz
            rates[fed, fed : fed + 3] = omega, -2 * resonance.damping * omega, -omega
            rates[fed + 1, fed + 1] = omega
            fed += 2
        output = np.eye(self.order + 1)[fed]  # [d | c]
        for zero_s in self.zeros_s:
            output = output + zero_s * output[1:] @ rates
        return rates[:, 1:], rates[:, 0], output[1:], float(output[0])

    def step(self, times_s: ArrayLike) -> Floats:
        """Return how far the output has moved at `times_s` after a step of 1 at the input.

        That includes the gain and the dead time, and not the offset.
        """
        since_s = as_numbers(times_s, "times_s") - self.dead_time_s
        speed = self.falling_speed if self.gain < 0 else 1.0
        response = self.modes().step_response(np.ravel(since_s) * speed).reshape(np.shape(since_s))
        return np.where(np.isnan(since_s), np.nan, self.gain * response)

    def frequency_response(self, frequencies_hz: ArrayLike) -> Complexes:
        """Return H(j·2π·f) at the rising speed, with the gain and the dead time."""
        s = 2j * np.pi * as_numbers(frequencies_hz, "frequencies_hz")
        response: Complexes = np.asarray(self.gain * np.exp(-s * self.dead_time_s), complex)
        for zero_s in self.zeros_s:
            response = response * (1 + s * zero_s)
        for tau_s in self.taus_s:
            response = response / (1 + s * tau_s)
        for resonance in self.resonances:
            scaled = s / (2 * np.pi * resonance.frequency_hz)
            response = response / (1 + 2 * resonance.damping * scaled + scaled**2)
        return response

    def respond(self, time_s: ArrayLike, drive: ArrayLike, *, held: bool = True) -> Floats:
        """Return the output at `time_s`, having settled at `drive[0]` beforehand.

        The drive keeps each value until the next time if `held`, and moves in straight lines otherwise.
        Times may be uneven, and a repeated time is a jump.
        """
        signal, modes = as_signal(time_s, drive), self.modes()
        times_s, drive = signal.time_s, self.gain * signal.values
        if not self.tau_falling_s:
            return self.offset + Drive(times_s, drive, held=held).through(modes, times_s - self.dead_time_s)
        # A change of speed is a change of the plant's own clock. Where the output falls depends on that
        # clock in turn, so the two are worked out by turns until they agree.
        steps_s = np.diff(times_s)
        falls = np.zeros(len(steps_s), bool)
        for _ in range(_MOST_PASSES):
            clock_s = np.append(0.0, np.cumsum(steps_s * np.where(falls, self.falling_speed, 1.0)))
            driven = Drive(clock_s, drive, held=held)
            assumed, falls = falls, np.diff(driven.through(modes, clock_s)) < 0
            if np.array_equal(assumed, falls):
                break
        return self.offset + driven.through(modes, np.interp(times_s - self.dead_time_s, times_s, clock_s))

    def to_scipy(self) -> "lti":
        """Return the poles, the zeros and the gain as a `scipy.signal.lti`, which cannot hold a dead time."""
        from scipy.signal import lti

        poles = self.poles if self.resonances else self.poles.real
        factor = self.gain * math.prod(self.zeros_s) * np.prod(-poles).real
        return lti([-1 / zero_s for zero_s in self.zeros_s], poles, factor)


def step_peak(plant: Plant) -> float:
    """Return the highest value of the step response, over its final one."""
    scales_s = 1 / np.abs(plant.poles)
    times_s = np.geomspace(scales_s.min() / 10, scales_s.max() * 20, 2000)
    return float(plant.modes().step_response(times_s).max())
