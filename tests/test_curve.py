import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

import unlag
from helpers import PICO, needs_unix, unlag_json
from helpers import unlag as run_unlag
from unlag.cli.curves import CurveFlags
from unlag.curve import Curve
from unlag.errors import InputError
from unlag.recordings.curves import read_curve

NTC = Curve.thermistor(10e3, 3950)


def divider_v(degc):
    ohm = 10e3 * np.exp(3950 * (1 / (degc + 273.15) - 1 / 298.15))
    return 3.3 * ohm / (ohm + 10e3)


def test_a_thermistor_follows_the_beta_equation_between_its_points():
    degc = np.linspace(-20, 120, 1001)
    assert NTC.to_quantity(divider_v(degc)) == pytest.approx(degc, abs=0.005)
    assert NTC.to_volts(degc) == pytest.approx(divider_v(degc), abs=1e-4)
    slope = 2e-3 / (divider_v(degc + 1e-3) - divider_v(degc - 1e-3))
    assert NTC.slope(divider_v(degc)) == pytest.approx(slope, rel=2e-3)
    high_side = Curve.thermistor(10e3, 3950, high_side=True)
    assert high_side.to_quantity(3.3 - divider_v(degc)) == pytest.approx(degc, abs=0.005)


def test_a_table_with_a_sharp_bend_stays_monotonic_and_can_be_inverted():
    curve = Curve((0, 1, 1.1, 3), (0, 0.1, 50, 51), "kPa")
    volts = np.linspace(-1, 4, 2001)
    values = curve.to_quantity(volts)
    assert np.all(np.diff(values) > 0)
    assert curve.to_quantity(curve.volts) == pytest.approx(curve.values)
    assert curve.to_volts(values) == pytest.approx(volts, abs=1e-9)
    assert curve.beyond([-0.1, 0, 3, 3.1, np.nan]).tolist() == [True, False, False, True, False]


def test_a_linear_scale_has_no_ends():
    scale = Curve.linear(0.01, "°C", zero_v=0.5)
    assert scale.to_quantity([-10, 0.75, 10]) == pytest.approx([-1050, 25, 950])
    assert not scale.beyond([-10, 10]).any()


def test_a_long_rounded_table_is_thinned_without_losing_its_shape():
    degc = np.arange(0, 100, 0.1)
    thinned = Curve(tuple(divider_v(degc).round(4)), tuple(degc), "°C").thinned(64)
    assert len(thinned.volts) == 64
    assert thinned.to_quantity(divider_v(degc)) == pytest.approx(degc, abs=0.02)


@pytest.mark.parametrize(
    ("volts", "values", "unit", "cause"),
    [
        ((0, 1, 2, 3), (0, 5, 4, 9), "K", "5 K at 1 V, and 4 K at 2 V"),
        ((0, 1, 2), (0, 5, 5), "K", "not monotonic"),
        ((0, 1, 1), (0, 5, 6), "K", "not monotonic"),
        ((1, 1), (2, 2), "K", "fewer than two"),
        ((0, 1), (0, np.nan), "K", "missing"),
        ((0, 1), (0, 1), "a\nb", "unit"),
    ],
)
def test_a_bad_curve_is_refused(volts, values, unit, cause):
    with pytest.raises(InputError, match=cause):
        Curve(volts, values, unit)


@pytest.mark.parametrize(
    ("text", "unit"),
    [
        ("volts,Temperature (°C)\n0.5,10\n1.5,20.5\n2.5,40\n", "°C"),
        ("\ufeffT [degC];U [mV]\r\n40;2500\r\n20,5;1500\r\n10;500\r\n", "°C"),
        ("# probe 7\ninput_v\ttemp_C\n0.5\t10\n1.5\t20.5\n2.5\t40\n\n", "C"),
        (",Flow (L/min),Voltage\n0,10,0.5\n1,20.5,1.5\n2,40,2.5\n", "L/min"),
        ("V,pH\n0.5,10\n1.5,20.5\n,\n2.5,40\n", "pH"),
        ("U,p\nV,kPa\n0.5,10\n1.5,20.5\n2.5,40\n", "kPa"),
        ("0.5 10\n1.5 20.5\n2.5 40\n", "units"),
    ],
)
def test_a_table_is_read_as_people_save_it(tmp_path, text, unit):
    (tmp_path / "curve.csv").write_bytes(text.encode())
    assert read_curve(tmp_path / "curve.csv") == Curve((0.5, 1.5, 2.5), (10, 20.5, 40), unit)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("V,K\n1,2\n2,n/a\n3,4\n4,5\n", "missing on line 3"),
        ("V,a,b\n1,2,3\n2,3,4\n", "this has 3"),
        ("R (kΩ),T (°C)\n10,25\n5,42\n", "neither column is in volts"),
        ("V,K\n1,2\n2,3\n3,2.5\n4,5\n", "curve.csv: The curve is not monotonic"),
    ],
)
def test_a_bad_table_is_refused(tmp_path, text, cause):
    (tmp_path / "curve.csv").write_bytes(text.encode())
    with pytest.raises(InputError, match=cause):
        read_curve(tmp_path / "curve.csv")


