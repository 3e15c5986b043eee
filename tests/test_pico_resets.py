"""Resets, Ctrl-C and power cuts, on the emulated Pico."""

import socket
import subprocess
import sys
import threading

import numpy as np
import pytest

from helpers import IMAGE, SOAK, design_for
from pico_rig import attach, full_rate_design, power_up, run_until, sampling, steady
from unlag.design import Output
from unlag.install.filesystem import read_filesystem
from unlag.jobs.control import config_for
from unlag.virtual.pico import Pico
from unlag.virtual.server import serve

pytestmark = pytest.mark.emulator

SAFE = 0.4
OUTPUT = Output(safe_v=SAFE * 3.3)
SKIP_PIN = 22
# mpremote as it is, but with its clock slowed, so that the test does not depend on how busy this computer is.
PATIENT_MPREMOTE = (
    "import sys, time; now = time.monotonic; time.monotonic = lambda: now() / 10;"
    "from mpremote.main import main; sys.exit(main())"
)


def settled(pico):
    """ "running" or "parked", by the pins. Anything else fails."""
    assert pico.duty() is not None, "the PWM is stopped, so the pin may be frozen high"
    if not sampling(pico):
        assert pico.duty() == pytest.approx(SAFE, abs=0.005)
        return "parked"
    writes = []
    pico.on_output = lambda *write: writes.append(write)
    pico.run(1e-3)
    pico.on_output = None
    assert writes
    assert pico.duty() == pytest.approx(2.0 / 3.3, abs=0.01)
    return "running"


def test_plain_mpremote_resets_the_board_and_it_carries_on():
    """With DMA, which would go on writing into the freed heap if nothing stopped it."""
    pico, device = power_up(steady(2.0), design_for(1e-3, rate_hz=10e3, oversample=4, output=OUTPUT))
    assert device.status().running
    device.repl.close()
    stop = threading.Event()
    with socket.create_server(("127.0.0.1", 0)) as listener:
        thread = threading.Thread(target=serve, args=(pico, listener, stop))
        thread.start()
        try:
            url = f"socket://127.0.0.1:{listener.getsockname()[1]}"
            listing = subprocess.run(
                [sys.executable, "-c", PATIENT_MPREMOTE, "connect", url, "ls"],
                capture_output=True,
                text=True,
                timeout=200,
            )
        finally:
            stop.set()
            thread.join()
    assert "main.py" in listing.stdout, listing.stdout + listing.stderr
    assert run_until(pico, lambda: sampling(pico), 1.0)
    assert settled(pico) == "running"
    state = attach(pico).status()
    assert (state.running, state.missed, state.problem) == (True, 0, "")


@pytest.mark.parametrize("seed", range(5 if SOAK else 1))
def test_soft_resets_and_ctrl_c_at_random_moments(seed):
    rng = np.random.default_rng(6 + seed)
    pico, device = power_up(steady(2.0), full_rate_design(output=OUTPUT))

    def send_after(longest_s, keys):
        pico.run(longest_s * 10 ** rng.uniform(-3, 0))
        pico.to_board += keys

    for _ in range(20 if SOAK else 2):
        device.start()
        assert settled(pico) == "running"
        pico.to_board += b"while 1: unlag_fw.api.status()\n\x04"
        send_after(0.01, b"\x03")
        send_after(0.002, b"\r\x03\x02\x04" if rng.random() < 0.3 else b"\r\x03\x01\x04")
        send_after(0.03, b"\x03")
        if rng.random() < 0.3:
            send_after(0.2, b"\x03\x04")
        pico.run(0.02)
        run_until(pico, lambda: sampling(pico), 1.0)
        settled(pico)

        pico.from_board.clear()
        device = attach(pico)
        if not device.repl.evaluate("__import__('os').listdir()"):
            device.restart()  # Ctrl-C stopped MicroPython itself from mounting its files
        state = device.status()
        assert (state.missed, state.problem) == (0, "")


def test_a_power_cut_at_any_flash_operation_leaves_the_old_design_or_the_new():
    old = design_for(1e-3, rate_hz=10e3, oversample=1, output=OUTPUT)
    new = design_for(2e-3, rate_hz=20e3, oversample=1, output=Output(safe_v=1.0))
    pico, device = power_up(steady(2.0), old)
    device.status()
    flash, ssi = pico.rp2040.flash, pico.rp2040.ssi
    images, apply_command = [bytes(flash[: 2 << 20])], ssi._apply_command

    def record():
        apply_command()
        image = bytes(flash[: 2 << 20])
        if image != images[-1]:
            changed = np.flatnonzero(np.frombuffer(image, np.uint8) != np.frombuffer(images[-1], np.uint8))
            middle = changed[len(changed) // 2]
            images.extend([image[:middle] + images[-1][middle:], image])  # cut half-way through, and after

    ssi._apply_command = record
    device.apply(config_for(new), save=True)
    assert len(images) > 10

    # Every cut is read here. The board boots from all of them in a soak, and else from each set of configs.
    def configs(image):
        files = read_filesystem(image[0xA0000:])
        return files.get("unlag.config"), files.get("unlag.previous")

    wanted = [config_for(old).pack(), config_for(new).pack()]
    assert all((current or previous) in wanted for current, previous in map(configs, images))
    came_up = set()
    for image in images if SOAK else list({configs(image): image for image in images}.values())[1:]:
        rebooted = Pico(IMAGE, None, steady(2.0).spec())
        rebooted.rp2040.flash[: len(image)] = image
        assert run_until(rebooted, lambda: sampling(rebooted), 1.0)  # noqa: B023
        came_up.add(attach(rebooted).config().pack())
    assert came_up == set(wanted)


def test_the_skip_pin_keeps_the_output_parked():
    pico, device = power_up(steady(2.0), design_for(1e-3, rate_hz=10e3, oversample=1, output=OUTPUT))
    pico.rp2040.gpio[SKIP_PIN].set_input_value(False)
    assert "skip pin" in device.status().problem
    assert settled(pico) == "parked"
