"""Every circuit that unlag draws does in ngspice what docs/wiring.md says of it."""

import re
import runpy
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from matplotlib.image import imread

from helpers import PICO, design_for
from sheet_rig import needs_ngspice, simulate
from unlag import InputError, Output, Plant, load_board
from unlag.adc import dither
from unlag.circuits.input import divider
from unlag.circuits.output import amplifier
from unlag.design.output_choice import filter_of
from unlag.design.spice import netlist
from unlag.plots.schematic import design_sheet, draw_schematic
from unlag.plots.sheet import Sheet

DOCS = Path(__file__).parents[1] / "docs"
PAGE = (DOCS / "wiring.md").read_text(encoding="utf-8")
circuits = SimpleNamespace(**runpy.run_path(str(DOCS / "schematics.py")))
SPED_UP = circuits.AMPLIFIER_DESIGN.input_circuit
PLAIN = replace(SPED_UP, speed_up_f=0.0)


@needs_ngspice
def test_the_first_experiment_is_one_pole_between_1_1_v_and_2_2_v():
    sources = "Vs stimulus 0 PWL(0 0 1u 3.3)\nVo output 0 0"
    time_s, input_v = simulate(circuits.first_experiment(), sources, "tran 20u 30m", "v(input)")
    assert input_v == pytest.approx(2.2 - 1.1 * np.exp(-time_s / 3.333e-3), abs=1e-3)


@needs_ngspice
@pytest.mark.parametrize("volts", [(-10, 10), (-5, 5), (0, 10), (-1, 1), (-12, 0), (2, 24), (0, 3.3)])
def test_an_input_circuit_fits_its_range_into_the_adc_s(volts):
    circuit = divider(volts, PICO.adc.linear_v)
    sweep = f"dc Vin {volts[0]} {volts[1]} {np.ptp(volts) / 20}"
    in_v, pin_v = simulate(circuits.input_circuit(circuit), "Vin in 0 0", sweep, "v(GP26)")
    assert pin_v == pytest.approx(circuit.gain * in_v + circuit.offset_v, abs=PICO.adc.lsb_v)
    assert pin_v.min() >= 0.099 * circuit.divides - 1e-3
    assert pin_v.max() <= (3.201 if circuit.divides else 3.3)


@needs_ngspice
@pytest.mark.parametrize("circuit", [SPED_UP, PLAIN])
def test_an_input_circuit_has_its_poles_and_its_zero_and_keeps_the_rail_s_ripple_out(circuit):
    sheet = circuits.input_circuit(circuit)
    frequency_hz, real, imaginary = simulate(sheet, "Vin in 0 0 AC 1", "ac dec 4 1 100k", "v(GP26)")
    model = Plant(circuit.taus_s, zeros_s=circuit.zeros_s, gain=circuit.gain)
    assert real + 1j * imaginary == pytest.approx(model.frequency_response(frequency_hz), rel=0.01)
    _, ripple = simulate(sheet, "Vin in 0 0\nVrail rail 0 3.3 AC 1", "ac dec 1 1k 100k", "vm(GP26)")
    assert (ripple < [0.08, 0.008, 0.008]).all()


@needs_ngspice
@pytest.mark.parametrize(("circuit", "column"), [(PLAIN, 1), (SPED_UP, 2)])
def test_the_load_the_aliasing_and_a_fault_are_as_the_manual_says(circuit, column):
    def stated(row):
        cell = re.search(rf"^\| {row}.*", PAGE, re.MULTILINE)[0].split(" | ")[column]
        return pytest.approx(float(re.search(r"[\d.]+", cell)[0]), rel=0.05)

    sheet = circuits.input_circuit(circuit)
    _, amps = simulate(sheet, "Vin in 0 0 AC 1", "ac dec 1 0.1 1meg", "mag(i(Vin))")
    assert (1 / amps[0], 1 / amps[-1]) == pytest.approx((circuit.load_ohm, circuit.least_load_ohm), rel=0.02)
    assert 1e-3 / amps[-1] == stated("the load at high")
    _, alias = simulate(sheet, "Vin in 0 0 AC 1", "ac lin 1 500k 500k", "vm(GP26)")
    assert alias[0] / circuit.gain == stated("1 V at 500 kHz")

    swing = "Vs signal 0 PWL(0 -10 1n 10)\nRa signal lag 1k\nCa lag 0 300n\nEa made 0 lag 0 1\nVin made in 0"
    assert 1e3 * abs(simulate(sheet, swing, "tran 1u 2m", "i(Vin)")[1]).max() == stated("the most current")
    for sign in (1, -1):
        fault = (sheet, f"Vin in 0 PWL(0 0 10n {24 * sign})", "tran 20n 200u")
        assert abs(simulate(*fault, "v(GP26)")[1] - 1.65).max() < 1.65 + 0.4  # the chip allows 0.5 V beyond
    assert 1e3 * abs(simulate(*fault, "i(Vin)")[1]).max() == stated("a sudden fault")