@pytest.mark.parametrize(
    ("flags", "curve"),
    [
        ((None, "10k,3950", None), NTC),
        ((None, "10 kΩ, 3950K, 4k7, 5V, high", None), Curve.thermistor(10e3, 3950, 4700, 5.0, True)),
        ((None, None, "10mV/degC,500mV"), Curve.linear(0.01, "°C", 0.5)),
        ((None, None, "-2V/(L/min)"), Curve.linear(-2, "L/min")),
    ],
)
def test_the_flags_give_the_curve(flags, curve):
    assert CurveFlags(*flags).read() == curve


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ((None, "10k", None), "not a thermistor"),
        ((None, "3950,100k", None), "--thermistor: B is 100000"),
        ((None, None, "10mV"), "not a scale"),
        ((None, "10k,3950", "1V/K"), "only one curve"),
    ],
)
def test_bad_flags_are_refused(flags, cause):
    with pytest.raises(InputError, match=cause):
        CurveFlags(*flags).read()


@pytest.fixture
def dipped(tmp_path):
    """A thermistor with τ = 10 s, moved from 20 °C to 80 °C at 10 s."""
    time_s = np.arange(0, 90, 0.05)
    volts = divider_v(80 - 60 * np.exp(-np.maximum(time_s - 10, 0) / 10))
    volts += np.random.default_rng(1).normal(0, 2e-4, len(volts))
    np.savetxt(
        tmp_path / "dip.csv", np.c_[time_s, volts], delimiter=",", header="time (s),probe (V)", comments=""
    )
    return tmp_path / "dip.csv"


def test_fit_keeps_the_curve_and_recover_then_uses_it(dipped, tmp_path):
    degc = np.arange(0, 101, 5)
    np.savetxt(
        tmp_path / "ntc.csv", np.c_[divider_v(degc), degc], delimiter=",", header="V,T (degC)", comments=""
    )
    fitted = unlag_json("fit", dipped, "--curve", tmp_path / "ntc.csv", "-o", tmp_path / "plant.toml")
    assert fitted["taus_s"] == pytest.approx([10], rel=0.005) and fitted["unit"] == "°C"
    assert (fitted["offset"], fitted["gain"]) == pytest.approx((20, 60), abs=0.1)

    done = unlag.recover(
        dipped, unlag.read_plant(tmp_path / "plant.toml"), tmp_path / "out.csv", settling_s=1.5
    )
    out = unlag.read_recording(tmp_path / "out.csv")
    assert (done.unit, out.units[0], done.warnings) == ("°C", "°C", ())
    assert out.signals[1][out.time_s > 12] == pytest.approx(80, abs=0.5)

    # What has been converted once is not converted again.
    unlag.recover(tmp_path / "out.csv", unlag.Plant((10.0,), curve=NTC), tmp_path / "again.npz")
    assert np.load(tmp_path / "again.npz")["recovered"][-100:].mean() == pytest.approx(80, abs=0.2)
    with pytest.raises(InputError, match="turns volts into kPa, and probe is in °C"):
        unlag.fit(tmp_path / "out.csv", column=1, curve=Curve.linear(1, "kPa"))


def test_values_beyond_the_curve_are_counted(dipped, tmp_path):
    degc = np.arange(0, 51, 5)
    done = unlag.recover(
        dipped, unlag.Plant((10.0,)), tmp_path / "out.npz", curve=Curve(divider_v(degc), degc, "°C")
    )
    hotter = np.count_nonzero(unlag.read_recording(dipped).signals[0] < divider_v(50))
    assert hotter > 1000 and f"V: {hotter:,}. The curve was continued" in done.warnings[0]


