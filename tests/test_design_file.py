import random
import re
import zlib
from dataclasses import replace
from pathlib import Path

import pytest

from helpers import PICO, SOAK, design_for
from unlag.board import Pins
from unlag.board_file import board_names, load_board
from unlag.compiler.build import compile_design
from unlag.design import Design, Output
from unlag.design.file import pack_design, read_design, unpack_design, write_design
from unlag.errors import InputError
from unlag.linear.plant import Plant, Resonance, Uncertainty
from unlag.resources import config_format
from unlag.stages import Pole, Resonator, Smoother

TEXT = (Path(__file__).parent / "data" / "design-v1.toml").read_text()
DESIGN = Design(
    board=PICO,
    pins=Pins(27, 14, 15, None, 22, 25),
    period_us=20,
    stages=(
        Pole(1e-3, 10),
        Resonator(900, 0.1, 2),
        Pole(1e-4, 1, True),
        Smoother(5e-4, True),
        Smoother(4e-5),
    ),
    oversample=10,
    average=3,
    gain=-2.0,
    offset_v=4.95,
    output=Output("pwm", 0.2, 3.0, 1.5, False, 90e3, 64),
    correct_adc=True,
    watchdog_s=2.0,
    kernel="viper",
    plant=Plant(
        (1e-3,),
        (Resonance(900, 0.1),),
        (5e-4,),
        0.98,
        0.01,
        0,
        Uncertainty((2e-5,), (Resonance(0, 0),), (0,)),
    ),
)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "design.toml"


def edited(path, old, new):
    assert old in TEXT
    path.write_text(TEXT.replace(old, new, 1), encoding="utf-8")
    return path


@pytest.mark.parametrize(
    "raw",
    [
        TEXT.encode(),
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        TEXT.replace("\n", "\r\n").encode(),
        TEXT.replace("tau_s = 0.0001", 'tau_s = "100 µs"').encode("cp1252"),
        TEXT.replace("50000.0", '"50 kHz"')
        .replace("= 0.2", '= "200mV"')
        .replace("= 10\n", "= 10.0\n")
        .encode(),
    ],
    ids=["frozen", "bom", "utf-16", "crlf", "cp1252", "units"],
)
def test_a_version_1_file_loads_however_it_was_saved(path, raw):
    path.write_bytes(raw)
    assert read_design(path) == DESIGN


def test_a_file_needs_only_a_rate_and_a_stage(path):
    path.write_text('rate_hz = "100k"\n[[stages]]\ntau_s = "1 ms"\ndelay_samples = 10\n')
    assert read_design(path) == Design(PICO, PICO.pins, 10, (Pole(1e-3, 10),))


def round_trip_designs():
    yield DESIGN
    yield replace(DESIGN, board=replace(PICO, title='My "own"\n[board] # µ\\', cpu_hz=133_000_000))
    yield design_for(1000.0, rate_hz=1e6 / 27_000_002)
    yield from (design_for(0.7, board=load_board(name)) for name in board_names())


def test_a_design_survives_its_file_and_the_note_on_the_board(path):
    for design in round_trip_designs():
        write_design(design, path)
        assert read_design(path) == design
        config = compile_design(design, pack_design(design))
        blob = config.pack()
        assert unpack_design(config_format.Config(blob).embedded_design) == design


@pytest.mark.parametrize("note", [b"", b"junk", zlib.compress(b"\xff"), pack_design(DESIGN)[:-40]])
def test_a_damaged_note_is_refused(note):
    with pytest.raises(InputError, match="on the board"):
        unpack_design(note)


