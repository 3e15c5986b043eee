"""`unlag fit` on files: choosing channels, what it writes, and what it prints."""

import json
import sys

import numpy as np
import pytest

from unlag.cli import main
from unlag.errors import InputError
from unlag.jobs.fit import fit
from unlag.linear.plant import Plant
from unlag.plant_file import read_plant

TIME_S = np.arange(-40, 260) * 1e-5
STEP = (TIME_S >= 0) * 1.0
NOISE = np.random.default_rng(0).normal(0, 0.003, len(TIME_S))


def lagged(tau_s, drive=STEP):
    return Plant((tau_s,), gain=2.0).respond(TIME_S, drive) + NOISE


@pytest.fixture
def write(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def write(**columns):
        table = np.column_stack([TIME_S, *columns.values()])
        np.savetxt("scope.csv", table, delimiter=",", header=",".join(["time (s)", *columns]), comments="")
        return "scope.csv"

    return write


@pytest.fixture
def run(monkeypatch, capsys):
    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["unlag", "fit", *arguments])
        with pytest.raises(SystemExit) as stopped:
            main()
        return stopped.value.code, *capsys.readouterr()

    return run


@pytest.mark.parametrize(
    ("columns", "flags", "chosen"),
    [
        ({"a": STEP, "b": lagged(4e-4)}, {}, ("b", "a")),
        ({"a": lagged(4e-4), "b": STEP + NOISE[::-1]}, {}, ("a", "b")),
        ({"a": NOISE[::-1], "b": lagged(4e-4)}, {}, ("b", None)),
        ({"a": np.sin(4e4 * TIME_S), "b": lagged(4e-4)}, {}, ("b", None)),
        ({"a": 1e3 * NOISE[::-1], "b": lagged(4e-4, 1e3 * NOISE[::-1])}, {}, ("b", "a")),
        ({"a": STEP, "b": lagged(4e-4)}, {"column": 2}, ("b", "a")),
        ({"a": STEP, "b": lagged(4e-4)}, {"input_column": "a"}, ("b", "a")),
        ({"a": STEP, "b": lagged(4e-4)}, {"input_column": "none"}, ("b", None)),
        ({"a": lagged(2e-4), "b": lagged(4e-4), "c": STEP}, {}, ("b", "c")),
        ({"a": lagged(2e-4), "b": lagged(4e-4), "c": lagged(3e-4)}, {"column": "b"}, ("b", None)),
    ],
)
def test_channels(write, columns, flags, chosen):
    report = fit(write(**columns), **flags)
    assert (report.column, report.input_column) == chosen
    assert report.plant.taus_s == pytest.approx([4e-4], rel=0.02)


def test_a_guess_among_several_responses_is_flagged(write):
    report = fit(write(a=lagged(2e-4), b=lagged(4e-4), c=lagged(3e-4)))
    assert report.warnings == ("a was taken as the response. For b, c, give `column`.",)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ({"poles": 5}, "`poles`"),
        ({"column": "a", "input_column": 1}, "both a"),
        ({"input_column": 1}, "only signal"),
        ({"window_s": (1.0, 2.0)}, "`window_s`"),
        ({"output": "scope.csv"}, "both the recording and `output`"),
    ],
)
def test_bad_requests(write, flags, words):
    with pytest.raises(InputError, match=words):
        fit(write(a=lagged(4e-4)), **flags)


def test_json_plant_file_and_plot(write, run, tmp_path):
    status, out, err = run(write(a=STEP, b=lagged(4e-4)), "--window", "-200us", "2ms", "--json")
    result = json.loads(out)
    assert (status, err) == (0, "")
    assert (result["rows"], result["resonances"], result["warnings"]) == (300, [], [])
    assert result["sample_interval_s"] == pytest.approx(1e-5)
    assert (*result["taus_s"], result["gain"]) == pytest.approx((4e-4, 2), rel=0.02)
    assert list(read_plant("plant.toml").uncertainty.taus_s) == result["uncertainty"]["taus_s"]
    assert read_plant("plant.toml").column == "b"
    assert read_plant("plant.toml").signal_range == pytest.approx((0, 2), abs=0.02)
    assert (tmp_path / "plant.png").read_bytes().startswith(b"\x89PNG")


def test_the_report_says_what_was_chosen(write, run, tmp_path):
    status, out, _ = run(write(a=STEP, b=lagged(4e-4)), "-o", "rc.toml", "--plot", "rc.svg")
    assert status == 0
    assert "Fitted b as the response to the input a" in out
    assert {path.name for path in tmp_path.iterdir()} == {"scope.csv", "rc.toml", "rc.svg"}


def test_no_step_exits_with_2_and_writes_nothing(write, run, tmp_path):
    status, out, err = run(write(a=NOISE), "--json")
    assert (status, out) == (2, "")
    assert "no step" in err and "another --column or --window" in err
    assert [path.name for path in tmp_path.iterdir()] == ["scope.csv"]


def test_a_refusal_names_a_guessed_input(write):
    with pytest.raises(
        InputError, match=r"a was taken as the input, which may be the cause.*input_column=none"
    ):
        fit(write(a=STEP, b=STEP + NOISE + np.sin(2e3 * TIME_S) / 50), column="b")


def test_no_line_crosses_a_gap(write):
    response = np.where((TIME_S > 8e-4) & (TIME_S < 14e-4), np.nan, lagged(4e-4))
    curves = fit(write(b=response)).plot().axes[0]
    (time_ms, fitted) = next(line for line in curves.lines if line.get_label() == "fit").get_data()
    assert np.diff(time_ms)[np.isfinite(np.diff(fitted))].max() < 0.02
