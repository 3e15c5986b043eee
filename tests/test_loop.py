"""A loop's margins, responses and gains, against python-control."""

import math

import control
import numpy as np
import pytest

from unlag.errors import InputError
from unlag.linear.feedback import margins
from unlag.linear.plant import Plant, Resonance
from unlag.loop import Controller
from unlag.loop.analysis import Loop, analyse, frequencies_for
from unlag.loop.tuning import best_gains, with_best_weight

INTERVAL_S = 1e-5
PROCESSES = [
    Plant(20e-3, gain=0.9),
    Plant((0.5, 0.05), gain=-4),
    Plant(5e-3, gain=2, dead_time_s=10e-3),
    Plant(0.1, Resonance(40, 0.02)),
    Plant(gain=0.5),
]
S = control.tf("s")


def loop_of(process, sensor_s=1e-3, noise=1e-4):
    frequencies_hz = frequencies_for(process, sensor_s, INTERVAL_S)
    sensor = Plant((sensor_s, sensor_s / 4)).frequency_response(frequencies_hz)
    power = noise**2 * np.gradient(frequencies_hz) * 2 * INTERVAL_S
    return Loop(frequencies_hz, process, np.ones_like(sensor), sensor, power, 0.0, INTERVAL_S)


def systems(process, controller, sensor_s=1e-3):
    """The process, and the loop round it, built from nothing of unlag's but the numbers."""
    plant = control.tf(*control.pade(process.dead_time_s, 6)) * process.gain
    for tau_s in process.taus_s:
        plant /= 1 + tau_s * S
    for pair in process.resonances:
        scaled = S / (2 * np.pi * pair.frequency_hz)
        plant /= 1 + 2 * pair.damping * scaled + scaled**2
    pid = controller.kp + controller.ki / S + controller.kd * S / (1 + controller.derivative_tau_s * S)
    return plant, plant * pid / (1 + sensor_s * S) / (1 + sensor_s / 4 * S)


@pytest.mark.parametrize("process", PROCESSES, ids=repr)
def test_chosen_gains_keep_their_margins_and_their_figures(process):
    loop = loop_of(process)
    controller = with_best_weight(loop, best_gains(loop, Controller(1.0, process=process), 0.01)[0])
    found, (plant, open_loop) = analyse(loop, controller), systems(process, controller)
    gain, phase_deg, _, crossover = control.margin(open_loop)
    assert found.margins.phase_deg >= 60 and found.margins.gain_db >= 6 and found.noise_v <= 0.01
    assert found.margins.phase_deg == pytest.approx(phase_deg, abs=1.5)
    assert min(found.margins.gain_db, 30) == pytest.approx(min(20 * math.log10(gain), 30), abs=0.5)
    assert found.margins.crossover_hz == pytest.approx(crossover / (2 * np.pi), rel=0.03)
    time_s = np.linspace(0, 2 * found.load_recovery_s, 3000)
    load = control.step_response(
        control.ss(plant) * control.feedback(1, control.ss(open_loop)), time_s
    ).outputs
    assert found.load_peak == pytest.approx(np.abs(load).max(), rel=0.03)
    assert np.abs(load[1500:]).max() < 0.11 * found.load_peak
    assert found.overshoot < 0.05


@pytest.mark.parametrize("seed", range(40))
def test_stability_agrees_with_the_closed_loop_s_poles(seed):
    random = np.random.default_rng(seed)
    process = PROCESSES[seed % 4]
    sign = np.sign(process.gain) * (-1 if seed % 7 == 0 else 1)
    kp, ki, kd = sign * 10 ** random.uniform((-1.5, 0, -4), (2, 4, -2)) * (1, seed % 5 > 0, seed % 2)
    controller = Controller(1.0, kp, ki, kd, 1e-3)
    poles = control.feedback(control.minreal(systems(process, controller)[1], verbose=False)).poles()
    assert analyse(loop_of(process), controller).margins.stable == (poles.real < 0).all()


def test_a_smaller_noise_budget_gives_lower_gains():
    loop = loop_of(PROCESSES[0], noise=1e-3)
    loud, quiet = (best_gains(loop, Controller(1.0), budget_v)[0] for budget_v in (1.0, 2e-3))
    assert quiet.kp < 2.01 < loud.kp


def test_a_process_with_two_speeds_keeps_the_margins_at_both():
    process = Plant(20e-3, tau_falling_s=4e-3)
    controller = best_gains(loop_of(process), Controller(1.0), 1.0)[0]
    for tau_s in (20e-3, 4e-3):
        assert control.margin(systems(Plant(tau_s), controller)[1])[1] > 59


def test_a_loop_that_never_reaches_a_gain_of_1_has_no_crossover():
    frequencies_hz = np.geomspace(1e-3, 1e3, 500)
    found = margins(frequencies_hz, Plant(1.0, gain=0.5).frequency_response(frequencies_hz))
    assert found.stable and math.isnan(found.crossover_hz) and found.phase_deg == found.gain_db == math.inf


@pytest.mark.parametrize("gains", [(1, -1, 0), (0, 0, 1), (math.nan, 1, 0)])
def test_senseless_gains_are_refused(gains):
    with pytest.raises(InputError, match="one sign"):
        Controller(1.0, *gains)
