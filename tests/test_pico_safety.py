"""On the emulated Pico, whatever happens, the output is right or parked."""

from dataclasses import replace

import numpy as np
import pytest

from helpers import SOAK, design_for
from hostile_configs import assert_all_refused
from pico_rig import (
    assert_one_exact_write_per_sample,
    attach,
    kernel_words,
    power_up,
    run_until,
    sampling,
    steady,
    stepping,
)
from unlag.compiler.build import compile_design
from unlag.design import Output
from unlag.errors import BoardError
from unlag.jobs.control import config_for
from unlag.linear.plant import Plant
from unlag.virtual.bench import Bench
from unlag.virtual.probes import tracing

pytestmark = pytest.mark.emulator

SAFE = 0.25
LIMITS = Output(min_v=0.33, max_v=2.97, safe_v=SAFE * 3.3)
DESIGN = design_for(1e-3, rate_hz=20e3, oversample=1, output=LIMITS)
CONFIG = config_for(DESIGN)
LEVELS = CONFIG.levels
LED = 25
SYSTICK, GUARD_EXCEPTION = 15, 16 + 26
ICSR, PENDSTSET = 0xE000ED04, 1 << 26


@pytest.fixture(scope="module")
def booted():
    return power_up(steady(2.0), DESIGN)


@pytest.fixture
def board(booted):
    """Running DESIGN, on a steady 2 V."""
    pico, device = booted
    pico.wire(steady(2.0).spec())
    if not device.status().running or device.config() != CONFIG:
        device.stop()
        device.apply(CONFIG, save=False)
    pico.run(1e-3)
    return pico, device


def led_states(pico, seconds):
    states = []
    for _ in range(round(seconds / 0.1)):
        pico.run(0.1)
        states.append(pico.rp2040.gpio[LED].output_value)
    return states


def test_stop_parks_and_start_has_no_spike(board):
    pico, device = board
    device.stop()
    assert pico.duty() == pytest.approx(SAFE, abs=1 / LEVELS)
    assert not sampling(pico)
    assert sum(led_states(pico, 2.0)) == 1

    with tracing(pico) as trace:
        device.start()
        assert led_states(pico, 0.3) == [True] * 3
    assert_one_exact_write_per_sample(trace, CONFIG)
    assert np.abs(kernel_words(trace) - 2.0 / 3.3 * LEVELS).max() < 2


def test_rail_to_rail_input_clamps_is_counted_and_passes_within_the_delays(board):
    pico, device = board
    before = device.status().clipped
    with tracing(pico) as trace:
        pico.wire(Bench(Plant(), ((2e-3, 3.3), (2e-3, 0.0)) * 2 + ((1e6, 2.0),), noise_codes=0).spec())
        pico.run(0.012)
    words = trace.words
    assert (words.min(), words.max()) == (CONFIG.low, CONFIG.high)
    assert device.status().clipped - before == np.isin(words, [CONFIG.low, CONFIG.high]).sum()
    last_edge = np.flatnonzero(np.diff(trace.codes))[-1] + 1
    assert np.abs(words[last_edge + CONFIG.history + 1 :] - 2.0 / 3.3 * LEVELS).max() < 2
    assert set(led_states(pico, 0.4)) == {False, True}


def test_a_new_design_takes_over_without_a_spike(board):
    """On a slow ramp, a design that started cold would jump back by the whole lag."""
    pico, device = board
    pico.wire(Bench(Plant((2.0,)), ((1e-3, 1.0), (1e6, 2.4)), noise_codes=0).ideal().spec())
    old, new = (
        design_for(2.0, rate_hz=rate_hz, ratios=(0.02,), oversample=1, output=LIMITS, correct_adc=False)
        for rate_hz in (2e3, 5e3)
    )
    device.apply(config_for(old), save=False)
    pico.run(0.05)
    pauses, duties = device.status().pauses, []
    pico.on_output = lambda *_: duties.append(pico.duty())
    device.apply(config_for(new), save=True)
    pico.run(0.08)
    pico.on_output = None
    assert len([duty for duty in duties[-150:] if duty]) == 150
    assert np.abs(3.3 * np.array([duty for duty in duties if duty]) - 2.4).max() < 0.1
    state = device.status()
    assert (state.pauses, state.missed) == (pauses + 1, 0)


