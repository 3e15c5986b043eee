"""The board's commands as a user runs them, one process after another, on the virtual board."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import typer

import unlag as package
from helpers import needs_unix, unlag, unlag_json
from unlag.cli import app
from unlag.compiler.timing import schedule
from unlag.link import scope
from unlag.link.repl import RemoteError

SIM = ("--port", "sim")
RELEASED_COLUMNS = ("input_v", "output_v", "input_code", "output_value")
COMMANDS = typer.main.get_command(app).commands


@pytest.fixture
def design_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    package.write_design(package.plan(package.Plant((2e-3, 3e-4)), package.load_board()), "design.toml")
    return "design.toml"


@needs_unix
def test_demo(tmp_path):
    result = unlag_json("demo", "-o", tmp_path)
    assert (result["passed"], result["mismatches"]) == (True, 0)
    assert result["rise_before_s"] == pytest.approx(4.47e-3, rel=0.03)
    assert result["rise_after_s"] < result["rise_before_s"] / 10
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")
    assert not unlag_json("status", *SIM)["running"]  # the user's own virtual board is untouched


@needs_unix
def test_the_virtual_board_keeps_its_design_and_its_state(design_file):
    assert "unlag upload" in unlag("verify", *SIM, status=1).stderr
    unlag("upload", design_file, *SIM)
    state = unlag_json("status", *SIM)
    assert (state["running"], state["missed"], state["clipped"]) == (True, 0, 0)
    assert state["rate_hz"] == pytest.approx(1e6 / 30)
    assert state["samples"] > 0
    assert 0 < state["cpu_load"] < 1
    assert unlag_json("verify", *SIM)["passed"]

    assert "parked" in unlag("stop", *SIM).stdout
    assert not unlag_json("verify", *SIM, status=1)["passed"]
    assert "unlag start" in unlag("capture", *SIM, "-o", "x.csv", status=1).stderr
    assert unlag_json("start", *SIM)["running"]


@needs_unix
def test_verify_fails_against_a_design_with_another_time_constant(design_file):
    unlag("upload", design_file, *SIM, "--no-save")
    package.write_design(package.plan(package.Plant((2.02e-3, 3e-4)), package.load_board()), "other.toml")
    result = unlag_json("verify", *SIM, "--design", "other.toml", status=1)
    assert not result["passed"]
    assert result["mismatches"] > 0


@needs_unix
def test_capture_files_read_back_and_averaging_lowers_the_noise(design_file):
    """With an ideal ADC, since no averaging removes the errors of uneven codes."""
    package.write_design(replace(package.read_design(design_file), correct_adc=False), design_file)
    unlag("upload", design_file, *SIM, "--sensor", "2ms,300us:ideal")
    unlag("capture", *SIM, "--samples", 1200, "-o", "plain.csv")
    plain = package.read_recording("plain.csv")
    assert (plain.rows, plain.names) == (1200, (*RELEASED_COLUMNS, "computed_filtered_v"))
    assert plain.sample_interval_s == pytest.approx(30e-6)
    assert plain.signals[0] == pytest.approx(plain.signals[2] * 3.3 / 4096)

    noises_v = []
    for repeats in (1, 16):
        unlag("capture", *SIM, "--samples", 1000, "--average", repeats, "-o", "step.npz")
        step = np.load("step.npz")
        assert step["output_v"][step["stimulus"] == 1][20:].mean() == pytest.approx(2.3, abs=0.01)
        noises_v.append(step["output_v"][520:].std())
    assert noises_v[0] / noises_v[1] == pytest.approx(4, rel=0.2)


@needs_unix
@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        (("--samples", 10**6, "-o", "x.csv"), "samples"),
        (("--average", 0, "-o", "x.csv"), "average"),
        (("-o", "x.doc"), ".csv"),
    ],
)
def test_a_bad_capture_is_refused_and_leaves_no_file(design_file, tmp_path, arguments, named):
    package.upload(package.read_design(design_file), "sim")
    assert named in unlag("capture", *SIM, *arguments, status=2).stderr
    assert [path.name for path in tmp_path.iterdir()] == [design_file]


@needs_unix
@pytest.mark.parametrize("board", ["pico", "esp32"])
def test_bench_measures_each_pole_count_and_puts_the_design_back(board):
    design = package.plan(package.Plant((0.1,)), package.load_board(board))
    package.upload(design, "sim", save=False)
    results = unlag_json("bench", *SIM)["results"]
    assert [result["poles"] for result in results] == [1, 2, 4, 8]
    assert all(
        result["cycles"] > 0 and result["latency_s"] > 0 and result["clean_samples"] >= 500
        for result in results
    )
    assert package.status("sim").rate_hz == pytest.approx(design.rate_hz)


def test_a_simulated_sensor_is_refused_on_a_real_port(design_file):
    assert "virtual" in unlag("upload", design_file, "--port", "loop://", "--sensor", "1ms", status=2).stderr


@pytest.mark.parametrize("name", COMMANDS)
def test_every_command_has_an_example(name):
    assert "Example" in COMMANDS[name].help
    assert f"unlag {name}" in COMMANDS[name].help


def test_help_loads_nothing_heavy():
    heavy = {"numpy", "scipy", "matplotlib", "serial"}
    code = f"import sys, unlag.cli.commands; print(list({heavy} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "[]\n"


def test_every_public_name_loads():
    assert all(callable(getattr(package, name)) for name in package.__all__)


@needs_unix
def test_sim_reports_the_predicted_load_and_not_this_computers():
    design = package.plan(package.Plant((0.1,)), package.load_board("pico"))
    cycles = round(schedule(design).cycles)
    assert package.upload(design, "sim").cycles == cycles
    assert f"({cycles:,} cycles a sample, predicted" in unlag("status", *SIM).stdout


@needs_unix
def test_verify_checks_fewer_samples_on_a_board_that_is_short_of_memory(monkeypatch):
    def sweep(device, config, rows, **settings):
        if rows > 400:
            raise RemoteError("MemoryError: memory allocation failed")
        return scope.single_sweep(device, config, rows, **settings)

    monkeypatch.setattr("unlag.jobs.verify.single_sweep", sweep)
    package.upload(package.plan(package.Plant(0.01), "pico"), "sim")
    verdict = package.verify("sim")
    assert verdict.passed and 100 < verdict.checks[-1].samples <= 400
