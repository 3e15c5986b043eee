"""The host when things go wrong: one message, no hang, and a board that is still usable."""

import errno
import importlib.metadata
import os
import signal
import socket
import subprocess
import sys
import threading
import time
from contextlib import contextmanager
from types import SimpleNamespace

import pytest
import serial

from flash_rig import Cable, device_on, unix_board
from helpers import design_for, needs_unix, unlag
from unlag import cli
from unlag.errors import BoardError, InputError
from unlag.install import bundle
from unlag.jobs import connect, control
from unlag.link import ports
from unlag.link.repl import Repl
from unlag.link.scope import stimulated

pytestmark = needs_unix

CONFIG = control.config_for(design_for(0.1))
RUNNING = bundle.firmware_files("rp2", None) | {bundle.CONFIG_FILE: CONFIG.pack()}
PICO_USB, CP2102 = 0x2E8A, 0x10C4


@pytest.fixture(autouse=True)
def attach(monkeypatch):
    """No test sees this computer's real ports."""

    def attach(**vendors):
        listed = [SimpleNamespace(device=name, vid=vid) for name, vid in vendors.items()]
        monkeypatch.setattr(ports.list_ports, "comports", lambda: listed)

    attach()
    return attach


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(connect, "_SERIAL_TIMEOUT_S", (0.6, 0.6))
    monkeypatch.setattr(connect, "_URL_TIMEOUT_S", (0.6, 0.6))


def test_no_board_one_board_and_two(attach):
    attach(ttyS0=None)
    with pytest.raises(BoardError, match="No board is attached"):
        control.status()
    attach(ttyS0=None, ttyUSB0=CP2102, ttyACM0=PICO_USB)
    assert ports.find_port() == "ttyACM0"
    attach(ttyACM0=PICO_USB, ttyACM1=PICO_USB)
    with pytest.raises(InputError, match=r"ttyACM0, ttyACM1.*`port`"):
        control.status()


def test_ports_that_cannot_be_opened(attach, tmp_path):
    attach(ttyACM0=PICO_USB)
    (tmp_path / "file").write_text("mine")
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        for name, complaint in {
            str(tmp_path / "gone"): "There is no port.*Attached now: ttyACM0",
            str(tmp_path / "file"): "could not be opened",
            str(tmp_path): "could not be opened",
            f"socket://127.0.0.1:{deaf.getsockname()[1]}": "refused",
            "nonsense://": "is not a port",
        }.items():
            with pytest.raises((BoardError, InputError), match=complaint):
                control.status(name)
    assert (tmp_path / "file").read_text() == "mine"


def test_a_busy_port():
    with Cable() as cable, serial.Serial(cable.port, exclusive=True):
        assert "is in use" in unlag("status", "--port", cable.port, status=1).stderr
        assert not cable.heard


class Lines:
    """A serial port that notes each state of (DTR, RTS). Windows moves DTR first, as it opens and closes."""

    def __init__(self, windows=False, refusal=None):
        vars(self).update(states=[], is_open=False, dtr=True, rts=True, windows=windows, refusal=refusal)

    def __setattr__(self, name, value):
        vars(self)[name] = value
        if self.is_open:
            self.states.append((self.dtr, self.rts))

    def open(self):
        if self.refusal:
            raise self.refusal
        # Windows may raise RTS first. Linux and macOS raise both at once, and then set each.
        self.states += [(False, self.rts)] if self.windows else [(True, True), (self.dtr, True)]
        self.is_open = True

    def write(self, data):
        pass

    def close(self):
        self.dtr = False if self.windows else self.dtr
        self.states.append((False, False))


@pytest.mark.parametrize("system", ["linux", "darwin", "win32"])
def test_the_lines_never_reset_an_esp32_and_a_pico_gets_dtr(monkeypatch, system):
    port = Lines(windows=system == "win32")
    repl = Repl(port, "COM3", 1)
    monkeypatch.setattr(ports, "sys", SimpleNamespace(platform=system))
    monkeypatch.setattr(serial, "serial_for_url", lambda *_, **__: port)
    assert ports.open_port("COM3").states[-1] == (True, True)
    repl.close()
    assert (False, True) not in port.states and port.states[-1] == (False, False)


@pytest.mark.parametrize(
    ("refusal", "complaint"),
    [
        (serial.SerialException(errno.EACCES, "Permission denied"), "no permission.*usermod -aG dialout"),
        (serial.SerialException("could not open port: PermissionError(13, 'Access is denied.')"), "in use"),
    ],
)
def test_no_permission_and_its_windows_double(monkeypatch, tmp_path, refusal, complaint):
    monkeypatch.setattr(serial, "serial_for_url", lambda *_, **__: Lines(refusal=refusal))
    with pytest.raises(BoardError, match=complaint):
        control.status(str(tmp_path / "ttyACM0"))


@pytest.mark.parametrize(
    ("files", "complaint"),
    [
        ({}, "has no unlag firmware"),
        (RUNNING | {"unlag_fw/api.py": b"from . import config\nconfig.API_LEVEL = 99"}, "API level 99"),
        (RUNNING | {"unlag_fw/kernel.py": b"def ("}, "does not load"),
    ],
)
def test_a_board_without_this_firmware(files, complaint):
    refused = pytest.raises(BoardError, match=f"{complaint}.*unlag flash")
    with unix_board(files) as machine, Cable(machine) as cable, refused:
        control.status(cable.port)


@contextmanager
def babbler(words, pause_s):
    def babble():
        with listener.accept()[0] as client:
            try:
                while not done.wait(pause_s):
                    client.sendall(words)
            except OSError:
                pass

    done = threading.Event()
    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=babble, daemon=True).start()
        yield f"socket://127.0.0.1:{listener.getsockname()[1]}"
        done.set()