def test_a_long_gap_is_counted_and_the_output_is_held_through_it(board):
    """A flash write keeps interrupts off like this. The emulator's own flash is too quick to show it."""
    pico, device = board
    pico.wire(stepping(1e-3, period_s=7e-3).spec())
    pico.run(2e-3)
    before = device.status().missed
    device.repl.run("import machine, time")
    with tracing(pico) as trace:
        device.repl.run("s = machine.disable_irq(); " + "time.sleep_us(900); " * 3 + "machine.enable_irq(s)")
        pico.run(2e-3)
    # Those in the FIFO, one that may straddle the gap, and a new history.
    held = 4 + 1 + CONFIG.settle_samples
    lost = len(trace.conversions) - len(kernel_words(trace)) - held
    assert 40 < lost < 65
    assert lost - 8 <= device.status().missed - before <= lost
    assert 1.1 < 3.3 * trace.words.min() / LEVELS < 3.3 * trace.words.max() / LEVELS < 2.1
    device.stop()


@pytest.mark.parametrize("oversample", [1, 4], ids=["fifo", "dma"])
def test_no_wrong_value_is_written_wherever_a_gap_ends(board, oversample):
    """The samples that wait at the end of a gap, or come just then, do not fit the kernel's history."""
    pico, device = board
    design = design_for(5e-3, rate_hz=20e3, oversample=oversample, output=LIMITS)
    device.apply(config_for(design), save=False)
    pico.wire(Bench(Plant((5e-3,)), ((5e-3, 1.2), (5e-3, 2.0)), noise_codes=0).spec())
    device.repl.run("import machine, time")
    pico.run(2e-3)
    extras_us = range(130, 430, 1 if SOAK else 7)
    with tracing(pico) as trace:
        device.repl.run(
            f"for extra in {extras_us}: s = machine.disable_irq(); time.sleep_us(900); "
            "time.sleep_us(extra); machine.enable_irq(s); time.sleep_us(900); time.sleep_us(900)"
        )
    assert (np.diff([time_s for time_s, _ in trace.writes]) > 1e-3).sum() == len(extras_us)
    assert 1.15 < 3.3 * trace.words.min() / LEVELS < 3.3 * trace.words.max() / LEVELS < 2.05


def test_hostile_configs_are_refused(board):
    _, device = board
    assert_all_refused(device, compile_design(DESIGN), 1000 if SOAK else 24, seed=2)


def test_a_design_that_is_too_heavy_is_refused_and_the_old_one_carries_on(board):
    pico, device = board
    heavy = compile_design(design_for(2e-4, 1e-4, rate_hz=250e3, oversample=1, kernel="viper"))
    samples = device.status().samples
    with pytest.raises(BoardError, match="too heavy"):
        device.apply(replace(heavy, tick_us=2), save=True)
    state = device.status()
    assert state.running
    assert state.samples > samples + 1000
    assert device.config() == CONFIG
    pico.run(2e-3)
    assert pico.duty() == pytest.approx(2.0 / 3.3, abs=2 / LEVELS)


@pytest.mark.parametrize(
    "intrusion",
    [
        "machine.mem32[0x4004C000] = 0x4009",  # the ADC, turned to the temperature sensor
        "machine.PWM(machine.Pin(1), freq=50, duty_u16=1000)",  # the output's slice
        # Gaps that would keep the output held for ever. The monitor may run once in their midst, and for
        # long enough to end a hold, so there are twice as many as it takes.
        "for _ in range(36): s = machine.disable_irq(); time.sleep_us(900); time.sleep_us(300); "
        "machine.enable_irq(s)",
        "machine.freq(100_000_000); machine.freq(125_000_000)",
        "machine.lightsleep(5)",
    ],
    ids=["adc", "pwm", "gaps", "clock", "lightsleep"],
)
def test_other_code_that_gets_in_the_way_parks_the_output(board, intrusion):
    pico, device = board
    device.load("scope")
    device.call("scope.begin(2, 0, True)")
    device.repl.run("import machine, time\n" + intrusion)
    pico.run(1e-3)
    stimulus = pico.rp2040.gpio[DESIGN.pins.stimulus]
    assert stimulus.pulldown_enabled and not stimulus.output_enable
    assert not stimulus.input_enable  # erratum RP2350-E9
    assert pico.duty() == pytest.approx(SAFE, abs=1 / LEVELS)
    state = device.status()
    assert not state.running
    assert state.problem.startswith("fault")


