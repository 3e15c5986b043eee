"""The speed and the noise of the computed output: the numbers that the board writes to its PWM or DAC."""

import math

import numpy as np

from unlag.adc import dither
from unlag.compiler.reference import impulse_response
from unlag.model import Design
from unlag.recording import Floats
from unlag.stages import Stage, reach_samples

SETTLING_TAUS = math.log(100)  # an exponential is within 1% after this many time constants


def noise_response(design: Design) -> Floats:
    """Return the impulse response of the moving average and the stages, in the noisier direction."""
    return impulse_response((stage.slower for stage in design.stages), design.interval_s, design.average)


def noise_gain(design: Design) -> float:
    """Return the output's rms over one conversion's, for white noise: the impulse response's 2-norm.

    The product of the stages' own noise gains is too low when their taps coincide, and averaging
    ahead of the cascade gains √Ns once, not once for each stage.
    """
    return design.input_gain * float(np.linalg.norm(noise_response(design))) / math.sqrt(design.oversample)


def conversion_noise_v(design: Design) -> float:
    """Return the rms of one conversion: as the design states it, or else the ADC's with its quantisation."""
    adc = design.board.adc
    own_v = adc.lsb_v * math.sqrt(adc.noise_codes**2 + 1 / 12)
    return design.input_noise_v or own_v / (1 if design.pins.dither is None else dither.SENSOR_SHARE)


def adc_noise_v(design: Design) -> float:
    """Return the rms at the output from the noise in the conversions."""
    return noise_gain(design) * conversion_noise_v(design)


def settling_s(design: Design) -> float:
    """Return the time from a step until the output is exact, or with smoothing until it is within 1%."""
    samples = sum(map(reach_samples, design.stages)) + design.average
    exact_us = samples * design.period_us - design.period_us / design.oversample
    return exact_us / 1e6 + SETTLING_TAUS * sum(stage.smoothing_s for stage in design.stages)


def delay_s(design: Design) -> float:
    """Return the mean delay from the sensor's input to the computed output, if the stages match."""
    window_s = (design.average - 1 / design.oversample) * design.interval_s
    return window_s / 2 + sum(_stage_delay_s(stage, design.interval_s) for stage in design.stages)


def _stage_delay_s(stage: Stage, interval_s: float) -> float:
    """Return the centroid of the joint response of a stage and the part of the sensor that it removes."""
    own_s = stage.plant.mean_delay_s if stage.order else stage.smoothing_s - stage.tau_s
    return own_s + stage.added_delay_s(interval_s)
