"""The chip-independent firmware, on the unix port."""

import base64
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from helpers import PICO, design_for, needs_unix
from hostile_configs import assert_all_refused
from unlag.compiler.build import compile_design, with_self_test
from unlag.config import Config
from unlag.design import Impossible, Output
from unlag.errors import BoardError
from unlag.install import bundle
from unlag.jobs.capture import capture
from unlag.jobs.connect import connect
from unlag.jobs.control import config_for, loaded_design, status, upload
from unlag.jobs.verify import verify
from unlag.linear.plant import Plant, Resonance
from unlag.link.device import Device
from unlag.link.repl import Repl
from unlag.virtual.bench import Bench
from unlag.virtual.unix import UnixBoard

pytestmark = needs_unix

OLD = design_for(1e-3, rate_hz=10e3, oversample=1, output=Output(safe_v=0.66))
NEW = design_for(2e-3, 3e-4, rate_hz=20e3, oversample=4, output=Output(safe_v=1.32))


@pytest.fixture
def device():
    with connect("sim", scratch=True) as device:
        yield device


@pytest.fixture
def power_up():
    boards = []

    def boot(files):
        boards.append(UnixBoard(PICO, bundle.firmware_files("rp2", None) | files, Bench().spec()))
        return Device(Repl(boards[-1], "sim", 60))

    yield boot
    for board in boards:
        board.close()


@pytest.fixture
def stored(power_up):
    """The files after uploading OLD and then NEW."""
    device = power_up({})
    for design in (OLD, NEW):
        device.apply(config_for(design), save=True)
    return {
        name: data for name, data in device.repl.transport.serial.files().items() if name.startswith("unlag.")
    }


def output_v(device):
    return device.repl.evaluate("__import__('wiring').output_v")


def test_a_thousand_hostile_configs_are_refused(device):
    upload(NEW, device)
    assert_all_refused(device, compile_design(NEW), 1000, seed=1)


def test_text_in_the_note_is_kept_and_never_run(device):
    config = compile_design(NEW, embedded_design=b"'); __import__('builtins').canary = 1 #\x03\x04")
    device.apply(config, save=True)
    assert device.config() == config
    assert not device.repl.evaluate("hasattr(__import__('builtins'), 'canary')")


def test_a_damaged_config_falls_back_to_the_last_good_one(power_up, stored):
    state = power_up(stored | {"unlag.config": stored["unlag.config"][:-1]}).status()
    assert (state.running, state.rate_hz) == (True, OLD.rate_hz)
    assert "refused" in state.problem
    assert "previous" in state.problem


@pytest.mark.parametrize("damage", [None, b"", b"UNLG" + bytes(100_000)], ids=["missing", "empty", "huge"])
def test_with_no_good_config_the_output_parks_at_the_users_level(power_up, stored, damage):
    damaged = {} if damage is None else {"unlag.config": damage, "unlag.previous": damage}
    device = power_up({"unlag.parking": stored["unlag.parking"]} | damaged)
    state = device.status()
    assert not state.running
    assert state.problem
    assert output_v(device) == pytest.approx(1.32, abs=0.002)


@pytest.mark.parametrize(
    ("names", "rate_hz"),
    [
        ({}, 0),
        ({"unlag.config": "unlag.previous"}, OLD.rate_hz),
        ({"unlag.previous": "unlag.previous"}, OLD.rate_hz),
    ],
    ids=["the first", "while writing", "between the renames"],
)
def test_an_upload_that_was_cut_short_is_named_until_the_next(power_up, stored, names, rate_hz):
    device = power_up({name: stored[was] for name, was in names.items()} | {"unlag.config.new": b""})
    state = device.status()
    assert state.rate_hz == rate_hz
    assert "upload was cut short" in state.problem and "no design" not in state.problem
    assert not upload(OLD, device).problem
    assert "unlag.config.new" not in device.repl.transport.serial.files()


def test_a_damaged_config_never_replaces_the_last_good_one(power_up, stored):
    device = power_up(stored | {"unlag.config": b"damaged"})
    device.apply(config_for(NEW), save=True)
    assert device.repl.transport.serial.files()["unlag.previous"] == config_for(OLD).pack()


def test_a_config_that_was_not_saved_is_gone_after_a_power_cycle(power_up, stored):
    device = power_up(stored)
    device.apply(config_for(OLD), save=False)
    device.repl.transport.serial.power_cycle()
    assert Device(Repl(device.repl.transport.serial, "sim", 60)).status().rate_hz == NEW.rate_hz


@pytest.mark.parametrize(
    "design",
    [
        NEW,
        design_for(0.5, zeros_s=(0.1,), rate_hz=200, oversample=1000, gain=-2, correct_adc=True),
        design_for(5e-3, resonances=(Resonance(300, 0.1),), ratios=(0.3,), smoothing_s=2e-4, average=4),
        design_for(2e-3, output_tau_s=1e-4, pins=replace(PICO.pins, fine=17)),
    ],
    ids=["poles", "zero", "resonance", "fine"],
)
def test_verify_passes(device, design):
    upload(design, device)
    verdict = verify(device)
    assert verdict.passed
    assert [check.name for check in verdict.checks] == [
        "steps",
        "full-scale alternation",
        "noise",
        "live capture",
    ]


