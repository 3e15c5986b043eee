"""Boards with no MicroPython, and the single UF2: with mock drives, a mock esptool and a local server."""

import hashlib
import http.server
import io
import json
import random
import struct
import subprocess
import sys
import threading
from dataclasses import replace
from types import SimpleNamespace

import pytest
from littlefs import LittleFS, UserContext

from flash_rig import (
    ABSOLUTE,
    RP2040,
    RP2350_ARM,
    RP2350_RISCV,
    Cable,
    drop_on_boot_rom,
    drop_on_rp2350,
    mock_uf2,
    uf2_block,
    unix_board,
)
from helpers import PICO, design_for, needs_unix, unlag, unlag_json
from unlag.board_file import load_board
from unlag.design.file import write_design
from unlag.errors import BoardError, InputError
from unlag.install import bootsel, bundle, esp32, stock
from unlag.install.backup import always
from unlag.install.filesystem import build_filesystem, read_filesystem
from unlag.jobs import connect, micropython
from unlag.jobs.control import config_for
from unlag.jobs.flash import flash
from unlag.jobs.micropython import write_uf2
from unlag.link import ports
from unlag.link.device import Device
from unlag.link.repl import NoMicroPython

STORAGE = slice(0xA0000, 0x200000)


@pytest.fixture(autouse=True)
def computer(tmp_path, monkeypatch):
    """It has no ports, no drives, an empty cache and no way out."""
    state = SimpleNamespace(ports=list, mounts=tmp_path / "mounts")
    state.mounts.write_text("")
    listed = lambda: [SimpleNamespace(device=name, vid=0x2E8A) for name in state.ports()]  # noqa: E731
    monkeypatch.setattr(ports.list_ports, "comports", listed)
    monkeypatch.setattr(bootsel, "sys", SimpleNamespace(platform="linux"))
    monkeypatch.setattr(bootsel, "_LINUX_MOUNTS", state.mounts)
    monkeypatch.setattr(bootsel, "_LINUX_LABELS", tmp_path / "labels")
    monkeypatch.setattr(stock.platformdirs, "user_cache_path", lambda _: tmp_path / "cache")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    urlopen = stock.urllib.request.urlopen

    def local_only(url, **options):
        assert url.startswith(("http://127.0.0.1:", "file://"))
        return urlopen(url, **options)

    monkeypatch.setattr(stock.urllib.request, "urlopen", local_only)
    return state


def saved(path, contents):
    path.write_bytes(contents)
    return path


def with_image(url, contents):
    return replace(PICO, image=replace(PICO.image, url=url, sha256=hashlib.sha256(contents).hexdigest()))


def mount(computer, folder, board_id="RPI-RP2", kind="vfat"):
    folder.mkdir()
    (folder / "INFO_UF2.TXT").write_text(f"UF2 Bootloader v3.0\nModel: A model\nBoard-ID: {board_id}\n")
    escaped = str(folder).replace(" ", r"\040")
    computer.mounts.write_text(f"{computer.mounts.read_text()}/dev/sdz1 {escaped} {kind} rw 0 0\n")
    return folder


def used_flash():
    """Every block of its filesystem is valid littlefs metadata, with a high revision count."""
    context = UserContext(352 * 4096)
    old = LittleFS(context, block_size=4096, block_count=352, prog_size=256, disk_version=0x20000)
    for number in range(400):
        with old.open("old.txt", "w") as file:
            file.write(str(number))
    return bytearray(random.Random(1).randbytes(STORAGE.start) + bytes(context.buffer[:8192]) * 176)


def test_drives_are_found_on_each_system(computer, tmp_path, monkeypatch):
    expected = [
        bootsel.Drive(mount(computer, tmp_path / "RP2350", "RP2350"), "rp2350"),
        bootsel.Drive(mount(computer, tmp_path / "RPI-RP2 1"), "rp2040"),
    ]
    mount(computer, tmp_path / "FEATHER", "SAMD21G18A-Feather-v0")
    assert bootsel.find_drives() == expected

    monkeypatch.setattr(bootsel, "_MACOS_VOLUMES", tmp_path)
    bootsel.sys.platform = "darwin"
    assert bootsel.find_drives() == expected

    monkeypatch.chdir(tmp_path)  # where, elsewhere than on Windows, E:/ is a folder
    bootsel.sys.platform = "win32"
    mount(computer, tmp_path / "E:")
    assert [(str(drive.folder), drive.chip) for drive in bootsel.find_drives()] == [("E:", "rp2040")]


