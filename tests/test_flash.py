"""`unlag flash` on a board that has MicroPython: the unix port, where being cut off is cheap."""

import itertools
import os
import subprocess
import sys
from pathlib import Path

import pytest

from flash_rig import Cable, device_on, unix_board
from helpers import PICO, SOAK, design_for, needs_unix, unlag, unlag_json
from test_link import noisy
from unlag.board_file import load_board
from unlag.errors import BoardError, InputError
from unlag.install import bundle
from unlag.install.backup import always
from unlag.install.board_files import BoardFiles
from unlag.jobs.control import config_for, status, stop
from unlag.jobs.flash import backup_dir, flash
from unlag.virtual.memory import Memory, keep, recall

pytestmark = needs_unix

FIRMWARE = bundle.firmware_files("rp2", None)
CONFIG = config_for(design_for(0.1))
STORED = {bundle.CONFIG_FILE: CONFIG.pack(), bundle.PARKING_FILE: bundle.parking_file(CONFIG)}
# An earlier release, in which every file differs and there is one more.
OLDER = {
    **{path: b"# older\n" + text for path, text in FIRMWARE.items()},
    **{name: bundle.sealed(b"# older\n" + FIRMWARE[name]) for name in bundle.STARTUP_FILES},
    "unlag_fw/dropped.py": b"",
}
MINE = b"print('my own program')\n"
STOCK_ESP32_BOOT = (
    b"# This file is executed on every boot (including wake-boot from deepsleep)\n"
    b"#import esp\n#esp.osdebug(None)\n#import webrepl\n#webrepl.start()\n"
)


def test_a_board_with_no_files_gets_the_firmware_and_parks():
    with unix_board({}) as machine:
        done = flash(device_on(machine))
        assert machine.files() == FIRMWARE | {bundle.PARKING_FILE: bundle.default_parking_file(PICO)}
        assert not done.compiled  # the unix port cannot load Thumb code
        assert (done.status.running, done.status.problem) == (False, "no design is stored")


def test_an_update_keeps_the_design_and_other_files_and_leaves_it_running():
    others = {"log.csv": b"1,2\n", "unlag_fw/notes.txt": b"mine"}
    with unix_board(OLDER | STORED | others | {"unlag_fw/api.mpy": b"M\x05"}) as machine:
        done = flash(device_on(machine))
        assert machine.files() == FIRMWARE | STORED | others
        assert done.changes.removed == ("unlag_fw/api.mpy", "unlag_fw/dropped.py")
        assert done.status.running


def test_only_files_that_differ_are_sent():
    with unix_board(FIRMWARE | STORED | {"unlag_fw/scope.py": b""}) as machine:
        inode = (machine.root / "unlag_fw/api.py").stat().st_ino
        assert flash(device_on(machine)).changes.written == ("unlag_fw/scope.py",)
        assert flash(device_on(machine)).changes.written == ()
        assert (machine.root / "unlag_fw/api.py").stat().st_ino == inode


@pytest.mark.parametrize("stop", [b"", b"\ndel stop\n"], ids=["by its API", "with another API"])
def test_nothing_is_sent_while_a_design_runs(monkeypatch, stop):
    write, running = BoardFiles.write, []

    def watched(self, *arguments):
        api = "sys.modules.get('unlag_fw.api')"
        running.append(device.repl.evaluate(f"bool({api} and {api}.device.kernel)"))
        write(self, *arguments)

    monkeypatch.setattr(BoardFiles, "write", watched)
    with unix_board(OLDER | STORED | {"unlag_fw/api.py": OLDER["unlag_fw/api.py"] + stop}) as machine:
        device = device_on(machine)
        assert device.status().running
        assert flash(device).status.running
    assert running and not any(running)


def test_firmware_that_does_not_load_is_mended():
    with unix_board(FIRMWARE | STORED | {"unlag_fw/config.py": b"def ("}) as machine:
        assert flash(device_on(machine)).status.running


@pytest.mark.parametrize(
    ("mpy", "compiled"),
    [(0x1306, True), (0x1305, False), (0x1206, False), (0x0B06, False)],
    ids=["a Pico", "another version", "another sub-version", "another architecture"],
)
def test_it_is_compiled_only_for_a_board_that_can_load_it(mpy, compiled):
    assert ("unlag_fw/api.mpy" in bundle.loadable_files(PICO, mpy)) == compiled


@pytest.mark.parametrize(
    "theirs",
    [
        {"main.py": MINE},
        {"boot.py": MINE, "main.py": MINE * 400},
        {"boot.py": b"# a note to myself\n"},
        {"main.py": FIRMWARE["main.py"] + MINE},
        {"boot.py": MINE + FIRMWARE["boot.py"]},
    ],
)
def test_the_users_files_need_consent_and_are_kept(theirs):
    before = OLDER | STORED | theirs
    with unix_board(before) as machine:
        with pytest.raises(InputError, match=" and ".join(theirs)):
            flash(device_on(machine))
        assert machine.files() == before and not backup_dir().exists()

        copies = flash(device_on(machine), confirm=always).changes.copies
        assert {copy.name: copy.on_computer.read_bytes() for copy in copies} == theirs
        assert machine.files() == FIRMWARE | STORED | {copy.on_board: theirs[copy.name] for copy in copies}


