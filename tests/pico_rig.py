"""An emulated Pico with the firmware on it, and checks made at its pins."""

from functools import cache

import numpy as np

from helpers import IMAGE, PICO, design_for
from unlag.compiler import integer_model
from unlag.install import bundle
from unlag.jobs.control import config_for
from unlag.linear.plant import Plant
from unlag.link.device import Device
from unlag.link.repl import Repl
from unlag.virtual.bench import Bench, square_wave
from unlag.virtual.pico import Pico, PicoSerial

FOUR_POLES = (200e-6, 100e-6, 60e-6, 40e-6)


@cache
def firmware():
    return bundle.firmware_files("rp2", PICO.arch)


def full_rate_design(**wishes):
    return design_for(*FOUR_POLES, rate_hz=500e3, ratios=(0.3,), oversample=1, **wishes)


def steady(volts, noise_codes=0.0):
    return Bench(Plant(), ((1e6, volts),), noise_codes)


def stepping(*taus_s, period_s=4e-3, noise_codes=1.0):
    return Bench(Plant(taus_s), square_wave(period_s, 1.2, 2.0), noise_codes)


def power_up(bench, design=None, files=None):
    """The Pico, not yet run, and the host's end of its cable."""
    stored = {bundle.CONFIG_FILE: config_for(design).pack()} if design else {}
    pico = Pico(IMAGE, firmware() | stored | (files or {}), bench.spec())
    return pico, attach(pico)


def attach(pico):
    return Device(Repl(PicoSerial(pico), "the emulator", timeout_s=150))


def run_until(pico, condition, at_most_s):
    end_s = pico.time_s + at_most_s
    while not condition() and pico.time_s < end_s:
        pico.run(1e-3)
    return condition()


def sampling(pico):
    return bool(pico.rp2040.adc.cs & 8)


def kernel_words(trace):
    """The writes that followed the first conversion. Those before it set the safe level."""
    return np.array([word for time_s, word in trace.writes if time_s > trace.conversions[0][0]])


def assert_one_exact_write_per_sample(trace, config):
    """For a trace that began before the design started. Returns the number of samples."""
    words, per_sample = kernel_words(trace), config.block * config.ticks
    assert 0 <= len(trace.conversions) // per_sample - len(words) <= 2  # the last may be under way
    samples = integer_model.samples_from(config, trace.codes[: len(words) * per_sample])
    assert np.array_equal(words, integer_model.register_words(config, integer_model.run(config, samples)))
    return len(words)
