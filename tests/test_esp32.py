"""The ESP32 driver, unchanged, on the unix port with a stand-in for its `machine`."""

import base64
import struct
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from esp32_stand_in import (
    BUSY_ADC,
    DEAD_ADC,
    INTERRUPT,
    MENDED_ADC,
    SOFT,
    driven,
    esp32_design,
    flash_access,
    on_board,
    pin_v,
    running,
    sleep_until,
    start_trace,
    trace,
)
from helpers import design_for, needs_unix, unlag, unlag_json
from unlag.board_file import load_board
from unlag.errors import BoardError
from unlag.jobs.capture import capture
from unlag.jobs.connect import connect
from unlag.jobs.control import config_for, upload
from unlag.jobs.verify import verify
from unlag.virtual.bench import Bench, square_wave

pytestmark = needs_unix

OUTPUTS = [
    ("esp32", "pwm"),
    ("esp32", "dac"),
    ("esp32-s2", "pwm"),
    ("esp32-s2", "dac"),
    ("esp32-s3", "pwm"),
    ("esp32-c3", "pwm"),
]
STEP_V = {"pwm": 3.3 / 2048, "dac": 3.3 / 256}
SQUARE = square_wave(0.4)  # it rises at 0.6 s


def stall_at(device, time_s, duration_s):
    """A flash access, which holds up both kinds of pacing."""
    sleep_until(device, time_s)
    on_board(device, flash_access(duration_s))


@pytest.mark.parametrize(
    ("name", "release", "conversions_hz", "soft_timer_hz"),
    [
        ("esp32", INTERRUPT, 25_000, 0),
        ("esp32", SOFT, 25_000, 4000),
        ("esp32-c3", INTERRUPT, 20_000, 0),
        ("esp32-s2", INTERRUPT, 3500, 4000),
    ],
)
def test_the_default_design_is_fast_and_verifies_although_commands_stall_the_board(
    name, release, conversions_hz, soft_timer_hz
):
    design = design_for(0.005, board=load_board(name))
    assert design.rate_hz * design.oversample >= conversions_hz
    with running(design, SQUARE, noise_codes=3, slow_commands=True, release=release) as device:
        verdict = verify(device)
        status = device.status()
    assert verdict.passed, verdict
    assert len(verdict.checks) == 4
    assert status.soft_timer_hz == soft_timer_hz and (status.missed > 0) == (soft_timer_hz > 0)


def test_verify_fails_when_a_soft_timer_misses_samples_of_its_own_accord():
    with running(esp32_design(), release=SOFT) as device:
        on_board(device, "clock.Task(100_000, lambda: esp32_chip.stall(30_000))")
        assert "missed" in " ".join(verify(device).problems)


def test_a_released_config_runs_and_verifies():
    blob = base64.b64decode(Path(__file__).with_name("config_v1_esp32.txt").read_text())
    with running(esp32_design()) as device:
        device.call(f"api.apply({base64.b64encode(blob)}, True)")
        assert verify(device).passed
        assert pin_v(device, 27) == pytest.approx(1.2, abs=0.01)


def test_1_25_miscompiles_the_stores_that_the_template_avoids():
    with running(esp32_design(), release=SOFT) as device:
        on_board(device, "from unlag_fw import viper; viper.INDEXED_STORES_WORK = True")
        with pytest.raises(BoardError, match="wrong answer"):
            upload(esp32_design(gain=2), device)


def test_a_failed_trial_of_the_interrupt_falls_back_to_the_soft_timer():
    with connect(
        "sim", board=load_board("esp32"), bench=Bench(wave=((1e4, 1.2),), noise_codes=0), scratch=True
    ) as device:
        on_board(device, DEAD_ADC)
        upload(esp32_design(), device)
        device.wait(0.05)
        assert device.status().soft_timer_hz == 4000 and pin_v(device, 27) == pytest.approx(1.2, abs=0.03)


def test_a_tick_that_is_shorter_than_this_chips_conversion_is_refused():
    with connect("sim", board=load_board("esp32"), bench=Bench(wave=((1e4, 1.2),)), scratch=True) as device:
        on_board(device, "registers.CONVERSION_US = 30")
        with pytest.raises(BoardError, match="too heavy"):
            upload(esp32_design(oversample=40), device)
        assert upload(esp32_design(oversample=20), device).running


@pytest.mark.parametrize("name", ["esp32", "esp32-c3", "esp32-s2"])
def test_a_chip_with_no_calibration_runs_and_says_so(name):
    design = esp32_design(name)
    with running(design, calibrated=False) as device:
        status = device.status()
        assert status.running and not status.adc_calibrated
        assert 0.005 < abs(pin_v(device, design.pins.output) - 1.2) < 0.05


