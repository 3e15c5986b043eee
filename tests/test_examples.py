"""The examples, run as a user would run them, against what theory says that they should print."""

import ast
import io
import math
import re
import runpy
import subprocess
import sys
from contextlib import redirect_stdout
from pathlib import Path

import pytest

import unlag
from helpers import needs_unix

EXAMPLES = Path(__file__).parents[1] / "examples"


def printed(name):
    """What follows the label of each line, and the script's variables."""
    with redirect_stdout(io.StringIO()) as text:
        names = runpy.run_path(str(EXAMPLES / name), run_name="__main__")
    return dict(line.split(": ") for line in text.getvalue().splitlines()), names


def numbers(text):
    return [float(number) for number in re.findall(r"-?\d+(?:\.\d+)?", text)]


@needs_unix
def test_the_thermistor_is_logged_within_a_degree_from_two_seconds_after_its_step(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    lines, names = printed("thermistor.py")
    assert numbers(lines["input"])[-1] == pytest.approx(10 * math.log(60), abs=1)
    assert 1 < numbers(lines["recovered"])[-1] <= 2
    log = names["log"]
    assert log.units[log.names.index("recovered")] == "°C"
    assert log.signals[log.names.index("recovered")][log.time_s < 2] == pytest.approx(20, abs=0.2)


@needs_unix
def test_the_thermometer_is_read_when_the_report_says():
    lines, names = printed("thermometer.py")
    (_, probe_s), (_, recovered_s), (noise_degc,) = map(numbers, lines.values())
    assert probe_s == pytest.approx(6 * math.log(60 * 6 / (6 - 1.2)), abs=1)  # two of the ADC's codes
    analog = unlag.assess(names["design"]).analog
    assert 1.5 * analog.delay_s < recovered_s <= analog.settling_s  # 1 °C is more than the 1% of settling
    assert 0 < noise_degc < 2 * analog.noise_v / 0.025


@needs_unix
def test_the_transimpedance_amplifiers_pulse_comes_back_upright_and_whole():
    lines, _ = printed("transimpedance.py")
    assert lines["verify passed"] == "True"
    assert numbers(lines["amplifier"])[0] == pytest.approx(1 - math.exp(-0.3), abs=0.01)
    height_na, width_us, _ = numbers(lines["recovered"])
    assert (height_na, width_us) == (pytest.approx(1, abs=0.02), pytest.approx(300, abs=20))


@needs_unix
def test_a_load_moves_the_loop_as_predicted_and_less_with_recovery():
    lines, _ = printed("feedback.py")
    (raw_mv, raw_predicted_mv, *_), (dip_mv, predicted_mv, *_) = map(numbers, lines.values())
    assert (raw_mv, dip_mv) == pytest.approx((raw_predicted_mv, predicted_mv), rel=0.15)
    assert dip_mv < raw_mv / 3


@needs_unix
def test_the_thermostat_holds_its_block_and_parks_when_the_wire_breaks():
    lines, names = printed("thermostat.py")
    assert names["start"].max() <= 0.5 and abs(names["start"][150:]).max() <= 0.1
    assert numbers(lines["draught"])[0] == pytest.approx(
        0.5 * unlag.assess(names["design"]).loop.recovered.load_peak, rel=0.25
    )
    assert lines["broken wire"] == "the drive is 0 V, and running is False"


def test_the_package_exports_what_it_tells_type_checkers_that_it_does():
    tree = ast.parse(Path(unlag.__file__).with_suffix(".pyi").read_text(encoding="utf-8"))
    declared = {
        alias.asname: node.module
        for node in ast.walk(tree)
        if isinstance(node, ast.ImportFrom)
        for alias in node.names
        if alias.asname
    }
    assert sorted(declared) == unlag.__all__
    for name, module in declared.items():
        if module.startswith("_compat"):  # an old name, of something that has a present one
            assert getattr(unlag, name).__name__ in declared
        else:
            assert getattr(unlag, name).__module__.startswith(f"unlag.{module}")
    assert not hasattr(unlag, "no_such_name")


def test_importing_the_package_does_not_import_numpy():
    subprocess.run([sys.executable, "-c", "import sys, unlag; assert 'numpy' not in sys.modules"], check=True)
