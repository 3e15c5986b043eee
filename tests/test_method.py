"""The method's check values, worked out beforehand in float64."""

import math
from dataclasses import replace

import numpy as np
import pytest

from helpers import design_for
from unlag.compiler import reference
from unlag.design import computed
from unlag.linear.plant import Plant, Resonance
from unlag.linear.response import respond
from unlag.stages import Pole, Resonator, Smoother

TIME_S = np.arange(-5, 300) * 1e-5
STEP = (np.arange(-5, 300) >= 0).astype(float)


@pytest.fixture(scope="module")
def two_poles():
    return design_for(1e-3, 300e-6, rate_hz=100e3, oversample=1)


@pytest.mark.parametrize(
    ("samples", "gamma", "noise_gain", "delay_in_t"),
    [(3, 0.970446, 47.149, 0.4975), (10, 0.904837, 14.172, 0.4917), (30, 0.740818, 4.802, 0.4750)],
)
def test_one_stage(two_poles, samples, gamma, noise_gain, delay_in_t):
    design = replace(two_poles, stages=(Pole(1e-3, samples),))
    assert design.stages[0].gamma(1e-5) == pytest.approx(gamma, abs=5e-7)
    assert computed.noise_gain(design) == pytest.approx(noise_gain, abs=5e-4)
    assert computed.delay_s(design) / (samples * 1e-5) == pytest.approx(delay_in_t, abs=5e-5)


@pytest.mark.parametrize(
    ("count", "true", "product"), [(2, 245.56, 200.83), (3, 4486.7, 2846.1), (4, 84005, 40334)]
)
def test_equal_delays_are_noisier_than_the_product_of_the_stages(two_poles, count, true, product):
    def noise_gain(stages):
        return computed.noise_gain(replace(two_poles, stages=(Pole(1e-3, 10),) * stages))

    assert float(f"{noise_gain(count):.5g}") == true
    assert float(f"{noise_gain(1) ** count:.5g}") == product


def test_two_poles_are_exact_from_sample_13(two_poles):
    assert [stage.delay_samples for stage in two_poles.stages] == [10, 3]
    assert computed.noise_gain(two_poles) == pytest.approx(200.83, abs=5e-3)
    assert computed.settling_s(two_poles) == pytest.approx(130e-6)
    error = reference.recover(two_poles, respond(two_poles.plant, TIME_S, STEP))[5:] - 1
    assert abs(error[12]) > 0.01
    assert np.abs(error[13:]).max() < 1e-11


def test_averaging_gains_the_root_of_its_count_once(two_poles):
    averaged = replace(two_poles, oversample=16)
    assert computed.noise_gain(averaged) == pytest.approx(50.21, abs=5e-3)
    assert computed.noise_gain(two_poles) / math.sqrt(16) ** 2 == pytest.approx(
        12.55, abs=5e-3
    )  # once a stage
    samples = np.random.default_rng(0).normal(size=(100_000, 16)).mean(axis=1)
    assert reference.recover(averaged, samples).std() == pytest.approx(50.21, rel=0.01)


def test_stages_cascade_in_any_order():
    stages = [Pole(1e-3, 10), Resonator(900, 0.1, 4), Smoother(5e-5)]
    samples = np.random.default_rng(0).normal(size=200)
    forwards, backwards = (reference.cascade(order, 1e-5, samples) for order in (stages, stages[::-1]))
    np.testing.assert_allclose(forwards, backwards, atol=1e-9)


@pytest.mark.parametrize(("assumed_s", "sign"), [(0.9e-3, -1), (1.1e-3, 1)])
def test_too_small_a_gamma_leaves_a_tail_and_too_large_overshoots(assumed_s, sign):
    recovered = reference.cascade([Pole(assumed_s, 10)], 1e-5, respond(Plant((1e-3,)), TIME_S, STEP))
    assert (sign * (recovered[15:] - 1) > 0).all()


def test_a_resonance_is_exact_after_two_t():
    ringing = respond(Plant(resonances=(Resonance(900, 0.05),)), TIME_S, STEP)
    error = reference.cascade([Resonator(900, 0.05, 4)], 1e-5, ringing)[5:] - 1
    assert abs(error[7]) > 0.01
    assert np.abs(error[8:]).max() < 1e-11


def test_the_stated_delay_and_settling_time_are_those_of_the_recovered_step():
    design = design_for(
        1e-3, resonances=(Resonance(900, 0.1),), rate_hz=100e3, oversample=1, average=4, smoothing_s=5e-5
    )
    shortfall = 1 - reference.recover(design, respond(design.plant, TIME_S, STEP))[5:]
    assert (shortfall.sum() - 0.5) * 1e-5 == pytest.approx(computed.delay_s(design), rel=1e-3)
    settled_s = 1e-5 * (np.flatnonzero(np.abs(shortfall) > 0.01)[-1] + 1)
    assert 0.7 * computed.settling_s(design) < settled_s <= computed.settling_s(design)
