"""The ADC table and the dither, from the widths of the codes to the output."""

import runpy
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from helpers import PICO, needs_unix
from pico_rig import power_up, steady
from unlag.adc import dither
from unlag.adc.shapes import SHAPES, code_widths, measured_like_edges
from unlag.board_file import load_board
from unlag.compiler import integer_model
from unlag.compiler.build import compile_design
from unlag.compiler.fixed_point import output_range
from unlag.compiler.inputs import sum_scale
from unlag.design import Design, Impossible, Output
from unlag.design.glitch import worst_glitch_v
from unlag.jobs.connect import connect
from unlag.stages import Pole
from unlag.virtual.probes import tracing

LSB_V = PICO.adc.lsb_v
PINS = replace(PICO.pins, fine=17)
TABLE = Design(PICO, PINS, 8, (Pole(2e-3, 15), Pole(3e-4, 7)), 4, average=22, correct_adc=True)
PLAIN = replace(TABLE, correct_adc=False)
DITHERED = replace(TABLE, pins=replace(PINS, dither=14))


def output_v(design, sensor_v, edges, noise_codes=0.0):
    """For the sensor's voltage at each conversion, through any dither circuit, an ADC and the kernel."""
    config, pin_v = compile_design(design), sensor_v
    if design.pins.dither is not None:
        time_s = np.arange(len(sensor_v)) * design.interval_s / design.oversample
        added_v = dither.added_v(0.3 + time_s * dither.dither_parts(design).frequency_hz, 3.3)
        pin_v = dither.SENSOR_SHARE * sensor_v + added_v
    noise = np.random.default_rng(1).normal(0, noise_codes, len(pin_v))
    samples = integer_model.samples_from(config, np.searchsorted(edges, pin_v / LSB_V + noise))
    outputs = integer_model.run(config, samples)[config.settle_samples :]
    return outputs * output_range(design, config.levels).step_v


def step_error_v(design, edges, start_v, end_v):
    time_s = np.arange(6000) * 2e-6
    left = (2e-3 * np.exp(-time_s / 2e-3) - 3e-4 * np.exp(-time_s / 3e-4)) / 1.7e-3
    return np.abs(output_v(design, end_v + (start_v - end_v) * left, edges, 1.0) - end_v).max()


@pytest.mark.parametrize("name", ["pico", "pico2"])
def test_the_table_gives_the_centres_of_the_shape(name):
    design = replace(TABLE, board=load_board(name))
    widths = code_widths(SHAPES[design.board.chip].widths)
    edges = np.cumsum([0, *widths]) - widths[0] / 2
    table = integer_model.corrected(compile_design(design), np.arange(4096))
    table_v = table * sum_scale(design).step_v * design.oversample
    assert table_v / LSB_V == pytest.approx((edges[1:] + edges[:-1]) / 2, abs=0.2)
    assert (table[0], table[-1]) == (0, 8 * 4095)


def test_the_wide_codes_are_those_that_were_measured():
    assert np.flatnonzero(code_widths(SHAPES["rp2040"].widths) > 5).tolist() == [511, 1535, 2559, 3583]


def test_a_shape_is_recovered_from_chips_that_have_it():
    chips = np.array(
        [np.diff(measured_like_edges("rp2040", seed), prepend=0, append=4095) for seed in range(40)]
    )
    benchmark = runpy.run_path(str(Path(__file__).parent.parent / "benchmarks" / "adc.py"))
    shape, true = benchmark["shared_shape"](chips), SHAPES["rp2040"]
    assert shape.widths == pytest.approx(true.widths, abs=0.3)
    assert shape.spreads == pytest.approx(true.spreads, abs=0.25)


def test_the_table_and_dither_take_out_the_glitches_of_a_chip_that_is_not_in_the_table():
    edges = measured_like_edges("rp2040", seed=3)
    assert step_error_v(PLAIN, edges, 0.8, 2.3) > 0.2
    assert step_error_v(TABLE, edges, 0.8, 2.3) < 0.06
    assert step_error_v(TABLE, edges, 1.1, 1.3) > 0.12  # a slow signal dwells in a wide code
    assert step_error_v(DITHERED, edges, 1.1, 1.3) < 0.06


@pytest.mark.parametrize("design", [PLAIN, TABLE], ids=["plain", "table"])
def test_the_worst_glitch_is_as_predicted(design):
    edges = measured_like_edges("rp2040", seed=3)
    errors_v = [
        step_error_v(design, edges, 1.24 - size_v, 1.24 + size_v) for size_v in (0.03, 0.06, 0.15, 0.4)
    ]
    assert max(errors_v) == pytest.approx(worst_glitch_v(design), rel=0.25)


def test_dither_and_a_pico_2_each_promise_smaller_glitches():
    others = [DITHERED, replace(TABLE, board=load_board("pico2"))]
    assert all(0 < worst_glitch_v(other) < worst_glitch_v(TABLE) / 3 for other in others)


