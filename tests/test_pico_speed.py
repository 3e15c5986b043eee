"""Speed and noise on the emulated Pico, watched at the pins. Cycle counts there are exact."""

from contextlib import contextmanager

import numpy as np
import pytest

import unlag
from helpers import PICO, SOAK, design_for
from pico_rig import (
    FOUR_POLES,
    assert_one_exact_write_per_sample,
    full_rate_design,
    kernel_words,
    power_up,
    steady,
    stepping,
)
from unlag.design.report import assess
from unlag.jobs.control import config_for
from unlag.virtual.probes import handler_cycles, tracing

pytestmark = pytest.mark.emulator


@pytest.fixture(scope="module")
def board():
    return power_up(steady(1.0))


@contextmanager
def started(board, design, bench):
    """Traces `design` from its first sample. At the end every write must be exact, and none missing."""
    pico, device = board
    config = config_for(design)
    device.stop()
    pico.wire(bench.spec())
    with tracing(pico) as trace:
        device.apply(config, save=False)
        yield trace
        state = device.status()
    assert (state.running, state.missed) == (True, 0)
    assert state.samples == pytest.approx(
        assert_one_exact_write_per_sample(trace, config), abs=0.02 * design.rate_hz + 2
    )


def measured_cycles(pico, design):
    """Also holds the design's prediction, and the board's own measurement, to 10% of it."""
    cycles = np.median(handler_cycles(pico, 9))
    assert assess(design).timing.cycles == pytest.approx(cycles, rel=0.1)
    return cycles


def test_four_poles_at_the_adcs_limit(board):
    pico, device = board
    design = full_rate_design(correct_adc=True)
    with started(board, design, stepping(*FOUR_POLES)) as trace:
        answers = []
        while len(trace.writes) < (100_000 if SOAK else 40_000) or len(answers) < 4:
            answers.append(device.status())
            device.repl.run("import gc; gc.collect(); open('/main.py').read()")
            pico.run(0.01)
        assert measured_cycles(pico, design) <= 145 + 5 + 2  # the stages, the ADC table, the latest output
    assert all(state.kernel == "assembler" and not state.missed for state in answers)
    assert np.median(trace.pin_latencies_s()) <= 4e-6


@pytest.mark.parametrize("rate_hz", [200e3, 250e3])
def test_four_poles_in_viper(board, rate_hz):
    pico, device = board
    design = design_for(*FOUR_POLES, rate_hz=rate_hz, ratios=(0.3,), oversample=1)
    with started(board, design, stepping(*FOUR_POLES)):
        cycles, state = measured_cycles(pico, design), device.status()
    assert state.kernel == "viper"
    assert cycles <= 400
    assert state.cycles == pytest.approx(cycles, rel=0.05)


def test_eight_poles_in_viper_allocate_nothing_and_leave_the_heap_free(board):
    pico, device = board
    taus_s = (400e-6, 200e-6, 100e-6, 60e-6, 40e-6, 30e-6, 20e-6, 10e-6)
    design = design_for(*taus_s, rate_hz=125e3, ratios=(0.8,), oversample=1)
    with started(board, design, stepping(*taus_s)):
        measured_cycles(pico, design)
        assert device.status().kernel == "viper"
        assert device.call("api.free_bytes()") >= 100_000
        # Long enough for the monitor's timer to run too.
        device.repl.run(
            "import gc, time\ndef grown():\n"
            " before = gc.mem_alloc(); time.sleep_ms(110); return gc.mem_alloc() - before"
        )
        assert device.repl.evaluate("grown()") == 0


def test_a_board_that_stays_up_has_room_for_its_longest_capture_and_its_next_design():
    _, device = power_up(steady(1.0))
    rows = PICO.capture_rows
    for taus_s in [(2e-3, 300e-6), (5e-3,), (10e-3, 1e-3, 300e-6)]:
        device.apply(config_for(design_for(*taus_s, rate_hz=10e3)), save=True)
        for module, arguments in [("scope", f"{rows}, {rows}, False"), ("stream", f"{rows}, 1")]:
            with device.recording(module, arguments):
                meanwhile = device.call("api.free_bytes()")
            assert device.call("api.free_bytes()") - meanwhile >= 0.99 * 8 * rows


def test_a_capture_of_no_stated_length_makes_do_with_the_memory_that_there_is():
    _, device = power_up(steady(1.0))
    unlag.upload(design_for(5e-3, rate_hz=20e3), device, save=False)
    device.load("scope")
    device.repl.run(  # leaves holes of 9,000 bytes
        "held = [None] * 60\ntry:\n for i in range(60): held[i] = bytearray(4500)\n"
        "except MemoryError: held[i - 2] = held[i - 3] = held[i - 5] = held[i - 6] = None"
    )
    with pytest.raises(unlag.BoardError, match="out of memory"):
        unlag.capture(device, 2000)
    assert len(unlag.capture(device).time_s) == 1000


def test_oversampling_leaves_the_cpu_mostly_free(board):
    pico, _ = board
    design = design_for(1e-3, rate_hz=50e3, oversample=10)
    with started(board, design, stepping(1e-3)):
        assert measured_cycles(pico, design) / 2500 <= 0.6


@pytest.mark.parametrize(
    ("oversample", "rate_hz", "samples"), [(1, 50e3, 3000), (16, 25e3, 1500), (256, 1953.125, 600)]
)
def test_the_noise_is_as_predicted(board, oversample, rate_hz, samples):
    """With even codes. Uneven ones make the noise depend a little on the level."""
    pico, _ = board
    settings = {"rate_hz": rate_hz, "oversample": oversample, "ratios": (0.2,), "correct_adc": False}
    design = design_for(20 / rate_hz, 5 / rate_hz, **settings)
    with started(board, design, steady(1.6502, noise_codes=1.0).ideal()) as trace:
        measured_cycles(pico, design)
        pico.run(samples / rate_hz)
    noise_v = np.std(kernel_words(trace)[10:]) * 3.3 / config_for(design).levels
    assert noise_v == pytest.approx(assess(design).noise_v, rel=0.1)
