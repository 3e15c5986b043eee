"""calibrate finds a sensor that it is told nothing about."""

from dataclasses import replace

import pytest

import unlag
from helpers import PICO, design_for, needs_unix, unlag_json
from helpers import unlag as run
from unlag import Bench, BoardError, Output, Plant, Resonance, Specification
from unlag.circuits.output_filter import OutputFilter
from unlag.jobs.control import config_for


@pytest.mark.parametrize(
    "port", [pytest.param("sim", marks=needs_unix), pytest.param("sim-pico", marks=pytest.mark.emulator)]
)
def test_two_hidden_poles(port, tmp_path):
    design_file = tmp_path / "probe.toml"
    # The search for the period is the same on any board, and takes the emulator a minute.
    flags = ("--repeats", 2) if port == "sim" else ("--repeats", 1, "--period", "28ms")
    result = unlag_json("calibrate", "--port", port, "--sensor", "2ms,300us", *flags, "-o", design_file)
    assert result["taus_s"] == pytest.approx([2e-3, 3e-4], rel=0.03)
    assert result["tau_falling_s"] is None
    assert result["rise_before_s"] / result["rise_after_s"] >= 5
    assert unlag.read_plant(tmp_path / "probe-plant.toml") == unlag.read_design(design_file).plant
    assert (tmp_path / "probe.png").is_file()


@needs_unix
@pytest.mark.parametrize(
    "sensor",
    [
        Plant((30e-6,)),
        Plant((0.4, 0.05), gain=-0.5, offset=2.5),
        Plant((), (Resonance(800, 0.05),), gain=0.4, offset=1),
    ],
    ids=["fast", "slow and inverting", "ringing"],
)
def test_the_period_is_found_for_any_sensor(sensor):
    with unlag.connect("sim", bench=Bench(sensor), scratch=True) as device:
        found = unlag.calibrate(device, repeats=1).fit.plant
        assert unlag.verify(device).passed
    assert found.taus_s == pytest.approx(sensor.taus_s, rel=0.03) and found.tau_falling_s is None
    assert [(r.frequency_hz, r.damping) for r in found.resonances] == [
        pytest.approx((r.frequency_hz, r.damping), rel=0.03) for r in sensor.resonances
    ]


@needs_unix
@pytest.mark.parametrize("safe_v", [0.0, 1.0, 3.3])
def test_the_output_is_parked_while_measuring_and_a_failure_puts_the_old_design_back(safe_v):
    old, seen_v = design_for(1e-3), []
    with unlag.connect("sim", bench=Bench(Plant((1e-3,), gain=1e-9, offset=1.0)), scratch=True) as device:
        unlag.upload(old, device, save=False)

        def look(task, fraction):
            if task.startswith("Averaging"):
                device.wait(1e-3)
                seen_v.append(device.repl.evaluate("__import__('wiring').output_v"))

        with pytest.raises(BoardError, match="wiring"):
            unlag.calibrate(
                device,
                specification=Specification(output=Output(safe_v=safe_v)),
                period_s=0.02,
                progress=look,
            )
        assert seen_v
        assert seen_v == pytest.approx([safe_v] * len(seen_v), abs=0.002)
        assert device.status().rate_hz == pytest.approx(old.rate_hz)
        assert device.repl.evaluate("__import__('wiring').levels[18]") is None
        assert device.repl.evaluate("__import__('pins').pulls[18] == __import__('pins').Pin.PULL_DOWN")


@needs_unix
@pytest.mark.parametrize(
    "asked",
    [
        {"specification": Specification(gain=0)},
        {"specification": Specification(ratios=(-1,))},
        {"max_noise_v": 0.0},
    ],
)
def test_a_bad_request_is_refused_before_the_sensor_is_measured(asked):
    tasks = []
    with pytest.raises(unlag.InputError):
        unlag.calibrate("sim", progress=lambda task, _: tasks.append(task), **asked)
    assert tasks == []