def test_a_released_pin_has_its_input_buffer_off_and_no_write_is_negative(board):
    pico, device = board
    device.load("scope")
    device.call("scope.begin(2, 0, True) or unlag_fw.scope.end()")
    stimulus = pico.rp2040.gpio[DESIGN.pins.stimulus]
    assert stimulus.pulldown_enabled and not (stimulus.output_enable or stimulus.input_enable)
    # The ADC's interrupt shares its word of priorities with one whose top bit is set.
    assert min(value for _, value in device.call("rp2.handlers.connecting(22, 1, 0)")) >= 0


def test_the_second_core_may_read_but_not_change(board):
    """The emulator has one core, so the firmware is shown core 1's CPUID and SysTick."""
    pico, device = board
    device.repl.run("""
import time
from array import array
from uctypes import addressof
from unlag_fw import api
registers, driver = array("I", [1, 0]), api.device.driver
def on_core_1(call):
    api.device.monitor._timer.deinit()  # it runs only on core 0
    time.sleep_ms(1)  # for a call of it that is already due
    own = driver._cpuid[0], driver._syst_csr[0]
    driver._cpuid[0], driver._syst_csr[0] = addressof(registers), addressof(registers) + 4
    try:
        return call()
    finally:
        driver._cpuid[0], driver._syst_csr[0] = own
        api.device.monitor._timer = driver.every(100, api.device.monitor._on_timer)
""")
    state, (input_v, _), unit = device.repl.evaluate(
        "on_core_1(lambda: (api.status(), api.read(), api.unit()))"
    )
    assert (state["running"], state["problem"], unit) == (True, "", "V")
    assert input_v == pytest.approx(2.0, abs=0.01)
    for call in ("api.stop", "api.start", "api.lease", "api.play", "lambda: api.latency(1)"):
        with pytest.raises(BoardError, match="second core"):
            device.repl.run(f"on_core_1({call})")
    assert device.status().running and sampling(pico)


def test_a_tick_that_falls_due_while_the_guard_removes_itself_is_dropped(board):
    """It would end in a stock handler, which is a breakpoint."""
    pico, device = board
    chip, pended = pico.rp2040, []

    def tick_while_parking(*_):
        if chip.core.ipsr == GUARD_EXCEPTION:
            chip.write_uint32(ICSR, PENDSTSET)
            pended.append(chip.core.pending_systick)

    pico.on_output = tick_while_parking
    chip.write_uint32(0x4004C000, 0x4009)  # the ADC, turned to the temperature sensor
    pico.run(1e-3)
    pico.on_output = None
    assert pended == [True]
    assert chip.core.ipsr not in (SYSTICK, GUARD_EXCEPTION)
    assert device.status().problem.startswith("fault")


def test_the_watchdog_restarts_a_board_after_a_hard_fault_but_not_after_stop(board):
    pico, device = board
    watched = design_for(1.0, rate_hz=1e3, oversample=1, output=LIMITS, watchdog_s=2)
    device.apply(config_for(watched), save=True)
    pico.run(2.3)
    device.stop()
    pico.run(2.3)
    assert pico.rp2040.watchdog.read_uint32(8) == 0  # REASON: it has never fired
    device.start()

    pico.rp2040.core.waiting = False
    pico.rp2040.core.exception_entry(3)
    pico.run(1e-4)
    assert pico.duty() == pytest.approx(SAFE, abs=1 / LEVELS)
    pico.clock.tick(2e9)  # the core only spins meanwhile
    assert run_until(pico, lambda: sampling(pico), 1.0)
    assert pico.rp2040.watchdog.read_uint32(8) == 1
    assert attach(pico).status().running
