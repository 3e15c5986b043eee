"""The kernels as the Pico's own MicroPython compiles them, with every feature, against the integer model."""

from dataclasses import replace

import numpy as np
import pytest

from helpers import PICO, SOAK, design_for
from pico_rig import assert_one_exact_write_per_sample, power_up, steady, stepping
from random_designs import hard_vectors, random_design
from unlag.compiler import vectors
from unlag.design.report import assess
from unlag.jobs.control import config_for
from unlag.jobs.verify import verify
from unlag.linear.plant import Resonance
from unlag.model import Output
from unlag.virtual.probes import handler_cycles, tracing

pytestmark = pytest.mark.emulator


@pytest.fixture(scope="module")
def board():
    return power_up(steady(1.0))


@pytest.mark.parametrize("seed", range(12 if SOAK else 1))
@pytest.mark.parametrize("kernel", ["viper", "assembler"])
def test_random_designs(board, kernel, seed):
    _, device = board
    design, config = random_design([seed, 7], kernel)
    device.stop()
    device.apply(config, save=False)
    assert device.status().cycles == pytest.approx(assess(design).timing.cycles, rel=0.1)
    device.stop()
    tests = list(hard_vectors(design, config, seed))
    expected = np.concatenate([vectors.expected_words(config, vector) for vector in tests])
    assert np.array_equal(device.play(tests), expected)


def test_a_sample_of_many_blocks_with_every_option(board):
    pico, device = board
    design = design_for(
        0.02,
        resonances=(Resonance(30, 0.3),),
        zeros_s=(0.005,),
        rate_hz=500,
        oversample=1000,
        average=2,
        gain=-0.5,
        correct_adc=True,
        pins=replace(PICO.pins, fine=17),
        output=Output(min_v=0.2, max_v=3.0),
    )
    config = config_for(design)
    device.stop()
    pico.wire(replace(stepping(0.02, period_s=0.03), wide_codes=True).spec())
    with tracing(pico) as trace:
        device.apply(config, save=False)
        cycles = handler_cycles(pico, 2 * config.ticks).sum() / 2
        pico.run(0.04)
    assert assert_one_exact_write_per_sample(trace, config) >= 20
    assert assess(design).timing.cycles == pytest.approx(cycles, rel=0.1)
    # The count that DMA works through is one block's, so it has been reloaded some fifty times by now.
    assert max(channel._trans_count_reload for channel in pico.rp2040.dma.channels) == config.block


def test_verify_passes_and_then_sees_one_coefficient_corrupted_in_ram(board):
    pico, device = board
    design = design_for(1e-3, rate_hz=250e3, oversample=2, smoothing_s=2e-5, kernel="assembler")
    config = config_for(design)
    device.stop()
    pico.wire(stepping(1e-3).spec())
    device.apply(config, save=False)
    assert verify(device).passed

    entry = device.call("api.device.kernel.entry") & ~1
    code = pico.rp2040.sram[entry - 0x20000000 :][:1024]
    tap = config.stages[0][2]
    code[bytes(code).index(tap.to_bytes(4, "little"))] ^= 1
    verdict = verify(device)
    assert not verdict.passed
    assert [check.name for check in verdict.checks if check.mismatches] == ["live capture"]
