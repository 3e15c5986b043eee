"""Whenever the host goes away, the board keeps to the user's limits and goes back to the user's design."""

from contextlib import contextmanager, suppress
from dataclasses import replace

import numpy as np
import pytest

import unlag
from helpers import SOAK, design_for, needs_unix
from pico_rig import power_up, steady
from unlag import Bench, BoardError, Output, Plant
from unlag.circuits.output_filter import OutputFilter
from unlag.install.backup import always
from unlag.jobs.control import config_for
from unlag.jobs.tuner import tuning
from unlag.link.device import Device
from unlag.loop import Controller
from unlag.virtual.bench import loopback_bench

LIMITS = Output(min_v=0.2, max_v=1.0, safe_v=0.3)
# The input, 0.8 V to 2.3 V, would take an unguarded output far past the limits.
OWN = design_for(0.5, rate_hz=1e3, oversample=1, output=LIMITS, watchdog_s=2)
CONTROLLING = replace(OWN, controller=Controller(1.5, kp=0.5, ki=2.0), valid=(0.1, 3.0))
LOOP = OutputFilter.with_time_constant(100e-6)
UNGUARDED = design_for(2e-3, rate_hz=20e3, oversample=1)

# This runs on the board. It notes every output level and watchdog time, and can hurry the board's time.
PROBES = """
import time, wiring
from unlag_fw import api, state
device, levels_v, watchdogs_ms = api.device, set(), set()
def noting(function, seen):
    return lambda value: (seen.add(value), function(value))
wiring.drive_output = noting(wiring.drive_output, levels_v)
device.driver.set_watchdog = noting(device.driver.set_watchdog, watchdogs_ms)

def run_past_every_counter():
    driver, words = device.driver, device.kernel.words
    driver._held = min(driver._held, 2)
    for counter in (state.COUNT, state.TICKS, state.CLIPPED):
        words[counter] = words[counter] | 0xFFFFFFF0
    time.sleep_us(8 * device.config.tick_us * device.config.ticks)
    for _ in range(1250):  # the longest lease, with one tick in each beat of the monitor
        if device.lease:
            driver._task.period_us = 100_000
            time.sleep_ms(100)
    time.sleep_ms(300)
"""


def tune(device, folder):
    with tuning(device, UNGUARDED, folder / "tuned.toml") as tuner:
        for factor in (1, 2):
            tuner.move([factor * knob.start for knob in tuner.knobs])
            tuner.step()


JOBS = {
    "bench": lambda device, _: unlag.bench(device, [1, 4]),
    "calibrate": lambda device, _: unlag.calibrate(device, repeats=1, save=False),
    "tune": tune,
    "selftest": lambda device, _: unlag.selftest(device, wired=LOOP, confirm=always),
    "capture": lambda device, _: unlag.capture(device, 20, average=1),
}


@contextmanager
def cut_off(device, exchanges):
    """A new host, none of whose commands after the first `exchanges` arrive. Also yields those that did."""
    command, sent = device.repl._command, []

    def command_while_connected(kind, code, *rest):
        if len(sent) >= exchanges:
            raise BoardError("The cable is out.", "Plug it in.")
        sent.append(code)
        return command(kind, code, *rest)

    device.repl._command = command_while_connected
    try:
        yield Device(device.repl, device.board, device.virtual), sent
    finally:
        del device.repl._command


def seen(device, expression):
    """Looks at the board without greeting it, since that would end a lease."""
    return device.repl.evaluate(expression)


@pytest.fixture
def device(request):
    looped = "selftest" in request.node.name
    bench = loopback_bench(None, LOOP.taus_s) if looped else Bench(Plant((2e-3,)))
    with unlag.connect("sim", bench=bench, scratch=True) as device:
        unlag.upload(OWN, device)
        yield device


