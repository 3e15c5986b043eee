"""Designs with input and output circuits: they speak of the user's own signals, and are quieter."""

import json
import runpy
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest

from helpers import PICO, design_for, needs_unix
from sheet_rig import needs_ngspice
from unlag import (
    Curve,
    InputError,
    Output,
    Plant,
    Resonance,
    Specification,
    assess,
    chain_response,
    optimise,
    read_design,
)
from unlag.cli import app
from unlag.compiler import integer_model
from unlag.compiler.build import compile_design
from unlag.design.chain import bandwidths
from unlag.design.file import design_to_text, pack_design, unpack_design
from unlag.design.signals import op_amp_lead, with_circuits
from unlag.design.specification import settings_of

ROOT = Path(__file__).parents[1]
AMPLIFIER = Plant((300e-6, 20e-6))
BIPOLAR = (-10, 10)


def designed(tmp_path, capsys, flags):
    app(["design", *flags.split(), "-o", str(tmp_path / "design.toml"), "--json"], standalone_mode=False)
    return json.loads(capsys.readouterr().out)


@cache
def instrument():
    return optimise(AMPLIFIER, PICO, Specification(input_volts=BIPOLAR), settling_s=140e-6)


def steady_output_v(design, input_v):
    """The integer model's mean output, with each circuit's gain and offset applied by hand."""
    ahead, behind, config = design.input_circuit, design.output_circuit, compile_design(design)
    pin_v = ahead.gain * input_v + ahead.offset_v if ahead else input_v
    codes = np.full(200 * design.oversample, round(pin_v / PICO.adc.lsb_v))
    pin_v = 3.3 * integer_model.run(config, integer_model.samples_from(config, codes)).mean() / config.levels
    return behind.gain * pin_v + behind.offset_v if behind else pin_v


@pytest.mark.parametrize(
    ("fields", "pairs"),
    [
        ({"input_volts": BIPOLAR}, {-8: 0.33, 0: 1.65, 8: 2.97}),
        ({"output_volts": BIPOLAR}, {0.33: -8, 1.65: 0}),
        ({"input_volts": BIPOLAR, "output_volts": BIPOLAR}, {-8: -8, 3: 3}),
        ({"input_volts": (-5, 5), "output_volts": BIPOLAR, "gain": 1}, {-4: -4, 3: 3}),
        ({"input_volts": (0, 10), "output_volts": BIPOLAR, "gain": -2}, {1: 8, 9: -8}),
        ({"input_volts": BIPOLAR, "output_volts": BIPOLAR, "gain": 2, "offset_v": 1}, {-3: -5, 3: 7}),
        (
            {"input_volts": BIPOLAR, "output_volts": BIPOLAR, "output": Output(min_v=0, max_v=5)},
            {-3: 0, 3: 3, 8: 5},
        ),
    ],
)
def test_gain_offset_and_limits_are_in_the_user_s_volts(fields, pairs):
    design = design_for(10e-3, correct_adc=False, **fields)
    assert {v: steady_output_v(design, v) for v in pairs} == pytest.approx(pairs, abs=0.02)
    assert unpack_design(pack_design(design)) == design
    again = design_for(10e-3, **vars(settings_of(design)))
    assert (again.gain, again.offset_v, again.output) == (design.gain, design.offset_v, design.output)


def test_a_curve_is_in_the_user_s_volts():
    curve = Curve((-9.0, 0.0, 9.0), (0.0, 40.0, 100.0), "%")
    spec = Specification(input_volts=BIPOLAR, output_volts=(0, 10), correct_adc=False)
    design = optimise(Plant((0.1,), curve=curve), PICO, spec)
    assert (design.span, design.stated.curve) == ((0, 100), curve)
    assert steady_output_v(design, 0) == pytest.approx(4, abs=0.02)
    assert unpack_design(pack_design(design)) == design


def test_the_paper_s_amplifier_gets_a_budget_in_picoamperes_and_parks_at_0_v(tmp_path, capsys):
    flags = "--tau 300us --tau 20us --scale 1V/nA --input-volts=-10,10 --output-volts=-10,10 --max-noise 10pA"
    made = designed(tmp_path, capsys, flags)
    assert 8e-3 < made["analog"]["noise_v"] * made["units_per_v"] <= 10e-3 < made["noise_v"]
    assert made["analog"]["settling_s"] < 90e-6
    assert (made["span"], made["output"]["min_v"], made["output"]["safe_v"]) == ([-10, 10], -10, 0)
    assert made["bandwidth_hz"] > 15 * made["sensor_bandwidth_hz"]
    assert made["sensor_bandwidth_hz"] == pytest.approx(528, rel=0.002)
    assert 0.02 < made["input_circuit"]["capacitor_error"] < 0.05
    assert made["warnings"] == []
    text = (tmp_path / "design.toml").read_text()
    assert "version = 3" in text
    assert "safe_v = 0.0" in text
    design = read_design(tmp_path / "design.toml")
    config = compile_design(design)
    assert design.output_map.from_pin(3.3 * config.safe / config.levels) == pytest.approx(0, abs=0.02)