@pytest.mark.parametrize(
    ("name", "release"), [("esp32", SOFT), ("esp32", INTERRUPT), ("esp32-c3", INTERRUPT)]
)
def test_input_outside_the_linear_range_is_counted(name, release):
    low_v, high_v = load_board(name).adc.linear_v
    wave = ((0.6, high_v - 0.02), (0.3, high_v + 0.02), (0.3, low_v + 0.02), (0.3, low_v - 0.02))
    with running(esp32_design(name), wave, release=release) as device:
        counts = []
        for end_s in (0.59, 0.89, 1.19, 1.49):
            sleep_until(device, end_s)
            counts.append(device.status().out_of_range)
    # The sensor takes 14 ms to cross each end.
    assert np.diff(counts, prepend=0) == pytest.approx([0, 276, 10, 276], abs=10) and counts[0] == 0


@pytest.mark.parametrize(("name", "kind"), OUTPUTS)
def test_gain_and_offset_are_right_in_volts_and_stop_parks(name, kind):
    design = esp32_design(name, kind, gain=-1.5, offset_v=3.0)
    with running(design) as device:
        start_trace(device)
        device.wait(0.2)
        # Noise shaping makes the mean far finer than a step.
        assert trace(device)[1].mean() == pytest.approx(3.0 - 1.5 * 1.2, abs=0.002)
        assert device.status().adc_calibrated
        device.stop()
        device.wait(0.3)
        assert pin_v(device, design.pins.output) == pytest.approx(0.5, abs=STEP_V[kind] / 2)


def test_both_ends_of_the_output_are_within_the_ports_argument_ranges():
    for kind, release, top_v in [
        ("pwm", SOFT, 3.3 - STEP_V["pwm"]),
        ("pwm", INTERRUPT, 3.3),
        ("dac", INTERRUPT, 3.3 - STEP_V["dac"]),
    ]:
        design = esp32_design(kind=kind, gain=10, offset_v=-14)
        with running(design, SQUARE, release=release) as device:
            start_trace(device)
            device.wait(0.4)
            status, volts = device.status(), trace(device)[1]
        assert status.running and status.clipped > 300
        assert (volts.min(), volts.max()) == pytest.approx((0, top_v))


def test_a_step_is_recovered_at_the_pin_although_every_callback_is_late():
    with running(esp32_design(), SQUARE, release=SOFT) as device:
        # Up to 400 µs of lateness. Uncorrected, that would be 165 mV at the output just after the step.
        on_board(device, "esp32_chip._JITTER_CYCLES = 96_000")
        start_trace(device)
        sleep_until(device, 0.7)
        time_s, volts = trace(device)
    recovered = time_s > 0.6 + 0.007
    assert recovered.sum() > 80
    assert np.abs(volts[recovered] - 2.3).max() < 0.012


@pytest.mark.parametrize("release", [SOFT, INTERRUPT])
def test_a_short_stall_is_bridged_and_counted_as_late(release):
    with running(esp32_design(), SQUARE, release=release) as device:
        on_board(device, "before = api.status()")
        start_trace(device)
        stall_at(device, 0.62, 0.005)  # while the sensor is still moving fast
        device.wait(0.05)
        (before, after), (time_s, volts) = device.repl.evaluate("(before, api.status())"), trace(device)
    assert after["missed"] == before["missed"] and after["late"] - before["late"] in (4, 5)
    assert np.abs(volts[time_s > 0.61] - 2.3).max() < 0.03


@pytest.mark.parametrize("release", [SOFT, INTERRUPT])
def test_a_long_stall_is_counted_as_missed_and_the_output_is_held_through_the_jump(release):
    with running(esp32_design(), SQUARE, release=release) as device:
        on_board(device, "before, before_us = api.status(), clock.now_us")
        start_trace(device)
        stall_at(device, 0.61, 0.05)
        device.wait(0.05)
        on_board(device, "after, after_us = api.status(), clock.now_us")
        before, after, elapsed_us = device.repl.evaluate("(before, after, after_us - before_us)")
        time_s, volts = trace(device)
    made, missed = (after[key] - before[key] for key in ("samples", "missed"))
    assert missed in (49, 50) and after["running"]
    assert made + missed == pytest.approx(elapsed_us / 1000, abs=1)
    # The sensor moved 0.8 V in the gap, which the stage would have made into 4.6 V.
    assert (time_s > 0.66).sum() > 40
    assert np.abs(volts[(time_s > 0.608) & (time_s < 0.8)] - 2.3).max() < 0.012


