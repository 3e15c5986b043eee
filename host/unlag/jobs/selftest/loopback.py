"""The checks of the analog chain, with the output filter wired back to the input.

Two designs do the measuring, and both keep to the user's limits:

- One holds the output still. The ADC and the PWM are locked, so a conversion's place in its block fixes
  its phase in the PWM period. The pattern that repeats is the ripple, and what is left is the noise.
- The other is an inverting comparator behind a moving average. Through the wire it oscillates as a square
  wave. Comparing input with output at that frequency gives the gain, the offset and the delay.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from unlag.circuits.output_filter import OutputFilter
from unlag.compiler.timing import schedule
from unlag.design.analog import as_driven, latency_s
from unlag.errors import InputError
from unlag.jobs.capture import Capture, from_sweep, single
from unlag.jobs.control import config_for
from unlag.jobs.selftest.outcome import Outcome, judged, skipped
from unlag.limits import MIN_TAU_S
from unlag.link.device import Device
from unlag.link.scope import quiet_sweep
from unlag.model import Design, Impossible
from unlag.quantity import format_quantity
from unlag.recording import Complexes
from unlag.stages import Pole

_SPAN = (0.15, 0.85)  # of the output's range: clear of both rails
_SMALLEST_SWING_LSB = 64
_BLOCK = 16
_HALF_PERIOD_IN_DELAYS = 20
_PERIODS = 4
_LEAD_IN_PERIODS = 3  # in which a soft timer gets over the command that starts the capture
_COMPARATOR_GAIN = 200
_PADDING = 16  # of a spectrum, to place the oscillation's frequency
_BLOCK_READS = 4
_LEVEL_SAMPLES = 16
_SLOW_SAMPLES = 256  # where there are no blocks to read

# What a sound board may be off by. Capacitors are good to 20%, and an ADC's reference to a few percent.
_GAIN_TOLERANCE = 0.06
_LEAST_INPUT_OHM = 100e3  # all that the RP2040's datasheet promises of its ADC
_OFFSET_TOLERANCE_V = 0.1
_DELAY_TOLERANCE = 0.35
_LATENCY_TOLERANCE_S = 4e-6
_SPARE_CODES = 2.0  # beyond three times the predicted noise, or twice the predicted ripple


def levels_v(parked: Design) -> tuple[float, float]:
    """Return the two levels that the output is driven between."""
    board, (min_v, max_v) = parked.board, parked.limits_v
    low_v = max(min_v, _SPAN[0] * board.output.full_scale_v, board.adc.linear_v[0])
    high_v = min(max_v, _SPAN[1] * board.output.full_scale_v, board.adc.linear_v[1])
    if high_v - low_v < _SMALLEST_SWING_LSB * parked.lsb_v:
        raise InputError("The design's limits leave too little room to measure in.", "Widen them.")
    return low_v, high_v


def measure(device: Device, parked: Design, wired: OutputFilter) -> Iterator[Outcome]:
    """Measure the chain, which should have the filter `wired`. The device must be under a lease."""
    sampling = _sampling(parked, wired)
    low_v, high_v = levels_v(parked)
    swing = _oscillate(device, sampling, wired, low_v, high_v)
    edges = np.count_nonzero(np.diff(swing.output_v > (low_v + high_v) / 2))
    pins = " through the filter to ".join(map(parked.board.pin_name, (parked.pins.output, parked.pins.input)))
    if edges < 3 or _coherence(swing) < 0.5:
        seen = f"the input stays near {format_quantity(float(swing.input_v.mean()), 'V', 2)}"
        yield judged(
            "loopback",
            seen if np.ptp(swing.input_v) < (high_v - low_v) / 4 else "the input does not follow the output",
            f"A broken wire is likely. Check the path from {pins}, and that the sensor is disconnected.",
        )
        return
    yield judged("loopback", "the input follows the output")
    kernel_s = 0.0 if device.virtual == "sim" else latency_s(sampling, schedule(sampling))
    yield from _transfer(sampling, wired, swing, kernel_s)
    yield from _noise_and_ripple(device, sampling, wired, (low_v + high_v) / 2)


def _least_gain(wired: OutputFilter) -> float:
    """Return the gain with the heaviest load that a sound ADC may be. The delay may shrink as much."""
    return _LEAST_INPUT_OHM / (_LEAST_INPUT_OHM + wired.resistance_ohm)


def _hold(device: Device, sampling: Design, wired: OutputFilter, level_v: float) -> Design:
    """Hold the output at `level_v` until the filter has settled, and return the design that does so."""
    design = replace(sampling, output=replace(sampling.output, safe_v=level_v))
    device.apply_temporary(config_for(design), muted=True)
    device.wait(5 * _HALF_PERIOD_IN_DELAYS * wired.delay_s)  # enough for a filter that is ten times too slow
    return design


def _sampling(parked: Design, wired: OutputFilter) -> Design:
    """Return a design that samples a few times in the filter's delay, with about the carrier of `parked`.

    Where there are blocks, an odd number of PWM periods in each puts every conversion at another phase.
    """
    board = parked.board
    block = _BLOCK if board.adc.clock_hz else 1
    fastest_us = math.ceil(1e6 * block / board.adc.max_rate_hz) * (1 if board.adc.clock_hz else 2)
    slowest_us = round(1e6 * block / board.adc.min_rate_hz / 2)
    first_us = max(fastest_us, min(round(1e6 * wired.delay_s / 4), slowest_us))
    for period_us in range(first_us, 2 * first_us + 1000):
        stage = Pole(max(MIN_TAU_S, period_us * 1e-7), 1)
        design = replace(parked, period_us=period_us, oversample=block, stages=(stage,), kernel="auto")
        try:
            timing = schedule(replace(design, average=2))
        except Impossible:
            continue
        faster = timing.carrier_hz / (parked.output.carrier_hz or board.output.carrier_hz)
        if block == 1 or (faster < 1.1 and round(timing.carrier_hz * design.interval_s) % 2):
            return design
    raise InputError("No sample rate suits the design's `output.carrier_hz`.", "Use a rounder one.")


def _oscillate(device: Device, sampling: Design, wired: OutputFilter, low_v: float, high_v: float) -> Capture:
    """Oscillate between two levels, starting from the lower. The reading there shows how the ADC loads it."""
    middle_v = (low_v + high_v) / 2
    held = _hold(device, sampling, wired, low_v)
    read_v = float(single(device, held, config_for(held), _LEVEL_SAMPLES).input_v.mean())
    threshold_v = middle_v * min(max(read_v / low_v, _least_gain(wired)), 1.0)
    half_period = math.ceil(_HALF_PERIOD_IN_DELAYS * wired.delay_s / sampling.interval_s)
    lead_in = _LEAD_IN_PERIODS if device.status().soft_timer_hz else 0
    half_period = min(max(half_period, 16), sampling.board.capture_rows // (2 * (lead_in + _PERIODS)))
    design = replace(
        sampling,
        average=2 * half_period,
        gain=-_COMPARATOR_GAIN,
        offset_v=middle_v + _COMPARATOR_GAIN * threshold_v,
        output=replace(sampling.output, min_v=low_v, max_v=high_v),
    )
    config = config_for(design)
    device.apply_temporary(config)
    rows = 2 * _PERIODS * half_period
    device.wait(rows * design.interval_s)
    if not lead_in:
        return single(device, design, config, rows)
    return from_sweep(design, config, quiet_sweep(device, config, rows, 2 * lead_in * half_period))


def _spectra(swing: Capture, padding: int = 1) -> Complexes:
    """Return the spectra of the input and the output, with their means taken out and a Hann window."""
    volts, window = np.array([swing.input_v, swing.output_v]), np.hanning(len(swing.time_s))
    varying_v = volts - np.average(volts, axis=1, weights=window, keepdims=True)
    return np.fft.rfft(window * varying_v, padding * len(window))


def _coherence(swing: Capture) -> float:
    """Return the share of the input's power that is at the frequency of the output's oscillation."""
    inputs, outputs = np.abs(_spectra(swing)) ** 2
    peak = int(np.argmax(outputs))
    return float(inputs[max(peak - 2, 0) : peak + 3].sum() / max(inputs.sum(), 1e-30))


def _transfer(design: Design, wired: OutputFilter, swing: Capture, kernel_s: float) -> Iterator[Outcome]:
    """Judge the delay, gain and offset. `kernel_s` is the predicted time from a conversion to the pin."""
    inputs, outputs = _spectra(swing, _PADDING)
    peak = int(np.argmax(np.abs(outputs)))
    frequency_hz = peak / (_PADDING * len(swing.time_s) * design.interval_s)
    ratio = inputs[peak] / outputs[peak]
    expected = complex(as_driven(design, wired).response(frequency_hz))

    def delay_of(response: complex) -> float:
        return -float(np.angle(response)) / (math.tau * frequency_hz)

    # A sample is the mean of its block, and the output holds each value for one period.
    spacing_s = design.interval_s / design.oversample
    delay_s = delay_of(ratio) - (design.interval_s - spacing_s / 2)
    gain, least_gain = float(abs(ratio / expected)), _least_gain(wired)
    predicted_s = delay_of(expected) + kernel_s
    loaded_s = min(max(gain, least_gain), 1.0) * predicted_s
    allowed_s = _DELAY_TOLERANCE * predicted_s + _LATENCY_TOLERANCE_S + spacing_s / 2
    cause = ""
    if not loaded_s - allowed_s * loaded_s / predicted_s <= delay_s <= predicted_s + allowed_s:
        size = "large" if delay_s > predicted_s else "small, or missing"
        cause = f"A wrong capacitor or resistor is likely: it is too {size}. The filter should be {wired}."
    yield _compared("delay", delay_s, predicted_s, "s", cause)
    if cause:
        yield from (skipped(name, "It depends on the filter.") for name in ("gain", "offset"))
        return

    window = np.hanning(len(swing.time_s))
    offset_v = float(np.average(swing.input_v - gain * swing.output_v, weights=window))
    load = "Something loads the filter. Disconnect the sensor and whatever the output drives."
    reference = "The ADC's reference differs from the output's supply. Check ADC_VREF and 3V3."
    if not least_gain * (1 - _GAIN_TOLERANCE) <= gain <= 1 + _GAIN_TOLERANCE:
        cause = load if gain < 1 else reference
    outcome = _compared("gain", gain, 1.0, "", cause)
    if not cause and gain < 1 - _GAIN_TOLERANCE:
        input_ohm = format_quantity(wired.resistance_ohm * gain / (1 - gain), "Ω", 2)
        note = f"The input acts like {input_ohm} to ground, as a sound ADC may. Drive it from 1 kΩ or less."
        outcome = replace(outcome, note=note)
    yield outcome
    ground = "Check that the filter's ground is the board's, and that nothing else drives the input."
    yield _compared("offset", offset_v, 0.0, "V", ground if abs(offset_v) > _OFFSET_TOLERANCE_V else "")


def _noise_and_ripple(
    device: Device, sampling: Design, wired: OutputFilter, level_v: float
) -> Iterator[Outcome]:
    adc = sampling.board.adc
    design = _hold(device, sampling, wired, level_v)
    ripple_v, noise_v = _ripple_v(design, wired), adc.noise_codes * adc.lsb_v
    spare_v = _SPARE_CODES * adc.lsb_v
    noisy = "A noisy supply is likely. Try another USB port or cable, shorter wires, and a ground close by."

    if design.oversample == 1:  # the PWM is not locked to the ADC, so its ripple looks like noise
        volts = single(device, design, config_for(design), _SLOW_SAMPLES).input_v
        found_v, both_v = float(volts.std(ddof=1)), math.hypot(noise_v, ripple_v)
        cause = noisy if found_v > 3 * both_v + spare_v else ""
        yield _compared("noise and ripple", found_v, both_v, "V", cause)
        return

    reads = []
    for _ in range(_BLOCK_READS):
        device.wait(8 * design.interval_s)
        reads.append(np.frombuffer(device.fetch("selftest.send_conversions()"), "<u2"))
    blocks_v = np.concatenate(reads).reshape(-1, design.oversample) * adc.lsb_v
    found_v = math.sqrt(blocks_v.var(axis=0, ddof=1).mean())
    yield _compared("noise", found_v, noise_v, "V", noisy if found_v > 3 * noise_v + spare_v else "")
    pattern_v = math.sqrt(max(blocks_v.mean(axis=0).var() - found_v**2 / len(blocks_v), 0.0))
    leaky = f"The filter lets too much through. Check that it is {wired}, with short leads to ground."
    yield _compared("ripple", pattern_v, ripple_v, "V", leaky if pattern_v > 2 * ripple_v + spare_v else "")


def _ripple_v(design: Design, wired: OutputFilter) -> float:
    """Return the rms ripple behind the filter while the output is at its safe level."""
    carrier_hz, full_scale_v = schedule(design).carrier_hz, design.board.output.full_scale_v
    if not carrier_hz:
        return 0.0
    harmonics = np.arange(1, 200)
    duty = design.output.safe_v / full_scale_v
    at_pin_v = 2 * full_scale_v * duty * np.sinc(harmonics * duty)
    return float(np.linalg.norm(at_pin_v * wired.response(harmonics * carrier_hz))) / math.sqrt(2)


def _compared(name: str, value: float, predicted: float, unit: str, cause: str) -> Outcome:
    measured, expected = (format_quantity(x, unit, 3) if unit else f"{x:.3f}" for x in (value, predicted))
    return judged(name, measured, cause, expected, value, predicted)