@needs_ngspice
@pytest.mark.parametrize("volts", [(-10, 10), (-5, 5), (0, 10), (-5, 12), (0, 3.3)])
def test_an_output_circuit_covers_its_range_and_is_quiet_and_quick_into_a_cable(volts):
    circuit = amplifier(volts)
    sheet, gain = circuits.output_circuit(circuit), circuit.gain
    filter_v, out_v = simulate(sheet, "Vf filter 0 0", "dc Vf 0 3.3 0.33", "v(out)")
    assert out_v == pytest.approx(gain * filter_v + circuit.offset_v, abs=1e-3)
    assert volts[0] - 0.1 * np.ptp(volts) < out_v[0] <= volts[0] + 1e-3
    assert volts[1] - 1e-3 <= out_v[-1] < volts[1] + 0.1 * np.ptp(volts)

    _, ripple = simulate(sheet, "Vf filter 0 1\nVrail rail 0 3.3 AC 1", "ac lin 1 10k 10k", "vm(out)")
    assert ripple < 0.01 * gain
    sources = "Vf filter 0 PWL(0 1 10n 2)\nCcable out 0 200p"
    time_s, out_v = simulate(sheet, sources, "tran 5n 5u", "v(out)")
    assert out_v[time_s > 1.5e-6] == pytest.approx(2 * gain + circuit.offset_v, abs=0.01 * gain)


@needs_ngspice
def test_the_exported_circuits_are_the_drawn_ones():
    design, sweep = circuits.AMPLIFIER_DESIGN, "ac dec 2 10 1meg"
    sources = "Vin in 0 0 AC 1\nVo output 0 1.65 AC 1\n"
    sources_and_parts = (
        f"{sources}{netlist(design)}Xi in input rail unlag_input\n"
        "Xf output 0 between unlag_output\nXa between out rail unlag_amplifier"
    )
    for probe in ("v(input)", "v(out)"):
        drawn = simulate(design_sheet(design), sources, sweep, probe)
        assert simulate(Sheet(), sources_and_parts, sweep, probe) == pytest.approx(drawn, abs=1e-5)


@needs_ngspice
@pytest.mark.parametrize("volts", [(-10, 10), (-5, 12), (0, 10)])
def test_an_undriven_pin_leaves_an_output_circuit_at_0_v(volts):
    sheet = design_sheet(design_for(1e-3, output_volts=volts))
    assert simulate(sheet, "", "dc Vrail 3.3 3.3 1", "v(out)")[1] == pytest.approx(0, abs=0.2)


@needs_ngspice
@pytest.mark.parametrize("tau_s", [150e-6, 3.3e-3, 2.0])
def test_a_design_s_drawn_filter_is_the_one_in_its_report(tau_s):
    design = design_for(tau_s)
    corner_hz = 1 / (2 * np.pi * filter_of(design).delay_s)
    sweep = f"ac dec 4 {corner_hz / 100} {corner_hz * 100}"
    frequency_hz, real, imaginary = simulate(design_sheet(design), "Vo output 0 AC 1", sweep, "v(out)")
    assert real + 1j * imaginary == pytest.approx(filter_of(design).response(frequency_hz), rel=1e-4)


@needs_ngspice
def test_the_fine_pin_and_the_dither_have_their_weights():
    design, sheet = circuits.FULL_DESIGN, design_sheet(circuits.FULL_DESIGN)
    parts = dither.dither_parts(design)
    period_s = 1 / parts.frequency_hz
    sources = "Ro output 0 40\nVf pad 0 3.3\nRf pad fine 40\nVs sensor 0 2\n"
    sources += f"Vd dither 0 PULSE(0 3.3 0 1n 1n {period_s / 2} {period_s})"
    run = (sheet, sources, f"tran {period_s / 200} {10 * period_s} {8 * period_s}")
    assert simulate(*run, "v(out)")[1] == pytest.approx(3.3 / (1 + design.output.fine_ratio), rel=0.002)
    _, input_v = simulate(*run, "v(input)")
    assert np.ptp(input_v) / 2 == pytest.approx(parts.amplitude_v, rel=0.02)
    middle_v = dither.SENSOR_SHARE * 2 + dither.PIN_SHARE * 1.65
    assert (input_v.min() + input_v.max()) / 2 == pytest.approx(middle_v, abs=1e-3)


@needs_ngspice
@pytest.mark.parametrize("safe_v", [0.0, 1.65, 3.3])
def test_the_pull_resistors_hold_an_undriven_pin_at_the_safe_level(safe_v):
    sheet = design_sheet(design_for(1e-3, output=Output(safe_v=safe_v)))
    assert simulate(sheet, "", "dc Vrail 3.3 3.3 1", "v(out)")[1] == pytest.approx(safe_v, abs=1e-3)


def test_a_schematic_names_the_design_s_own_pins(tmp_path):
    pico = design_for(1e-3, pins=replace(PICO.pins, input=28, output=14, fine=15))
    assert {"GP28\npin 34", "GP14\npin 19", "GP15\npin 20"} < {
        text for _, text, _ in design_sheet(pico).texts
    }
    draw_schematic(pico, tmp_path / "pico.png")
    assert imread(tmp_path / "pico.png")[..., :3].std() > 0.05
    draw_schematic(
        design_for(1.0, board=load_board("esp32"), output=Output(kind="dac")), tmp_path / "dac.svg"
    )
    assert "GPIO25" in (tmp_path / "dac.svg").read_text(encoding="utf-8")
    with pytest.raises(InputError, match="svg"):
        draw_schematic(pico, tmp_path / "pico.doc")


def test_the_manual_shows_each_picture():
    assert [name for name in circuits.PICTURES if f"](images/{name})" not in PAGE] == []