def test_a_long_print_makes_a_soft_timer_lose_samples_but_the_firmwares_own_replies_do_not():
    with running(esp32_design(rate_hz=4000), release=SOFT) as device:
        before = device.status().missed
        assert capture(device, 2000).missed == 0 and device.status().missed == before
        device.repl.run("print('x' * 1000)")
        assert device.status().missed > before + 250


@pytest.mark.parametrize("release", [SOFT, INTERRUPT])
def test_the_stimulus_pin_drives_the_sensor_in_step_with_the_samples(release):
    with running(esp32_design(rate_hz=500, oversample=20), release=release) as device:
        captured = capture(device, 100, average=2)
    settled = np.arange(100) % 50 >= 4
    assert captured.output_v[settled] == pytest.approx(0.8 + 1.5 * captured.stimulus[settled], abs=0.01)


def test_a_rate_that_the_chip_cannot_hold_is_refused_and_the_old_design_carries_on():
    with running(esp32_design()) as device:
        start_trace(device)
        with pytest.raises(BoardError, match="too heavy"):
            device.apply(replace(config_for(esp32_design(gain=2)), tick_us=8), save=True)
        device.wait(0.05)
        status = device.status()
        assert status.running and status.rate_hz == 1000 and status.samples > 40
        assert trace(device)[1] == pytest.approx(1.2, abs=0.004)


UNFIT = {
    "esp32": [
        ({"chip": 4}, "another chip"),
        ({"cpu_hz": 40_000_000}, "CPU clock"),
        ({"block": 2}, "this rate"),
        ({"tick_us": 20_001}, "this rate"),
        ({"assembler": 1}, "kernel"),
        ({"input_pin": 4}, "no such pin"),  # ADC2
        ({"output_pin": 6}, "no such pin"),  # the flash
        ({"output_pin": 35}, "no such pin"),  # an input only
        ({"stimulus_pin": 24}, "no such pin"),
        ({"skip_pin": 26}, "no such pin"),  # a DAC's
        ({"led_pin": -2}, "no such pin"),
        ({"output_pin": 25}, "no such output"),
        ({"levels": 3000}, "no such output"),
    ],
    "esp32-c3": [({"cpu_hz": 240_000_000}, "CPU clock")],
    "esp32-s3": [({"dac": 1, "levels": 256, "high": 255, "safe": 0, "output_pin": 17}, "no such output")],
}


@pytest.mark.parametrize("name", UNFIT)
def test_a_config_that_the_chip_cannot_run_is_refused_before_any_pin_is_touched(name):
    config = config_for(esp32_design(name))
    with connect("sim", board=load_board(name), scratch=True) as device:
        for changes, reason in UNFIT[name]:
            with pytest.raises(BoardError, match=reason):
                device.apply(replace(config, **changes), save=True)
        assert device.repl.evaluate("[__import__('resets').kept[key] for key in ('pads', 'dacs')]") == [
            {},
            {},
        ]


@pytest.mark.parametrize("name", ["esp32", "esp32-s2", "esp32-s3", "esp32-c3"])
def test_the_driver_and_the_board_file_agree_on_pins_and_range(name):
    board = load_board(name)
    with connect("sim", board=board, scratch=True) as device:
        on_board(device, "from unlag_fw.esp32 import chip, driver")
        drivable = device.repl.evaluate("[pin for pin in range(64) if driver._can_drive(pin)]")
        analog, dacs, linear_mv = device.repl.evaluate(
            "(list(chip.ADC1_PINS), list(chip.DACS), chip.LINEAR_MV)"
        )
    assert np.divide(linear_mv, 1000) == pytest.approx(board.adc.linear_v)
    assert set(board.usable_pins) <= set(drivable) - set(dacs)
    assert set(board.analog_pins) <= set(analog) and set(board.dac_pins) == set(dacs)


@pytest.mark.parametrize(("kind", "changes"), [("dac", {}), ("pwm", {}), ("pwm", {"carrier_hz": 150e3})])
def test_a_new_design_takes_over_without_a_spike(kind, changes):
    second = esp32_design(kind=kind, ratios=(0.3,), rate_hz=500, oversample=4)
    with running(esp32_design(kind=kind), SQUARE) as device:
        sleep_until(device, 0.61)  # the sensor is half-way to 2.3 V
        start_trace(device)
        device.apply(config_for(replace(second, output=replace(second.output, **changes))), save=True)
        device.wait(0.05)
        volts = trace(device)[1]
        assert device.status().rate_hz == 500
    assert len(volts) > 15 and volts == pytest.approx(2.3, abs=0.03)


