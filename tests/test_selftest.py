"""selftest passes a sound board, and names the likely cause on a faulty one."""

from dataclasses import replace

import pytest

import unlag
from helpers import SOAK, design_for, needs_unix, unlag_json
from unlag import Output
from unlag.circuits.output_filter import OutputFilter, Section
from unlag.install.backup import always
from unlag.jobs.control import config_for
from unlag.virtual.bench import loopback_bench

UNWIRED = ["firmware", "storage", "viper kernel", "missed samples", "soft reset"]
ANALOG = ["loopback", "delay", "gain", "offset", "noise", "ripple"]


def by_name(tested):
    return {outcome.name: outcome for outcome in tested.outcomes}


def failures(tested):
    return {outcome.name: outcome.note for outcome in tested.outcomes if outcome.result == "failed"}


@needs_unix
def test_with_nobody_to_ask_it_drives_no_pin_and_writes_a_report(tmp_path):
    design = design_for(0.1)
    unlag.upload(design, "sim")
    result = unlag_json("selftest", "--port", "sim", "-o", tmp_path / "report.txt")
    results = {check["name"]: check["result"] for check in result["checks"]}
    assert results == dict.fromkeys(UNWIRED, "passed") | {"timing": "skipped", "loopback": "skipped"}
    report = (tmp_path / "report.txt").read_text(encoding="utf-8")
    assert all(part in report for part in ("version 1", "MicroPython  1.", "viper kernel", "tau_s"))
    with unlag.connect("sim") as device:
        assert device.status().running and device.config() == config_for(design)


@pytest.mark.emulator
@pytest.mark.skipif(not SOAK, reason="takes minutes in the emulator; `make soak` runs it")
def test_the_emulated_pico_passes_every_check():
    with unlag.connect("sim-pico", bench=loopback_bench(), scratch=True) as device:
        tested = unlag.selftest(device, confirm=always)
    passed = {outcome.name for outcome in tested.outcomes if outcome.result == "passed"}
    assert passed == {*UNWIRED, *ANALOG, "assembler kernel", "timing"}, tested.table()


@needs_unix
def test_the_loopback_measures_the_filter_of_the_design():
    wired = OutputFilter((Section(1e3, 4.7e-9), Section(10e3, 470e-12)))
    output = Output(min_v=0.6, max_v=2.0, safe_v=0.6, carrier_hz=250e3, filter=wired)
    asked = []
    with unlag.connect("sim", bench=loopback_bench(None, wired.taus_s), scratch=True) as device:
        unlag.upload(design_for(0.1, output=output), device)
        found = by_name(unlag.selftest(device, confirm=lambda question: not asked.append(question)))
    assert "between 600 mV and 2 V" in asked[0] and str(wired) in asked[0]
    assert [found[name].result for name in ANALOG] == ["passed"] * len(ANALOG)
    assert found["delay"].value == pytest.approx(wired.delay_s + 3.7e-6, abs=2e-6)
    assert found["gain"].value == pytest.approx(1, abs=0.01)
    assert found["ripple"].value == pytest.approx(found["ripple"].predicted_value, rel=0.1)
    assert found["noise"].value == pytest.approx(found["noise"].predicted_value, rel=0.4)


@needs_unix
@pytest.mark.parametrize(
    ("bench", "check", "cause"),
    [
        (unlag.Bench(), "loopback", "sensor is disconnected"),
        (
            loopback_bench("wrong-capacitor"),
            "delay",
            "wrong capacitor or resistor is likely: it is too large",
        ),
        (loopback_bench(None, (10e-6,)), "delay", "too small"),
        (loopback_bench("noisy-supply"), "noise", "noisy supply"),
    ],
    ids=["sensor", "large capacitor", "small capacitor", "noisy supply"],
)
def test_a_fault_in_the_loop_is_named(bench, check, cause):
    with unlag.connect("sim", bench=bench, scratch=True) as device:
        tested = unlag.selftest(device, confirm=always)
    assert not tested.passed and next(iter(failures(tested))) == check and cause in failures(tested)[check]