@pytest.mark.parametrize(
    ("old", "new", "named"),
    [
        ("oversample =", "oversampel =", "`oversampel`.*Did you mean `oversample`"),
        ("tau_s = 0.001", "tau = 0.001", r"`stages\[1\].tau`.*`tau_s`"),
        ("safe_v", "save_v", "`output.save_v`"),
        ("skip =", "skipp =", "`pins.skipp`"),
        ("tau_s = 0.001", 'tau_s = "1 kHz"', r"`stages\[1\].tau_s`.*not a time"),
        ("tau_s = 0.001", "tau_s = 1ms", "line 16.*quotes"),
        ("tau_s = 0.001", "tau_s = nan", r"`stages\[1\].tau_s`"),
        ("tau_s = 0.001", "tau_s = -0.001", r"`stages\[1\].tau_s` is -1 ms"),
        ("tau_s = 4e-05", "tau_s = 0", r"`stages\[5\].tau_s`"),
        ("damping = 0.1", "damping = 1.5", r"`stages\[2\].damping`"),
        ("delay_samples = 2", "delay_samples = 0", r"`stages\[2\].delay_samples`"),
        ("delay_samples = 10", "delay_samples = 2.5", r"`stages\[1\].delay_samples`"),
        ("delay_samples = 10", "delay_samples = 5000", "`delay_samples`"),
        ('"zero"', '"nought"', r"`stages\[4\].kind`"),
        ("gain = -2.0", "gain = inf", "`gain`"),
        ("version = 1", "version = 4", "`version`.*Upgrade"),
        ("unlag-design", "unlag-plant", "`format`"),
        ('"pico"', '"uno"', "`board`"),
        ("rate_hz = 50000.0\n", "", "`rate_hz` is missing"),
        ("50000.0", "44100", "`rate_hz`.*43478.26"),
        ("50000.0", "1e6", "`rate_hz`"),
        ("50000.0", "250e3", "`rate.*`oversample`"),
        ("safe_v = 1.5", "safe_v = 5", "`output.safe_v`"),
        ("shaping = false", 'shaping = "no"', "`output.shaping`"),
        ("input = 27", "input = 3", "`pins.input`"),
        ("taus_s = [0.001]", "taus_s = [-1]", "`plant.taus_s`"),
    ],
)
def test_a_bad_edit_is_refused_by_its_key(path, old, new, named):
    with pytest.raises(InputError, match=named):
        compile_design(read_design(edited(path, old, new)))


VALUES = [
    *(
        "0",
        "1",
        "2",
        "-1",
        "7",
        "255",
        "4094",
        "50000000",
        "9" * 18,
        "9" * 400,
        "0.5",
        "0.999",
        "0.001",
        "1000.0",
    ),
    *(
        "1e-5",
        "1e-7",
        "1e-320",
        "1e308",
        "-1e308",
        "nan",
        "inf",
        "-0.0",
        "5e4",
        "2e6",
        "0.01",
        "true",
        "[]",
        "{}",
    ),
    *(
        "[1]",
        "[[1]]",
        "[{}]",
        '""',
        '"none"',
        '"LED"',
        '"dac"',
        '"assembler"',
        '"1e999"',
        '"1 h"',
        "1979-05-27",
    ),
    *('"esp32"', '"pico2"', '{like = "pico", cpu_hz = 1000000}', '{like = "esp32"}', '"pole"', '"\\u0000"'),
]


def mutated(generator):
    lines = TEXT.splitlines()
    for _ in range(generator.choice((1, 1, 2, 3))):
        index, roll = generator.randrange(len(lines)), generator.random()
        if roll < 0.75:
            lines[index] = re.sub("= .*", lambda _: f"= {generator.choice(VALUES)}", lines[index])
        elif roll < 0.85:
            del lines[index : index + generator.randint(1, 12)]
        elif roll < 0.93:
            lines[index:index] = lines[generator.randrange(len(lines)) :][:5]
        else:
            at = generator.randint(0, len(lines[index]))
            lines[index] = lines[index][:at] + chr(generator.randrange(300)) + lines[index][at + 1 :]
    return "\n".join(lines)


@pytest.mark.filterwarnings("error")
def test_any_edit_gives_a_config_that_the_board_takes_or_a_clean_refusal(path):
    outcomes = set()
    for seed in range(20_000 if SOAK else 250):
        path.write_text(mutated(random.Random(seed)), encoding="utf-8")
        try:
            design = read_design(path)
            config_format.Config(compile_design(design, pack_design(design)).pack())
        except InputError:
            outcomes.add("refused")
        else:
            outcomes.add("compiled")
    assert outcomes == {"refused", "compiled"}