def test_a_stock_or_empty_startup_file_is_nobodys():
    with unix_board({"boot.py": STOCK_ESP32_BOOT, "main.py": b"\n"}) as machine:
        assert flash(device_on(machine)).changes.copies == ()


def test_an_earlier_copy_is_never_overwritten():
    programs = [MINE, MINE * 2]
    with unix_board(FIRMWARE) as machine:
        for program in programs:
            (machine.root / "main.py").write_bytes(program)
            flash(device_on(machine), confirm=always)
        names = ["main.before-unlag.py", "main.before-unlag-2.py"]
        assert [machine.files()[name] for name in names] == programs
    assert [(backup_dir() / name).read_bytes() for name in names] == programs


def test_a_file_that_arrives_damaged_is_caught_and_never_run(monkeypatch):
    write = BoardFiles.write
    monkeypatch.setattr(BoardFiles, "write", lambda self, path, data: write(self, path, data.swapcase()))
    with unix_board(OLDER | STORED) as machine:
        with pytest.raises(BoardError, match="did not reach the board intact"):
            flash(device_on(machine))
        machine.power_cycle()
        assert OLDER.items() <= machine.files().items() and device_on(machine).status().running


def test_a_full_board_is_refused_before_anything_changes():
    with unix_board({"main.py": MINE}) as machine:
        device = device_on(machine)
        device.repl.run(
            "import os, sys\n"
            "class Full:\n ilistdir = os.ilistdir\n statvfs = lambda _: (4096, 4096, 352, 9, 9)\n"
            "sys.modules['os'] = Full"
        )
        with pytest.raises(BoardError, match="36 kB free"):
            flash(device, confirm=always)
        assert machine.files() == {"main.py": MINE}


@pytest.mark.parametrize(
    ("name", "version", "mpy", "complaint"),
    [
        ("micropython", (1, 24, 1, ""), 0x1306, "1.24.1, and unlag needs MicroPython 1.25"),
        ("circuitpython", (9, 2, 0, ""), 0x1306, "circuitpython 9.2.0"),
        ("micropython", (1, 25, 0, ""), 0x0306, "without viper"),
    ],
)
def test_an_unfit_micropython_is_refused(name, version, mpy, complaint):
    with unix_board({}) as machine:
        device = device_on(machine)
        run = device.repl.run
        stand_in = f"class implementation: name, version, _mpy = {name!r}, {version}, {mpy}"
        device.repl.run = lambda code: run(code.replace("from sys import implementation", stand_in))
        with pytest.raises(BoardError, match=complaint):
            flash(device)
        assert machine.files() == {}


def test_an_unknown_chip_and_the_wrong_board_are_refused():
    with unix_board({}) as machine:
        with Cable(machine) as cable, pytest.raises(BoardError, match=r"linux.*no driver for its chip"):
            flash(cable.port)
        for name in ("esp32", "pico-w"):
            with pytest.raises(InputError, match="`board` names"):
                flash(device_on(machine), board=load_board(name))
        assert machine.files() == {}


class Fraying:
    """A cable that breaks once `budget` bytes have gone to the board."""

    def __init__(self, machine, budget):
        self.machine, self.budget = machine, budget
        self.read, self.inWaiting = machine.read, machine.inWaiting
        machine.timeout = 10

    def write(self, data):
        self.machine.write(data[: max(self.budget, 0)])
        self.budget -= len(data)
        if self.budget < 0:
            raise OSError("the cable broke")


def assert_mendable(machine, theirs):
    files = machine.files()
    package = {
        path: text for path, text in files.items() if path.startswith("unlag_fw/") and path[-3:] == ".py"
    }
    if any(name in files and not bundle.is_users(name, files[name]) for name in bundle.STARTUP_FILES):
        releases = [{p: text for p, text in release.items() if "/" in p} for release in (OLDER, FIRMWARE)]
        assert package in releases, "a mixture of releases would run"
    assert flash(device_on(machine), confirm=always).status.running
    kept = {"main.before-unlag.py": theirs["main.py"]} if theirs else {}
    assert machine.files() == FIRMWARE | STORED | kept