@pytest.mark.parametrize(
    ("words", "pause_s"),
    [(b"", 1), (bytes(range(256)), 0), (b".", 0.05), (b"raw REPL; CTRL-B to exit\r\n>", 0.01)],
    ids=["silent", "a flood", "a trickle", "a banner"],
)
def test_a_port_that_is_not_micropython(impatient, words, pause_s):
    with babbler(words, pause_s) as port, pytest.raises(BoardError, match="does not answer as MicroPython"):
        control.status(port)


def test_a_board_that_misses_the_first_handshake_or_has_an_old_prompt_waiting():
    with unix_board(RUNNING) as machine:
        machine.write(b"\x01\x01\x01")
        assert device_on(machine).status().running

        machine.write(b"\x02")
        machine.timeout = 10
        while machine.read(1) != b"y":  # the end of the prompts, in "MicroPython"
            pass
        machine.write = lambda _: vars(machine).pop("write")
        assert Repl(machine, "test", 3).evaluate("6 * 7") == 42


@pytest.mark.parametrize("code", ["while 1: pass", "while 1: print(1)"])
def test_a_command_that_never_ends(code):
    with unix_board({}) as machine:
        repl = Repl(machine, "test", 0.2)
        repl.enter(timeout_s=10)
        with pytest.raises(BoardError, match="stopped answering"):
            repl.run(code)


@contextmanager
def capturing(machine, folder):
    """A long capture by the real command line, caught while it waits for samples."""
    folder.mkdir()
    (folder / "out.csv").write_text("earlier")
    with Cable(machine) as cable:
        command = [sys.executable, "-m", "unlag", "capture", "--port", cable.port, "-o", folder / "out.csv"]
        with subprocess.Popen(
            [*command, "--average", "1000", "--samples", "500"], stderr=subprocess.PIPE
        ) as process:
            while b"sleep_ms" not in cable.heard:
                assert process.poll() is None, process.stderr.read()
                time.sleep(0.002)
            yield cable, process
    assert {path.name: path.read_text() for path in folder.iterdir()} == {"out.csv": "earlier"}


def stimulus_is_on(device):
    device.load("state")
    return bool(device.call("api.device.kernel.words[unlag_fw.state.TOGGLE_BITS]"))


def test_an_unplugged_cable(tmp_path):
    with unix_board(RUNNING) as machine, capturing(machine, tmp_path / "out") as (cable, process):
        cable.unplug()
        message = process.communicate(timeout=60)[1].decode()
        assert process.returncode == 1 and message.count("\n") == 1 and "was lost" in message


@pytest.mark.parametrize(
    ("number", "status", "message"), [(signal.SIGINT, 130, b"Interrupted.\n"), (signal.SIGTERM, 143, b"")]
)
def test_ctrl_c_or_a_kill_leaves_the_board_running_with_its_stimulus_off(tmp_path, number, status, message):
    with unix_board(RUNNING) as machine:
        with capturing(machine, tmp_path / "out") as (_, process):
            process.send_signal(number)
            assert (process.communicate(timeout=60)[1], process.returncode) == (message, status)
        device = device_on(machine)
        assert device.status().running and not stimulus_is_on(device)


def test_ctrl_c_at_every_read_of_a_stimulus_starting():
    with unix_board(RUNNING) as machine:
        device, read, reads = device_on(machine), machine.read, 0
        device.status()

        def interrupted_read(size):
            nonlocal reads
            reads += 1
            if reads == moment:
                raise KeyboardInterrupt
            return read(size)

        machine.read = interrupted_read
        for moment in range(1, 100):
            reads = 0
            with pytest.raises(KeyboardInterrupt), stimulated(device, CONFIG, 64):
                while stimulus_is_on(device) and reads < moment:
                    pass
            assert not stimulus_is_on(device)


def test_standard_output_that_is_closed_or_full():
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "unlag", "status", "--port", "sim", "--json"]
    with open(writer, "wb") as broken, open("/dev/full", "wb") as full:
        runs = [subprocess.run(command, stdout=out, stderr=subprocess.PIPE) for out in (broken, full)]
    assert [done.returncode for done in runs] == [1, 1]
    assert runs[0].stderr == b""
    assert runs[1].stderr.startswith(b"error: No space left") and runs[1].stderr.count(b"\n") == 1


def test_any_other_os_error_is_one_message(monkeypatch, capsys):
    def fail(_):
        raise OSError(errno.EMFILE, "Too many open files", "design.toml")

    monkeypatch.setattr("unlag.status", fail)
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    monkeypatch.setattr(sys, "argv", ["unlag", "status"])
    with pytest.raises(SystemExit, match="1"):
        cli.main()
    assert capsys.readouterr().err.startswith("error: design.toml: Too many open files.")


def test_a_number_printed_by_other_code_is_not_taken_for_the_status():
    with connect.connect("sim", scratch=True) as device:
        before = device.status()
        device.repl.run("unlag_fw.api.reply = lambda text: print(20.5, text, 21.5, sep='\\n')")
        assert device.status() == before


INTERRUPTING_AN_IMPORT = """
import runpy, signal, sys
module = sys.argv.pop(1)
sys.addaudithook(lambda event, about: event == "import" and about[0] == module and signal.raise_signal(2))
runpy.run_module("unlag", run_name="__main__")
"""


@pytest.mark.parametrize("module", ["typer", "unlag.cli.design", "numpy.linalg"])
def test_ctrl_c_during_start_up(module):
    command = [sys.executable, "-c", INTERRUPTING_AN_IMPORT, module, "status", "--port", "sim"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (130, "Interrupted.\n")


def test_the_version_is_printed():
    assert unlag("--version").stdout == f"unlag {importlib.metadata.version('unlag')}\n"
