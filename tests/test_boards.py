"""Board files, telling which board is attached, and `unlag boards`."""

import json
import random
import re
from dataclasses import replace
from types import SimpleNamespace

import pytest

from helpers import design_for, unlag, unlag_json
from unlag.board_file import board_names, load_board
from unlag.design import Output
from unlag.design.file import read_design
from unlag.design.report import assess
from unlag.errors import BoardError, InputError
from unlag.jobs import boards as boards_job
from unlag.jobs.control import config_for, require_board
from unlag.link.device import Device
from unlag.resources import BOARDS_DIR

NAMES = ["pico", "pico-w", "pico2", "pico2-w", "esp32", "esp32-c3", "esp32-s2", "esp32-s3"]
OWN = """\
like = "pico2"
name = "pico2-w"
title = "Raspberry Pi Pico 2 W"
machine = "Raspberry Pi Pico 2 W with RP2350"

[pins]
led = "LED"
output = 10

[adc]
full_scale_v = "3000 mV"
linear_v = [0, 3]
"""


def attached(machine):
    return Device(SimpleNamespace(name="PORT", evaluate=lambda _: machine))


def own_board(folder, text=OWN):
    (folder / "own.toml").write_bytes(text if isinstance(text, bytes) else text.encode())
    return load_board(folder / "own.toml")


def test_the_boards_come_in_order():
    assert board_names() == NAMES == [load_board(name).name for name in NAMES]


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("taus_s", [(5e-3,), (0.2, 0.03), (100,)])
def test_every_board_has_a_usable_default_design(name, taus_s):
    design = design_for(*taus_s, board=load_board(name))
    assert config_for(design).cpu_hz == design.board.cpu_hz
    assert assess(design).warnings == ()


@pytest.mark.parametrize("name", NAMES)
def test_a_negative_gain_is_centred_on_the_linear_range(name):
    design = design_for(0.1, board=load_board(name), gain=-1)
    assert design.offset_v - sum(design.board.adc.linear_v) / 2 == pytest.approx(1.65)


def test_an_offset_that_only_a_nonlinear_input_could_reach_is_warned_of():
    def warnings(name):
        return " ".join(assess(design_for(0.1, board=load_board(name), offset_v=-2.6)).warnings)

    assert "steady input" in warnings("esp32") and not warnings("esp32-s3")


@pytest.mark.parametrize(("carrier_hz", "levels"), [(None, 2048), (2e3, 8192), (19e3, 4096), (100e3, 512)])
def test_an_esp32s_pwm_has_a_power_of_two_of_levels(carrier_hz, levels):
    design = design_for(0.1, board=load_board("esp32"), output=Output(carrier_hz=carrier_hz))
    assert config_for(design).levels == levels


@pytest.mark.parametrize(
    ("name", "flash_bytes"),
    [("pico", 2 << 20), ("pico-w", 2 << 20), ("pico2", 4 << 20), ("pico2-w", 4 << 20)],
)
def test_the_filesystem_ends_with_the_flash_and_no_board_inherits_anothers_image(name, flash_bytes):
    image = load_board(name).image
    assert image.filesystem_offset + 4096 * image.filesystem_blocks == flash_bytes
    assert f"/RPI_{name.upper().replace('-', '_')}-20" in image.url
    assert bool(image.sha256) == (name == "pico")


# From the mpconfigboard files of MicroPython 1.25 and 1.29.
@pytest.mark.parametrize(
    ("machine", "name", "exact"),
    [
        ("Raspberry Pi Pico with RP2040", "pico", True),
        ("Raspberry Pi Pico W with RP2040", "pico-w", True),
        ("Raspberry Pi Pico2 with RP2350", "pico2", True),
        ("Raspberry Pi Pico 2 W with RP2350", "pico2-w", True),
        ("Seeed XIAO RP2350 with RP2350", "pico2", False),
        ("Raspberry Pi Pico2 with RP2350-RISCV", None, False),
        ("Generic ESP32 module with ESP32", "esp32", True),
        ("Generic ESP32 module with SPIRAM with ESP32", "esp32", False),
        ("Generic ESP32 module with ESP32-D2WD", "esp32", False),
        ("Generic ESP32 module with ESP32-UNICORE", "esp32", False),
        ("TinyPICO with ESP32-PICO-D4", "esp32", False),
        ("Generic ESP32S2 module with ESP32S2", "esp32-s2", True),
        ("Generic ESP32S2 module with ESP32-S2", "esp32-s2", True),
        ("LOLIN_S2_MINI with ESP32-S2FN4R2", "esp32-s2", False),
        ("Generic ESP32S3 module with ESP32S3", "esp32-s3", True),
        ("Generic ESP32S3 module with Octal-SPIRAM with ESP32-S3", "esp32-s3", False),
        ("ESP32C3 module with ESP32C3", "esp32-c3", True),
        ("ESP32C3 module with ESP32-C3", "esp32-c3", True),
        ("ESP32C6 module with ESP32C6", None, False),
        ("PYBv1.1 with STM32F405RG", None, False),
        ("", None, False),
    ],
)
def test_the_attached_board_is_told_from_its_machine_string(machine, name, exact):
    found = boards_job.identify(attached(machine))
    assert (found.board and found.board.name, found.exact) == (name, exact)


