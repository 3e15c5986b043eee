"""A plant's response, against closed forms, SciPy and python-control."""

import math

import control
import numpy as np
import pytest
from scipy import integrate, signal

from unlag.errors import InputError
from unlag.linear.plant import Plant, Resonance

PLANTS = [
    Plant((1.0,)),
    Plant((1.0, 0.2), gain=-2.5, offset=3.0),
    Plant((1.0, 1.0)),
    Plant((1.0, 0.5, 0.5, 0.1)),
    Plant((0.5,) * 4),
    Plant(resonances=(Resonance(2.0, 0.1),)),
    Plant((0.3,), (Resonance(1.0, 0.4), Resonance(1.0, 0.4))),
    Plant((2.0, 0.1), zeros_s=(1.5,)),
    Plant((2.0,), zeros_s=(0.5,)),
]


def polynomials(plant):
    numerator, denominator = [plant.gain], [1.0]
    for zero_s in plant.zeros_s:
        numerator = np.polymul(numerator, [zero_s, 1])
    for tau_s in plant.taus_s:
        denominator = np.polymul(denominator, [tau_s, 1])
    for resonance in plant.resonances:
        omega = 2 * np.pi * resonance.frequency_hz
        denominator = np.polymul(denominator, [omega**-2, 2 * resonance.damping / omega, 1])
    return numerator, denominator


@pytest.mark.parametrize("held", [True, False])
@pytest.mark.parametrize("plant", PLANTS)
def test_response_matches_scipy(plant, held):
    time_s = np.linspace(0, 10, 400)
    drive = np.repeat(np.random.default_rng(0).normal(size=20), 20)
    _, change, _ = signal.lsim(polynomials(plant), drive - drive[0], time_s, interp=not held)
    expected = plant.offset + plant.gain * drive[0] + change
    assert plant.respond(time_s, drive, held=held) == pytest.approx(expected, abs=2e-5)


@pytest.mark.parametrize("plant", PLANTS)
def test_frequency_response_matches_scipy(plant):
    frequency_hz = np.geomspace(0.01, 100, 30)
    _, expected = signal.freqs(*polynomials(plant), 2 * np.pi * frequency_hz)
    assert plant.frequency_response(frequency_hz) == pytest.approx(expected)


def test_dead_time_between_samples_on_an_uneven_axis():
    time_s = np.sort(np.append(np.random.default_rng(1).uniform(0, 5, 200), 1.0))
    output = Plant((0.7,), dead_time_s=0.123).respond(time_s, time_s >= 1.0)
    assert output == pytest.approx(1 - np.exp(-np.maximum(time_s - 1.123, 0) / 0.7), abs=1e-12)


def test_a_repeated_time_is_a_jump():
    output = Plant((1.0,)).respond([0, 1, 1, 2], [0, 0, 1, 1], held=False)
    assert output == pytest.approx([0, 0, 0, 1 - math.exp(-1)])


def test_dead_time_turns_the_phase():
    assert Plant(dead_time_s=0.25).frequency_response(1.0) == pytest.approx(-1j)


@pytest.mark.parametrize(
    "values",
    [
        {"taus_s": (-1.0,)},
        {"taus_s": (math.nan,)},
        {"resonances": (Resonance(1.0, 1.0),)},
        {"zeros_s": (1.0,)},
        {"dead_time_s": -1.0},
    ],
)
def test_impossible_plants_are_refused(values):
    with pytest.raises(InputError):
        Plant(**values)


EQUAL_POLES = [
    *(Plant((0.3,) * count) for count in range(2, 9)),
    Plant((1.0, 1.0, 0.2, 0.2, 0.2), zeros_s=(0.7,)),
    Plant((1.0, 0.9999, 0.9998, 0.95)),
    Plant(resonances=(Resonance(1.0, 0.4),) * 3),
]


@pytest.mark.parametrize("plant", PLANTS + EQUAL_POLES, ids=repr)
def test_the_step_and_the_frequency_response_match_python_control(plant):
    system, times_s, frequencies_hz = control.tf(*polynomials(plant)), np.linspace(0, 9, 301), [0, 0.1, 1, 7]
    expected = system(2j * np.pi * np.array(frequencies_hz))
    assert plant.step(times_s) == pytest.approx(control.step_response(system, times_s).outputs, abs=2e-6)
    assert plant.frequency_response(frequencies_hz) == pytest.approx(expected)
    assert plant.to_scipy().freqresp(2 * np.pi * np.array(frequencies_hz))[1] == pytest.approx(expected)
    a, b, c, d = plant.state_space()
    states = control.ss(a, b[:, None], c * plant.gain, d * plant.gain)
    assert states(2j * np.pi * np.array(frequencies_hz)) == pytest.approx(expected)


@pytest.mark.parametrize("kind", [signal.lti, control.tf, lambda *both: control.ss(control.tf(*both))])
@pytest.mark.parametrize("plant", PLANTS + EQUAL_POLES[:3], ids=repr)
def test_a_plant_is_made_from_another_library_s_system(plant, kind):
    made = Plant.from_system(kind(*polynomials(plant)))
    assert (len(made.taus_s), len(made.zeros_s)) == (len(plant.taus_s), len(plant.zeros_s))
    assert made.frequency_response([0, 0.1, 1]) == pytest.approx(plant.frequency_response([0, 0.1, 1]), 1e-4)


@pytest.mark.parametrize(
    ("system", "cause"),
    [
        (control.tf([1], [1, 0]), "integrates"),
        (control.tf([1], [1, -1]), "unstable"),
        (control.tf([-1, 1], [1, 2, 1]), "zero"),
        (control.tf([1], [1, -0.5], 0.1), "discrete"),
        (signal.dlti([1], [1, -0.5]), "discrete"),
        (control.ss(-np.eye(2), np.eye(2), np.eye(2), 0), "several"),
        ("1/(s+1)", "`system`"),
    ],
)
def test_a_system_that_is_no_plant_is_refused(system, cause):
    with pytest.raises(InputError, match=cause):
        Plant.from_system(system)


def test_plants_in_series_multiply():
    first, second = Plant(2.0, gain=3, offset=1, dead_time_s=0.1), Plant((5.0, 1.0), zeros_s=4.0, gain=-2)
    both = first.then(second)
    assert both.frequency_response(0.3) == pytest.approx(
        first.frequency_response(0.3) * second.frequency_response(0.3)
    )
    assert (both.taus_s, both.offset, both.mean_delay_s) == ((5, 2, 1), -2, pytest.approx(4.1))


def test_a_plant_with_two_speeds_follows_its_differential_equation():
    times_s = np.linspace(0, 30, 6001)
    drive = np.sin(times_s) + (times_s > 9)

    def slopes(time_s, states):
        rates = np.array([np.interp(time_s, times_s, drive) - states[0], (states[0] - states[1]) / 0.3])
        return rates * (0.25 if rates[1] < 0 else 1)

    expected = integrate.solve_ivp(slopes, (0, 30), [0, 0], t_eval=times_s, rtol=1e-7, atol=1e-9).y[1]
    plant = Plant((1.0, 0.3), tau_falling_s=4.0)
    assert plant.respond(times_s, drive, held=False) == pytest.approx(expected, abs=5e-3)
