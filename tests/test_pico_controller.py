"""A controller on the emulated Pico, watched at its pins."""

from dataclasses import replace

import numpy as np
import pytest

import unlag
from helpers import design_for
from pico_rig import power_up, run_until, sampling
from unlag import Bench, Output, Plant
from unlag.jobs.control import config_for
from unlag.loop import Controller
from unlag.virtual.probes import tracing

pytestmark = pytest.mark.emulator

PROCESS = Plant((20e-3,), gain=0.9, offset=0.3)
BENCH = Bench(Plant((5e-3,)), process=PROCESS, noise_codes=0.0)
HOLDING = Controller(1.8, kp=2.0, ki=150.0, process=PROCESS)
DESIGN = design_for(5e-3, rate_hz=1e3, oversample=1, ratios=(0.4,), controller=HOLDING, watchdog_s=2)


@pytest.fixture(scope="module")
def booted():
    return power_up(BENCH, DESIGN)


@pytest.fixture
def board(booted):
    """Holding 1.8 V."""
    pico, device = booted
    pico.wire(BENCH.spec())
    if not device.status().running or device.config() != config_for(DESIGN):
        device.apply(config_for(DESIGN), save=True)
    pico.run(0.15)
    assert pico.sensor.process_value(pico.bench_s) == pytest.approx(1.8, abs=0.01)
    return pico, device


def test_a_new_set_point_makes_no_gap_and_outlasts_a_soft_reset(board):
    pico, device = board
    with tracing(pico) as trace:
        device.set_setpoint(1.5)
        pico.run(0.1)
    assert np.diff([time_s for time_s, _ in trace.writes]).max() < 1.1e-3
    state = device.status()
    assert (state.measurement, state.setpoint, state.drive_v) == pytest.approx(
        (1.5, 1.5, 1.2 / 0.9), abs=0.02
    )
    assert unlag.capture(device, 20).measurement == pytest.approx(1.5, abs=0.02)
    device.restart()
    assert (device.status().running, device.status().setpoint) == (True, 1.5)
    device.set_setpoint(1.8)


@pytest.mark.parametrize("fault", ["open", "short"])
def test_a_broken_sensor_parks_the_output_within_a_sample(board, fault):
    pico, _ = board
    pico.sensor.set_fault(pico.bench_s, fault)
    pico.run(1.1e-3)
    assert pico.duty() == 0
    pico.sensor.set_fault(pico.bench_s, None)
    assert run_until(pico, lambda: pico.duty() > 0, 0.02)


def test_a_sensor_that_falls_off_parks_the_output_and_the_watchdog_leaves_it_so(board):
    pico, device = board
    pico.sensor.set_fault(pico.bench_s, "detached")
    assert run_until(pico, lambda: not sampling(pico), 1.4)
    pico.run(2.3)
    assert pico.duty() == 0 and device.status().problem.startswith("fault: runaway")


def test_a_change_to_a_slow_pwm_makes_no_bump_and_parks_at_once(board):
    pico, device = board
    before = pico.duty()
    slow = replace(DESIGN, controller=replace(HOLDING, kp=0.01, ki=0.01), output=Output(carrier_hz=10))
    device.apply(config_for(slow), save=False)
    channel = pico.rp2040.pwm.channels[DESIGN.pins.output >> 1 & 7]
    assert 125e6 / (channel.div / 16 * (channel.top + 1)) == pytest.approx(10, rel=0.02)
    assert pico.duty() == pytest.approx(before, abs=0.01)
    assert device.status().sampling
    device.stop()
    assert pico.duty() == 0


def test_a_trace_gives_the_wraps_of_a_slow_pwm(board):
    pico, device = board
    device.apply(config_for(replace(DESIGN, output=Output(carrier_hz=10))), save=False)
    with tracing(pico) as trace:
        pico.run(0.11)
    steps_s = np.diff(trace.wraps_s)
    assert (steps_s.min(), steps_s.max()) == pytest.approx((0, 0.1), abs=1e-4)


def test_a_hold_after_a_change_of_design_does_not_delay_parking(board):
    pico, device = board
    device.apply(config_for(design_for(5.0, rate_hz=1e3, oversample=1, valid=(0.2, 3.0))), save=False)
    assert pico.duty() > 0.4
    pico.sensor.set_fault(pico.bench_s, "open")
    pico.run(3e-3)
    assert pico.duty() == 0
