"""Designs for a sensor that rises and falls at different speeds, against plain simulations."""

import json

import numpy as np
import pytest

from helpers import PICO
from unlag import Plant, Resonance, Specification, assess, optimise, read_design
from unlag.cli import app
from unlag.compiler import reference
from unlag.compiler.timing import schedule
from unlag.design.analog import Noise
from unlag.design.computed import conversion_noise_v
from unlag.design.output_choice import filter_of, filtered
from unlag.stages import plant_of


def steps(design, sensor):
    """Each direction's recovered step, from the sensor that has that speed throughout."""
    time_s = np.arange(-1, 6000) * design.interval_s
    for sign, speed in ((1, 1), (-1, sensor.falling_speed)):
        yield time_s, sign * reference.recover(design, sign * sensor.at_speed(speed).step(time_s))


@pytest.mark.parametrize(
    "sensor",
    [
        Plant((1e-3,), tau_falling_s=4e-3),
        Plant((10e-3, 2e-3), tau_falling_s=4e-3),
        Plant((10e-3, 1e-3), zeros_s=(5e-3,), tau_falling_s=30e-3),
    ],
)
def test_both_edges_settle_when_the_report_says(sensor):
    design = optimise(sensor, PICO)
    assert plant_of(design.stages) == sensor
    for time_s, step in steps(design, sensor):
        assert abs(step[time_s > assess(design).settling_s + design.interval_s] - 1).max() < 0.01


def test_a_resonance_cannot_switch_so_the_design_is_slower_and_does_not_overshoot():
    sensor = Plant((1e-3,), (Resonance(500, 0.7),), tau_falling_s=3e-3)
    design = optimise(sensor, PICO, Specification(rate_hz=50e3))
    told, found = assess(design), list(steps(design, sensor))
    assert max(step.max() for _, step in found) < 1.015
    tail = max(1 - step[time_s > told.settling_s].min() for time_s, step in found)
    assert told.two_speeds.tail == pytest.approx(tail, abs=0.02)


def test_the_noise_in_each_direction_and_the_bias_at_rest(tmp_path, capsys):
    flags = ["design", "--tau", "1ms", "--tau-falling", "4ms", "--settling", "400us", "--json", "-o"]
    app([*flags, str(tmp_path / "design.toml")], standalone_mode=False)
    told, design = json.loads(capsys.readouterr().out)["two_speeds"], read_design(tmp_path / "design.toml")
    sample_v = conversion_noise_v(design) / np.sqrt(design.oversample)
    noise_v = np.random.default_rng(1).normal(0, sample_v, 200_000)
    assert reference.recover(design, noise_v).mean() == pytest.approx(told["bias_v"], rel=0.1)
    (own_v,) = Noise(design, [filter_of(design)]).own_v(schedule(design).levels)
    ramp_v = np.arange(len(noise_v)) * 1e-4
    for sign, key in ((1, "rising_noise_v"), (-1, "falling_noise_v")):
        error_v = reference.recover(design, sign * ramp_v + noise_v) - reference.recover(
            design, sign * ramp_v
        )
        found_v = np.hypot(filtered(design, error_v)[1000:].std(), own_v)
        assert found_v == pytest.approx(told[key], rel=0.1)
