"""The voltage behind the output filter: the report against independent simulations, and the choices."""

import re
import runpy
import shutil
import subprocess
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.signal import lfilter, ss2tf

from helpers import PICO, SOAK
from unlag import (
    OutputFilter,
    Plant,
    Resonance,
    Section,
    Specification,
    assess,
    choose_pins,
    load_board,
    optimise,
    read_design,
    write_design,
)
from unlag.board_file import board_names
from unlag.circuits.parts import CAPACITORS_F
from unlag.compiler import integer_model, reference
from unlag.compiler.build import compile_design
from unlag.design import Output
from unlag.design.advice import glitch_advice
from unlag.design.output_choice import filter_of, filtered
from unlag.design.spice import netlist
from unlag.jobs.design import design as design_job
from unlag.linear.response import respond
from unlag.resources import config_format

needs_ngspice = pytest.mark.skipif(not shutil.which("ngspice"), reason="ngspice is not installed")
TWO_POLES = (2e-3, 300e-6)
OWN_FILTER = OutputFilter((Section(10e3, 4.7e-9),))


@cache
def default(*taus_s, board="pico", **fields):
    return optimise(Plant(taus_s), load_board(board), Specification(**fields))


def through_ladder(sections, pin_v, step_s):
    """From Kirchhoff's laws at each capacitor, with no poles worked out."""
    conductances = [1 / section.resistance_ohm for section in sections] + [0]
    count = len(sections)
    system = np.zeros((count + 1, count + 1))  # the last state is the pin
    for node, section in enumerate(sections):
        for other, conductance in ((node - 1, conductances[node]), (node + 1, conductances[node + 1])):
            system[node, other] += conductance / section.capacitance_f
            system[node, node] -= conductance / section.capacitance_f
    stepped = expm(system * step_s)
    b, a = ss2tf(stepped[:-1, :-1], stepped[:-1, -1:], np.eye(count)[-1:], [[0]])
    return lfilter(b[0], a, pin_v - pin_v.mean()) + pin_v.mean()


def simulated(design, input_v, parts=10):
    """The integer model's duties as pulses, through the ladder. Each PWM period is cut into `parts`."""
    config = compile_design(replace(design, correct_adc=False))
    codes = np.round(input_v / PICO.adc.lsb_v).astype(int)
    duties = integer_model.run(config, integer_model.samples_from(config, codes)) / config.levels
    periods = design.period_us * 125 // config.levels
    pin_v = 3.3 * np.clip(np.repeat(duties, periods)[:, None] * parts - np.arange(parts), 0, 1).ravel()
    step_s = design.interval_s / periods / parts
    return step_s, through_ladder(design.output.filter.sections, pin_v, step_s)