@needs_unix
def test_a_pico_in_bootsel_gets_micropython_and_keeps_its_files(computer, tmp_path, monkeypatch):
    board = with_image(saved(tmp_path / "stock.uf2", mock_uf2()).as_uri(), mock_uf2())
    dropped = mount(computer, tmp_path / "RPI-RP2") / "MICROPY.UF2"
    monkeypatch.setattr(Device, "machine", PICO.machine)
    asked = []
    with unix_board({"main.py": b"x = 1\n", "log.csv": b"1"}) as machine, Cable(machine) as cable:
        computer.ports = lambda: [cable.port] if dropped.exists() else []
        done = flash(board=board, confirm=lambda warning: not asked.append(warning))
        assert {"log.csv", "main.before-unlag.py", "unlag_fw/api.py"} <= machine.files().keys()
    assert done.port == cable.port
    assert "replace the program" in asked[0] and "your own main.py" in asked[1]

    before = used_flash()
    drop_on_boot_rom(dropped.read_bytes(), after := before.copy())
    assert after.startswith(b"MicroPython") and after[STORAGE] == before[STORAGE]


def test_bootsel_refusals_leave_the_drive_alone(computer, tmp_path):
    (tmp_path / "labels" / "RPI-RP2").mkdir(parents=True)
    with pytest.raises(BoardError, match=r"not mounted.*udisksctl"):
        flash()
    drive = mount(computer, tmp_path / "RPI-RP2")
    with pytest.raises(InputError, match=r"Wi-Fi looks the same.*`confirm`"):
        flash()
    with pytest.raises(InputError, match="`image`"):
        flash(board=replace(PICO, image=None), confirm=always)
    with pytest.raises(InputError, match="has an RP2040"):
        flash(image=saved(tmp_path / "2.uf2", mock_uf2(load_board("pico2"), RP2350_ARM)), confirm=always)
    with pytest.raises(InputError, match="is for the Raspberry Pi Pico, not"):
        flash(board=load_board("pico-w"), image=saved(tmp_path / "1.uf2", mock_uf2()), confirm=always)
    computer.ports = lambda: ["/dev/another"]
    with pytest.raises(InputError, match="2 boards"):
        flash(confirm=always)
    assert [path.name for path in drive.iterdir()] == ["INFO_UF2.TXT"]


def test_a_pico_that_never_comes_back_is_reported(computer, tmp_path, monkeypatch):
    monkeypatch.setattr(micropython, "_START_TIMEOUT_S", 0.1)
    drive = mount(computer, tmp_path / "by hand", kind="fuseblk")
    computer.ports = lambda: ["/dev/there-already"]
    with pytest.raises(BoardError, match="No new port"):
        flash(str(drive), image=saved(tmp_path / "1.uf2", mock_uf2()), confirm=always)


def test_the_download_is_checked_cached_and_mended():
    image, requests = mock_uf2(), []

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            requests.append(self.path)
            self.send_response(404 if "gone" in self.path else 200)
            self.end_headers()
            self.wfile.write(image[:999] if "short" in self.path else image)

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        at = lambda name: with_image(f"http://127.0.0.1:{server.server_port}/{name}", image)  # noqa: E731
        path = stock.stock_image(at("good.uf2"))
        assert stock.stock_image(at("good.uf2")).read_bytes() == image and len(requests) == 1
        path.write_bytes(b"damaged")
        assert stock.stock_image(at("good.uf2")).read_bytes() == image
        for name, complaint in (("gone.uf2", "404"), ("short.uf2", "wrong SHA-256")):
            with pytest.raises(BoardError, match=complaint):
                stock.stock_image(at(name))
        server.shutdown()
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("declares_storage", [True, False])
def test_the_single_uf2_leaves_exactly_its_files_on_a_used_flash(tmp_path, declares_storage):
    design, image = design_for(1e-3), saved(tmp_path / "in.uf2", mock_uf2(declares_storage=declares_storage))
    write_design(design, tmp_path / "design.toml")
    out = tmp_path / "out.uf2"
    report = unlag_json("flash", "--uf2", out, "--design", tmp_path / "design.toml", "--image", image)
    assert (report["board"], report["size_bytes"]) == ("pico", out.stat().st_size)

    drop_on_boot_rom(out.read_bytes(), memory := used_flash())
    config = config_for(design)
    stored = {bundle.CONFIG_FILE: config.pack(), bundle.PARKING_FILE: bundle.parking_file(config)}
    assert read_filesystem(bytes(memory[STORAGE])) == bundle.firmware_files("rp2", "armv6m") | stored


