"""A thermostat on a virtual board, and calibrate with a set point on processes that it does not know."""

import numpy as np
import pytest

import unlag
from helpers import design_for, needs_unix, unlag_json
from helpers import unlag as run
from unlag import Bench, BoardError, InputError, Output, Plant, Specification
from unlag.jobs.control import config_for

pytestmark = needs_unix

HEATED = Plant(1.0, gain=0.9, offset=0.3)
# A low rate keeps the simulation short.
HOLD = {"setpoint": 1.8, "rate_hz": 500}


def agree(_warning):
    return True


def test_a_thermostat_made_with_the_default_flags_reaches_its_set_point_and_holds_it(tmp_path):
    unlag.write_plant(Plant(120.0, gain=20.0, offset=20.0), tmp_path / "block.toml")
    flags = (
        "--tau",
        "10s",
        "--thermistor",
        "10k,3950",
        "--process",
        tmp_path / "block.toml",
        "--setpoint",
        50,
    )
    run("design", *flags, "-o", tmp_path / "design.toml")
    run("upload", tmp_path / "design.toml", "--port", "sim")
    with unlag.connect("sim") as device:
        degc = np.array([device.wait(2) or device.process_value() for _ in range(150)])
    assert degc[0] < 25 and degc.max() <= 50.5
    assert abs(degc[75:] - 50).max() <= 0.1


def test_a_virtual_board_keeps_its_set_point_and_a_runaway_between_commands():
    unlag.upload(design_for(0.1, process=HEATED, pid=(2, 2), **HOLD), "sim")
    unlag.setpoint(2.0, "sim")
    with unlag.connect("sim") as device:
        assert device.status().setpoint == pytest.approx(2.0, abs=1e-3)
        device.set_fault("detached")
        device.wait(10)
    assert "runaway" in unlag.status("sim").problem
    assert unlag.start("sim").running and unlag.status("sim").running


def test_a_stored_controller_starts_on_its_own_process_and_not_on_the_square_wave():
    from_zero = Plant(2.0, gain=0.9)
    unlag.upload(
        design_for(0.2, board=unlag.load_board("esp32"), process=from_zero, pid=(2, 1), **HOLD), "sim"
    )
    assert unlag.status("sim").running


def test_a_controller_replaces_an_earlier_sensor_but_not_one_that_is_given_for_it():
    def sensor_s(**bench):
        with unlag.connect("sim", **bench) as device:
            return -1 / device.spec["sensor"]["poles"][0][0]

    assert sensor_s(bench=Bench(3e-3)) == sensor_s() == pytest.approx(3e-3)
    unlag.upload(design_for(0.1, process=HEATED, pid=(2, 2), **HOLD), "sim")
    assert sensor_s() == pytest.approx(0.1)
    assert sensor_s(bench=Bench(0.12)) == sensor_s() == pytest.approx(0.12)


@pytest.mark.parametrize(
    ("process", "asked"),
    [
        (Plant(1.0, gain=0.9, dead_time_s=0.1), HOLD),
        (Plant(1.0, gain=-0.7, offset=2.8), HOLD | {"valid": (1.5, 2.0)}),
        (Plant(1.0, gain=-0.9, offset=1), HOLD | {"input_volts": (-10, 10), "output_volts": (-10, 10)}),
    ],
    ids=["late, and at rest on the rail", "cooler, at rest outside its range", "bipolar and inverting"],
)
def test_the_process_is_found_and_held(process, asked):
    with unlag.connect("sim", bench=Bench(0.1, process=process), scratch=True) as device:
        result = unlag.calibrate_loop(device, Specification(**asked), agree)
        assert device.config() == config_for(result.design) and device.status().running
        assert device.process_value() == pytest.approx(1.8, abs=0.02)
    found = result.process
    assert (*found.taus_s, found.gain, *result.sensor.taus_s) == pytest.approx(
        (1, process.gain, 0.1), rel=0.05
    )
    assert (found.offset, found.dead_time_s) == pytest.approx((process.offset, process.dead_time_s), abs=0.02)