@pytest.mark.parametrize(
    ("before", "theirs"), [({}, {"main.py": MINE}), (OLDER, {})], ids=["first", "update"]
)
def test_a_cut_at_any_byte_is_mended_by_running_it_again(before, theirs, monkeypatch):
    # Every command carries a number, so the runs are equally long only if those have equally many digits.
    numbers = itertools.count(10**8, 10**4)
    monkeypatch.setattr("secrets.randbelow", lambda _: next(numbers))
    with unix_board(before | STORED | theirs) as machine:
        counter = Fraying(machine, 1 << 30)
        flash(device_on(counter), confirm=always)
    total = (1 << 30) - counter.budget
    # Most of the bytes are in the middle, and most of the steps at the ends.
    ends = range(100, 4000, 100 if SOAK else 1300)
    cuts = [*ends, *range(4000, total, 1009 if SOAK else total // 3), *(total - left for left in ends)]
    for number, budget in enumerate(cuts):
        with unix_board(before | STORED | theirs) as machine:
            with pytest.raises(BoardError, match="was lost"):
                flash(device_on(Fraying(machine, budget)), confirm=always)
            if number % 2:
                machine.power_cycle()
            assert_mendable(machine, theirs)


@pytest.mark.parametrize("moves_made", range(-4, len(FIRMWARE)) if SOAK else [1, 2, 3, 12, -2, -1])
def test_a_power_cut_in_the_swap_is_mended_too(monkeypatch, moves_made):
    rearrange, theirs = BoardFiles.rearrange, {"main.py": FIRMWARE["main.py"] + MINE}

    def cut_short(self, moves):
        rearrange(self, moves[:moves_made])
        raise KeyboardInterrupt

    with unix_board(OLDER | STORED | theirs) as machine:
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(BoardFiles, "rearrange", cut_short)
            flash(device_on(machine), confirm=always)
        machine.power_cycle()
        assert_mendable(machine, theirs)


@pytest.mark.parametrize("cut_in", ["write", "rearrange"])
def test_the_status_tells_a_flash_that_was_cut_short_from_a_stop(monkeypatch, cut_in):
    def cut_short(*_):
        raise KeyboardInterrupt

    with unix_board(OLDER | STORED) as machine:
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(BoardFiles, cut_in, cut_short)
            flash(device_on(machine))
        assert "`unlag flash` was cut short" in status(device_on(machine)).problem
        assert flash(device_on(machine)).status.running and not stop(device_on(machine)).problem


@pytest.mark.parametrize("seed", range(20 if SOAK else 1))
def test_the_users_program_is_copied_whole_over_a_link_that_drops_and_changes_bytes(seed):
    with noisy(FIRMWARE | STORED | {"main.py": MINE * 600}, seed) as (device, machine):
        (copy,) = flash(device, confirm=always).changes.copies
        assert copy.on_computer.read_bytes() == machine.files()[copy.on_board] == MINE * 600


def test_an_esp32_that_would_miscompile_the_source_is_refused():
    with unix_board({}, load_board("esp32")) as machine:
        device = device_on(machine, load_board("esp32"))
        device.repl.run("import esp32_chip; esp32_chip.kept['release'] = 25")
        device.restart()
        with (
            pytest.raises(BoardError, match=r"1\.25\.0 would compile it wrongly"),
            pytest.MonkeyPatch.context() as patch,
        ):
            patch.setattr(bundle, "compiler_release", lambda: None)
            flash(device)
        assert machine.files() == {}


def test_the_command_refuses_with_nobody_to_ask_and_obeys_yes():
    keep("sim", Memory(files=STORED | {"main.py": MINE}))
    assert "--yes" in unlag("flash", "--port", "sim", status=2).stderr
    assert recall("sim").files == STORED

    keep("sim", Memory(files=STORED | {"main.py": MINE}))
    report = unlag_json("flash", "--port", "sim", "--yes")
    assert (report["board"], report["written"], report["running"]) == ("pico", ["main.py"], True)
    assert Path(report["copies"][0]["on_computer"]).read_bytes() == MINE


@pytest.mark.parametrize(("answer", "status"), [(b"y\n", 0), (b"\n", 2)])
def test_the_command_asks_at_a_terminal(answer, status):
    keep("sim", Memory(files={"main.py": MINE}))
    keyboard, terminal = os.openpty()
    os.write(keyboard, answer)
    command = [sys.executable, "-m", "unlag", "flash", "--port", "sim"]
    done = subprocess.run(command, stdin=terminal, capture_output=True, text=True, timeout=60)
    os.close(keyboard)
    os.close(terminal)
    assert done.returncode == status and "[y/N]" in done.stderr
    assert ("main.before-unlag.py" in recall("sim").files) == (status == 0)


@needs_unix
@pytest.mark.parametrize("for_good", [False, True])
def test_a_filesystem_that_is_not_mounted_is_mounted_again_or_explained(for_good):
    unmount = "import vfs; vfs.umount('/')"
    with unix_board({"boot.py": unmount.encode()} if for_good else {}) as machine:
        device = device_on(machine)
        if for_good:
            with pytest.raises(BoardError, match="no filesystem mounted"):
                flash(device)
        else:
            device.repl.run(unmount)
            assert "boot.py" in flash(device).changes.written
