import json
import re
import subprocess
import sys

import numpy as np
import pytest
import typer
from scipy.signal import lfilter, sosfilt, sosfreqz
from typer.testing import CliRunner

from helpers import PICO, design_for, unlag, unlag_json
from unlag import OutputFilter, Plant, Section, Specification, assess, optimise, write_design
from unlag.board import Pins
from unlag.board_file import load_board
from unlag.cli import app
from unlag.compiler import reference
from unlag.design import Output, export
from unlag.design.file import read_design
from unlag.design.sensitivity import step_band
from unlag.errors import InputError
from unlag.linear.plant import Resonance
from unlag.model.options import OPTIONS
from unlag.plots.design import plot_design
from unlag.quantity import format_quantity


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(flags):
    """In this process, which saves starting Python for every case."""
    return CliRunner().invoke(app, ["design", *flags.split()], catch_exceptions=False)


def design(flags):
    return json.loads(run(f"{flags} --json").stdout)


def test_the_two_pole_example():
    made = unlag_json(*["design", "--tau", "1ms", "--tau", "300 µs", "--rate", "100k", "--oversample", "1"])
    assert (made["rate_hz"], made["oversample"], made["settling_s"]) == (100e3, 1, 130e-6)
    assert [(s["kind"], s["tau_s"], s["delay_samples"]) for s in made["stages"]] == [
        ("pole", 1e-3, 10),
        ("pole", 300e-6, 3),
    ]
    assert made["stages"][0]["gamma"] == pytest.approx(0.904837, abs=1e-6)
    assert made["noise_gain"] == pytest.approx(200.83, abs=0.005)
    assert "swamp" in made["warnings"][0]
    assert read_design("design.toml") == optimise(Plant((1e-3, 300e-6)), PICO, Specification(100e3, 1))


def test_four_poles_at_the_adc_s_full_rate():
    made = design("--tau 200us --tau 100us --tau 60us --tau 40us --rate 500k --ratio 0.3 --oversample 1")
    assert (made["rate_hz"], [s["delay_samples"] for s in made["stages"]]) == (500e3, [30, 15, 9, 6])


def test_the_glitch_that_dither_promises_is_that_of_the_dithered_design():
    flags = "--tau 200us --tau 100us --rate 500k --ratio 0.3 --oversample 1"
    promised_mv = float(re.search(r"(\d+) mV with dither", run(flags).stdout)[1])
    assert promised_mv == pytest.approx(1e3 * design(f"{flags} --dither-pin 20")["worst_glitch_v"], rel=0.05)


def test_the_report_gives_every_figure():
    text = run("--tau 1ms --rate 44.1k").stdout
    for expected in ("0.912105", "92 µs", "settling time", "noise gain", "mV rms", "LSB", "effective bits"):
        assert expected in text
    for expected in (
        "fixed-point error",
        "viper kernel",
        "behind the filter",
        "of which ripple",
        "kΩ from GP16",
        "at 50 Hz",
        "worst glitch",
        "moved from 44.1 kS/s to 43.47",
    ):
        assert expected in text


@pytest.mark.parametrize("flags", ["--ratio 0.3 --ratio 0.05", "--delay 90us --delay 50us"])
def test_each_t_goes_with_the_tau_typed_in_its_place(flags):
    made = design(f"--tau 300us --tau 1ms --rate 100k {flags}")
    assert {s["tau_s"]: s["delay_samples"] for s in made["stages"]} == {300e-6: 9, 1e-3: 5}


def test_every_flag_reaches_the_file():
    run(
        "--tau 1ms --resonance 900Hz,0.1 --zero 500us --smoothing 40us --output-tau 100us --rate 50k "
        "--ratio 0.2 --oversample 10 --moving-average 3 --gain -2 --offset 4.95V --output-min 200mV "
        "--output-max 3 --safe 1.5 --no-shaping --carrier 90k --fine-pin GP15 --fine-ratio 64 --input-pin 27 "
        "--stimulus-pin none --skip-pin 2 --led-pin 3 --correct-adc --watchdog 2s --kernel viper "
        "--filter 4k7,22nF --input-noise 2mV --dither-pin 20 --quiet-regulator -o all.toml"
    )
    assert read_design("all.toml") == design_for(
        1e-3,
        resonances=(Resonance(900, 0.1),),
        zeros_s=(500e-6,),
        smoothing_s=40e-6,
        output_tau_s=100e-6,
        rate_hz=50e3,
        ratios=(0.2,),
        oversample=10,
        average=3,
        gain=-2.0,
        offset_v=4.95,
        output=Output("pwm", 0.2, 3.0, 1.5, False, 90e3, 64, OutputFilter((Section(4700, 22e-9),))),
        pins=Pins(27, 14, 15, None, 2, 3, 20),
        input_noise_v=2e-3,
        quiet_regulator=True,
        correct_adc=True,
        watchdog_s=2.0,
        kernel="viper",
    )


