"""A designed loop, against python-control and against what the firmware does with it."""

import math
from dataclasses import replace
from functools import cache

import control
import numpy as np
import pytest

import unlag
from helpers import IMAGE, unlag_json
from helpers import unlag as run
from pico_rig import firmware, run_until, sampling
from unlag import Bench, Plant, Specification
from unlag.install import bundle
from unlag.jobs.control import config_for
from unlag.virtual.pico import Pico
from unlag.virtual.probes import tracing

PROCESS = Plant(20e-3, gain=0.9)
S = control.tf("s")


@cache
def designed(**options):
    budget = {"max_noise_v": options.pop("max_noise_v", None)}
    design = unlag.optimise(5e-3, "pico", Specification(setpoint=1.8, process=PROCESS, **options), **budget)
    return design, unlag.assess(design)


def control_s_margins(design):
    """The loop as a sampled system. The board's latency, a part of one sample, is left out."""
    interval_s, (stage,), gains = design.interval_s, design.stages, design.controller
    analog = 0.9 / (1 + 20e-3 * S) / (1 + 5e-3 * S)
    for tau_s in design.output.filter.taus_s:
        analog /= 1 + tau_s * S
    omega = np.geomspace(10, 2e4, 3000)
    z, gamma = np.exp(1j * omega * interval_s), math.exp(-stage.delay_samples * interval_s / 5e-3)
    digital = (1 - gamma * z**-stage.delay_samples) / (1 - gamma)
    digital *= np.mean([z**-k for k in range(design.average)], axis=0)
    change = (1 - 1 / z) / interval_s
    digital *= gains.kp + gains.ki / change + gains.kd * change / (1 + gains.derivative_tau_s * change)
    loop = control.frd(control.c2d(control.ss(analog), interval_s)(z) * digital, omega)
    gain, phase_deg, *_ = control.stability_margins(loop)
    return phase_deg, 20 * math.log10(gain)


@pytest.mark.parametrize(
    "options", [{}, {"max_noise_v": 4e-3}, {"pid": (8.0, 900.0, 1e-3), "max_noise_v": 6e-3}], ids=str
)
def test_the_margins_are_python_control_s(options):
    design, report = designed(**options)
    margins, (phase_deg, gain_db) = report.loop.recovered.margins, control_s_margins(design)
    assert margins.phase_deg == pytest.approx(phase_deg, abs=1)
    assert margins.gain_db == pytest.approx(gain_db, abs=0.5)
    assert report.loop.recovered.noise_v <= options.get("max_noise_v", 0.033)
    assert not report.warnings
    if "pid" not in options:
        assert margins.phase_deg >= 60 and margins.gain_db >= 6
        assert report.loop.recovered.load_peak < 0.7 * report.loop.raw.load_peak


@pytest.mark.parametrize(
    ("pid", "warning"),
    [("200,2000,0", "unstable"), ("-2,-50,0", "sign"), ("55,9000,0", "will ring"), ("2,50,0", None)],
)
def test_gains_by_hand_are_warned_about(pid, warning, tmp_path):
    unlag.write_plant(PROCESS, process := tmp_path / "process.toml")
    flags = ("--tau", "5ms", "--setpoint", "1.8V", "--process", process, f"--pid={pid}")
    printed = unlag_json("design", *flags, "-o", tmp_path / "design.toml")
    assert [warning in text for text in printed["warnings"]][:1] == [True] * bool(warning)
    assert printed["loop"]["stable"] == (warning not in ("unstable", "sign"))


def test_the_report_is_frank_where_recovery_wins_nothing(tmp_path):
    unlag.write_plant(Plant(5e-3, dead_time_s=0.1), process := tmp_path / "process.toml")
    flags = ("--tau", "5ms", "--setpoint", "1.8V", "--process", process, "--plot", tmp_path / "loop.png")
    assert "Recovery gains little" in run("design", *flags, "-o", tmp_path / "design.toml").stdout
    assert (tmp_path / "loop.png").stat().st_size > 20_000


def test_a_set_point_out_of_reach_and_a_budget_out_of_reach_are_named():
    specification = Specification(setpoint=1.8, process=replace(PROCESS, gain=0.4))
    assert "reaches only 0 to 1.32 V" in unlag.assess(unlag.optimise(5e-3, "pico", specification)).warnings[0]
    with pytest.raises(unlag.InputError, match="Allow more") as refusal:
        designed(max_noise_v=2e-6)
    advised = unlag.quantity.parse_quantity(refusal.value.remedy.split("=")[1].strip("`"), "V", "")
    assert designed(max_noise_v=advised)[1].loop.recovered.noise_v <= advised


def test_a_pwm_too_slow_for_its_process_is_warned_about():
    report = designed(output=unlag.Output(carrier_hz=10, filter=unlag.OutputFilter()))[1]
    assert any("follows each pulse" in warning for warning in report.warnings)


def follow(pico, seconds):
    """Run, and return the process's true value every 0.2 ms."""
    values = []
    for _ in range(round(seconds / 2e-4)):
        pico.run(2e-4)
        values.append(pico.sensor.process_value(pico.bench_s))
    return np.array(values)


def loop_gain_at(pico, design, frequency_hz):
    """Add a square wave of load, and compare the filtered drive with it: drive = −L/(1 + L) · load."""
    settling, counted = math.ceil(0.015 * frequency_hz), math.ceil(0.04 * frequency_hz)
    with tracing(pico) as trace:
        start_s = pico.time_s
        for half in range(2 * (settling + counted)):
            pico.sensor.set_load(pico.bench_s, 0.3 * (-1) ** half)
            pico.run(start_s + (half + 1) / (2 * frequency_hz) - pico.time_s)
    pico.sensor.set_load(pico.bench_s, 0.0)
    cycles = (np.array(trace.wraps_s) + design.interval_s / 2 - start_s) * frequency_hz
    drive_v = (trace.words & 0xFFFF)[cycles >= settling] * 3.3 / config_for(design).levels
    fundamental = 2j * np.mean((drive_v - drive_v.mean()) * np.exp(-2j * np.pi * cycles[cycles >= settling]))
    ratio = fundamental * design.output.filter.response(frequency_hz) / (0.3 * 4 / np.pi)
    return -ratio / (1 + ratio)


@pytest.mark.emulator
def test_the_emulated_pico_holds_its_set_point_with_the_reported_margins():
    design, report = designed()
    files = firmware() | {bundle.CONFIG_FILE: config_for(design).pack()}
    pico = Pico(IMAGE, files, Bench().spec(design))
    assert run_until(pico, lambda: sampling(pico), 2)
    assert follow(pico, 0.08).max() <= 1.05 * 1.8
    pico.sensor.set_load(pico.bench_s, -0.5)
    loaded = follow(pico, 0.05)
    assert 0.01 < np.abs(loaded - 1.8).max() <= 0.07
    assert loaded[-25:] == pytest.approx(1.8, abs=0.01)

    figures = report.loop.recovered
    turned = np.unwrap(np.angle(figures.loop_gain)) < -np.pi
    frequencies_hz = (figures.margins.crossover_hz, figures.frequencies_hz[turned.argmax()])
    measured = [loop_gain_at(pico, design, frequency_hz) for frequency_hz in frequencies_hz]
    assert abs(measured[0]) == pytest.approx(1, abs=0.05)
    assert np.angle(-measured[0], deg=True) == pytest.approx(figures.margins.phase_deg, abs=3)
    assert np.angle(-measured[1], deg=True) == pytest.approx(0, abs=6)
    assert -20 * np.log10(abs(measured[1])) == pytest.approx(figures.margins.gain_db, abs=1)