@pytest.mark.parametrize("made_for", NAMES)
def test_a_design_is_refused_by_every_board_but_its_own(made_for):
    design = design_for(0.1, board=load_board(made_for))
    takers = {made_for, "pico2-w"} if made_for == "pico2" else {made_for}  # as in release 0.1
    for taker in takers:
        require_board(attached(load_board(taker).machine), design)
    for other in set(NAMES) - takers:
        with pytest.raises(InputError, match=f"`board={other}`"):
            require_board(attached(load_board(other).machine), design)


def test_a_risc_v_build_is_refused_with_the_remedy():
    with pytest.raises(BoardError, match="Arm build"):
        require_board(
            attached("Raspberry Pi Pico2 with RP2350-RISCV"), design_for(0.1, board=load_board("pico2"))
        )


def test_a_board_that_unlag_does_not_list_takes_a_design_for_its_chip_only():
    device = attached("Seeed XIAO RP2350 with RP2350")
    require_board(device, design_for(0.1, board=load_board("pico2")))
    with pytest.raises(InputError, match="`board=pico2`"):
        require_board(device, design_for(0.1))


@pytest.mark.parametrize(
    ("name", "pins", "kind", "complaint"),
    [
        ("pico", {"input": 15}, "pwm", "`pins.input` cannot be 15"),
        ("pico", {}, "dac", "no DAC output"),
        ("pico", {"stimulus": 16}, "pwm", "both `pins.output` and `pins.stimulus`"),
        ("pico-w", {"led": 25}, "pwm", "`pins.led` cannot be 25"),
        ("pico-w", {"output": 23}, "pwm", "`pins.output` cannot be 23"),
        ("pico-w", {"input": 29}, "pwm", "`pins.input` cannot be 29"),
        ("esp32", {"input": 4}, "pwm", "`pins.input` cannot be 4"),
        ("esp32", {"output": 35}, "pwm", "`pins.output` cannot be 35"),
        ("esp32", {"output": 25}, "pwm", "`pins.output` cannot be 25"),
        ("esp32", {"output": 18, "stimulus": None, "fine": 19}, "pwm", "`pins.fine` cannot be 19"),
        ("esp32", {}, "dac", "Use one of: 25, 26"),
        ("esp32-s3", {"output": 17}, "dac", "no DAC output"),
        ("esp32-c3", {"skip": 18}, "pwm", "`pins.skip` cannot be 18"),
    ],
)
def test_pins_are_checked_against_the_board(name, pins, kind, complaint):
    board = load_board(name)
    with pytest.raises(InputError, match=complaint):
        design_for(0.1, board=board, pins=replace(board.pins, **pins), output=Output(kind))


def test_a_users_board_takes_the_rest_from_the_one_it_is_like_and_travels_inside_the_design(tmp_path):
    board, pico2 = own_board(tmp_path), load_board("pico2")
    assert board.pins == replace(pico2.pins, led="LED", output=10)
    assert board.adc == replace(pico2.adc, full_scale_v=3.0, linear_v=(0, 3))
    unlag("design", "--tau", "10ms", "--board", tmp_path / "own.toml", "-o", tmp_path / "design.toml")
    (tmp_path / "own.toml").unlink()
    assert read_design(tmp_path / "design.toml").board == board


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_board_file_saved_on_windows_loads(tmp_path, encoding):
    assert own_board(tmp_path, OWN.replace("\n", "\r\n").encode(encoding)) == own_board(tmp_path)