def test_the_used_flash_does_defeat_an_image_without_its_blank_blocks():
    files, memory = {"a/b": b"new"}, used_flash()[STORAGE]
    image = build_filesystem(files, 352)
    for start in range(0, len(image), 4096):
        if image[start : start + 4096].strip(b"\xff"):
            memory[start : start + 4096] = image[start : start + 4096]
    assert read_filesystem(bytes(memory)) != files


E10_BLOCK = uf2_block(0x10FFFF00, 0, 2, ABSOLUTE, b"\xef" * 256 + struct.pack("<I", 0x9957E304))


@pytest.mark.parametrize("name", ["pico2", "pico2-w"])
def test_reflashing_a_pico_2_leaves_the_last_block_of_its_files_alone(computer, tmp_path, monkeypatch, name):
    board = load_board(name)
    image = saved(tmp_path / "in.uf2", E10_BLOCK + mock_uf2(board, RP2350_ARM))
    drive = bootsel.Drive(mount(computer, tmp_path / "RP2350", "RP2350"), "rp2350")
    monkeypatch.setattr(micropython, "_await_port", lambda *_: "")
    micropython.install_on_pico(drive, None, image, always, lambda *_: None)
    written, start = (drive.folder / "MICROPY.UF2").read_bytes(), board.image.filesystem_offset

    before = bytearray(random.Random(1).randbytes(4 << 20))
    drop_on_rp2350(image.read_bytes(), by_stock := before.copy())
    drop_on_rp2350(written, after := before.copy())
    assert by_stock[-4096:] != before[-4096:]
    assert after[start:] == before[start:] and after[:start] == by_stock[:start]
    assert written[:12] + written[16:512] == E10_BLOCK[:12] + E10_BLOCK[16:]  # all but its address


def test_the_single_uf2_of_a_future_micropython_gets_source(tmp_path):
    image = saved(tmp_path / "in.uf2", E10_BLOCK + mock_uf2(load_board("pico2"), RP2350_ARM, "9.0.0"))
    written = write_uf2(tmp_path / "out.uf2", image=image)
    drop_on_rp2350(written.path.read_bytes(), memory := bytearray(4 << 20))
    assert written.board.name == "pico2" and "unlag_fw/api.py" in read_filesystem(bytes(memory[1 << 20 :]))


def test_a_computer_with_no_mpy_cross_writes_the_firmware_as_source(tmp_path):
    image = saved(tmp_path / "in.uf2", mock_uf2())
    program = (
        "import sys; sys.modules['mpy_cross'] = None; from unlag.jobs.micropython import write_uf2; "
        "print(write_uf2(sys.argv[1], board='pico', image=sys.argv[2]).compiled)"
    )
    command = [sys.executable, "-c", program, tmp_path / "out.uf2", image]
    assert subprocess.run(command, capture_output=True, text=True, check=True).stdout == "False\n"
    drop_on_boot_rom((tmp_path / "out.uf2").read_bytes(), memory := bytearray(2 << 20))
    assert "unlag_fw/api.py" in read_filesystem(bytes(memory[STORAGE]))