def test_an_output_that_is_given_up_goes_to_zero_and_a_dac_can_be_taken_again():
    pwm, dac = esp32_design(), esp32_design(kind="dac")
    with running(dac) as device:
        for design, other in ((pwm, dac), (dac, pwm)):
            upload(design, device)
            device.wait(0.02)
            assert pin_v(device, design.pins.output) == pytest.approx(1.2, abs=0.015)
            assert driven(device).get(other.pins.output, 0) == 0


@pytest.mark.parametrize(("name", "kind"), OUTPUTS[:4])
def test_a_soft_reset_resumes_a_running_design_and_leaves_a_stopped_one_parked(name, kind):
    design = esp32_design(name, kind)
    with running(design, ((0.01, 1.2), (10, 2.0))) as device:
        device.restart()
        if kind == "dac":
            assert device.repl.evaluate("__import__('esp32_chip').errors") == []
            with pytest.raises(BoardError, match="ESP_ERR_INVALID_STATE"):
                on_board(device, f"machine.DAC(machine.Pin({design.pins.output}))")
        device.wait(0.2)
        assert pin_v(device, design.pins.output) == pytest.approx(2.0, abs=0.02)
        device.stop()
        device.restart()
        assert not device.status().running
        assert pin_v(device, design.pins.output) == pytest.approx(0.5, abs=STEP_V[kind] / 2)
        device.repl.transport.serial.power_cycle()
        device.repl.enter()
        assert device.repl.evaluate("__import__('unlag_fw').api.status()")["running"]


def test_a_dac_keeps_its_level_while_its_design_resumes_after_a_soft_reset():
    with running(esp32_design(kind="dac")) as device:
        spy = "import wiring; wiring.trace = []; wiring.drive_output = wiring.trace.append\n"
        boot = device.repl.transport.serial.root / "boot.py"
        boot.write_text(spy + boot.read_text())
        device.restart()
        device.wait(0.05)
        volts = device.repl.evaluate("__import__('wiring').trace")
    assert len(volts) > 30 and volts == pytest.approx([1.2] * len(volts), abs=0.02)


def test_the_watchdog_bites_only_when_sampling_has_failed():
    with running(esp32_design(rate_hz=100, watchdog_s=2)) as device:
        on_board(device, "clock.sleep(5)")
        device.stop()
        on_board(device, "clock.sleep(5)")
        device.restart()  # the watchdog is still running, and this firmware did not start it
        device.status()
        on_board(device, "fed_us = machine.WDT._task.due_us; clock.sleep(5)")
        assert device.repl.evaluate("machine.WDT._task.due_us - fed_us") == pytest.approx(5e6, abs=0.2e6)
        device.start()
        with pytest.raises(BoardError, match="was lost"):
            on_board(device, "machine.Timer(0).deinit(); clock.sleep(2.5)")
        on_board(device, "assert machine.reset_cause() == machine.WDT_RESET and api.status()['running']")


@pytest.mark.parametrize(
    ("release", "mishap"),
    [
        (INTERRUPT, "machine.Timer(0).deinit()"),
        (INTERRUPT, "machine.Timer(0).init(period=5, callback=id)"),
        (INTERRUPT, "machine.lightsleep(20)"),
        (INTERRUPT, DEAD_ADC),
        (INTERRUPT, BUSY_ADC),
        (SOFT, "machine.freq(20_000_000)"),  # each tick now outlasts its period, and the queue stays full
        (SOFT, "wiring.convert = lambda _: [][0]"),
    ],
)
def test_a_fault_parks_the_output_until_it_is_started_again(release, mishap):
    design = esp32_design(rate_hz=2000)
    with running(design, release=release) as device:
        on_board(device, "convert = wiring.convert")
        on_board(device, mishap)
        assert device.repl.run("clock.sleep(1)") == b""
        assert pin_v(device, design.pins.output) == pytest.approx(0.5, abs=0.001)
        assert device.status().problem.startswith("fault")
        on_board(device, f"wiring.convert = convert; {MENDED_ADC}")
        on_board(device, "api.start(); clock.sleep(0.5)")
        assert pin_v(device, design.pins.output) == pytest.approx(1.2, abs=0.01)


def test_the_monitor_carries_on_when_its_own_timer_never_gets_through():
    with running(esp32_design(watchdog_s=2), release=SOFT) as device:
        on_board(device, "machine.Timer(1).deinit(); clock.sleep(3)")
        on_board(device, "machine.freq(80_000_000); clock.sleep(0.3)")
        assert pin_v(device, 27) == pytest.approx(0.5, abs=0.001)