def test_the_dac_takes_a_pin_that_has_one():
    made = design("--tau 1 --board esp32 --dac")
    assert (made["output"]["kind"], made["output"]["levels"]) == ("dac", 256)
    assert made["pins"]["output"] in load_board("esp32").dac_pins


@pytest.mark.parametrize(
    ("flags", "role", "pin"),
    [
        ("--output-pin 18", "stimulus", None),
        ("--led-pin 26", "input", 27),
        ("--stimulus-pin 16", "output", 0),
    ],
)
def test_a_default_pin_gives_way_with_a_note(flags, role, pin):
    made = design(f"--tau 1ms {flags}")
    assert made["pins"][role] == pin
    assert f"--{role}-pin" in made["notes"][0]


def test_a_refusal_s_own_flags_work_and_the_old_file_is_kept(tmp_path):
    (tmp_path / "design.toml").write_text("kept")
    refusal = unlag("design", "--tau", "100", "--rate", "100k", status=2)
    assert (refusal.stdout, (tmp_path / "design.toml").read_text()) == ("", "kept")
    assert design("--tau 100 " + refusal.stderr.partition("that works:")[2])["rate_hz"] > 300


@pytest.mark.parametrize(
    ("flags", "named"),
    [
        ("", "--tau"),
        ("--tau 1kHz", "--tau"),
        ("--tau 1ms --tau 1us", "--tau.*10 µs"),
        ("--tau -1ms", "^--tau is -1 ms"),
        ("--resonance 1k", "--resonance"),
        ("--resonance 1k,1.2", "^--resonance: the damping is 1.2"),
        ("--tau 1ms --zero 1ms --zero 2ms", "zeros"),
        ("--tau 1ms --board uno", "board"),
        ("--tau 1ms --dac", "--dac"),
        ("--tau 1ms --gain 0", "--gain"),
        ("--tau 1ms --safe 5", "--safe"),
        ("--tau 1ms --output-min 2 --output-max 1", "--output-min.*--output-max"),
        ("--tau 1ms --watchdog 1", "--watchdog"),
        ("--tau 1ms --carrier 0.1", "--carrier"),
        ("--resonance 1M,0.1", "^--resonance: the frequency is 1 MHz"),
        ("--tau 1ms --scale 1e-20V/K", "^--scale is 1e-20"),
        ("--tau 1ms --thermistor 10k,500", "^--thermistor: B is 500"),
        ("--tau 1ms --input-pin none", "--input-pin"),
        ("--tau 1ms --output-pin 5 --led-pin 5", "both"),
        ("--tau 1ms --output-pin 99", "--output-pin cannot be 99"),
        ("--tau 5ms --rate 10k --ratio 0.1 --smoothing 100s", "smoothing pole is over 20000"),
        ("--tau 1ms --fine-ratio 64", "--fine-pin"),
        ("--tau 1ms --input-pin 26 --input-pin 27", "one sensor"),
        ("--tau 1ms --oversample 2.5", "whole number"),
        ("--tau 1ms --filter 1k", "--filter.*1k,10nF"),
        ("--tau 1ms --filter 10nF,1k", "--filter.*not a resistance"),
        ("--tau 1ms --filter 1k,10", "--filter: C is 10 F"),
        ("--tau 1ms " + "--filter 1k,1n " * 4, "--filter has 4 sections"),
        ("--tau 1ms --mains 5", "--mains"),
        ("--tau 1s --mains 50 --rate 1k --moving-average 30", "whole cycles"),
        ("--tau 1ms --input-noise 0", "--input-noise"),
        ("--tau 1ms --dither-pin 17", "dither"),
        ("--tau 1s --board esp32 --quiet-regulator", "--quiet-regulator"),
        ("--tau 1ms --spice plant.toml", "would be lost"),
        ("--tau 1ms --max-noise 20", "20mV or 20lsb"),
        ("--tau 1ms --max-noise 0", "--max-noise"),
        ("--tau 1ms --settling -1", "--settling"),
        ("--tau 1ms --export c.mat", r"\.npz"),
        ("--tau 1ms -o nowhere/design.toml", "Cannot write"),
        ("plant.toml --tau 1ms", "one or the other"),
        ("plant.toml -o plant.toml", "both"),
        ("absent.toml", "Cannot read"),
    ],
)
def test_bad_flags_are_refused_by_name_and_write_nothing(tmp_path, flags, named):
    (tmp_path / "plant.toml").write_text('taus_s = "1 ms"')
    with pytest.raises(InputError, match=named):
        run(flags)
    assert [path.name for path in tmp_path.iterdir()] == ["plant.toml"]