@pytest.mark.parametrize(
    ("old", "new", "key"),
    [
        ('like = "pico2"', 'like = "pico3"', "like"),
        ('like = "pico2"', "", "chip"),
        ("title =", "titel =", "titel"),
        ("title =", "version = 2\ntitle =", "version"),
        ("title =", 'chip = "stm32"\ntitle =', "chip"),
        ("title =", 'arch = "rv32imc"\ntitle =', "arch"),
        ("title =", "cpu_hz = -1\ntitle =", "cpu_hz"),
        ("title =", "max_load = nan\ntitle =", "max_load"),
        ("output = 10", 'output = "GP10"', "pins.output"),
        ("output = 10", "output = 23", "pins.output"),
        ("output = 10", "input = 10", "pins.input"),
        ("output = 10", "usable = [1, 99]", "pins.usable"),
        ("output = 10", "dac = [4]", "output.dac_levels"),
        ('led = "LED"', "led = -2", "pins.led"),
        ("3000 mV", "3000 mA", "adc.full_scale_v"),
        ("[0, 3]", "[0, 3.3]", "adc.linear_v"),
        ("[0, 3]", "[0, 3]\nmax_rate_hz = 0", "adc.max_rate_hz"),
        ("[0, 3]", "[0, 3]\n[output]\npwm_levels = 1", "output.pwm_levels"),
        ("[0, 3]", "[0, 3]\n[output]\npwm_clock_hz = 3", "output.carrier_hz"),
        ("[0, 3]", "[0, 3]\n[cycles.viper]\npoles = 3", "cycles.viper.poles"),
    ],
)
def test_a_mistake_in_a_board_file_is_named_by_its_key(tmp_path, old, new, key):
    with pytest.raises(InputError, match=re.escape(f"`{key}`")):
        own_board(tmp_path, OWN.replace(old, new))


@pytest.mark.parametrize("name", ["pico", "esp32"])
def test_a_damaged_board_file_gives_a_design_or_an_input_error(tmp_path, name):
    rng = random.Random(name)
    lines = (BOARDS_DIR / f"{name}.toml").read_text().splitlines()
    values = [
        "0",
        "1",
        "-1",
        "3",
        "0.001",
        "64",
        "70000",
        "999999999",
        "1e400",
        "nan",
        "true",
        '""',
        '"none"',
    ]
    values += ['"1 kV"', "[]", "[1.5]", '["a"]', "[[1]]", "{a = 1}", "1979-05-27", "9" * 30]
    outcomes = set()
    for _ in range(150):
        damaged = list(lines)
        at = rng.choice([index for index, line in enumerate(lines) if " = " in line])
        if rng.random() < 0.8:
            damaged[at] = f"{lines[at].split(' = ')[0]} = {rng.choice(values)}"
        else:
            damaged[at] = lines[at][: rng.randrange(len(lines[at]))]
        try:
            board = own_board(tmp_path, "\n".join(damaged))
            config_for(design_for(0.02, board=board, rate_hz=1000, oversample=1, ratios=(0.2,))).pack()
            outcomes.add("design")
        except InputError:
            outcomes.add("refused")
    assert outcomes == {"design", "refused"}


def test_the_command_lists_the_boards_and_shows_one(tmp_path):
    assert [board["name"] for board in unlag_json("boards")["boards"]] == NAMES
    assert re.search(r"esp32 +ESP32 +34 +27 +25, 26 +150 mV to 2.45 V +40 kS/s", unlag("boards").stdout)
    own_board(tmp_path)
    assert re.search(r"PWM pins +0-22, 26-28", unlag("boards", tmp_path / "own.toml").stdout)
    assert json.loads(unlag("boards", "esp32-s2", "--json").stdout)["pins"]["dac"] == [17, 18]
    assert "esp32-c3" in unlag("boards", "esp8266", status=2).stderr


def test_attached_ports_are_opened_only_on_request(monkeypatch, tmp_path):
    port = str(tmp_path / "ttyACM0")
    monkeypatch.setattr(boards_job, "attached_ports", lambda: [port])
    assert boards_job.attached_boards() == [boards_job.Attached(port)]
    assert "There is no port" in boards_job.attached_boards(ask=True)[0].problem