@needs_unix
def test_a_stimulus_wired_straight_to_the_input_is_explained():
    with (
        unlag.connect("sim", bench=Bench(Plant((1e-9,))), scratch=True) as device,
        pytest.raises(BoardError, match="through the sensor"),
    ):
        unlag.calibrate(device, repeats=1)


@needs_unix
@pytest.mark.parametrize(
    ("sensor", "stimulus_v"),
    [
        (Plant((), (Resonance(35, 0.02),)), (0.8, 2.3)),
        (Plant((), (Resonance(350, 0.02),)), (1.3, 2.4)),
        (Plant((1e-3,)), (0.5, 4.0)),
    ],
    ids=["ringing", "only the first peak", "settled"],
)
def test_an_input_that_clips_is_refused(sensor, stimulus_v):
    with unlag.connect("sim", bench=Bench(sensor, stimulus_v=stimulus_v), scratch=True) as device:
        with pytest.raises(BoardError, match=r"input clips.* step smaller"):
            unlag.calibrate(device, repeats=1)
        assert device.config() is None


@needs_unix
def test_a_lag_that_settles_at_the_rails_is_not_taken_for_clipping():
    with unlag.connect("sim", bench=Bench(Plant((1e-3,)), stimulus_v=(0, 3.31)), scratch=True) as device:
        found = unlag.calibrate(device, period_s=0.014, repeats=1).fit.plant
    assert found.taus_s == pytest.approx([1e-3], rel=0.03)


@needs_unix
def test_a_design_whose_step_is_no_better_is_neither_kept_nor_stored():
    old = design_for(0.1)
    with unlag.connect("sim", bench=Bench(Plant((4e-3,))), scratch=True) as device:
        unlag.upload(old, device)

        def swap_the_sensor(task, _fraction):
            if task == "Uploading":
                spec = Bench(Plant((1e-3,))).spec()
                device.repl.run(f"import wiring; wiring.sensor = wiring.Sensor({spec!r})")

        with pytest.raises(BoardError, match="no better"):
            unlag.calibrate(device, period_s=0.056, repeats=1, progress=swap_the_sensor)
        assert device.status().running and device.config() == config_for(old)
        assert device.repl.transport.serial.files()["unlag.config"] == config_for(old).pack()


@needs_unix
def test_the_limits_and_pins_on_the_board_are_kept_unless_flags_replace_them(tmp_path):
    wired, pins = OutputFilter.with_time_constant(2e-5), replace(PICO.pins, output=4)
    limits = Output(min_v=0.2, max_v=2.8, safe_v=0.3, carrier_hz=5e5, filter=wired)
    unlag.upload(design_for(0.1, output=limits, pins=pins, watchdog_s=2), "sim")
    flags = ("--period", "28ms", "--repeats", 1, "--safe", "0V", "--skip-pin", 5, "-o", tmp_path / "new.toml")
    warnings = unlag_json("calibrate", "--port", "sim", *flags)["warnings"]
    new = unlag.read_design(tmp_path / "new.toml")
    assert (*new.limits_v, new.output.safe_v, new.watchdog_s) == (0.2, 2.8, 0, 2)
    assert (new.pins.output, new.pins.skip) == (4, 5)
    assert (new.output.filter, new.output.carrier_hz) == (wired, 5e5)
    assert "lower limit 200 mV, upper limit 2.8 V, watchdog 2 s" in warnings[0]


@needs_unix
@pytest.mark.parametrize(("noise", "is_useless"), [("1mV", False), ("300mV", True)])
def test_the_last_line_says_if_the_design_is_of_little_use(tmp_path, noise, is_useless):
    flags = ("--period", "28ms", "--repeats", 1, "--ratio", 0.1, "--input-noise", noise, "--no-save")
    done = run("calibrate", "--port", "sim", "--sensor", "2ms", *flags, "-o", tmp_path / "new.toml")
    last = done.stdout.splitlines()[-1]
    assert last.startswith("The design is running, but not stored. ")
    assert ("It is of little use as it is: see the warning." in last) == is_useless
    assert ("Noise would swamp the output" in done.stderr) == is_useless