@pytest.mark.parametrize(
    ("contents", "complaint"),
    [
        (b"", "not a UF2"),
        (mock_uf2()[:-100], "cut short"),
        (mock_uf2()[:-512], "cut short"),
        (mock_uf2(family=RP2350_RISCV), "Arm cores"),
        (mock_uf2(release="1.24.1"), "1.25 or newer"),
        (mock_uf2().replace(b"Python v", b"Pascal v"), "does not hold MicroPython"),
        (mock_uf2(load_board("pico-w")), "is for the Raspberry Pi Pico W"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_unfit_uf2_is_refused(tmp_path, contents, complaint):
    with pytest.raises(InputError, match=complaint):
        write_uf2(tmp_path / "out.uf2", design_for(1e-3), image=saved(tmp_path / "in.uf2", contents))
    assert not (tmp_path / "out.uf2").exists()


def test_requests_that_make_no_sense_are_refused(tmp_path):
    image = saved(tmp_path / "in.uf2", mock_uf2())
    with pytest.raises(InputError, match="image itself"):
        write_uf2(image, image=image)
    with pytest.raises(InputError, match="no UF2 drive"):
        write_uf2(tmp_path / "out.uf2", board=load_board("esp32"))
    with pytest.raises(InputError, match="holds files as well"):
        write_uf2(tmp_path / "twice.uf2", image=write_uf2(tmp_path / "once.uf2", image=image).path)
    with pytest.raises(InputError, match="BOOTSEL"):
        flash(image=image)
    with pytest.raises(InputError, match="Leave `image` out"):
        flash("sim", image=image)
    assert "unlag upload" in unlag("flash", "--port", "sim", "--design", "d.toml", status=2).stderr


ESPTOOL = """
import json, pathlib, sys
here, arguments = pathlib.Path(__file__).parent, sys.argv[1:]
if arguments == ["version"]:
    sys.exit(print("esptool v{0}\\n{0}".format((here / "version").read_text())))
with open(here / "calls", "a") as calls:
    print(json.dumps(arguments), file=calls)
if not (here / "flash").exists():
    sys.exit("A fatal error occurred: This chip is ESP32-S3, not ESP32.\\nFor help, see the manual.")
if arguments[-1] == "read-mac":
    print("Detecting chip type... ESP32-C3")
if "ALL" in arguments:
    pathlib.Path(arguments[-1]).write_bytes((here / "flash").read_bytes())
print("(50 %)")
"""


@pytest.fixture
def esptool_calls(tmp_path, monkeypatch):
    script, calls = saved(tmp_path / "esptool.py", ESPTOOL.encode()), saved(tmp_path / "calls", b"")
    saved(tmp_path / "version", b"5.1.0")
    monkeypatch.setattr(esp32, "esptool_command", lambda: [sys.executable, str(script)])
    return lambda: [json.loads(line) for line in calls.read_text().splitlines()]


def mock_bin(chip_id=0, offset=0x1000):
    header = (b"\xe9".ljust(12, b"\0") + struct.pack("<H", chip_id)).ljust(0x8000 - offset, b"\xff")
    table = struct.pack("<4sII16s4x", b"\xaa\x50\0\0", 0x10000, 0x1F0000, b"factory")
    return header + table.ljust(0x8000, b"\xff") + b"MicroPython v1.25.0"


@needs_unix
@pytest.mark.parametrize(
    ("name", "chip_id", "offset", "version", "has_files"),
    [
        ("esp32", 0, 0x1000, "4.8.1", False),
        ("esp32-s2", 2, 0x1000, "5.1.0", True),
        ("esp32-s3", 9, 0, "5.1.0", False),
        ("esp32-c3", 5, 0, "5.1.0", True),
    ],
)
def test_an_esp32_is_copied_then_written(
    tmp_path, monkeypatch, esptool_calls, name, chip_id, offset, version, has_files
):
    board, image = load_board(name), saved(tmp_path / "in.bin", mock_bin(chip_id, offset))
    old = saved(tmp_path / "flash", bytes(0x200008) + b"littlefs" * has_files).read_bytes()
    saved(tmp_path / "version", version.encode())
    monkeypatch.setattr(Device, "machine", board.machine)
    with unix_board({}, board) as machine, Cable(machine) as cable:
        done = flash(cable.port, image=image, confirm=always)
        assert bundle.firmware_files("esp32", None).items() <= machine.files().items()

    assert done.board == board and done.changes.copies[0].on_computer.read_bytes() == old
    reading, writing = esptool_calls()
    command = "write_flash" if version < "5" else "write-flash"
    assert reading[:4] == writing[:4] == ["--chip", board.chip, "--port", cable.port]
    assert writing[6:] == [command, *["--erase-all"] * (not has_files), hex(offset), str(image)]


@needs_unix
def test_an_esp32_is_not_written_without_consent_a_fit_image_and_a_copy(tmp_path, esptool_calls):
    image = saved(tmp_path / "in.bin", mock_bin())
    with Cable() as cable:
        with pytest.raises(InputError, match="`confirm`"):
            flash(cable.port, image=image)
        with pytest.raises(InputError, match="is for an esp32,"):
            flash(cable.port, image=image, board=load_board("esp32-c3"), confirm=always)
        for contents, complaint in ((mock_bin(13), "not an image"), (mock_bin()[:5000], "partition table")):
            with pytest.raises(InputError, match=complaint):
                flash(cable.port, image=saved(tmp_path / "bad.bin", contents), confirm=always)
        assert esptool_calls() == []
        with pytest.raises(BoardError, match=r"esptool failed: This chip is ESP32-S3, not ESP32. Check"):
            flash(cable.port, image=image, confirm=always)
    assert [call[8] for call in esptool_calls()] == ["read-flash"]


def test_without_esptool_it_says_how_to_get_it(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "esptool", None)
    monkeypatch.setenv("PATH", "")
    with pytest.raises(InputError, match="pip install esptool"):
        flash(str(tmp_path / "port"), image=saved(tmp_path / "in.bin", mock_bin()), confirm=always)


def serving(monkeypatch, contents):
    """Every download gives `contents`. Returns the list of the file names that were asked for."""
    names = []

    def urlopen(url, **_):
        names.append(url.rpartition("/")[2])
        return io.BytesIO(contents)

    monkeypatch.setattr(stock.urllib.request, "urlopen", urlopen)
    return names


@pytest.mark.parametrize(
    ("name", "label", "family", "wifi"),
    [
        ("pico-w", "RPI-RP2", RP2040, True),
        ("pico2", "RP2350", RP2350_ARM, False),
        ("pico2-w", "RP2350", RP2350_ARM, True),
    ],
)
def test_each_blank_pico_gets_its_own_micropython(computer, tmp_path, monkeypatch, name, label, family, wifi):
    board = load_board(name)
    asked = serving(monkeypatch, mock_uf2(board, family, "1.28.0"))
    dropped = mount(computer, tmp_path / label, label) / "MICROPY.UF2"
    monkeypatch.setattr(micropython, "_START_TIMEOUT_S", 0)
    with pytest.raises(BoardError, match="MicroPython was written"):
        flash(confirm=always, has_wifi=lambda: wifi)
    assert asked == [board.image.url.rpartition("/")[2]] and board.machine.encode() in dropped.read_bytes()


def signed_bin(chip_id=0, offset=0x1000, release="1.28.0"):
    """With an application of one segment, and the SHA-256 that ends it."""
    text = f"MicroPython v{release}".encode().ljust(32)
    program = (b"\xe9\x01".ljust(23, b"\0") + struct.pack("<BII", 1, 0, len(text)) + text).ljust(80, b"\0")
    return mock_bin(chip_id, offset)[: 0x10000 - offset] + program + hashlib.sha256(program).digest()


@pytest.mark.parametrize(
    ("name", "contents", "complaint"),
    [
        ("pico2-w", mock_uf2(load_board("pico2"), RP2350_ARM, "1.28.0"), "not for the Raspberry Pi Pico 2 W"),
        ("pico2", mock_uf2(release="1.28.0"), "for an RP2040"),
        ("pico-w", mock_uf2(load_board("pico-w"), release="1.26.0"), "1.26, not 1.28"),
        ("pico-w", mock_uf2(load_board("pico-w"), release="1.28.0")[:-512], "cut short"),
        ("pico-w", b"<html>Sign in to this network</html>", "not a UF2"),
        ("esp32", signed_bin(5, 0), "for an ESP32C3"),
        ("esp32", signed_bin()[:-1], "cut short"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_download_with_no_checksum_is_checked_by_what_it_holds(monkeypatch, name, contents, complaint):
    serving(monkeypatch, contents)
    with pytest.raises(BoardError, match=complaint):
        stock.stock_image(load_board(name))
    assert not stock.cached_image_path(load_board(name)).exists()


@needs_unix
def test_a_blank_esp32_is_identified_and_gets_the_stock_micropython(tmp_path, monkeypatch, esptool_calls):
    board, asked = load_board("esp32-c3"), serving(monkeypatch, signed_bin(5, 0))
    saved(tmp_path / "flash", b"old")
    monkeypatch.setattr(Device, "machine", board.machine)
    enter = connect.Repl.enter

    def silent_until_written(repl, *arguments, **options):
        if len(esptool_calls()) < 3:
            raise NoMicroPython("It does not answer.", "Reset it.")
        enter(repl, *arguments, **options)

    monkeypatch.setattr(connect.Repl, "enter", silent_until_written)
    with unix_board({}, board) as machine, Cable(machine) as cable:
        with pytest.raises(BoardError, match="add `confirm`"):
            flash(cable.port)
        assert esptool_calls() == asked == []
        done = flash(cable.port, confirm=always)
    assert asked == ["ESP32_GENERIC_C3-20260406-v1.28.0.bin"]
    assert esptool_calls()[-1][-2:] == ["0x0", str(stock.cached_image_path(board))]
    assert done.board == board and done.changes.copies[0].on_computer.read_bytes() == b"old"
