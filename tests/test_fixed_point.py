"""The integer model never leaves 32 bits, and stays within its stated bound of the float reference."""

from dataclasses import replace

import numpy as np
import pytest

from helpers import PICO, SOAK, design_for
from random_designs import FEATURES, gentle_noise, random_design, worst_cases
from unlag.compiler import integer_model, vectors
from unlag.compiler.build import compile_design
from unlag.compiler.verification import compare_vector
from unlag.design.optimiser import optimise
from unlag.design.report import assess
from unlag.design.specification import Specification
from unlag.linear.plant import Plant
from unlag.model import Impossible


def check(design, config, codes):
    vector = vectors.rows(config, codes)
    return compare_vector(
        "", design, config, vector, integer_model.run(config, vectors.samples(config, vector))
    )


@pytest.mark.parametrize("seed", range(1500 if SOAK else 80))
def test_worst_cases_fit_32_bits_and_stay_within_the_bound(seed):
    design, config = random_design(seed)
    rails = 4095 * np.random.default_rng(seed).integers(2, size=500)
    for codes in [*worst_cases(design), rails, gentle_noise(design, seed, 1000)]:
        result = check(design, config, codes)  # raises OverflowError if anything leaves 32 bits
        assert result.max_error_lsb <= result.bound_lsb


@pytest.mark.parametrize("seed", range(500 if SOAK else 20))
@pytest.mark.parametrize("feature", FEATURES)
def test_the_proof_and_the_bound_cover_each_feature(feature, seed):
    design, config = random_design(seed, feature=feature)
    assert config.version == (3 if design.valid or any(stage.switched for stage in design.stages) else 2)
    for name, vector in vectors.standard(design, config).items():
        outputs = integer_model.run(config, vectors.samples(config, vector))
        assert compare_vector(name, design, config, vector, outputs).passed, name
    rails = 4095 * np.random.default_rng(seed).integers(2, size=500)
    for codes in [*worst_cases(design), rails, gentle_noise(design, seed, 1000)]:
        assert check(design, config, codes).passed
        if design.controller:  # with nothing invalid, the controller meets the same extremes
            unguarded = replace(config, valid_low=0, valid_high=2**30 - 1)
            integer_model.run(unguarded, vectors.samples(config, vectors.rows(config, codes)))


@pytest.mark.parametrize("taus_s", [(3e-4,), (3e-4, 2e-5), (2e-3, 3e-4, 5e-5)])
def test_the_tighter_proof_behind_a_speed_up_capacitor_holds(taus_s):
    design = optimise(Plant(taus_s), PICO, Specification(input_volts=(-10, 10)), settling_s=taus_s[0] / 2)
    assert any(stage.at_input for stage in design.stages)
    config = compile_design(design)
    for codes in worst_cases(design):
        assert check(design, config, codes).passed


@pytest.mark.parametrize("gain", [1, -1])
def test_rounding_behind_a_speed_up_capacitor_leaves_no_offset_on_average(gain):
    ranges = Specification(input_volts=(-10, 10), output_volts=(-10, 10), gain=gain, correct_adc=False)
    design = optimise(Plant((2e-3, 3e-4)), PICO, ranges)
    config, rng, errors_v = compile_design(design), np.random.default_rng(0), []
    for level in range(1000, 3000, 97):
        codes = np.rint(rng.normal(level, 1, 4000 * design.oversample))
        outputs = integer_model.run(config, integer_model.samples_from(config, codes))[2000:]
        wanted_v = design.gain * level * PICO.adc.lsb_v + design.offset_v
        errors_v.append(outputs.mean() * PICO.output.full_scale_v / config.levels - wanted_v)
    assert abs(np.mean(errors_v)) < 5e-3  # at the pin, where one of the last counts is 8 mV


def test_the_worst_cases_are_tight_enough_to_catch_a_missing_bit():
    design = design_for(1e-3, 3e-4, rate_hz=1e5, oversample=1, correct_adc=False)
    config = compile_design(design)
    first, last = config.stages
    careless = replace(config, stages=((*first[:5], first[5] - 2), last))
    with pytest.raises(OverflowError):
        for codes in worst_cases(design):
            integer_model.run(careless, codes)


def test_the_bound_is_small_beside_the_noise():
    report = assess(design_for(2e-3, 3e-4))
    assert report.error_bound_lsb < 2 < report.noise_lsb


def test_oversampling_keeps_its_extra_bits():
    """The fine output follows a staircase of sixteenths of a code."""
    design = design_for(0.05, rate_hz=1000, oversample=500, ratios=(0.3,), correct_adc=False)
    design = replace(design, pins=replace(design.pins, fine=17))
    config = compile_design(design)
    codes = 2000 + np.arange(17) / 16
    outputs = integer_model.run(config, vectors.samples(config, vectors.rows(config, codes, 100)))
    settled_codes = outputs.reshape(-1, 100)[:, 50:].mean(axis=1) * 4096 / (config.levels * 257)
    assert np.all(np.diff(settled_codes) > 0)
    assert np.ptp(settled_codes - codes) < 1 / 16


def test_noise_shaping_resolves_less_than_one_pwm_level():
    design = design_for(2e-4, rate_hz=5e5, oversample=1, correct_adc=False)
    plain = replace(design, output=replace(design.output, shaping=False))
    wanted = 2007 / 4096 * 250
    shaped_mean, plain_mean = (
        integer_model.run(compile_design(d), [2007] * 1000).mean() for d in (design, plain)
    )
    assert abs(shaped_mean - wanted) < 0.01 < 0.4 < abs(plain_mean - wanted)


def test_a_gain_that_32_bits_cannot_hold_is_refused():
    with pytest.raises(Impossible, match="32 bits"):
        design_for(*[1e-3] * 8, rate_hz=1e5, oversample=1, ratios=(0.03,))