def test_verify_fails_when_one_coefficient_is_corrupted(device):
    """The board's own self-test is made to agree with the wrong tap, so only the host can tell."""
    config = config_for(NEW)
    kind, m, a, *rest = config.stages[0]
    wrong = replace(config, stages=((kind, m, a + 1, *rest), *config.stages[1:]))
    with pytest.raises(BoardError, match="wrong answer"):
        device.apply(wrong, save=False)
    device.apply(with_self_test(NEW, wrong), save=False)
    verdict = verify(device)
    assert not verdict.passed
    assert verdict.mismatches > 100
    assert any(check.max_error_lsb > check.bound_lsb for check in verdict.checks)


def test_verify_does_not_pass_a_parked_board(device):
    upload(NEW, device)
    device.stop()
    verdict = verify(device)
    assert (verdict.passed, verdict.mismatches) == (False, 0)


@pytest.mark.parametrize(
    ("sensor", "wishes"),
    [
        (Plant(resonances=(Resonance(200, 0.1),)), {}),
        (Plant((5e-3,), zeros_s=(1e-3,)), {}),
        (Plant((2e-3, 2e-3)), {"average": 3}),
    ],
    ids=["resonance", "zero", "equal poles"],
)
def test_each_kind_of_sensor_is_recovered(sensor, wishes):
    design = design_for(
        *sensor.taus_s,
        resonances=sensor.resonances,
        zeros_s=sensor.zeros_s,
        rate_hz=20e3,
        ratios=(0.3,),
        **wishes,
    )
    with connect("sim", bench=Bench(sensor, noise_codes=0.5, stimulus_v=(1.3, 1.9)), scratch=True) as device:
        upload(design, device)
        step = capture(device, 2000, average=2)
    settled = 1000 + design.history_samples + 2
    assert np.abs(step.input_v[settled:] - 1.9).max() > 0.3
    assert np.abs(step.output_v[settled:] - 1.9).max() < 0.03


def test_a_config_round_trips():
    config = config_for(NEW)
    assert Config.unpack(config.pack()) == config


def test_a_config_stored_by_the_first_release_still_runs(power_up):
    blob = base64.b64decode((Path(__file__).parent / "data/config-v1.txt").read_text())
    device = power_up({bundle.CONFIG_FILE: blob})
    state = device.status()
    assert (state.running, state.problem, state.rate_hz) == (True, "", 20e3)
    design, _ = loaded_design(device)
    assert [stage.kind for stage in design.stages] == ["pole", "pole", "resonance", "smoothing"]
    assert (design.gain, design.average, design.output.safe_v) == (-1, 2, 1.0)
    assert not design.correct_adc
    assert device.config().pack() == blob
    assert verify(device).passed
    assert status(device).advice == ""


@pytest.mark.parametrize("index", range(3), ids=["one conversion", "assembler", "many blocks"])
def test_the_first_releases_adc_correction_still_runs_bit_for_bit(power_up, index):
    """The board starts a config only if it gives the outputs that the release worked out."""
    blob = base64.b64decode(
        (Path(__file__).parent / "data/configs-v1-corrected.txt").read_text().split()[index]
    )
    device = power_up({bundle.CONFIG_FILE: blob})
    state = status(device)
    assert (state.running, state.problem) == (True, "")
    assert "Upload the design again" in state.advice
    table = device.repl.evaluate("list(unlag_fw.api.device.kernel.table)")
    assert table == [2 * c + 9 * sum((c > w) + (c >= w) for w in range(512, 4096, 1024)) for c in range(4096)]
    design, config = loaded_design(device)
    assert compile_design(design).stages != config.stages  # so verify cannot lean on today's choices
    assert verify(device).passed
    assert upload(design, device).advice == ""


def test_an_upload_that_fails_to_start_is_not_left_stored(power_up, stored):
    device = power_up(stored)
    device.stop()
    device.repl.run("def fail(*_): raise MemoryError\nunlag_fw.api.device.driver.run = fail")
    with pytest.raises(BoardError, match="memory"):
        device.apply(config_for(OLD), save=True)
    assert device.repl.transport.serial.files()["unlag.config"] == stored["unlag.config"]
    assert device.call("api.device.driver.recall()") == 0


def test_the_fallback_is_still_reported_after_stop_and_start(power_up, stored):
    device = power_up(stored | {"unlag.config": b"damaged"})
    device.stop()
    device.start()
    assert "previous" in device.status().problem
    device.apply(config_for(NEW), save=False)
    assert device.status().problem == ""


def test_the_adc_is_never_paced_within_a_clock_of_its_limit():
    """The chip would ignore most triggers. The emulator does not, so only this test would tell."""
    design = design_for(0.05, rate_hz=2600)
    clocks = 48 * design.period_us / design.oversample
    assert clocks == 96 or clocks >= 97
    with pytest.raises(Impossible):
        compile_design(replace(design, period_us=385, oversample=192))
