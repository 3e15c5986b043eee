"""The virtual board's own behaviour: its sensor, and its state between commands."""

import numpy as np
import pytest
from scipy import signal

import unlag
from helpers import design_for, needs_unix
from unlag import Bench, InputError, Plant, Resonance
from unlag.cli.common import bench_for
from unlag.virtual.sensor import Sensor


@pytest.mark.parametrize(
    "plant",
    [
        *(Plant((1.0,) * count) for count in (1, 2, 4, 5, 8)),
        Plant((1.0, 1.0 + 1e-9, 1.0 - 1e-9)),
        Plant((1.0,), (Resonance(0.5, 0.1),), (0.4,)),
    ],
)
def test_the_simulated_sensor_s_step_is_scipy_s(plant):
    numerator, denominator = np.ones(1), np.ones(1)
    for zero_s in plant.zeros_s:
        numerator = np.convolve(numerator, [zero_s, 1])
    for tau_s in plant.taus_s:
        denominator = np.convolve(denominator, [tau_s, 1])
    for resonance in plant.resonances:
        scale_s = 1 / (2 * np.pi * resonance.frequency_hz)
        denominator = np.convolve(denominator, [scale_s**2, 2 * resonance.damping * scale_s, 1])
    time_s, expected = signal.step((numerator, denominator), T=np.linspace(0, 20, 201))
    sensor = Sensor(Bench(plant, ((1.0, 0.0), (100.0, 1.0))).spec())
    assert [sensor.volts(1 + each_s) for each_s in time_s] == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("text", ["1e-300", "1e300", "2ms,,1ms", "slow", "2ms;300us"])
def test_a_nonsensical_sensor_is_refused(text):
    with pytest.raises(InputError, match="--sensor"):
        bench_for(text)


@needs_unix
def test_a_sensor_far_faster_than_the_samples_can_be_captured():
    with unlag.connect("sim", bench=bench_for("1ns"), scratch=True) as device:
        unlag.upload(design_for(1e-3), device)
        input_v = unlag.capture(device, 40).input_v
    assert input_v.mean() == pytest.approx(1.55, abs=0.05)
    assert np.ptp(input_v) > 0.5


@needs_unix
def test_a_second_command_is_refused_rather_than_undone():
    with unlag.connect("sim"):
        with pytest.raises(unlag.BoardError, match="in use"):
            unlag.upload(design_for(1e-3), "sim")
        with unlag.connect("sim", scratch=True) as other:
            assert not other.status().running
    unlag.upload(design_for(1e-3), "sim")
    assert unlag.status("sim").running
