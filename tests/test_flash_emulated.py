"""From a blank emulated Pico to one that recovers a signal with no host attached."""

import socket
import subprocess
import sys
import threading
import time
from contextlib import contextmanager

import numpy as np
import pytest

from helpers import IMAGE, PICO, design_for, unlag, unlag_json
from unlag.compiler import integer_model, reference
from unlag.compiler.inputs import stage_scale
from unlag.design.file import read_design
from unlag.design.report import assess
from unlag.install import bundle
from unlag.jobs.control import config_for
from unlag.jobs.micropython import write_uf2
from unlag.linear.plant import Plant
from unlag.model import Output
from unlag.recovery.measures import rise_time_s
from unlag.virtual.bench import Bench, square_wave
from unlag.virtual.pico import Pico
from unlag.virtual.probes import tracing
from unlag.virtual.server import serve

pytestmark = pytest.mark.emulator

TAUS_S = (1e-3, 300e-6)
SAMPLES = 2400  # at 100 kS/s, one and a half periods, so that there is always a whole edge
BENCH = Bench(Plant(TAUS_S), square_wave(16e-3)).spec()


def standalone(pico, design):
    """Power up with nothing on the USB port, check each output, and give the input and output in volts."""
    conversions, writes = [], []
    pico.on_conversion = lambda *event: conversions.append(event)
    pico.on_output = lambda *event: writes.append(event)
    pico.rp2040.usb_ctrl.on_usb_enabled = lambda: None
    pico.power_cycle()
    deadline_s = pico.time_s + 3
    while not conversions and pico.time_s < deadline_s:
        pico.run(0.001)
    assert conversions, "the stored design did not start"
    pico.wire(BENCH)  # so that the wave's phase does not depend on how long the start took
    pico.run(SAMPLES * design.interval_s)
    assert not pico.from_board

    config = config_for(design)
    (converted_s, codes), (written_s, registers) = np.transpose(conversions), np.transpose(writes)
    parking = written_s < converted_s[0]
    assert parking.any() and (registers[parking] == 0).all()
    written_s, registers = written_s[~parking], registers[~parking]
    assert len(codes) >= SAMPLES and len(codes) - len(registers) in (0, 1)
    converted_s, codes = converted_s[: len(registers)], codes[: len(registers)]
    assert np.diff(converted_s) == pytest.approx(design.interval_s, rel=0.02)
    assert ((converted_s < written_s) & (written_s < converted_s + design.interval_s)).all()

    full_scale_v = design.board.output.full_scale_v
    samples = integer_model.samples_from(config, codes.astype(np.int64))  # through the ADC table
    input_v = stage_scale(design, config).volts(samples)
    output_v = registers / config.levels * full_scale_v
    ideal_v = np.clip(reference.output_v(design, input_v), 0, full_scale_v)
    error_lsb = np.abs(output_v - ideal_v).max() / design.lsb_v
    assert error_lsb <= assess(design).error_bound_lsb
    return converted_s, input_v, output_v


def test_the_single_uf2_boots_and_recovers_a_signal(tmp_path):
    design = design_for(*TAUS_S, rate_hz=100e3, oversample=1)
    uf2 = write_uf2(tmp_path / "amplifier.uf2", design, image=IMAGE).path
    time_s, input_v, output_v = standalone(Pico(uf2, None, BENCH), design)
    edge = slice(1450, 2300)
    before_s, after_s = (rise_time_s(time_s[edge], volts[edge]) for volts in (input_v, output_v))
    assert after_s < before_s / 5


def test_the_output_is_parked_soon_after_power_up():
    design = design_for(*TAUS_S, output=Output(safe_v=1.65))
    config = config_for(design)
    pico = Pico(IMAGE, bundle.firmware_files("rp2", PICO.arch) | {bundle.CONFIG_FILE: config.pack()}, BENCH)
    with tracing(pico) as trace:
        pico.run(0.25)
    assert trace.words[0] == config.safe


@contextmanager
def served(pico):
    stop = threading.Event()
    with socket.create_server(("127.0.0.1", 0)) as listener:
        thread = threading.Thread(target=serve, args=(pico, listener, stop))
        thread.start()
        try:
            yield f"socket://127.0.0.1:{listener.getsockname()[1]}"
        finally:
            stop.set()
            thread.join()


def test_an_interrupted_flash_then_design_upload_and_power_cycle(tmp_path):
    pico = Pico(IMAGE, None, BENCH)
    with served(pico) as port:
        first = subprocess.Popen(
            [sys.executable, "-m", "unlag", "flash", "--port", port], stderr=subprocess.PIPE
        )
        while first.poll() is None and b"api.mpy" not in bytes(pico.rp2040.flash[0xA0000:0x200000]):
            time.sleep(0.05)
    pico.power_cycle()
    assert b"was lost" in first.communicate(timeout=60)[1] and first.returncode == 1
    assert "unlag_fw/amplifier.mpy" in pico.files() and "main.py" not in pico.files()

    path = tmp_path / "design.toml"
    unlag("design", "--tau", "1ms", "--tau", "300us", "--rate", "100k", "--oversample", "1", "-o", path)
    with served(pico) as port:
        report = unlag_json("flash", "--port", port)
        assert (report["board"], report["compiled"]) == ("pico", True)
        assert "unlag_fw/amplifier.mpy" not in report["written"]
        assert unlag_json("upload", path, "--port", port)["running"]
    _, input_v, _ = standalone(pico, read_design(path))
    assert np.ptp(input_v) > 1