def recalibrated(old, tau_s, **asked):
    with unlag.connect("sim", bench=Bench(Plant((tau_s,))), scratch=True) as device:
        unlag.upload(old, device)
        return unlag.calibrate(device, period_s=14 * tau_s, repeats=1, poles=1, **asked)


@needs_unix
def test_calibrating_the_same_sensor_again_keeps_its_sign_its_filter_and_its_mains():
    wired = Output(filter=OutputFilter.with_time_constant(1e-4))
    old = design_for(0.04, gain=-1, offset_v=3.0, mains_hz=50, output=wired, quiet_regulator=True)
    result = recalibrated(old, 0.05)
    new, said = result.design, " ".join(result.warnings)
    assert (new.gain, new.offset_v, new.output.filter, new.quiet_regulator) == (-1, 3.0, wired.filter, True)
    assert result.report.mains_gains[0] < 0.01
    assert all(words in said for words in ("gain of -1", "`mains_hz=50`", "10 kΩ and 10 nF"))


@needs_unix
def test_flags_drop_what_calibrate_would_keep(tmp_path):
    wired = Output(filter=OutputFilter.with_time_constant(1e-4))
    unlag.upload(design_for(2e-3, gain=-1, mains_hz=50, output=wired), "sim")
    flags = ("--period", "28ms", "--repeats", 1, "--gain", 1, "--mains", 0, "--filter", "auto")
    warnings = unlag_json("calibrate", "--port", "sim", *flags, "-o", tmp_path / "new.toml")["warnings"]
    new = unlag.read_design(tmp_path / "new.toml")
    assert (new.gain, new.offset_v, new.mains_hz) == (1, 0, 0)
    assert new.output.filter != wired.filter
    assert "The output filter is new" in warnings[0]


@needs_unix
def test_another_sensor_gets_new_parts_and_a_warning_about_each():
    slow = Output(filter=OutputFilter.with_time_constant(0.01))
    result = recalibrated(design_for(1.0, output=slow, pins=replace(PICO.pins, dither=20)), 2e-3)
    assert result.design.output.filter.delay_s < 1e-4
    assert "had 10 kΩ and 1 µF" in result.warnings[0]
    assert "dither's capacitor is now" in result.warnings[1]


@needs_unix
def test_a_refusal_names_the_kept_filter_that_caused_it():
    old = design_for(1.0, output=Output(max_v=3.0, filter=OutputFilter.with_time_constant(0.01)))
    with pytest.raises(BoardError, match=r"no better.*10 kΩ and 1 µF.*`output.filter=auto`"):
        recalibrated(old, 2e-3)