@pytest.mark.parametrize("delay_s", [1.5, 6.0])
def test_a_long_delay_gets_a_long_enough_step_and_trial(delay_s):
    pipe = Plant(0.5, gain=0.8, offset=0.2, dead_time_s=delay_s)
    with unlag.connect("sim", bench=Bench(0.2, process=pipe), scratch=True) as device:
        result = unlag.calibrate_loop(device, Specification(setpoint=1.5, rate_hz=100), agree)
    assert result.process.dead_time_s == pytest.approx(delay_s, rel=0.05) and result.error < 0.01


def test_the_command_asks_first_and_keeps_to_the_limits_on_the_board(tmp_path):
    unlag.write_plant(HEATED, tmp_path / "hidden.toml")
    unlag.upload(design_for(0.1, output=Output(max_v=2.5)), "sim")
    flags = ("--port", "sim", "--sensor", f"100ms:process={tmp_path / 'hidden.toml'}", "--rate", 500)
    command = ("calibrate", *flags, "--setpoint", "1.8V", "--period", "3s", "-o", tmp_path / "loop.toml")
    refusal = run(*command, status=2).stderr
    assert "within 0 V to 2.5 V" in refusal and "Nothing was driven" in refusal and "--yes" in refusal
    found = unlag_json(*command, "--yes")
    assert found["error"] < 0.01 and "like that of the design on the board" in found["notes"][0]
    design = unlag.read_design(found["design_file"])
    assert design.limits_v == (0, 2.5)
    assert unlag.read_plant(found["process_file"]).gain == design.controller.process.gain
    assert "has a controller" in run("calibrate", "--port", "sim", "-o", tmp_path / "x.toml", status=2).stderr


def test_a_host_that_goes_in_the_middle_of_the_step_leaves_a_strong_heater_safe():
    old, seen = design_for(0.1, output=Output(max_v=3.0)), []
    with unlag.connect(
        "sim", bench=Bench(0.1, process=Plant(20, gain=20, offset=0.3)), scratch=True
    ) as device:
        unlag.upload(old, device)
        unlag.stop(device)

        def go_away(_task, fraction):
            if fraction > 0.15:
                for _ in range(55):  # with nothing that renews the lease
                    device.repl.run("import time; time.sleep_ms(200)")
                    seen.append(device.process_value())
                assert device.repl.evaluate("__import__('wiring').output_v") == 0

        with pytest.raises(BoardError, match="fell silent"):
            unlag.calibrate_loop(device, Specification(**HOLD), agree, period_s=20, progress=go_away)
    assert 1.7 < max(seen) < 2.2  # where 10 s of the heater would have given 24


@pytest.mark.parametrize(
    ("bench", "message"),
    [
        (Bench(0.1, process=Plant(1.0, gain=0.2, offset=0.3)), "reaches 0.3.* cannot be held"),
        (Bench(0.1, process=Plant(1.0, gain=0.3, offset=2.2)), "past the set point already"),
        (Bench(0.1, process=HEATED, fault=("detached", 0)), "does not follow the output"),
        (Bench(Plant(0.03, tau_falling_s=0.3), process=HEATED), "fit is poor.*give `poles=2`"),
    ],
    ids=["too weak", "the wrong way", "detached", "two speeds"],
)
def test_a_process_that_cannot_be_held_is_refused_and_the_board_is_put_back(bench, message):
    with unlag.connect("sim", bench=bench, scratch=True) as device:
        with pytest.raises(BoardError, match=message):
            unlag.calibrate_loop(device, Specification(**HOLD), agree)
        assert device.config() is None


def test_a_process_that_the_last_controller_left_hot_is_given_time_to_cool():
    block = Plant(120.0, gain=0.9, offset=0.3)
    with unlag.connect("sim", bench=Bench(10.0, process=block), scratch=True) as device:
        unlag.upload(design_for(10.0, process=block, setpoint=2.5, rate_hz=5), device)
        device.wait(200)
        found = unlag.calibrate_loop(device, Specification(setpoint=1.3, rate_hz=5), agree).process
    assert (*found.taus_s, found.gain) == pytest.approx((120, 0.9), rel=0.05)