@pytest.mark.parametrize("sensor_v", [0.1, 1.0, 3.2])
@pytest.mark.parametrize(
    ("period_us", "oversample", "average"), [(8, 4, 22), (50, 25, 1), (20_000, 10_000, 3), (10_000, 100, 2)]
)
def test_the_averaging_removes_the_dither_exactly(sensor_v, period_us, oversample, average):
    stages = (Pole(period_us * 1e-4, 4),)
    design = replace(DITHERED, period_us=period_us, oversample=oversample, average=average, stages=stages)
    design = replace(design, correct_adc=False, output=Output(shaping=False))
    steady_v = output_v(design, np.full(300 * oversample, sensor_v), np.arange(4095) + 0.5)
    assert np.ptp(steady_v) == 0
    assert steady_v[0] == pytest.approx(sensor_v, abs=LSB_V / 2)


@pytest.mark.parametrize(("period_us", "oversample"), [(8, 4), (20_000, 20)], ids=["few", "in step"])
def test_dither_that_the_conversions_would_not_sweep_is_refused(period_us, oversample):
    with pytest.raises(Impossible, match="at least 8 conversions"):
        compile_design(replace(DITHERED, period_us=period_us, oversample=oversample, average=1))


@pytest.mark.skipif(not shutil.which("ngspice"), reason="ngspice is not installed")
def test_the_dither_circuit_in_ngspice(tmp_path):
    """The pin has 40 Ω of its own. The sensor steps from 1 V to 2 V, after a whole number of periods."""
    parts = dither.dither_parts(DITHERED)
    period_s = 1 / parts.frequency_hz
    (tmp_path / "test.cir").write_text(
        f"dither\nRsensor sensor input {parts.sensor_ohm}\nRmixing triangle input {parts.mixing_ohm}\n"
        f"Rpin pad triangle {parts.pin_ohm}\nCtriangle triangle 0 {parts.capacitor_f}\nRpad pin pad 40\n"
        f"Vpin pin 0 PULSE(0 3.3 0 5n 5n {period_s / 2} {period_s})\n"
        f"Vsensor sensor 0 PULSE(1 2 {8 * period_s} 5n)\n"
        f".control\ntran {period_s / 200} {12 * period_s}\nwrdata result v(input)\nquit\n.endc\n.end\n"
    )
    subprocess.run(["ngspice", "-b", "test.cir"], cwd=tmp_path, check=True, capture_output=True)
    time_s, input_v = np.loadtxt(tmp_path / "result").T
    phase = (np.arange(100) + 0.5) / 100
    before_v, just_after_v, after_v = (np.interp((k + phase) * period_s, time_s, input_v) for k in (7, 8, 11))

    assert np.ptp(before_v) / 2 == pytest.approx(parts.amplitude_v, rel=0.05)
    assert before_v == pytest.approx(
        dither.SENSOR_SHARE + dither.added_v(phase, 3.3), abs=0.15 * parts.amplitude_v
    )
    assert before_v.mean() == pytest.approx(dither.SENSOR_SHARE + dither.PIN_SHARE * 1.65, abs=0.2e-3)
    assert after_v - before_v == pytest.approx(dither.SENSOR_SHARE, abs=0.3e-3)
    assert just_after_v - before_v == pytest.approx(
        dither.SENSOR_SHARE, rel=0.004
    )  # it adds no lag to speak of


@needs_unix
@pytest.mark.parametrize("design", [TABLE, DITHERED], ids=["table", "dither"])
def test_the_board_builds_the_same_table(design):
    config = compile_design(design)
    with connect("sim", scratch=True) as device:
        device.apply(config, save=False)
        table = device.repl.evaluate("list(unlag_fw.api.device.kernel.table)")
    assert table == integer_model.corrected(config, np.arange(4096)).tolist()


@pytest.mark.emulator
def test_the_dither_pin_keeps_time_with_the_adc_and_is_let_go():
    pico, device = power_up(steady(1.0))
    config, pin = compile_design(DITHERED), pico.rp2040.gpio[14]
    pico.dither_pin = 14
    with tracing(pico) as trace:
        device.apply(config, save=False)
    window = DITHERED.oversample * DITHERED.average
    codes = trace.codes[10 * window :][: 4 * window].reshape(4, window)
    assert np.ptp(codes) == pytest.approx(2 * dither.dither_parts(DITHERED).amplitude_v / LSB_V, rel=0.15)
    assert np.abs(codes - codes[0]).max() <= 1
    # The output is held until the dither has filled the history, so its start makes no glitch.
    started = [word for time_s, word in trace.writes if time_s > trace.conversions[0][0]]
    outputs = integer_model.output_values(config, np.array(started))
    assert outputs * output_range(DITHERED, config.levels).step_v == pytest.approx(1.0, abs=0.01)
    device.stop()
    assert (pin.output_enable, pin.pulldown_enabled) == (False, True)
