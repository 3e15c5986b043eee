"""With bytes dropped or changed on the link, in both directions, a job gives the right result or an error."""

import io
import queue
import random
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import pytest

import unlag
from flash_rig import unix_board
from helpers import PICO, SOAK, design_for, needs_unix
from unlag.errors import BoardError
from unlag.install import bundle
from unlag.jobs.control import config_for
from unlag.jobs.emulate import emulate
from unlag.link.device import FLASH_MARKER, Device
from unlag.link.repl import Repl

pytestmark = needs_unix

DESIGN = design_for(2e-3, rate_hz=5e3, oversample=1)
FIRMWARE = bundle.firmware_files("rp2", None)
RUNNING = FIRMWARE | {bundle.CONFIG_FILE: config_for(DESIGN).pack()}
SEEDS = range(200 if SOAK else 2)


class Noise:
    """Damages a stream once in `spacing` bytes or so: a byte is changed, or up to 128 are dropped."""

    def __init__(self, seed, spacing):
        self.random, self.spacing, self.faults = random.Random(seed), spacing, 0
        self._dropping = 0

    def __call__(self, data):
        passed = bytearray()
        for byte in data:
            if not self._dropping and self.random.random() * self.spacing < 1:
                self.faults += 1
                self._dropping = self.random.choice((0, 0, 0, 1, 1, 5, 128))
                byte = self.random.choice((byte ^ 1 << self.random.randrange(8), self.random.randrange(256)))
            if self._dropping:
                self._dropping -= 1
            else:
                passed.append(byte)
        return bytes(passed)


class NoisyCable:
    def __init__(self, machine, to_board, from_board):
        self._machine, self.to_board, self.from_board = machine, to_board, from_board
        self._received, self.timeout = bytearray(), 0

    def write(self, data):
        self._machine.write(self.to_board(data))

    def inWaiting(self):
        self._received += self.from_board(self._machine.read(self._machine.inWaiting()))
        return len(self._received)

    def read(self, size):
        self._machine.timeout = self.timeout
        while self.inWaiting() < size and (byte := self._machine.read(1)):
            self._received += self.from_board(byte)
        data, self._received = bytes(self._received[:size]), self._received[size:]
        return data


@contextmanager
def noisy(files, seed, spacing=2500):
    """A device on a link that is noisy once it has been entered, and the board itself."""
    with unix_board(files) as machine:
        cable = NoisyCable(machine, bytes, bytes)
        repl = Repl(cable, "test", timeout_s=20, retry_s=0.05)
        repl.enter()
        cable.to_board, cable.from_board = Noise(2 * seed, spacing), Noise(2 * seed + 1, spacing)
        yield Device(repl, PICO), machine
        assert cable.to_board.faults + cable.from_board.faults


@pytest.mark.parametrize("seed", SEEDS)
def test_a_capture_has_all_its_rows(seed):
    with noisy(RUNNING, seed) as (device, machine):
        device.load("scope")
        device.repl.run("s = unlag_fw.scope; s.end = lambda: None")  # so that the board keeps the rows
        captured = unlag.capture(device, 2000)
        rows = Repl(machine, "clean", 20).evaluate("bytes(unlag_fw.api.device.kernel.buffer)")
    assert np.array_equal(captured.output_value, np.frombuffer(rows, "<u4")[::-2])
    assert len(captured.time_s) == 2000


@pytest.mark.parametrize("seed", SEEDS)
def test_upload_verify_stop_and_start(seed):
    with noisy(FIRMWARE, seed) as (device, machine):
        assert unlag.upload(DESIGN, device).running
        assert machine.files()[bundle.CONFIG_FILE] == RUNNING[bundle.CONFIG_FILE]
        assert unlag.verify(device).passed
        assert not unlag.stop(device).running
        assert unlag.start(device).rate_hz == DESIGN.rate_hz


@pytest.mark.parametrize("seed", SEEDS)
def test_a_command_runs_exactly_once(seed):
    with noisy({}, seed, spacing=500) as (device, _):
        device.repl.run("done = []")
        for number in range(40):
            device.repl.run(f"done.append({number})")
        assert device.repl.evaluate("done") == list(range(40))


@pytest.mark.parametrize("seed", SEEDS)
def test_a_log_has_no_gap(seed):
    with noisy(RUNNING, seed, spacing=2500) as (device, _):
        logged = unlag.log(io.BytesIO(), device, samples=2000)
    assert (logged.rows, logged.gaps) == (2000, 0)


@pytest.mark.parametrize("seed", SEEDS[:20] if SOAK else SEEDS[:1])
def test_flashing_a_blank_board(seed):
    with noisy({"data.txt": b"mine"}, seed, spacing=10_000) as (device, machine):
        unlag.flash(device)
        assert machine.files().items() >= (FIRMWARE | {"data.txt": b"mine"}).items()


def test_a_hopeless_link_is_an_error():
    with noisy(RUNNING, 0) as (device, _):
        device.status()
        device.repl.transport.serial.from_board = noise = Noise(0, 10)
        noise.random.choice = lambda choices: choices[0]  # only changes
        device.repl._timeout_s = 1
        with pytest.raises(BoardError, match=r"garbled|stopped answering"):
            unlag.capture(device)


def test_a_board_that_restarts_meanwhile_is_reported():
    with unix_board(RUNNING) as machine:
        device = Device(Repl(machine, "test", 20, 0.05))
        device.status()
        machine.power_cycle()
        with pytest.raises(BoardError, match="has restarted"):
            device.status()


@pytest.mark.parametrize("broken", [{}, {"unlag_fw/api.py": b"def ("}], ids=["loads", "does not load"])
def test_a_flash_that_was_cut_short_is_named(broken):
    with unix_board(RUNNING | broken | {FLASH_MARKER: b""}) as machine:
        try:
            said = unlag.status(Device(Repl(machine, "test", 20))).problem
        except BoardError as error:
            said = f"fault: {error}"
    assert said.startswith("fault") and "`unlag flash` was cut short" in said


@pytest.mark.emulator
def test_mpremote_gets_its_answer_as_soon_as_emulate_is_listening():
    urls, stop = queue.Queue(), threading.Event()
    with ThreadPoolExecutor(1) as pool:
        pool.submit(emulate, urls.put, stop)
        try:
            command = ["connect", urls.get(timeout=300), "exec", "print(6 * 7)"]
            done = subprocess.run(
                [sys.executable, "-m", "mpremote", *command], capture_output=True, text=True
            )
        finally:
            stop.set()
    assert done.stdout.split() == ["42"], done.stderr