@needs_unix
@pytest.mark.parametrize(("stated_v", "expected_v"), [(None, 6 * PICO.adc.lsb_v), (2e-3, 2e-3)])
def test_the_design_is_for_the_measured_noise_unless_that_is_stated(stated_v, expected_v):
    first_experiment = Bench(Plant((3.3e-3,)), noise_codes=6, stimulus_v=(1.1, 2.2))
    with unlag.connect("sim", bench=first_experiment, scratch=True) as device:
        result = unlag.calibrate(
            device, specification=Specification(input_noise_v=stated_v), repeats=2, poles=1
        )
    assert result.design.input_noise_v == pytest.approx(expected_v, rel=0.15)
    assert result.fit.plant.measured_noise_v == pytest.approx(6 * PICO.adc.lsb_v, rel=0.15)
    if stated_v is None:
        assert unlag.plan(result.fit.plant, PICO).input_noise_v == result.design.input_noise_v
        quieter_than_an_esp32 = replace(result.fit.plant, measured_noise_v=2e-3)
        assert unlag.plan(quieter_than_an_esp32, unlag.load_board("esp32")).input_noise_v is None
        settled_v = result.after.filtered_v[len(result.after.time_s) * 6 // 10 :]
        assert settled_v.std() * 2**0.5 == pytest.approx(result.report.analog.noise_v, rel=0.3)


@pytest.mark.parametrize(
    "port", [pytest.param("sim", marks=needs_unix), pytest.param("sim-pico", marks=pytest.mark.emulator)]
)
def test_a_falling_speed_is_found(port):
    period_s = None if port == "sim" else 0.04
    with unlag.connect(port, bench=Bench(Plant(1e-3, tau_falling_s=4e-3)), scratch=True) as device:
        result = unlag.calibrate(device, period_s=period_s, repeats=1, settling_s=400e-6)
    assert (*result.fit.plant.taus_s, result.fit.plant.tau_falling_s) == pytest.approx((1e-3, 4e-3), rel=0.05)
    step = result.after
    settled = step.time_s % (len(step.time_s) * step.time_s[1] / 2) > 0.5e-3
    assert abs(step.filtered_v - (0.8 + 1.5 * step.stimulus))[settled].max() < 0.05 * 1.5


@needs_unix
@pytest.mark.parametrize("scale", [0.9, 1.0, 1.1])
def test_a_speed_up_capacitor_s_error_is_taken_out(scale):
    sensor, ranges = Plant((300e-6, 20e-6)), Specification(input_volts=(-10, 10), output_volts=(-10, 10))
    built = unlag.optimise(sensor, PICO, ranges, settling_s=140e-6)

    def step_error(device):
        step = unlag.capture(device, 600, average=32)
        return abs(step.filtered_v[300:][step.time_s[:300] > 150e-6] - 4).max() / 8

    with unlag.connect("sim", bench=Bench(sensor, stimulus_v=(-4, 4), speed_up_scale=scale)) as device:
        unlag.upload(built, device)
        assert (step_error(device) > 0.04) == (scale != 1)
        result = unlag.calibrate(device, settling_s=140e-6)
    with unlag.connect("sim") as device:  # which still has the same capacitor
        assert step_error(device) < 0.015
    new = result.design
    assert new.plant.taus_s == pytest.approx(sensor.taus_s, rel=0.05)
    assert new.input_circuit.speed_up_f == pytest.approx(scale * built.input_circuit.speed_up_f, rel=0.03)
    assert (new.output_circuit, new.stated.gain, new.stated.output.safe_v) == (built.output_circuit, 1, 0)
    assert result.rise_before_s == pytest.approx(2.2 * 300e-6, rel=0.03)
    assert "limit" not in " ".join(result.warnings)


@needs_unix
@pytest.mark.parametrize("scale", [0.001, 2])
def test_a_speed_up_capacitor_that_is_missing_or_another_part_is_refused(scale):
    built = unlag.optimise(1e-3, PICO, Specification(input_volts=(-10, 10)))
    bench = Bench(1e-3, stimulus_v=(0, 3), speed_up_scale=scale)
    with unlag.connect("sim", bench=bench, scratch=True) as device:
        unlag.upload(built, device)
        with pytest.raises(BoardError, match="no speed-up capacitor near 47 nF"):
            unlag.calibrate(device)


@needs_unix
def test_a_first_calibration_has_a_plain_divider_and_advises_the_capacitor(tmp_path):
    flags = ("--input-volts=-10,10", "--output-volts=-5,5", "--scale", "1V/nA", "--period", "28ms")
    found = unlag_json("calibrate", "--port", "sim", *flags, "--repeats", 1, "-o", tmp_path / "new.toml")
    new = unlag.read_design(tmp_path / "new.toml")
    assert found["taus_s"] == pytest.approx([2e-3, 3e-4], rel=0.05)
    assert (new.input_circuit.speed_up_f, new.output_circuit.volts, new.unit) == (0, (-5, 5), "nA")
    assert "speed-up capacitor of" in found["notes"][0]