@needs_unix
@pytest.mark.parametrize("own", [OWN, CONTROLLING], ids=["amplifier", "controller"])
@pytest.mark.parametrize("job", JOBS)
def test_the_host_is_cut_off_at_every_exchange(device, job, own, tmp_path):
    unlag.upload(own, device)
    if own.controller and job in ("calibrate", "tune"):  # they would put an amplifier on its process
        with pytest.raises(unlag.InputError, match="controller"):
            JOBS[job](device, tmp_path)
        assert seen(device, "__import__('unlag_fw.api').api.device.config.blob") == config_for(own).pack()
        assert device.status().running
        return
    with cut_off(device, np.inf) as (host, whole):
        JOBS[job](host, tmp_path)
    risky = [i for i, code in enumerate(whole, 1) if "apply_temporary" in code or "scope.begin" in code]
    for exchanges in range(len(whole)) if SOAK else {risky[0], risky[len(risky) // 2], risky[-1]}:
        Device(device.repl).apply(config_for(own), save=False)
        device.repl.run(PROBES)
        with cut_off(device, exchanges) as (host, sent), suppress(BoardError):
            JOBS[job](host, tmp_path)
        if "device" not in seen(device, "list(globals())"):  # the job got as far as a soft reset
            device.repl.run(PROBES)
        device.repl.run("run_past_every_counter()")

        where = f"after {sent[-1:]}"[:200]
        assert 0.2 <= seen(device, "min(levels_v)") <= seen(device, "max(levels_v)") <= 1.0, where
        assert seen(device, "list(watchdogs_ms)") in ([], [2000]), where
        assert seen(device, f"wiring.levels.get({OWN.pins.stimulus})") is None, where
        assert seen(device, "bool(device.kernel) and not device.muted and not device.lease"), where
        if not any("api.apply(" in code for code in sent):  # calibrate's last step keeps its design
            assert seen(device, "device.config.blob") == config_for(own).pack(), where


@needs_unix
@pytest.mark.parametrize("board", ["pico", "esp32"])
def test_a_muted_design_leaves_a_safe_level_that_is_outside_the_limits(board):
    own = design_for(0.5, board=unlag.load_board(board), output=replace(LIMITS, safe_v=0))
    with unlag.connect("sim", board=own.board, scratch=True) as device:
        unlag.upload(own, device)
        device.stop()
        with device.lease():
            device.apply_temporary(config_for(own), muted=True)
            device.wait(0.2)
            assert device.status().samples > 0
            assert seen(device, "__import__('wiring').output_v") == 0
        assert not device.status().running


@needs_unix
def test_an_esp32_ends_the_lease_by_itself():
    board = unlag.load_board("esp32")
    own = design_for(0.5, board=board, output=LIMITS)
    with unlag.connect("sim", board=board, scratch=True) as device:
        unlag.upload(own, device)
        device.apply_temporary(config_for(design_for(0.1, board=board, output=LIMITS)))
        device.load("scope")
        device.call("scope.begin(4, 0, True)")
        stimulus = f"__import__('wiring').levels[{own.pins.stimulus}]"
        assert seen(device, stimulus) is not None
        device.allow_pause(0.1)
        device.wait(0.4)
        assert seen(device, stimulus) is None
        assert device.status().running and device.config() == config_for(own)


@needs_unix
def test_a_lease_lasts_while_the_host_talks_and_a_late_host_is_told(device):
    other = config_for(design_for(1.0, rate_hz=1e3, oversample=1))
    with pytest.raises(BoardError, match="gone back to its own design"), device.lease():
        device.apply_temporary(other)
        device.wait(11)
        assert device.config() == other
        device.repl.run("time.sleep(10.2)")
        device.status()
    assert device.config() == config_for(OWN) and device.status().running


@needs_unix
@pytest.mark.parametrize("ending", ["stop", "another host"])
def test_a_lease_does_not_outlive(device, ending):
    device.apply_temporary(config_for(UNGUARDED))
    if ending == "stop":
        device.stop()
    else:
        device = Device(device.repl, device.board)
    assert device.config() == config_for(OWN)
    assert device.status().running == (ending != "stop")


@needs_unix
def test_a_blank_board_does_not_keep_a_temporary_design():
    with unlag.connect("sim", scratch=True) as device:
        unlag.bench(device, [1])
        assert device.config() is None and not device.status().running


@pytest.mark.emulator
def test_a_pico_at_its_idle_prompt_ends_the_lease_by_itself():
    pico, device = power_up(steady(2.0), OWN)
    stimulus = pico.rp2040.gpio[OWN.pins.stimulus]
    device.apply_temporary(config_for(design_for(1.0, rate_hz=1e3, oversample=1, output=LIMITS)), muted=True)
    device.load("scope")
    device.call("scope.begin(4, 0, True)")
    device.allow_pause(0.15)
    pico.run(0.1)
    assert stimulus.output_enable and pico.duty() == pytest.approx(0.3 / 3.3, abs=1e-3)
    pico.run(0.8)
    assert stimulus.pulldown_enabled and not stimulus.output_enable
    assert pico.duty() == pytest.approx(1.0 / 3.3, abs=1e-3)
    assert device.config() == config_for(OWN)