def test_a_design_keeps_its_curve_and_states_its_noise_in_the_unit(tmp_path):
    flags = ("--tau", "10s", "--thermistor", "10k,3950", "--range", "0,100", "--output-max", 2)
    report = unlag_json("design", *flags, "--max-noise", "0.02degC", "-o", tmp_path / "d.toml")
    assert (report["unit"], report["span"], report["units_per_v"]) == ("°C", [0, 100], 50)
    assert 0.015 < report["analog"]["noise_v"] * 50 <= 0.02

    design = unlag.read_design(tmp_path / "d.toml")
    assert design.curve == NTC and design.linearise(divider_v(np.array([0, 75]))) == pytest.approx(
        [0, 1.5], abs=1e-6
    )
    straight = replace(design, curve=None, span=None)
    slope_at_100 = 2e-3 / (divider_v(99.999) - divider_v(100.001))
    ratio = unlag.assess(design).noise_gain / unlag.assess(straight).noise_gain
    assert ratio == pytest.approx(slope_at_100 / 50, rel=2e-3)


@pytest.mark.parametrize(
    ("curve", "wishes", "cause"),
    [
        (None, {"span": (0, 100)}, "there is none"),
        (NTC, {"gain": 2}, "do not apply"),
        (NTC, {"span": (5, 5)}, "not a usable range"),
        (NTC, {"span": (200, 300)}, "cannot measure"),
        (Curve((500, 2500), (0, 10), "kPa"), {}, "the input takes 0 V to 3.3 V"),
    ],
)
def test_a_span_that_makes_no_sense_is_refused(curve, wishes, cause):
    with pytest.raises(InputError, match=cause):
        unlag.optimise(unlag.Plant((10.0,), curve=curve), unlag.load_board(), unlag.Wishes(**wishes))


@needs_unix
def test_a_capture_and_the_boards_own_call_use_the_unit_and_count_input_off_the_curve(tmp_path):
    degc = np.arange(0, 51, 5)
    sensor = unlag.Plant((0.01,), curve=Curve(divider_v(degc), degc, "°C"))
    design = unlag.plan(sensor, PICO, unlag.Wishes(span=(50, 0), rate_hz=1000, oversample=50, ratios=(1,)))
    bench = unlag.Bench(unlag.Plant((0.01,), curve=NTC), ((0.3, 30.0), (9.0, 60.0)))
    with unlag.connect("sim", bench=bench, scratch=True) as device:
        unlag.upload(design, device)
        unlag.capture(device, 100).save(tmp_path / "capture.npz")
        assert device.call("api.read()") == pytest.approx((30, 30), abs=0.2)
        assert (device.call("api.unit()"), device.status().off_curve) == ("°C", 0)
        logged = unlag.log(tmp_path / "log.csv", device, duration_s=0.5)
    means = {name: column.mean() for name, column in np.load(tmp_path / "capture.npz").items()}
    assert (means["input (°C)"], means["recovered (°C)"]) == pytest.approx((30, 30), abs=0.2)
    assert (means["input_v"], means["output_v"]) == pytest.approx((divider_v(30), 3.3 * 0.4), abs=0.01)
    log = unlag.read_recording(tmp_path / "log.csv")
    hotter = np.count_nonzero(log.signals[log.names.index("input")] > 50)
    assert 250 < hotter <= logged.off_curve <= hotter + 110  # the board runs on for up to one more frame


@needs_unix
def test_calibrate_fits_the_quantity_and_keeps_the_boards_curve(tmp_path):
    bench = unlag.Bench(unlag.Plant((5e-3,), curve=NTC))
    with unlag.connect("sim", bench=bench, scratch=True) as device:
        unlag.upload(unlag.plan(unlag.Plant((1.0,), curve=NTC), PICO, unlag.Wishes(span=(0, 100))), device)
        done = unlag.calibrate(device, wishes=unlag.Wishes(rate_hz=10e3), period_s=0.07, repeats=2)
    assert done.fit.plant.taus_s == pytest.approx([5e-3], rel=0.01) and done.fit.plant.unit == "°C"
    assert (done.design.curve, done.design.span) == (
        NTC,
        (0, 100),
    ) and "Kept the board's curve" in done.warnings[0]
    assert done.rise_after_s < done.rise_before_s / 10


def test_making_a_curve_does_not_load_scipy():
    code = "import sys, unlag.curve as c; c.Curve.thermistor(1e4, 3950); sys.exit('scipy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@needs_unix
def test_a_piped_log_in_degrees_has_no_byte_order_mark():
    design = unlag.plan(unlag.Plant((0.1,), curve=NTC), PICO, unlag.Wishes(span=(0, 100), watchdog_s=2))
    assert unlag.upload(design, "sim").watchdog_s == 2
    heading = run_unlag("log", "--port", "sim", "--samples", 3).stdout.splitlines()[0]
    assert "°C" in heading and heading[0].isalpha()
