"""The virtual board's own behaviour: its sensor, and its state between commands."""

import numpy as np
import pytest
from scipy import signal

from unlag import Bench, Plant, Resonance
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