@pytest.mark.parametrize(("kind", "release"), [("pwm", SOFT), ("dac", SOFT), ("pwm", INTERRUPT)])
def test_ticks_and_the_monitor_allocate_nothing(kind, release):
    """The stand-in allocates, so its calls are swapped for ones that only count."""
    with running(esp32_design(kind=kind, rate_hz=500, oversample=2), release=release) as device:
        on_board(
            device,
            """
import micropython
writes = [0]
def read(_): return 20_000 + clock.now_us % 7 * 16
def store(_, address, word): writes[0] += 1
def duty(_, level): writes[0] += 1
machine.ADC.read_u16, machine.PWM.duty_u16, registers._Mem32.__setitem__ = read, duty, store
registers.before_interrupt = lambda _: None
registers.set_pad = lambda pin, high: None
registers.after_interrupt = lambda: duty(0, 0)
esp32_chip.schedule = lambda callback, timer: callback(timer)
def run():
    tick, monitor, words = registers.timers[0].serve, api.device.monitor, registers.words
    counter = registers.timers[0].config + 1
    micropython.heap_lock()
    for index in range(2000):
        late_us = 29_000 if index % 500 == 9 else 2000 if index % 100 == 7 else 0
        clock.now_us += 1000 + late_us
        words[counter] = 10 * late_us
        tick()
        monitor.check()
    micropython.heap_unlock()
run()
state = api.status()
""",
        )
        writes, state = device.repl.evaluate("(writes[0], state)")
    assert state["running"] and state["missed"] > 50 and state["late"] > 30 and writes > 900


def test_a_soft_timers_ticks_stay_even_while_the_microsecond_clock_wraps():
    with running(esp32_design(), release=SOFT) as device:
        device.stop()
        on_board(device, "clock.jump_us((1 << 30) - 200_000 - clock.now_us)")
        on_board(device, "api.start(); clock.sleep(0.5); state = api.status()")
        state = device.repl.evaluate("state")
    assert (state["missed"], state["late"]) == (0, 0) and state["samples"] == pytest.approx(500, abs=3)


def test_changes_of_design_use_up_neither_executable_memory_nor_timer_group_0():
    designs = [
        esp32_design(gain=(-1.6) ** (k - 5), offset_v=k / 5, ratios=(0.1 + k / 9,), oversample=1 + k % 2)
        for k in range(12)
    ]
    with running(designs[0]) as device:
        for design in designs:
            device.apply(config_for(design), save=False)
        on_board(device, "for _ in range(300): api.stop(); api.start()")
        assert device.repl.evaluate("esp32_chip.kernels") == 1
        assert device.repl.evaluate("esp32_chip.kept['timer_claims']") == [8, 2]


@pytest.mark.parametrize("name", ["esp32", "esp32-s2", "esp32-c3"])
def test_changes_of_carrier_do_not_use_up_the_pwms_timers(name):
    design = esp32_design(name)
    with running(design) as device:
        on_board(device, "machine.PWM(machine.Pin(13), freq=50)")  # the user's own
        for levels in (1 << bits for bits in range(6, 14)):
            config = config_for(replace(design, output=replace(design.output, carrier_hz=80e6 / levels)))
            assert config.levels == levels
            device.apply(config, save=False)
            device.wait(0.02)
            assert pin_v(device, design.pins.output) == pytest.approx(1.2, abs=0.005 + 3.3 / levels)
        device.stop()
        assert pin_v(device, design.pins.output) == pytest.approx(0.5, abs=0.001)


def test_many_soft_resets_leave_timer_group_0_alone():
    kept = list(struct.pack("<4sIBBB", b"UNLG", 0, 0, 0, 199))
    with running(esp32_design(), rtc=kept, timer_claims=[255, 255]) as device:
        assert pin_v(device, 27) == pytest.approx(1.2, abs=0.01)


def test_with_no_executable_memory_left_the_running_design_still_starts_and_verifies():
    with running(esp32_design()) as device:
        on_board(device, "esp32_chip.kernels = esp32_chip._KERNELS")
        with pytest.raises(BoardError, match="until the board is reset"):
            upload(esp32_design(smoothing_s=0.01), device)
        device.stop()
        device.start()
        assert verify(device).passed


def test_the_command_line_makes_sim_an_esp32(tmp_path):
    file = tmp_path / "design.toml"
    unlag("design", "--tau", "20ms", "--board", "esp32-s2", "--dac", "-o", file)
    assert unlag_json("upload", file, "--port", "sim", "--sensor", "20ms")["running"]
    assert unlag_json("verify", "--port", "sim")["passed"]
    assert unlag_json("boards", "--port", "sim")["attached"][0]["board"] == "esp32-s2"