@needs_unix
@pytest.mark.parametrize(
    ("filter_ohm", "input_ohm", "limits_v", "failed"),
    [
        (10e3, 100e3, (0, 3.3), []),
        (10e3, 100e3, (2.0, 2.15), []),  # the input never reaches the middle of these
        (100e3, 100e3, (0, 3.3), []),
        (10e3, 40e3, (0, 3.3), ["gain"]),
    ],
)
def test_an_adc_may_load_the_filter_with_100_kilohms_but_no_less(filter_ohm, input_ohm, limits_v, failed):
    wired, share = (
        OutputFilter((Section(filter_ohm, 1e-4 / filter_ohm),)),
        input_ohm / (input_ohm + filter_ohm),
    )
    with unlag.connect("sim", bench=loopback_bench(None, (1e-4 * share,)), scratch=True) as device:
        device.repl.run(
            f"import wiring; drive = wiring.drive_output; wiring.drive_output = lambda v: drive(v * {share})"
        )
        output = Output(min_v=limits_v[0], max_v=limits_v[1], carrier_hz=1e6, filter=wired)
        unlag.upload(design_for(0.1, output=output), device)
        tested = unlag.selftest(device, confirm=always)
    gain = by_name(tested)["gain"]
    assert list(failures(tested)) == failed and gain.value == pytest.approx(share, abs=0.02), tested.table()
    assert ("loads the filter" if failed else "kΩ to ground") in gain.note


@needs_unix
@pytest.mark.parametrize(
    ("wanted", "swing"),
    [
        ({"input_volts": (-10, 10), "output_volts": (-10, 10), "output": Output(max_v=5)}, "and 2.4"),
        ({"output": Output(carrier_hz=10.0, filter=OutputFilter()), "valid": (1, 1.2)}, "and 2.8 V"),
    ],
    ids=["circuits", "slow PWM"],
)
def test_the_loopback_is_measured_at_the_pins_whatever_the_design(wanted, swing):
    wired, asked = OutputFilter.with_time_constant(1e-4), []
    with unlag.connect("sim", bench=loopback_bench(None, wired.taus_s), scratch=True) as device:
        unlag.upload(design_for(0.01, **wanted), device)
        tested = unlag.selftest(device, wired=wired, confirm=lambda question: not asked.append(question))
    assert [by_name(tested)[name].result for name in ANALOG] == ["passed"] * len(ANALOG), tested.table()
    assert swing in asked[0]


@needs_unix
def test_a_broken_wire_fails_the_command_and_is_in_the_report(tmp_path):
    report = tmp_path / "report.txt"
    result = unlag_json(
        "selftest", "--port", "sim", "--sensor", "loopback:broken-wire", "-o", report, status=1
    )
    assert [check["name"] for check in result["checks"] if check["result"] == "failed"] == ["loopback"]
    assert "A broken wire is likely" in report.read_text(encoding="utf-8")


@needs_unix
def test_an_esp32_passes_with_its_standard_filter():
    board = unlag.load_board("esp32")
    with unlag.connect("sim", board=board, bench=loopback_bench(None, (1e-3,)), scratch=True) as device:
        tested = unlag.selftest(device, confirm=always)
    assert tested.passed and by_name(tested)["gain"].result == "passed", tested.table()


@needs_unix
def test_an_esp32_with_a_soft_timer_passes_although_commands_hold_its_output():
    board = unlag.load_board("esp32")
    with unlag.connect("sim", board=board, bench=loopback_bench(None, (1e-3,)), scratch=True) as device:
        device.repl.run("import esp32_chip; esp32_chip.kept['release'] = 25")
        device.restart()
        tested = unlag.selftest(device, confirm=always)
    assert tested.passed and by_name(tested)["gain"].result == "passed", tested.table()


@needs_unix
def test_faults_of_the_board_itself_are_found():
    with unlag.connect("sim", scratch=True) as device:
        unlag.upload(design_for(0.1), device)
        root = device.repl.transport.serial.root
        (root / "unlag_fw" / "latest.py").write_text("")
        (root / "unlag.config").write_bytes(b"damaged")
        device.repl.run("unlag_fw.api.device.driver.lost_ticks = lambda: 1")
        found = failures(unlag.selftest(device))
    assert "latest.py" in found["firmware"] and "damaged" in found["soft reset"]
    assert "holds up the sampling" in found["missed samples"] and "missed" in found["viper kernel"]


@needs_unix
def test_a_design_that_is_not_stored_is_not_lost_to_the_soft_reset():
    design = replace(design_for(0.1), gain=0.5)
    with unlag.connect("sim", scratch=True) as device:
        unlag.upload(design, device, save=False)
        assert by_name(unlag.selftest(device))["soft reset"].result == "skipped"
        assert device.status().running and device.config() == config_for(design)