@pytest.mark.parametrize(
    ("budget", "volts"), [("2mV", 2e-3), ("0.002", 2e-3), ("20LSB", 20 * PICO.adc.lsb_v)]
)
def test_a_noise_budget_in_volts_or_lsb(budget, volts):
    assert 0.7 * volts < design(f"--tau 10ms --rate 25k --max-noise {budget}")["noise_v"] <= volts


def test_a_fitted_plant_with_a_plot(tmp_path):
    (tmp_path / "plant.toml").write_text('taus_s = ["1ms", "3us"]\n[uncertainty]\ntaus_s = ["50us", 0]')
    made = design("plant.toml --rate 100k --settling 100us --plot plot.svg")
    assert made["settling_s"] <= 100e-6
    assert (made["worst_overshoot"], made["worst_tail"]) == pytest.approx((0.05, 0.045), rel=0.1)
    assert made["warnings"] == ["τ = 3 µs is too fast for a board to remove, and is left in."]
    for title in ("this design", "Frequency response", "overshoot"):
        assert title in (tmp_path / "plot.svg").read_text(encoding="utf-8")
    assert "% overshoot" in run("plant.toml").stdout


@pytest.mark.parametrize("name", ["c.npz", "c.json"])
def test_exported_coefficients_give_the_reference(tmp_path, name):
    flags = "--tau 1ms --resonance 900,0.1 --smoothing 30us --gain -2 --moving-average 4 --rate 100k"
    run(f"{flags} --export {name}")
    saved = np.load(name) if name == "c.npz" else json.loads((tmp_path / name).read_text())
    x = np.append(0, np.random.default_rng(0).normal(size=500))
    expected = reference.output_v(read_design("design.toml"), x)
    for y in (lfilter(saved["b"], saved["a"], x), sosfilt(saved["sos"], x)):
        np.testing.assert_allclose(y + saved["offset_v"], expected, atol=1e-8)
    assert saved["rate_hz"] == 100e3


