"""Counters and ring indices wrap with no glitch. Each is wound forward to just short of the wrap."""

import numpy as np
import pytest

from helpers import design_for
from pico_rig import assert_one_exact_write_per_sample, power_up, stepping
from thumb_rig import firmware
from unlag.jobs.control import config_for
from unlag.virtual.probes import tracing

pytestmark = pytest.mark.emulator


@pytest.fixture(scope="module")
def board():
    return power_up(stepping(1e-3, 3e-4))


@pytest.mark.parametrize(("kernel", "oversample"), [("viper", 4), ("assembler", 1)])
def test_counters_pass_each_power_of_two(board, kernel, oversample):
    pico, device = board
    at = firmware().state
    config = config_for(
        design_for(1e-3, 3e-4, rate_hz=50e3, oversample=oversample, gain=3, offset_v=-3.3, kernel=kernel)
    )
    device.stop()
    with tracing(pico) as trace:
        device.apply(config, save=False)
        address = device.call("api.device.kernel.address")
        words = np.frombuffer(pico.rp2040.sram, np.uint32)[(address - 0x20000000) // 4 :]
        for bit in (30, 31, 32):
            # Whole turns of the ring, so that the history stays where it is.
            while pico.rp2040.core.ipsr:
                pico.run(1e-6)
            words[at.COUNT] = 2**bit - 6144 + int(words[at.COUNT]) % 256
            words[at.CLIPPED] = 2**bit - 20
            device.repl.run(
                f"m = unlag_fw.api.device.monitor; m.count(); m.ticks._high = {2 ** (bit - 28) - 1}"
            )
            before, writes = device.status(), len(trace.writes)
            pico.run(0.025)
            after = device.status()
            assert before.samples < 2**bit < after.samples
            assert after.samples - before.samples == pytest.approx(len(trace.writes) - writes, abs=150)
            assert int(words[at.CLIPPED]) - 2**bit % 2**32 in range(1000)
            assert after.clipped - before.clipped in range(1, 1000)
    assert after.running
    assert_one_exact_write_per_sample(trace, config)


def test_the_microsecond_timer_wraps_with_nothing_missed():
    design = design_for(1e-3, rate_hz=10e3, oversample=1)
    pico, device = power_up(stepping(1e-3), design)
    pico.rp2040.timer._epoch_nanos = -(2**32 - 900_000) * 1000
    before = device.status()
    assert pico.time_s < 0.9
    pico.run(1.05 - pico.time_s)
    after = device.status()
    assert (after.running, after.missed) == (True, 0)
    assert after.samples - before.samples > 1500