@pytest.mark.parametrize(
    "design",
    [
        lambda: default(150e-6),
        lambda: default(*TWO_POLES),
        lambda: default(3.3e-3),
        lambda: default(1e-3, output=Output(filter=OWN_FILTER, carrier_hz=30e3)),
        lambda: default(5e-3, output_tau_s=200e-6),
        lambda: default(1e-3, input_noise_v=5e-3),
    ],
)
def test_the_noise_in_the_report_is_that_of_simulated_pulses(design):
    design = design()
    samples = round(300 * assess(design).analog.settling_s / design.interval_s)
    noise_v = design.input_noise_v or PICO.adc.lsb_v
    _, volts = simulated(design, np.random.default_rng(0).normal(1.6, noise_v, samples * design.oversample))
    assert volts[len(volts) // 20 :].std() == pytest.approx(assess(design).analog.noise_v, rel=0.15)


@pytest.mark.parametrize(
    "plant",
    [Plant((150e-6,)), Plant(TWO_POLES), Plant((1e-3,), zeros_s=(4e-4,)), Plant((), (Resonance(900, 0.3),))],
)
def test_the_voltage_settles_when_the_report_says(plant):
    design = optimise(plant, PICO)
    report = assess(design)
    time_s = np.arange(round(4 * report.analog.settling_s / design.interval_s)) * design.interval_s
    conversions_s = (time_s[:, None] - np.arange(design.oversample)[::-1] * 2e-6 + 1e-9).ravel()
    lagged = respond(
        plant, [-1, 0, 0, *conversions_s[conversions_s > 0]], [0, 0] + [1] * (1 + sum(conversions_s > 0))
    )
    lagged = np.append(np.zeros(sum(conversions_s <= 0) + design.oversample), lagged[3:])
    computed = reference.recover(design, lagged.reshape(-1, design.oversample).mean(axis=1))[1:]
    pin = np.repeat(computed, 20)
    volts = through_ladder(
        design.output.filter.sections, np.append(np.zeros(20000), pin), design.interval_s / 20
    )[20000:]
    latency_s = 2.5e-6 + report.timing.cycles / 125e6
    settled_s = np.flatnonzero(abs(volts - 1) > 0.01)[-1] * design.interval_s / 20 + latency_s
    assert 0.8 * report.analog.settling_s < settled_s <= report.analog.settling_s
    assert np.sum(1 - volts) * design.interval_s / 20 + latency_s == pytest.approx(
        report.analog.delay_s, rel=0.03
    )
    np.testing.assert_allclose(
        filtered(design, np.append(0, computed))[1:], volts.reshape(-1, 20).mean(axis=1), atol=0.01
    )


@needs_ngspice
@pytest.mark.parametrize("fine", [None, 17])
def test_ngspice_finds_the_same_response_in_the_netlist(tmp_path, fine):
    design = default(150e-6, pins=choose_pins(PICO, {"fine": fine})[0], output=Output(fine_ratio=4))
    (tmp_path / "ac.cir").write_text(
        f"ac\n{netlist(design)}Vmain main 0 ac 1\nVfine fine 0 0\nX1 main fine out unlag_output\n"
        ".control\nac dec 2 1k 10meg\nwrdata out.txt v(out)\n.endc\n.end\n"
    )
    subprocess.run(["ngspice", "-b", "ac.cir"], cwd=tmp_path, capture_output=True, check=False)
    frequency_hz, real, imaginary = np.loadtxt(tmp_path / "out.txt", unpack=True)
    main_share = 4 / 5 if fine else 1
    np.testing.assert_allclose(
        real + 1j * imaginary, main_share * filter_of(design).response(frequency_hz), 1e-4
    )


@needs_ngspice
@pytest.mark.emulator
@pytest.mark.parametrize("taus_s", [(150e-6,), TWO_POLES, (3.3e-3,)][: 3 if SOAK else 1])
def test_the_defaults_meet_their_goals_from_the_pin_s_edges(taus_s):
    benchmark = runpy.run_path(str(Path(__file__).parent.parent / "benchmarks" / "output.py"))
    found, told = benchmark["measure"](default(*taus_s), 40, (1.6,)), assess(default(*taus_s)).analog
    most_v, most_s = benchmark["GOALS"][taus_s]
    assert found.noise_v <= most_v
    assert found.delay_s <= most_s
    assert (told.noise_v, told.delay_s) == pytest.approx((found.noise_v, found.delay_s), rel=0.25)


def floor(taus_s, settling_s):
    """The least noise gain of any filter on 500,000 conversions a second that is exact after `settling_s`."""
    count = round(settling_s / 2e-6) + 1
    time_s = np.linspace(-settling_s / 2, settling_s / 2, min(count, 2000))
    rows = np.array([np.ones_like(time_s), *(np.expm1(time_s / tau_s) for tau_s in taus_s)])
    taps = np.linalg.lstsq(rows, [1, *[-1] * len(taus_s)], rcond=None)[0]
    return np.linalg.norm(taps) * np.sqrt(len(time_s) / count)


def test_the_floor_has_its_known_values():
    floors = floor((150e-6,), 26e-6), floor(TWO_POLES, 268e-6), floor((10, 2), 1.25)
    assert floors == pytest.approx((4.98, 19.2, 0.436), rel=0.01)


@pytest.mark.parametrize(
    "taus_s", [(150e-6,), (3.3e-3,), (30.0,), TWO_POLES, (10.0, 2.0), (10e-3, 3e-3, 1e-3)]
)
def test_a_default_is_near_the_floor_smooth_and_in_standard_parts(taus_s):
    design = default(*taus_s)
    report = assess(design)
    assert report.noise_gain <= 1.2 * floor(taus_s, report.settling_s)
    assert report.settling_s >= 10 * design.interval_s * (1 - 1e-9)
    assert (report.warnings, design.correct_adc, design.pins.fine) == ((), True, None)
    for section in design.output.filter.sections:
        assert (section.resistance_ohm in (1e3, 3.3e3, 10e3), section.capacitance_f in CAPACITORS_F) == (
            True,
            True,
        )


def test_a_t_that_the_user_fixed_is_updated_ten_times_too():
    design = default(10.0, ratios=(0.1,))
    assert design.stages[0].ratio(design.interval_s) == pytest.approx(0.1, rel=0.004)
    assert assess(design).settling_s >= 10 * design.interval_s


@pytest.mark.parametrize("budgets", [{"max_noise_v": 5e-3}, {"settling_s": 200e-6}])
def test_a_budget_is_met_on_both_sides_of_the_filter(budgets):
    made = design_job(Plant((1e-3,)), **budgets).report
    ((key, budget),) = budgets.items()
    figures = [getattr(side, key.removeprefix("max_")) for side in (made, made.analog)]
    assert 0.9 * budget < max(figures) <= budget
    assert made.warnings == ()


@pytest.mark.parametrize(
    ("output", "budgets"),
    [
        (Output(filter=OWN_FILTER), {"settling_s": 100e-6}),
        (Output(filter=OutputFilter()), {"max_noise_v": 5e-3}),
    ],
)
def test_a_budget_that_the_user_s_filter_spoils_gets_a_warning(output, budgets):
    made = design_job(Plant((1e-3,)), specification=Specification(rate_hz=50e3, output=output), **budgets)
    ((key, budget),) = budgets.items()
    assert getattr(made.report, key.removeprefix("max_")) <= budget
    assert f"`{key}` is met only ahead of the output filter" in made.report.warnings[-1]
    assert made.design.output.filter == output.filter


def test_a_poor_filter_s_ripple_is_reported_and_warned_of():
    report = assess(
        default(
            150e-6,
            rate_hz=71428.57,
            output=Output(carrier_hz=70e3, filter=OutputFilter.with_time_constant(6.5e-6)),
        )
    )
    assert report.analog.noise_v == pytest.approx(0.483, rel=0.03)  # as ngspice gives it
    assert "ripple" in report.warnings[0]


@pytest.mark.parametrize(("tau_s", "mains_hz"), [(0.1, 50), (0.1, 60), (20.0, 60)])
def test_mains_takes_the_hum_out(tau_s, mains_hz):
    design = default(tau_s, mains_hz=mains_hz)
    rows = 2 * design.history_samples + 50
    conversions_s = np.linspace(0, rows * design.interval_s, rows * 200, endpoint=False)
    samples = np.sin(2 * np.pi * mains_hz * conversions_s).reshape(rows, -1).mean(axis=1)
    assert abs(reference.recover(design, samples)[design.history_samples :]).max() < 0.02
    assert assess(design).mains_gains[mains_hz == 60] < 0.02


def test_the_gain_for_hum_is_that_of_a_sine():
    design = default(0.1)
    conversions_s = np.arange(3000 * design.oversample) * design.interval_s / design.oversample
    samples = np.sin(2 * np.pi * 50 * conversions_s).reshape(3000, -1).mean(axis=1)
    gain = filtered(design, reference.recover(design, samples))[1000:].std() * np.sqrt(2)
    assert assess(design).mains_gains[0] == pytest.approx(gain, rel=0.02)
    assert gain > 5


def test_a_noisy_input_gets_a_slower_design():
    usual, noisy = (assess(default(*TWO_POLES, input_noise_v=noise_v)).analog for noise_v in (None, 5e-3))
    assert noisy.delay_s > 1.3 * usual.delay_s
    assert noisy.noise_v < 0.033


@pytest.mark.parametrize(
    ("unit", "signal_range", "expected"),
    [
        ("V", (-1.0, 1.0), "Shift or divide"),
        ("mV", (1000.0, 1050.0), "1.5% of the ADC's range.*gain of 46"),
        ("MV", (1000.0, 1050.0), "1.5% of the ADC's range.*gain of 46"),
        ("", (0.0, 5.0), r"if it was in volts"),
        ("V", (0.5, 2.5), "^$"),
        ("°C", (20.0, 80.0), "^$"),
    ],
)
def test_a_signal_that_does_not_suit_the_adc_is_warned_of(unit, signal_range, expected):
    design = replace(default(3.3e-3), plant=Plant((3.3e-3,), unit=unit, signal_range=signal_range))
    assert re.search(expected, " ".join(assess(design).warnings))


def test_dither_or_a_pico_2_is_advised_only_against_glitches_that_exceed_the_noise():
    glitch_v, advice = glitch_advice(default(*TWO_POLES), 0.013)
    assert re.search("dither.*Pico 2", advice)
    assert glitch_advice(default(*TWO_POLES), 1.01 * glitch_v) == (glitch_v, "")


@pytest.mark.parametrize("ladder", [OutputFilter(), OWN_FILTER, None])
def test_the_filter_survives_the_design_file(tmp_path, ladder):
    design = replace(default(3.3e-3), output=Output(filter=ladder), input_noise_v=2e-3, quiet_regulator=True)
    write_design(design, tmp_path / "design.toml")
    assert read_design(tmp_path / "design.toml") == design


def test_a_version_1_design_keeps_its_carrier_and_gets_no_table(tmp_path):
    (tmp_path / "old.toml").write_text('rate_hz = "10k"\n[[stages]]\ntau_s = "1 ms"\ndelay_samples = 2\n')
    design = read_design(tmp_path / "old.toml")
    assert (assess(design).timing.carrier_hz, design.correct_adc, design.output.filter) == (40e3, False, None)
    assert assess(design).analog.ripple_v > 0


@pytest.mark.parametrize("board", board_names() if SOAK else ["pico2", "esp32-c3"])
@pytest.mark.parametrize(
    "taus_s", [(10e-6,), (10.0,), (1000.0, 10e-6), *[(1000.0,) * 8, (10e-6,) * 8] * SOAK]
)
def test_every_board_takes_its_default_design(board, taus_s):
    design = default(*taus_s, board=board)
    config_format.Config(compile_design(design).pack())
    assert assess(design).analog.ripple_v < 0.1