def test_a_budget_may_be_in_femtoamperes(tmp_path, capsys):
    made = designed(tmp_path, capsys, "--tau 30ms --scale 10mV/pA --input-volts=-10,10 --max-noise 500fA")
    assert 0.4 < made["analog"]["noise_v"] * made["units_per_v"] <= 0.5


def test_a_design_that_uses_nothing_new_is_still_version_2():
    assert "version = 2" in design_to_text(design_for(1e-3))


@pytest.mark.parametrize(
    ("plant", "volts", "zero_s"),
    [
        (AMPLIFIER, BIPOLAR, 300e-6),
        (Plant((50e-3,)), BIPOLAR, 44e-3),
        (Plant((1e-3,), (Resonance(50, 0.2),)), BIPOLAR, 0.94e-3),
        (AMPLIFIER, (0, 3), None),
        (Plant((10.0,)), BIPOLAR, None),
        (Plant((1e-3,), tau_falling_s=4e-3), BIPOLAR, None),
        (Plant((1e-3,), curve=Curve((-9.0, 0.0, 9.0), (0.0, 40.0, 100.0), "%")), BIPOLAR, None),
        (Plant((10e-3, 20e-6), zeros_s=(8e-3,)), BIPOLAR, 20e-6),  # one for its tail would clip the pin
    ],
)
def test_the_capacitor_is_there_only_where_it_helps_and_the_resistors_never_change(plant, volts, zero_s):
    circuit = with_circuits(plant, PICO, Specification(input_volts=volts)).input_circuit
    assert circuit.zeros_s == pytest.approx([zero_s] if zero_s else [])
    assert circuit.map == with_circuits(Plant(), PICO, Specification(input_volts=volts)).input_circuit.map


def test_an_op_amp_s_lead_gains_what_the_report_says():
    spec = Specification(input_volts=(0, 3), rate_hz=100e3, delays_s=(40e-6,), average=4)
    design = optimise(AMPLIFIER, PICO, spec)
    tau_s, ratio = op_amp_lead(design)
    faster = optimise(Plant((300e-6 / 5.7, 20e-6)), PICO, spec)
    assert (tau_s, ratio) == pytest.approx((300e-6, assess(design).noise_gain / assess(faster).noise_gain))
    assert op_amp_lead(instrument()) is None


@pytest.mark.parametrize(
    ("flags", "named"),
    [
        ("--input-volts=10,-10", "lowest voltage first"),
        ("--input-volts=-400,400", "--input-volts is -400 V"),
        ("--output-volts=-20,20", "swing of 40 V"),
        ("--output-volts=-10,10 --safe 12", "--safe is 12 V"),
        ("--input-volts=-10,10 --dither-pin 20", "Dither"),
        ("--max-noise 10pA", "--scale"),
        ("--scale 1V/nA --max-noise 10pF", "in nA"),
    ],
)
def test_bad_signals_are_refused(tmp_path, capsys, flags, named):
    with pytest.raises(InputError, match=named):
        designed(tmp_path, capsys, f"--tau 1ms {flags}")


def test_the_chain_lags_by_the_reported_delay_and_the_sensor_s_dead_time():
    late = replace(instrument(), plant=replace(AMPLIFIER, dead_time_s=30e-6, gain=-1e9))
    response = chain_response(late, 10.0)
    assert abs(response) == pytest.approx(1, abs=1e-4)
    assert -np.angle(response) / (20 * np.pi) == pytest.approx(assess(late).analog.delay_s + 30e-6, rel=0.005)


@needs_ngspice
@pytest.mark.emulator
def test_the_instrument_on_the_emulated_pico_with_its_circuits_in_ngspice():
    design, benchmark = instrument(), runpy.run_path(str(ROOT / "benchmarks" / "output.py"))
    found, told = benchmark["measure_instrument"](design, 6e-3, (0.0,)), bandwidths(design)[0]
    assert found.noise_v <= 3e-3
    assert found.step_error <= 0.015
    assert assess(design).analog.noise_v / design.stated.gain == pytest.approx(found.noise_v, rel=0.25)
    assert told.bandwidth_hz == pytest.approx(found.bandwidth_hz, rel=0.05)
    assert told.lags_deg == pytest.approx(found.lags_deg, abs=3)


@needs_unix
def test_the_example_gets_its_pulse_back_whole(capsys):
    names = runpy.run_path(str(ROOT / "examples" / "current_amplifier.py"))
    assert names["taken"].filtered_v.max() == pytest.approx(5, abs=0.1)
    assert names["noise_pa"] < 12
    assert "15 nF" in capsys.readouterr().out
