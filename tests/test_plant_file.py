"""Plant files, as `fit` writes them and as people edit them."""

import os
import random

import pytest
import tomlkit

from unlag.errors import InputError
from unlag.linear.plant import Plant, Resonance, Uncertainty
from unlag.plant_file import plant_from_table, plant_to_table, read_plant, write_plant
from unlag.toml import Table

FULL = Plant(
    taus_s=(1e-3, 3e-4),
    resonances=(Resonance(12e3, 0.15),),
    zeros_s=(7e-4,),
    gain=-2.5,
    offset=0.1,
    dead_time_s=2e-5,
    uncertainty=Uncertainty((1e-5, 2e-5), (Resonance(30.0, 0.01),), (3e-5,), 0.01, 0.002, 1e-6),
    column='Probe "A"\n[x]',
    unit="°C",
    signal_range=(-3.0, 21.5),
)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "plant.toml"


@pytest.mark.parametrize("plant", [FULL, Plant((0.1,)), Plant(resonances=(Resonance(5.0, 0.5),))])
def test_round_trip(path, plant):
    write_plant(plant, path)
    assert read_plant(path) == plant


def test_a_version_1_file_keeps_its_meaning(path):
    path.write_text('format = "unlag-plant"\nversion = 1\ntaus_s = [0.002]\ngain = 1.5\noffset = 0.8\n')
    assert read_plant(path) == Plant((0.002,), gain=1.5, offset=0.8)


def test_a_plant_can_be_embedded_in_another_file(path):
    values = tomlkit.parse(tomlkit.dumps({"plant": plant_to_table(FULL)})).unwrap()
    assert plant_from_table(Table(values, path).table("plant")) == FULL


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_written_by_hand(path, encoding, newline):
    text = 'taus_s = ["300 µs", "1ms"]\n[uncertainty]\ntaus_s = ["20 us", "10 us"]\n'
    path.write_bytes(text.replace("\n", newline).encode(encoding))
    assert read_plant(path) == Plant((1e-3, 3e-4), uncertainty=Uncertainty((1e-5, 2e-5)))


@pytest.mark.parametrize(
    ("text", "key"),
    [
        ("", "taus_s"),
        ("tau_s = [1]", "tau_s"),
        ('taus_s = ["1 kHz"]', "taus_s"),
        ("taus_s = [nan]", "taus_s"),
        ("taus_s = [-1]", "taus_s"),
        ("taus_s = [1e300]", "taus_s"),
        ("taus_s = [true]", "taus_s"),
        ("taus_s = 1\nversion = 4", "version"),
        ('taus_s = 1\nformat = "unlag-design"', "format"),
        ("taus_s = 1\nsignal_range = [2, 1]", "signal_range"),
        ("taus_s = 1\ncolumn = 2", "column"),
        ("taus_s = 1\ngain = 0", "gain"),
        ("taus_s = 1\noffset = inf", "offset"),
        ("taus_s = 1\ndead_time_s = -1", "dead_time_s"),
        ("taus_s = 1\nzeros_s = [1, 2]", "zeros_s"),
        ("taus_s = 1\nuncertainty.taus_s = [1, 2]", "uncertainty.taus_s"),
        ("taus_s = 1\nuncertainty.gain = -1", "uncertainty.gain"),
        ("[[resonances]]\nfrequency_hz = 5", "resonances[1].damping"),
        ("[[resonances]]\nfrequency_hz = 5\ndamping = 1.5", "resonances[1].damping"),
        ('[[resonances]]\nfrequency_hz = "5 ms"\ndamping = 0.5', "resonances[1].frequency_hz"),
    ],
)
def test_a_mistake_is_named_by_its_key(path, text, key):
    path.write_text(text)
    with pytest.raises(InputError) as caught:
        read_plant(path)
    assert f"`{key}`" in caught.value.cause


ODD_VALUES = [
    *(b"nan", b"-inf", b"-1", b"0", b"1e999", b"5e-324", b"9" * 400, b"true", b"1979-05-27", b"0x10"),
    *(b'""', b'"1 ms"', b'"1,5"', b"[]", b"[[1]]", b"[{}]", b"{}", b"{a = 1}", b'[1, "x"]'),
]


def damaged(text, rng):
    lines = text.splitlines()
    for _ in range(rng.randint(1, 3)):
        at = rng.randrange(len(lines))
        line, cut = lines[at], rng.randint(0, len(lines[at]))
        lines[at] = rng.choice(
            [
                b"",
                rng.choice(lines),
                line[:cut],
                line[:cut] + rng.randbytes(1) + line[cut + 1 :],
                line.partition(b"=")[0] + b"= " + rng.choice(ODD_VALUES),
                line.strip(b"[]").partition(b"]")[0] + b" = " + rng.choice(ODD_VALUES),
            ]
        )
    return b"\n".join(lines)


def test_damaged_files_load_or_are_refused_cleanly(path):
    write_plant(FULL, path)
    text, rng = path.read_bytes(), random.Random(0)
    runs = 10_000 if os.environ.get("UNLAG_SOAK") == "1" else 600
    refused = 0
    for _ in range(runs):
        path.write_bytes(damaged(text, rng))
        try:
            assert read_plant(path).order > 0
        except InputError as error:
            assert path.name in error.cause
            refused += 1
    assert 0 < refused < runs


def test_a_plant_takes_the_oldest_version_that_holds_it(path):
    write_plant(Plant(8.0), path)
    assert "version = 2" in path.read_text()
    correlations = ((1, 0.5, -0.25), (0.5, 1, 0), (-0.25, 0, 1))
    uncertainty = Uncertainty((0.1, 0.2), correlations=correlations, tau_falling_s=0.3)
    new = {"tau_falling_s": 30.0, "smoothing_s": 2.0, "band_scale": 1.5, "clock_offset_s": -3.0}
    write_plant(plant := Plant((8.0, 1.0), uncertainty=uncertainty, **new), path)
    assert "version = 3" in path.read_text()
    assert read_plant(path) == plant


def test_correlations_follow_their_time_constants_into_order(path):
    path.write_text("taus_s = [1, 8]\nuncertainty.correlations = [[1, 0, 0.5], [0, 1, 0], [0.5, 0, 1]]")
    assert read_plant(path).uncertainty.correlations[2] == (0, 0.5, 1)
    path.write_text("taus_s = [8]\nuncertainty.correlations = [[1, 0, 0.5], [0, 1, 0], [0.5, 0, 1]]")
    with pytest.raises(InputError, match="delete the key"):
        read_plant(path)
