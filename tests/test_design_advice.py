"""Advice leads to a usable design, and a design that cannot be used says so."""

import json
import re
import shlex

import pytest

from helpers import PICO, SOAK, design_for
from unlag import InputError, Output, OutputFilter, Plant, Section, assess, read_design
from unlag.cli import app
from unlag.design.output_choice import filter_of
from unlag.design.report import serious_warnings


@pytest.fixture
def run(tmp_path, capsys):
    def run(flags, *more):
        app(
            ["design", *shlex.split(flags), "-o", str(tmp_path / "design.toml"), *more], standalone_mode=False
        )
        return capsys.readouterr()

    return run


def followed(flags, advice):
    """The flags that a user would type next."""
    named = re.findall(r"(--[\w-]+)(?: (\d\S*))?", advice)
    assert named, advice
    for flag, _ in named:
        flags = re.sub(rf"{flag} \S+", "", flags)
    return " ".join([flags, *(f"{flag} {value}" for flag, value in named if value)])


@pytest.mark.parametrize(
    "flags",
    [
        "--tau 10s --tau 2s --settling 10ms",
        "--tau 10s --tau 2s --ratio 0.0005",
        "--tau 1ms --tau 300us --rate 2M",
        "--tau 1ms --settling 1us",
        "--tau 1ms --offset 5",
        *[
            "--tau 10s --tau 2s --settling 1us",
            "--tau 10s --tau 2s --settling 10ms --max-noise 1mV",
            "--tau 10s --tau 2s --delay 10us",
            "--tau 1s --tau 1s --tau 1s --rate 100k --oversample 1",
            "--tau 1ms --max-noise 2V",
            "--tau 1ms --carrier 10 --filter 1k,10n",
            "--tau 1s --tau 0.1s --board esp32 --settling 100us",
        ]
        * SOAK,
    ],
)
def test_following_the_advice_once_gives_a_usable_design(run, flags):
    try:
        made = json.loads(run(flags, "--json").out)
        assert not made["usable"]
        advice = made["warnings"][-1]
    except InputError as refusal:
        advice = refusal.remedy
    made = json.loads(run(followed(flags, advice), "--json").out)
    assert made["usable"]
    assert max(made["noise_v"], made["analog"]["noise_v"]) < 3.3 / 20


def test_a_swamped_design_is_not_offered_for_upload(run, tmp_path):
    printed = run("--tau 1s --tau 0.2s --ratio 0.001")
    assert "Next:" not in printed.out
    assert "swamp" in printed.err
    assert "swamp" in serious_warnings(read_design(tmp_path / "design.toml"))[0]
    assert "Next: unlag upload" in run("--tau 1s").out


def test_unlag_does_not_warn_about_its_own_t(run):
    flags = "--tau 20us --tau 10us"
    assert run(flags).err == ""
    assert "T/τ" in run(f"{flags} --ratio 0.5").err


def test_a_slow_pwm_drives_a_switch_with_no_filter_and_no_ripple(run):
    made = json.loads(run("--tau 10s --carrier 10Hz --filter none", "--json").out)
    assert (made["warnings"], made["analog"]["ripple_v"], made["output"]["filter"]) == ([], 0, [])
    assert made["output"]["carrier_hz"] == pytest.approx(10, rel=0.05)
    assert "ripple" in run("--tau 10s --filter none").err


def test_the_pin_s_own_resistance_slows_a_filter_with_a_small_resistor():
    design = design_for(1e-3, output=Output(filter=OutputFilter((Section(100, 1e-6),))))
    assert filter_of(design).taus_s == pytest.approx([140e-6])


@pytest.mark.parametrize(
    ("flags", "valid"),
    [
        ("--tau 5ms --valid 0.5V,3V", (0.5, 3)),
        ("--tau 5ms --setpoint 1.8V --pid 2,50", (0.066, 3.234)),
        ("--tau 5ms --setpoint 1.8V --pid 2,50 --valid 0,2", (0.066, 2)),
        ("--tau 5ms --setpoint=-2 --pid 2,50 --input-volts=-5,5", (-5, 5)),
        ("--tau 10s --thermistor 10k,3950 --setpoint 50°C --pid 1,0.01", (-42.7, 148.3)),
    ],
)
def test_a_controller_always_has_a_valid_range_off_the_rails(run, tmp_path, flags, valid):
    run(f"{flags} --rate 1k")
    design = read_design(tmp_path / "design.toml")
    assert design.valid == pytest.approx(valid, rel=0.005)
    assert 0.06 < design.valid_v[0] < design.valid_v[1] < PICO.adc.full_scale_v - 0.06


@pytest.mark.parametrize(
    ("flags", "named"),
    [
        ("--valid 3,1", "--valid is 3 to 1 V"),
        ("--setpoint 1", "--process"),
        ("--pid 1,2", "--setpoint"),
        ("--setpoint 3.3 --pid 1,2", "inside the valid range"),
        ("--setpoint 1 --pid 1,2 --gain 2", "do not apply"),
        ("--setpoint 50°C --pid 1,2", "not a reading in V"),
    ],
)
def test_a_bad_controller_is_refused(run, flags, named):
    with pytest.raises(InputError, match=named):
        run(f"--tau 5ms {flags}")


@pytest.mark.parametrize(("offset", "side"), [(0.0, -1), (1.0, 0), (3.3, 1)])
def test_a_process_that_rests_on_a_rail_may_start_from_there(offset, side):
    design = design_for(5e-3, setpoint=1.8, pid=(1, 10), process=Plant((20e-3,), offset=offset))
    assert design.cold_side == side
    assert assess(design).loop.recovered.margins.stable
