"""Predicts the voltage behind the output filter: its noise, ripple, delay and settling time.

Three things reach the user beside the signal, and their powers add:

- the input's noise, through the stages, the hold of one sample and the filter;
- the output's rounding, which shaping moves up towards half the sample rate;
- the PWM's carrier. It is largest at half of full scale, so it is given for there.

`Noise` takes many filters at once, so that `output_choice` can compare them quickly.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from unlag.circuits.output_filter import MAX_SECTIONS, PIN_OHM, OutputFilter, Section
from unlag.compiler.timing import Timing
from unlag.design import computed
from unlag.linear.plant import Plant
from unlag.model import Design
from unlag.recording import Floats
from unlag.resources import config_format

_NO_POLE_S = 1e-14  # pads every filter to the same order
_HARMONICS = np.arange(1, 40, 2)
_PIPELINED_BELOW_S = 100e-6  # with shorter ticks, an ESP32 reads each conversion one tick later
_STEP_POINTS = 1024


@dataclass(frozen=True)
class Analog:
    """What the user gets behind the output filter. `noise_v` is the rms of everything, ripple included.

    `ripple_v` is rms too. `delay_s` is the mean delay from the sensor's input, and `settling_s` runs from a
    step there until the voltage stays within 1% of the step.
    """

    noise_v: float
    ripple_v: float
    delay_s: float
    settling_s: float


class Noise:
    """The noise of one design behind each of several filters, for any number of output levels."""

    def __init__(self, design: Design, filters: list[OutputFilter], stage_rounding_v: float = 0.0) -> None:
        self._design = design
        # The autocorrelation of a filter's impulse response is a sum of exponentials, one for each pole.
        self._taus_s, weights = np.array([_modes(each) for each in filters]).transpose(1, 0, 2)
        sums_s = self._taus_s[:, :, None] + self._taus_s[:, None, :]
        self._amplitudes = weights * np.sum(weights[:, None, :] / sums_s, axis=2)

        response = computed.noise_response(design)
        spectrum = np.fft.rfft(response, 2 * len(response))
        shape = np.fft.irfft(np.abs(spectrum) ** 2)[: len(response)]
        self._unfiltered = computed.adc_noise_v(design) ** 2 + stage_rounding_v**2
        self._input = self._unfiltered * self._power(shape / shape[0])
        # With no shaping, a slow signal's rounding error is slow too, and no filter removes it.
        self._rounding = self._power(np.array([2.0, -1.0])) if design.output.shaping else 1.0

    def ripple_v(self, levels: int) -> Floats:
        """Return the rms of what is left of the carrier, which is a square wave."""
        design, drive = self._design, self._design.board.output
        swing_v = drive.full_scale_v if design.output.kind == "pwm" and not design.drives_switch else 0.0
        slow_hz = design.output.carrier_hz if design.output.slow else None
        angles = 2 * np.pi * (slow_hz or drive.pwm_clock_hz / levels) * self._taus_s[:, :, None] * _HARMONICS
        powers = 2 / (np.pi * _HARMONICS) ** 2 / np.prod(1 + angles**2, axis=1)
        return np.asarray(swing_v * np.sqrt(np.sum(powers, axis=1)))

    def own_v(self, levels: int) -> Floats:
        """Return the noise that the output makes itself, by rounding and ripple."""
        rounding = self._rounding * step_v(self._design, levels) ** 2 / 12
        return np.asarray(np.sqrt(rounding + self.ripple_v(levels) ** 2))

    def total_v(self, levels: int, filter_input: bool = True) -> Floats:
        """Add up the noise. Without `filter_input`, the filters get no credit for smoothing the input's."""
        from_input = self._input if filter_input else self._unfiltered
        return np.asarray(np.sqrt(from_input + self.own_v(levels) ** 2))

    def computed_v(self, levels: int) -> float:
        """Return the noise in the computed output, ahead of any filter."""
        return math.sqrt(self._unfiltered + rounding_noise_v(self._design, levels) ** 2)

    def _power(self, autocorrelation: Floats) -> Floats:
        """Return the mean square behind each filter, for held samples with this one-sided autocorrelation."""
        rates = self._design.interval_s / self._taus_s
        rises = -np.expm1(-rates)
        later = autocorrelation[1 : 2 + int(25 / rates.min())]
        tails = np.exp(-rates[:, :, None] * np.arange(len(later))) @ later
        terms = autocorrelation[0] * (1 - rises / rates) + tails * rises**2 / rates
        return np.asarray(np.maximum(np.sum(2 * self._amplitudes * self._taus_s * terms, axis=1), 0))


@lru_cache(maxsize=512)
def _modes(ladder: OutputFilter) -> Floats:
    """Return a row of time constants and one of their weights. A ladder's poles are real and apart."""
    modes = (ladder.plant if ladder.sections else Plant((_NO_POLE_S,))).modes()
    padded = np.array([[_NO_POLE_S] * MAX_SECTIONS, [0.0] * MAX_SECTIONS])
    padded[:, : len(modes.poles)] = -1 / np.real(modes.poles), np.real(modes.weights)
    return padded


