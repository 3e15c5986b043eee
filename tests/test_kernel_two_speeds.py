"""Stages that follow a sensor which rises and falls at different speeds."""

from dataclasses import replace

import numpy as np
import pytest

from helpers import PICO, unlag
from pico_rig import power_up, run_until, sampling
from unlag.compiler import integer_model, vectors
from unlag.compiler.build import compile_design
from unlag.compiler.inputs import sum_scale
from unlag.curve import Curve
from unlag.design.file import read_design
from unlag.jobs.control import config_for
from unlag.linear.plant import Plant
from unlag.model import Design
from unlag.stages import stages_of
from unlag.virtual.bench import Bench
from unlag.virtual.probes import tracing

TIME_S = np.arange(400) / 1000


def output_v(design, input_v):
    config = compile_design(design)
    vector = vectors.rows(config, input_v / sum_scale(design).step_v / design.oversample)
    return integer_model.run(config, vectors.samples(config, vector)) * 3.3 / config.levels


@pytest.mark.parametrize("falling_share", [0.4, 3])
@pytest.mark.parametrize(
    "sensor",
    [
        Plant(0.02),
        Plant((0.02, 0.006, 0.003)),
        Plant((0.03, 0.004), zeros_s=(0.012,)),
        Plant((0.03, 0.01, 0.003), zeros_s=(0.02, 0.006)),
    ],
    ids=repr,
)
def test_a_step_comes_out_flat_in_both_directions(sensor, falling_share):
    plant = replace(sensor, tau_falling_s=falling_share * sensor.taus_s[0])
    design = Design(PICO, PICO.pins, 1000, stages_of(plant, (6, 4, 3)), oversample=500)
    rising, falling = (sensor.at_speed(k).step(TIME_S) for k in (1, 1 / falling_share))
    settled = design.history_samples + 2
    assert output_v(design, 1 + rising)[settled:] == pytest.approx(2, abs=0.01)
    assert output_v(design, 2 - falling)[settled:] == pytest.approx(1, abs=0.01)


def test_noise_does_not_turn_the_later_stages_the_wrong_way():
    sensor = Plant((0.3, 0.02), zeros_s=(0.2,))
    stages = stages_of(replace(sensor, tau_falling_s=0.9), (12, 6))
    design = Design(PICO, PICO.pins, 1000, stages, oversample=500, average=8)
    falling_v = 2 - sensor.at_speed(1 / 3).step(np.arange(3040) / 1000)
    noise_v = np.random.default_rng(0).normal(0, 3e-4, len(falling_v))
    means_v = output_v(design, falling_v + noise_v)[40:].reshape(-1, 50).mean(axis=1)
    assert means_v == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("span", [(0, 60), (60, 0)])
def test_falling_is_of_the_quantity_whichever_way_the_volts_go(span):
    curve, plant = Curve.thermistor(10e3, 3950), Plant(0.01, tau_falling_s=0.04)
    design = Design(PICO, PICO.pins, 1000, stages_of(plant, [5]), oversample=500, curve=curve, span=span)
    cooling = 20 + 20 * np.exp(-TIME_S / 0.04)
    assert design.to_unit(output_v(design, curve.to_volts(cooling)))[6:] == pytest.approx(20, abs=0.1)


@pytest.mark.emulator
def test_the_pico_settles_as_fast_after_either_edge(tmp_path):
    path = tmp_path / "design.toml"
    unlag("design", "--tau", "1ms", "--tau-falling", "4ms", "--settling", "400us", "-o", path)
    design, plant = read_design(path), Plant(1e-3, tau_falling_s=4e-3)
    config = config_for(design)
    pico, _ = power_up(Bench(plant, ((1e6, 0.8),)), design)
    assert run_until(pico, lambda: sampling(pico), 3)
    pico.wire(Bench(plant, ((1e-3, 0.8), (6e-3, 2.3), (1e6, 0.8))).spec(design))
    wired_s = pico.time_s - pico.bench_s
    with tracing(pico) as trace:
        pico.run(19e-3)
    time_s, output_v = np.array(trace.wraps_s) - wired_s, trace.words * 3.3 / config.levels
    for edge_s, end_s, level_v in [(1e-3, 7e-3, 2.3), (7e-3, 19e-3, 0.8)]:
        judged_v = output_v[(time_s >= edge_s + 0.5e-3) & (time_s < end_s)]
        assert len(judged_v) > 5e-3 * design.rate_hz
        assert np.abs(judged_v - level_v).max() <= 0.03 * 1.5
