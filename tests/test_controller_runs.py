"""A controller and a valid range at run time, through the real firmware."""

import io
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pytest

import unlag
from helpers import design_for, needs_unix
from unlag import Bench, BoardError, InputError, Output, Plant, setpoint
from unlag.loop import Controller

pytestmark = needs_unix

BOARDS = ["pico", "esp32"]
SENSOR = Plant((0.2,))
PROCESS = Plant((2.0,), gain=0.5, offset=0.5)  # from 0.5 V to 2.15 V
HOLDING = Controller(1.5, kp=6.0, ki=6.0, process=PROCESS)


def thermostat(board="pico", controller=HOLDING, **more):
    options = {"rate_hz": 100, "oversample": 8, "ratios": (0.3,), "valid": (0.3, 2.3)} | more
    return design_for(0.2, board=unlag.load_board(board), controller=controller, **options)


@contextmanager
def holding(design, seconds=8, process=PROCESS):
    with unlag.connect(
        "sim", board=design.board, bench=Bench(SENSOR, process=process), scratch=True
    ) as device:
        unlag.upload(design, device)
        device.wait(seconds)
        yield device


def output_v(device):
    return device.repl.evaluate("__import__('wiring').output_v")


def led_flashes(device):
    """How often the LED comes on in two seconds."""
    device.repl.run("""
import time
monitor, lit = unlag_fw.api.device.monitor, []
class Led:
    value = staticmethod(lambda on: lit.append(bool(on)))
led, monitor._led = monitor._led, Led
time.sleep_ms(2150)
monitor._led = led
""")
    lit = np.array(device.repl.evaluate("lit[:20]"))
    return np.count_nonzero(lit & ~np.roll(lit, 1))


@pytest.mark.parametrize("board", BOARDS)
def test_the_set_point_changes_with_no_pause_and_every_view_agrees(board):
    with holding(thermostat(board)) as device:
        assert setpoint(1.2, device).setpoint == 1.2
        device.wait(8)
        state = unlag.status(device)
        assert (state.running, state.pauses, state.setpoint, state.unit) == (True, 0, 1.2, "V")
        assert device.process_value() == pytest.approx(1.2, abs=0.02)
        assert (state.measurement, state.drive_v) == pytest.approx((1.2, 1.4), abs=0.1)

        device.repl.run("reading = unlag_fw.api.read(); lagging, recovered = reading")
        read = device.repl.evaluate(
            "(lagging, recovered, reading.measurement, reading.setpoint, reading.drive)"
        )
        assert read == pytest.approx((1.2, 1.2, 1.2, 1.2, 1.4), abs=0.1)

        blocks = list(unlag.log_blocks(device, duration_s=1, rate_hz=20))
        for rows in (unlag.capture(device, 100), blocks[-1]):
            assert set(rows.setpoint) == {1.2}
            assert (rows.measurement.mean(), rows.drive_v.mean()) == pytest.approx((1.2, 1.4), abs=0.1)
        unlag.log(text := io.BytesIO(), device, samples=2)
        assert b"measurement (V),setpoint (V),drive_v" in text.getvalue()
        assert len(rows.plot().axes) == 2


@pytest.mark.parametrize("board", BOARDS)
def test_a_set_point_lasts_until_an_upload(board):
    design = thermostat(board)
    with holding(design, 0) as device:
        setpoint(1.0, device)
        assert unlag.stop(device).setpoint == unlag.start(device).setpoint == 1.0
        with device.lease():
            device.apply_temporary(device.config())
            device.set_setpoint(2.0)
        assert device.status().setpoint == 1.0
        device.restart()
        assert (device.status().running, device.status().setpoint) == (True, 1.0)
        assert unlag.upload(design, device).setpoint == 1.5
        device.restart()
        assert device.status().setpoint == 1.5


def test_a_set_point_that_cannot_be_taken_is_refused():
    with holding(thermostat(), 0) as device:
        for value in (2.4, float("nan"), "warm"):
            with pytest.raises(InputError, match=r"valid range|`value`"):
                setpoint(value, device)
        with pytest.raises(BoardError, match="must be from"):
            device.call("api.setpoint(float('nan'))")
        assert device.status().setpoint == 1.5
        unlag.upload(design_for(0.2), device)
        with pytest.raises(InputError, match="no controller"):
            setpoint(1.0, device)


@pytest.mark.parametrize("board", BOARDS)
@pytest.mark.parametrize(("fault", "side"), [("open", "above"), ("short", "below")])
def test_a_broken_sensor_parks_the_output_until_it_is_mended(board, fault, side):
    with holding(thermostat(board), 3) as device:
        assert output_v(device) > 1
        device.set_fault(fault)
        device.wait(0.05)
        state = device.status()
        assert output_v(device) == state.drive_v == 0
        assert (state.running, state.sampling, state.measurement) == (False, True, None)
        assert state.problem.startswith(f"fault: the reading is {side} the valid range of 0.3 to 2.3 V")
        assert led_flashes(device) == 2
        with pytest.raises(BoardError, match="valid range"):
            device.call("api.read()")
        assert unlag.log(io.BytesIO(), device, samples=5).invalid >= 5
        device.set_fault(None)
        device.wait(1)
        assert device.status().running and not device.status().problem and output_v(device) > 1


