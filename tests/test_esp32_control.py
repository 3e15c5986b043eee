"""Two speeds, a valid range, the controller and a slow PWM, on the ESP32 stand-in."""

from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pytest

from esp32_stand_in import (
    INTERRUPT,
    SOFT,
    esp32_design,
    flash_access,
    on_board,
    pin_v,
    running,
    start_trace,
    trace,
)
from helpers import needs_unix
from unlag.board_file import load_board
from unlag.design import Output
from unlag.design.planning import plan
from unlag.design.specification import Specification
from unlag.errors import BoardError
from unlag.jobs.connect import connect
from unlag.jobs.control import config_for, setpoint, status, upload
from unlag.jobs.verify import verify
from unlag.linear.plant import Plant
from unlag.loop import Controller
from unlag.virtual.bench import Bench, square_wave

pytestmark = needs_unix

PACINGS = [("esp32", INTERRUPT), ("esp32", SOFT), ("esp32-c3", INTERRUPT)]
SENSOR, HEATER = Plant(0.1), Plant((0.5,), gain=0.6, offset=0.5)
SAFE_V = 0.0


def thermostat(name="esp32", kp=4.0, **output):
    controller = Controller(1.5, kp, kp / 0.5, process=HEATER)
    wanted = Specification(
        rate_hz=200, oversample=2, ratios=(0.3,), output=Output(**output), controller=controller
    )
    return plan(SENSOR, load_board(name), wanted)


@contextmanager
def started(design, bench, release):
    with connect("sim", board=design.board, bench=bench, scratch=True) as device:
        on_board(device, f"esp32_chip.kept['release'] = {release}")
        device.restart()
        upload(design, device)
        yield device


@contextmanager
def holding(design, release=INTERRUPT):
    with started(design, Bench(SENSOR, process=HEATER, noise_codes=1.0), release) as device:
        on_board(device, "clock.sleep(3)")
        yield device


@pytest.mark.parametrize(("name", "release"), PACINGS)
def test_both_edges_of_a_sensor_with_two_speeds_are_recovered(name, release):
    sensor = Plant((0.01,), tau_falling_s=0.04)
    design = plan(sensor, load_board(name), Specification(rate_hz=1000, oversample=2, ratios=(0.4,)))
    with started(design, Bench(sensor, square_wave(0.8), noise_codes=0.0), release) as device:
        assert verify(device).passed
        start_trace(device)
        on_board(device, "clock.sleep(0.9)")
        time_s, volts = trace(device)
    settled = (time_s % 0.4 > 0.012) & (time_s > time_s[0] + 0.05) & (time_s < time_s[0] + 0.85)
    assert np.abs(volts - np.where(time_s % 0.8 < 0.4, 0.8, 2.3))[settled].max() < 0.03


@pytest.mark.parametrize(("name", "release"), PACINGS)
def test_a_controller_holds_its_set_point_and_follows_a_new_one(name, release):
    with holding(thermostat(name), release) as device:
        assert device.process_value() == pytest.approx(1.5, abs=0.01)
        assert verify(device).passed
        setpoint(1.8, device)
        device.set_load(-0.3)
        on_board(device, "clock.sleep(3)")
        assert device.process_value() == pytest.approx(1.8, abs=0.01)
        device.restart()
        assert status(device).setpoint == pytest.approx(1.8, abs=0.001)
        with pytest.raises(BoardError, match="was lost"):
            on_board(device, "resets.reset(machine.WDT_RESET)")
        on_board(device, "assert api.status()['setpoint'] == 1.8")


@pytest.mark.parametrize(("name", "release"), PACINGS)
@pytest.mark.parametrize(("fault", "said"), [("open", "valid"), ("short", "valid"), ("detached", "runaway")])
def test_a_sensor_that_is_open_shorted_or_off_its_block_parks_the_output(name, release, fault, said):
    design = thermostat(name)
    with holding(design, release) as device:
        assert pin_v(device, design.pins.output) > 1
        device.set_fault(fault)
        window_s = device.config().runaway_ms / 1000
        on_board(device, f"clock.sleep({3 * window_s if fault == 'detached' else 0.015})")
        assert pin_v(device, design.pins.output) == SAFE_V and said in status(device).problem

        device.set_fault(None)
        on_board(device, "clock.sleep(4)")
        assert (pin_v(device, design.pins.output) == SAFE_V) == (fault == "detached")


@pytest.mark.parametrize("release", [SOFT, INTERRUPT])
def test_an_invalid_reading_parks_the_output_even_while_it_is_held_after_a_gap(release):
    with running(esp32_design(valid=(0.5, 2.0), ratios=(1.0,)), release=release) as device:
        device.wait(0.1)
        on_board(device, flash_access(0.1) + "clock.sleep_ms(2); held_v = machine.driven()[27]")
        on_board(
            device, "wiring.convert = lambda _: 2400; clock.sleep_ms(3); parked_v = machine.driven()[27]"
        )
        assert device.repl.evaluate("(held_v, parked_v)") == pytest.approx((1.2, 0.5), abs=0.01)


def test_a_controller_changes_design_without_a_bump():
    with holding(thermostat()) as device:
        start_trace(device)
        upload(thermostat(kp=2.0), device)
        device.wait(0.1)
        assert trace(device)[1] == pytest.approx((1.5 - 0.5) / 0.6, abs=0.08)


@pytest.mark.parametrize(("name", "release"), [*PACINGS, ("esp32-s2", INTERRUPT), ("esp32-s3", INTERRUPT)])
def test_a_heater_is_held_and_parked_through_the_slowest_pwm(name, release):
    design = thermostat(name, kp=0.5, carrier_hz=10.0)
    with holding(design, release) as device:
        on_board(device, "clock.sleep(9)")
        assert device.repl.evaluate("wiring.pwm_period_s") == 0.1
        values = [(device.wait(0.013), device.process_value())[1] for _ in range(16)]
        assert np.mean(values) == pytest.approx(1.5, abs=0.03)
        device.stop()
        assert pin_v(device, design.pins.output) == SAFE_V
        assert device.repl.evaluate("esp32_chip.errors") == []


@pytest.mark.parametrize("name", ["esp32", "esp32-c3"])
def test_a_change_to_a_slow_pwm_keeps_the_level_and_one_under_10_hz_is_refused(name):
    design = esp32_design(name)
    with running(design) as device:
        for carrier_hz in (10.0, 300.0, 39e3):
            config = config_for(replace(design, output=replace(design.output, carrier_hz=carrier_hz)))
            device.apply(config, save=False)
            device.wait(0.25)
            assert pin_v(device, design.pins.output) == pytest.approx(1.2, abs=0.01)
        slowest = config_for(replace(design, output=replace(design.output, carrier_hz=10.0)))
        with pytest.raises(BoardError, match="slower than 10 Hz"):
            device.apply(replace(slowest, pwm_divider=1000), save=False)