@pytest.mark.parametrize(("scale", "average"), [(0.3, 1), (1, 2), (7, 51), (60, 1000)])
def test_sections_stay_accurate_however_long_the_delays(scale, average):
    resonances = (Resonance(300 / scale, 0.05),)
    made = design_for(
        scale * 1e-3,
        scale * 3e-4,
        resonances=resonances,
        rate_hz=100e3,
        ratios=(0.2,),
        oversample=1,
        average=average,
    )
    x = np.append(0, np.random.default_rng(0).normal(size=6000))
    sections, expected = export.second_order_sections(made), reference.recover(made, x)
    np.testing.assert_allclose(sosfilt(sections, x), expected, atol=1e-7 * expected.std())
    frequency_hz, response = sosfreqz(sections, 37, fs=made.rate_hz)
    np.testing.assert_allclose(export.frequency_response(made, frequency_hz), response, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("encoding", ["ascii", "cp1252"])
def test_symbols_are_spelt_out_where_they_cannot_be_printed(monkeypatch, encoding):
    monkeypatch.setenv("PYTHONIOENCODING", encoding)
    command = [sys.executable, "-m", "unlag", "design", "--tau", "1ms", "--ratio", "0.5", "-o", "温.toml"]
    done = subprocess.run(command, capture_output=True, encoding=encoding, check=True)
    assert "gamma" in done.stdout
    assert "\\u6e29.toml" in done.stdout
    assert "T/tau is 0.5" in done.stderr


@pytest.mark.parametrize(("output_tau", "warned"), [("20us", True), ("1ms", False)])
def test_removing_a_short_output_filter_is_advised_against(output_tau, warned):
    warnings = design(f"--tau 2ms --tau 300us --ratio 0.1 --output-tau {output_tau}")["warnings"]
    assert any("without --output-tau" in warning for warning in warnings) == warned


def test_an_output_filter_alone_can_be_plotted_but_not_for_tex(tmp_path):
    run("--output-tau 1ms --rate 10k --plot plot.png")
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")
    with pytest.raises(InputError, match=r"\.png, \.svg or \.pdf"):
        run("--output-tau 1ms --rate 10k --plot plot.pgf")


def test_the_step_plot_shows_a_resonance_s_first_peak(tmp_path):
    made = optimise(plant := Plant((), (Resonance(35, 0.7),)), PICO)
    figure = plot_design(made, plant, assess(made), step_band(made, plant), [])
    time, sensor = next(line for line in figure.axes[2].lines if line.get_label() == "sensor").get_data()
    assert sensor.max() > 1.04
    assert time[sensor.argmax()] < 0.7 * time[-1]


def test_calibrate_has_every_flag_that_shapes_a_design():
    commands = typer.main.get_command(app).commands
    flags = {name: {flag for param in commands[name].params for flag in param.opts} for name in commands}
    assert {row.flag.split("/")[0] for row in OPTIONS} <= flags["design"] & flags["calibrate"]


def test_python_moves_the_pins_as_the_command_line_does():
    run("--tau 1 --board esp32 --dac")
    from_python = optimise(Plant((1.0,)), load_board("esp32"), Specification(output=Output(kind="dac")))
    assert read_design("design.toml") == from_python


def test_numpy_s_numbers_and_arrays_are_as_good_as_python_s(tmp_path):
    plain = Specification(1e5, 5, (0.1, 0.2), average=3, gain=2.0, pins=Pins(27, 16))
    fancy = Specification(
        np.float32(1e5),
        np.int64(5),
        np.array([0.1, 0.2]),
        average=np.int16(3),
        gain=np.float64(2),
        pins=Pins(np.int64(27), np.uint8(16)),
    )
    write_design(optimise(Plant(np.array([1e-3, 3e-4])), PICO, fancy), "fancy.toml")
    write_design(optimise(Plant((1e-3, 3e-4)), PICO, plain), "plain.toml")
    assert (tmp_path / "fancy.toml").read_text() == (tmp_path / "plain.toml").read_text()


def test_the_netlist_and_the_schematic_have_the_parts_of_the_report(tmp_path):
    made = design("--tau 1ms --spice filter.cir --schematic circuit.svg")
    assert set(made["analog"]) == {"noise_v", "ripple_v", "delay_s", "settling_s"}
    circuit, drawing = (
        (tmp_path / name).read_text(encoding="utf-8") for name in ("filter.cir", "circuit.svg")
    )
    assert ".subckt unlag_output main fine out" in circuit
    for section in made["output"]["filter"]:
        assert f" 0 {section['capacitance_f']:g}\n" in circuit
        assert format_quantity(section["capacitance_f"], "F") in drawing


def show(flags):
    return json.loads(
        CliRunner().invoke(app, ["show", *flags.split(), "--json"], catch_exceptions=False).stdout
    )


def test_show_repeats_the_report_and_leaves_the_file_alone(tmp_path):
    made = design("--tau 1ms --spice made.cir")
    before = (tmp_path / "design.toml").read_bytes()
    assert show("design.toml --spice shown.cir") == made
    assert (tmp_path / "shown.cir").read_text() == (tmp_path / "made.cir").read_text()
    assert show("design.toml --filter 1k,1nF")["analog"]["ripple_v"] > 10 * made["analog"]["ripple_v"]
    with pytest.raises(InputError, match="both"):
        show("design.toml --spice design.toml")
    assert (tmp_path / "design.toml").read_bytes() == before


def test_show_plots_a_design_that_has_no_plant_and_no_filter(tmp_path):
    (tmp_path / "old.toml").write_text('rate_hz = "10k"\n[[stages]]\ntau_s = "1 ms"\ndelay_samples = 2\n')
    assert "Give yours with --filter" in show("old.toml --plot plot.png")["notes"][0]
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


def test_time_constants_may_be_a_list_but_a_decimal_comma_is_still_refused():
    stages = design("--tau 2ms,300us --rate 10k")["stages"]
    assert [stage["tau_s"] for stage in stages] == [2e-3, 3e-4]
    with pytest.raises(InputError, match="decimal point"):
        run("--tau 2,5ms")


@pytest.mark.parametrize(
    ("flags", "remedy"), [("step.csv", "unlag fit"), ("--tau 10s --thermistor 3950,10k", "R25 first")]
)
def test_a_likely_slip_gets_its_own_remedy(flags, remedy, tmp_path):
    (tmp_path / "step.csv").write_text("0,1\n1,2\n")
    with pytest.raises(InputError, match=remedy):
        run(flags)


def test_noise_may_be_a_share_of_full_scale():
    assert design("--tau 2ms --rate 10k --input-noise 0.1%")["input_noise_v"] == pytest.approx(3.3e-3)


def test_the_report_shows_the_watchdog_and_a_pull_resistor_that_misses_the_safe_level():
    text = run("--tau 2s --rate 10 --watchdog 2s --safe 1V").stdout
    assert "after 2 s without a sample" in text
    assert "near 1.65 V, which is not the safe level" in text
    assert "not the safe level" not in run("--tau 2s --rate 10 --safe 0.1V").stdout


def test_a_design_opens_whatever_its_name_ends_in():
    write_design(design_for(1e-3), "design.csv")
    assert read_design("design.csv") == design_for(1e-3)