def test_a_set_point_at_rest_is_held_and_the_circuits_that_are_kept_are_named():
    process, asked = Plant(2.0), []
    circuits = {"input_volts": (-5, 5), "output_volts": (-10, 10)}
    with unlag.connect("sim", bench=Bench(0.2, process=process), scratch=True) as device:
        unlag.upload(design_for(0.2, process=process, setpoint=0, rate_hz=100, **circuits), device)
        found = unlag.calibrate_loop(device, Specification(setpoint=0), lambda text: not asked.append(text))
    assert (*found.process.taus_s, found.process.gain) == pytest.approx((2, 1), rel=0.1)
    assert "input circuit, for -5 V to 5 V" in asked[0] and "output circuit, for -10 V to 10 V" in asked[0]


def test_a_step_that_the_set_point_leaves_no_room_for_is_not_blamed_on_the_wiring():
    asked = Specification(setpoint=0.005, input_volts=(-5, 5))
    bench = Bench(0.2, process=Plant(2.0, gain=0.1))
    with unlag.connect("sim", bench=bench, scratch=True) as device:
        with pytest.raises(BoardError, match="rests at the set point"):
            unlag.calibrate_loop(device, asked, agree)
        assert device.config() is None


def behind_a_slow_link(device, monkeypatch, delay_s):
    """Make the commands that start a record and move the set point late, as they are on a real board."""
    call = device.call

    def late_call(expression):
        if expression.startswith(("scope.begin", "api.setpoint")):
            device.wait(delay_s)
        return call(expression)

    monkeypatch.setattr(device, "call", late_call)


@pytest.mark.parametrize("delay_s", [0.0, 0.03, 0.04])
def test_a_process_is_found_although_its_rise_begins_ahead_of_the_record(monkeypatch, delay_s):
    with unlag.connect("sim", bench=Bench(5e-3, process=Plant(0.05, gain=0.9)), scratch=True) as device:
        behind_a_slow_link(device, monkeypatch, delay_s)
        found = unlag.calibrate_loop(device, Specification(**HOLD), agree, period_s=0.15).process
    assert (*found.taus_s, found.gain) == pytest.approx((0.05, 0.9), rel=0.05)
    assert found.dead_time_s < 1e-3


@pytest.mark.parametrize(("rest_v", "delay_s"), [(0.0, 0.06), (0.3, 0.13)])
def test_a_record_that_is_over_too_soon_is_not_blamed_on_the_wiring(monkeypatch, rest_v, delay_s):
    bench = Bench(5e-3, process=Plant(0.05, gain=0.9, offset=rest_v))
    with unlag.connect("sim", bench=bench, scratch=True) as device:
        behind_a_slow_link(device, monkeypatch, delay_s)
        with pytest.raises(BoardError, match=r"too slow for so short a record.*longer `period_s`"):
            unlag.calibrate_loop(device, Specification(**HOLD), agree, period_s=0.15)
        assert device.config() is None


def test_an_open_thermistor_gets_no_heat():
    probe = Plant(10.0, curve=unlag.Curve.thermistor(10e3, 3950))
    bench = Bench(probe, process=Plant(120.0, gain=20, offset=20), fault=("open", 0))
    with unlag.connect("sim", bench=bench, scratch=True) as device:
        with pytest.raises(BoardError, match="open or shorted"):
            unlag.calibrate_loop(device, Specification(setpoint=50), agree, curve=probe.curve)
        assert device.process_value() == 20


def test_a_controller_that_fails_its_trial_is_not_kept():
    with unlag.connect("sim", bench=Bench(0.1, process=HEATED), scratch=True) as device:

        def disturb(task, fraction):
            if task.startswith("Trying"):
                device.set_load(-3 * fraction)

        with pytest.raises(BoardError, match="did not hold"):
            unlag.calibrate_loop(device, Specification(**HOLD), agree, period_s=3, progress=disturb)
        assert device.config() is None


@pytest.mark.parametrize("asked", [{}, {"setpoint": 9.0}, {"setpoint": 1.0, "process": HEATED}])
def test_a_bad_request_is_refused_before_the_user_is_asked(asked):
    with pytest.raises(InputError, match="`setpoint`"):
        unlag.calibrate_loop("sim", Specification(**asked), pytest.fail)