def predict(design: Design, timing: Timing, ladder: OutputFilter, stage_rounding_v: float = 0.0) -> Analog:
    """Predict the user's output behind `ladder`, which is the filter as the pins see it (`as_driven`)."""
    noise = Noise(design, [ladder], stage_rounding_v)
    return Analog(
        noise_v=float(noise.total_v(timing.levels)[0]) * design.output_map.per_pin_v,
        ripple_v=float(noise.ripple_v(timing.levels)[0]) * design.output_map.per_pin_v,
        delay_s=delay_s(design, timing, ladder),
        settling_s=settling_s(design, timing, ladder),
    )


def pin_ohm(design: Design, ladder: OutputFilter) -> float:
    """Return the pin's own resistance where it counts: in the fine pin's ratio, and beside a small resistor.

    Beside the 1 kΩ that unlag's own filters start with, it is less than the capacitor's tolerance.
    """
    if design.output.kind != "pwm" or not ladder.sections:
        return 0.0
    return PIN_OHM * (design.pins.fine is not None or ladder.sections[0].resistance_ohm < 1e3)


def as_driven(design: Design, ladder: OutputFilter) -> OutputFilter:
    """Return `ladder` with the pin's own resistance, and any fine pin's branch in parallel with its first."""
    if not (own_ohm := pin_ohm(design, ladder)):
        return ladder
    first, *later = ladder.sections
    branches = 1 if design.pins.fine is None else 1 + 1 / design.output.fine_ratio
    return OutputFilter((Section((first.resistance_ohm + own_ohm) / branches, first.capacitance_f), *later))


def step_v(design: Design, levels: int) -> float:
    """Return the output's smallest step."""
    fine = 1 if design.pins.fine is None else design.output.fine_ratio + 1
    return design.board.output.full_scale_v / (levels * fine)


def rounding_noise_v(design: Design, levels: int) -> float:
    """Return the rms that rounding to output steps adds, ahead of the filter. Shaping doubles its power."""
    return step_v(design, levels) / math.sqrt(6 if design.output.shaping else 12)


def latency_s(design: Design, timing: Timing) -> float:
    """Return the time from the start of a sample's last conversion until its value reaches the pin."""
    board, tick_s = design.board, timing.tick_us / 1e6
    kernel_s = timing.cycles / timing.ticks / board.cpu_hz
    # A PWM that is not locked to the samples waits half a period, on average, for its next wrap.
    wait_s = timing.carrier_hz and 0.5 / timing.carrier_hz
    if board.adc.clock_hz:
        return kernel_s + (wait_s if design.output.slow else config_format.RP2_WRAP_NS / 1e9)
    return kernel_s + wait_s + tick_s * (tick_s < _PIPELINED_BELOW_S)


def delay_s(design: Design, timing: Timing, ladder: OutputFilter) -> float:
    """Return the mean delay behind the filter. Holding each value for one sample adds half a sample."""
    removed_s = sum(stage.tau_s for stage in design.stages if stage.at_output)
    held_s = latency_s(design, timing) + design.interval_s / 2
    return computed.delay_s(design) - removed_s + held_s + ladder.delay_s + sum(_input_taus_s(design))


def settling_s(design: Design, timing: Timing, ladder: OutputFilter) -> float:
    """Return the settling time at the worst phase of the sample clock, and at least the computed one."""
    time_s, step = step_response(design, timing, ladder)
    within_s = time_s[np.flatnonzero(np.abs(step - 1) > 0.01)[-1] + 1] + design.interval_s / 2
    return max(float(within_s), computed.settling_s(design) + latency_s(design, timing))


def step_response(design: Design, timing: Timing, ladder: OutputFilter) -> tuple[Floats, Floats]:
    """Return times, and the voltage after a unit step at a matched sensor. The hold counts as a delay."""
    input_taus_s = _input_taus_s(design)
    step_s = 2 * (computed.settling_s(design) + 5 * (ladder.delay_s + sum(input_taus_s))) / _STEP_POINTS
    frequency_hz = np.fft.rfftfreq(_STEP_POINTS, step_s)
    s = 2j * np.pi * frequency_hz
    window_s = (design.average - 1 / design.oversample) * design.interval_s
    response = ladder.response(frequency_hz) * np.sinc(frequency_hz * window_s) * np.exp(-s * window_s / 2)
    if design.input_circuit:
        response *= Plant(input_taus_s).frequency_response(frequency_hz)
    for stage in design.stages:
        if stage.order:
            delay = np.exp(-s * stage.delay_samples * design.interval_s)
            response *= np.polyval(stage.taps(design.interval_s)[::-1], delay)
        if not stage.at_output:
            response *= stage.plant.frequency_response(frequency_hz)
    # Band-limiting spreads a little of the response to before time 0, which wraps round to the end.
    lead = _STEP_POINTS // 16
    time_s = (np.arange(_STEP_POINTS) - lead + 0.5) * step_s + design.interval_s / 2
    return time_s + latency_s(design, timing), np.cumsum(np.roll(np.fft.irfft(response), lead))


def _input_taus_s(design: Design) -> tuple[float, ...]:
    """Return the input circuit's time constants that no stage removes."""
    return design.input_circuit.left_taus_s if design.input_circuit else ()
