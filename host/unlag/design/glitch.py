"""How far the ADC's uneven codes can throw the output."""

import numpy as np

from unlag.adc import dither
from unlag.adc.shapes import CODES, EVEN, SHAPES, centres, code_widths, measured_like_edges
from unlag.design.computed import noise_response
from unlag.design.output_choice import filtered
from unlag.model import Design
from unlag.recording import Floats

_POINTS_PER_CODE = 4
_TRAVELS_CODES = 4 * 2.0 ** np.arange(8)  # how far the input moves while the stages remember it
_MOST_PHASES = 1000  # of the dither
_MARGIN_CODES = 128  # at each end of the range, where noise and dither are clipped


def worst_glitch_v(design: Design) -> float:
    """Return the worst error to expect at the output from the ADC's steps, in the pin's volts.

    That is ahead of the output filter, unless the design has a circuit and so counts on the filter.
    A steady ramp is run over the whole range of a measured-like chip that the table was not made from,
    at the speed that does the most harm. Noise is not included. It is 0 for a chip that is not measured.
    """
    adc, chip = design.board.adc, design.board.chip
    if chip not in SHAPES:
        return 0.0
    inputs = (np.arange(CODES * _POINTS_PER_CODE) + 0.5) / _POINTS_PER_CODE - 0.5
    table = centres(code_widths((SHAPES[chip] if design.correct_adc else EVEN).widths))
    errors = np.fft.rfft(table[np.searchsorted(measured_like_edges(chip), inputs)] - inputs)

    # Noise and dither each replace the error at one input with its mean over the inputs around it.
    per_code = np.fft.rfftfreq(len(inputs), 1 / _POINTS_PER_CODE)
    errors *= np.exp(-2 * (np.pi * per_code * adc.noise_codes) ** 2)
    if design.pins.dither is not None:
        phases = np.linspace(0, 1, min(dither.phases_seen(design), _MOST_PHASES), endpoint=False)
        offsets = dither.added_v(phases, adc.full_scale_v) / adc.lsb_v * _POINTS_PER_CODE
        shares = np.bincount(np.round(offsets - offsets.mean()).astype(int) % len(inputs)) / len(phases)
        errors *= np.fft.rfft(shares, len(inputs)) / dither.SENSOR_SHARE

    step = np.cumsum([0, *noise_response(design)])
    if design.input_circuit or design.output_circuit:
        step = filtered(design, np.pad(step, (0, design.history_samples), "edge"))
    worst, gains = 0.0, _gains(design, inputs * adc.lsb_v)
    for travel in _TRAVELS_CODES:
        # The ramp turns the response in time into one along the inputs.
        samples = inputs[: len(inputs) // 2] * (design.history_samples + 1) / travel
        response = np.diff(np.interp(samples, np.arange(len(step)), step))
        output = np.fft.irfft(errors * np.fft.rfft(response, len(inputs)))
        margin = _POINTS_PER_CODE * _MARGIN_CODES
        worst = max(worst, np.abs((gains * output)[margin:-margin]).max())
    return float(worst * adc.lsb_v)


def _gains(design: Design, input_v: Floats) -> Floats:
    """Return the output's change for each volt at these inputs. It is 0 outside a curve's span."""
    if not design.curve:
        return np.full(len(input_v), design.gain)
    min_v, max_v = design.limits_v
    output_v = design.linearise(input_v)
    return design.curve.slope(input_v) / design.units_per_v * ((min_v <= output_v) & (output_v <= max_v))