@pytest.mark.parametrize("board", BOARDS)
@pytest.mark.parametrize("cause", ["fell off", "never on", "out of reach"])
def test_a_runaway_parks_the_output_until_it_is_started_again(board, cause):
    with holding(thermostat(board, watchdog_s=2), 0 if cause == "never on" else 6) as device:
        if cause == "out of reach":
            device.set_load(-2.0)
        else:
            device.set_fault("detached")
        device.wait(4)
        assert output_v(device) == 0 and device.status().problem.startswith("fault: runaway")
        device.set_fault(None)
        device.set_load(0.0)
        assert led_flashes(device) == 3
        device.restart()
        device.call("api.power_up()")  # as main.py does after Ctrl-D
        assert not device.status().sampling and device.status().problem.startswith("fault: runaway")
        assert unlag.start(device).running


def test_start_revives_a_process_that_has_fallen_back_out_of_the_valid_range():
    with holding(thermostat(valid=(0.8, 2.3)), 4) as device:
        device.set_fault("short")
        device.wait(8)
        device.set_fault(None)
        device.wait(1)
        assert "below the valid range" in device.status().problem
        unlag.start(device)
        device.wait(8)
        assert device.process_value() == pytest.approx(1.5, abs=0.02)


def test_a_heavy_load_and_a_heater_that_is_off_are_no_runaway():
    with holding(thermostat()) as device:
        device.set_load(-5.0)
        device.wait(0.3)
        device.set_load(-1.1)  # it then takes 3.1 V of the 3.3 V
        device.wait(12)
        assert device.status().clipped > 50 and device.process_value() == pytest.approx(1.5, abs=0.02)
        device.set_load(0.0)
        setpoint(0.35, device)  # below the ambient
        device.wait(20)
        assert device.status().running and device.status().drive_v == 0


def test_a_reading_that_is_stuck_just_below_the_set_point_is_a_runaway():
    with holding(thermostat(controller=replace(HOLDING, ki=60.0)), 0) as device:
        device.set_fault("detached")
        setpoint(0.52, device)
        device.wait(5)
        assert device.status().drive_v > 3.2
        device.wait(10)
        assert device.status().problem.startswith("fault: runaway")


def test_a_cooler_whose_sensor_falls_off():
    process = Plant((2.0,), gain=-0.5, offset=2.2)
    with holding(thermostat(controller=Controller(1.2, -6.0, -6.0, process=process)), 8, process) as device:
        assert device.status().running and device.process_value() == pytest.approx(1.2, abs=0.02)
        device.set_fault("detached")
        device.wait(4)
        assert device.status().problem.startswith("fault: runaway")


@pytest.mark.parametrize("board", BOARDS)
def test_a_start_and_a_change_of_design_make_no_bump(board):
    design = thermostat(board, replace(HOLDING, ki=1.0), output=Output(safe_v=0.4))
    with holding(design, 0.1) as device:
        assert 0.35 < output_v(device) < 0.9  # the proportional part alone would ask for 6 V
        unlag.upload(replace(design, controller=HOLDING), device, save=False)
        device.wait(8)
        unlag.upload(design, device, save=False)
        assert unlag.capture(device, 100).drive_v == pytest.approx(2.0, abs=0.2)


def test_any_design_may_have_a_valid_range():
    design = design_for(0.2, rate_hz=100, oversample=8, valid=(1.0, 2.0), output=Output(safe_v=0.3))
    bench = Bench(Plant(), ((1.0, 1.5), (1.0, 2.5), (100.0, 1.2)))
    with unlag.connect("sim", bench=bench, scratch=True) as device:
        unlag.upload(design, device)
        captured = unlag.capture(device, 300)
    assert captured.output_v[[50, 150, 290]] == pytest.approx([1.5, 0.3, 1.2], abs=0.05)
    assert captured.output_v.max() < 1.6


def test_a_capture_speaks_of_the_user_s_signals():
    design = design_for(2e-3, input_volts=(-10, 10), output_volts=(-10, 10))
    with unlag.connect("sim", bench=Bench(Plant((2e-3,)), ((1e6, -4.0),)), scratch=True) as device:
        unlag.upload(design, device)
        device.wait(0.05)
        captured, block = unlag.capture(device, 200), next(unlag.log_blocks(device, samples=20))
    for volts in (captured.input_v, captured.output_v, captured.filtered_v, block.input_v, block.output_v):
        assert volts.mean() == pytest.approx(-4.0, abs=0.03)
