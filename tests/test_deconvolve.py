"""`deconvolve`: the smoother, its band, and the user's rows."""

import re
import tracemalloc
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm
from scipy.signal import butter, lfilter, lsim, sosfiltfilt

import unlag as library
from helpers import SOAK, unlag, unlag_json
from unlag import Curve, InputError, Plant, Resonance
from unlag.fitting.reference import match_reference
from unlag.jobs.deconvolve import deconvolve
from unlag.linear.plant import Uncertainty
from unlag.recovery import kalman
from unlag.recovery.smoother import Points, Smoother, _discretised

TIME_S = np.arange(1500.0)
SENSOR = Plant(30.0)
PLANTS = [SENSOR, Plant((30.0, 8.0)), Plant((60.0, 10.0), zeros_s=(25.0,)), Plant((), Resonance(0.02, 0.1))]


def signal(kind, generator, time_s=TIME_S):
    white = generator.normal(size=len(time_s))
    made = {
        "walk": np.cumsum(white),
        "weather": lfilter([1], np.poly([0.93, 0.93]), white),
        "swell": sosfiltfilt(butter(4, 0.03, output="sos"), np.pad(white, 300))[300:-300],
        "waves": sum(np.sin(time_s / k + generator.uniform(0, 6)) for k in (9, 20, 53, 130)),
        "steps": white[np.searchsorted(np.sort(generator.uniform(0, time_s[-1], 6)), time_s)],
    }[kind]
    return made / made.std()


def record(kind="waves", plant=SENSOR, noise=0.01, seed=0):
    """Return a true signal, and what SciPy says that the plant makes of it."""
    generator = np.random.default_rng(seed)
    truth = signal(kind, generator)
    lagged = truth[0] + lsim(plant.to_scipy(), truth - truth[0], TIME_S)[1]
    return truth, lagged + noise * generator.normal(size=len(truth))


def share_left(done, truth, raw):
    return np.std(done.recovered - truth) / np.nanstd(raw - truth)


def covered(done, truth):
    return np.mean((done.low <= truth) & (truth <= done.high))


@pytest.mark.parametrize("rows", [1, 2, 7, 12])
def test_the_smoother_equals_the_dense_solution(rows):
    generator = np.random.default_rng(rows)
    f, roots = generator.normal(size=(2, rows, 3, 3)) / 2
    q, c, values = roots @ roots.swapaxes(1, 2), generator.normal(size=3), generator.normal(size=rows)
    weights = generator.choice([0, 1, 2.5], rows)
    steps = np.eye(3 * rows)
    for row in range(1, rows):
        steps[3 * row : 3 * row + 3, 3 * row - 3 : 3 * row] = -f[row]
    noise = np.einsum("kl,kij->kilj", np.eye(rows), np.linalg.inv(q)).reshape(steps.shape)
    covariance = np.linalg.inv(steps.T @ noise @ steps + np.kron(np.diag(weights), np.outer(c, c)))
    means, covariances = kalman.smoothed(f, q, c, values, weights)
    np.testing.assert_allclose(means.ravel(), covariance @ np.kron(weights * values, c), atol=1e-8)
    np.testing.assert_allclose(np.einsum("kii->ki", covariances).ravel(), np.diag(covariance), atol=1e-8)


def test_an_interval_is_discretised_as_van_loan_does_it():
    rates, noise = np.array([[-3.0, 3, 0], [0, 0, 1], [0, 0, -0.1]]), np.diag([0, 0, 2.0])
    for step_s, f, q in zip(
        (1e-3, 2.0), *_discretised(np.stack([rates] * 2), noise, np.array([1e-3, 2.0])), strict=True
    ):
        block = expm(np.block([[-rates, noise], [np.zeros((3, 3)), rates.T]]) * step_s)
        np.testing.assert_allclose(f, block[3:, 3:].T, rtol=1e-8)
        np.testing.assert_allclose(q, block[3:, 3:].T @ block[:3, 3:], rtol=1e-5)


@pytest.mark.parametrize("shape", range(3))
@pytest.mark.parametrize("plant", PLANTS)
def test_the_fixed_filter_agrees_with_the_full_solution(plant, shape):
    time_s, ones = np.delete(np.arange(9000.0), slice(4000, 4050)), np.ones(8950)
    points = Points(time_s, 1000 + signal("walk", np.random.default_rng(0), time_s), ones, ones)
    smoother = Smoother(plant, 2.0, shape, 1.0)
    assert 8 * smoother.margin < 4000
    fast, full = smoother.estimate(points), smoother.estimate(points._replace(speed=ones + 1e-12))
    np.testing.assert_allclose(fast[0], full[0], atol=2e-3)
    np.testing.assert_allclose(fast[1], full[1], rtol=1e-3)


@pytest.mark.parametrize("kind", ["walk", "weather", "swell", "waves", "steps"])
def test_most_of_the_error_goes_and_the_band_covers_90_to_99_percent(kind):
    coverages = []
    for seed in range(40 if SOAK else 4):
        truth, raw = record(kind, plant := PLANTS[seed % 4], (0.003, 0.01, 0.03)[seed % 3], seed)
        done = deconvolve(TIME_S, raw, plant)
        assert share_left(done, truth, raw) < 0.4 and not done.warnings
        coverages.append(covered(done, truth))
    assert 0.9 < np.mean(coverages) < 0.99


@pytest.mark.parametrize(("dead_time_s", "clock_offset_s"), [(12.5, 0.0), (0.0, -7.0)])
def test_events_stand_at_their_true_times(dead_time_s, clock_offset_s):
    truth, clean = record(noise=0)
    late = np.interp(TIME_S - dead_time_s - clock_offset_s, TIME_S, clean) + record()[1] - clean
    done = deconvolve(TIME_S, late, replace(SENSOR, dead_time_s=dead_time_s, clock_offset_s=clock_offset_s))
    assert np.std((done.recovered - truth)[50:-50]) < 0.03
    assert (done.high - done.low)[-1 if dead_time_s else 0] > 10 * done.band


def test_the_band_widens_at_gaps_and_ends_and_rows_with_no_reading_are_marked():
    truth, raw = record()
    raw[500:540], raw[900:910] = np.nan, -127
    done = deconvolve(TIME_S, raw, SENSOR)
    np.testing.assert_array_equal(done.missing, ~(raw > -100))
    half = done.high - done.recovered
    assert min(half[0], half[-1], half[520]) > 3 * half[200]
    assert covered(done, truth) > 0.9 and done.rows_missing == 50
    line = done.plot().axes[0].lines[1]
    assert np.isnan(line.get_ydata()[(line.get_xdata() > 500) & (line.get_xdata() < 539)]).all()


@pytest.mark.parametrize(
    ("plant", "wrong", "widths"),
    [
        (SENSOR, {"taus_s": (33.0,)}, {"taus_s": (3.0,)}),
        (PLANTS[2], {"zeros_s": (27.0,)}, {"taus_s": (0, 0), "zeros_s": (2.0,)}),
        (PLANTS[3], {"resonances": Resonance(0.0202, 0.1)}, {"resonances": Resonance(0.0002, 0)}),
        (PLANTS[3], {"resonances": Resonance(0.02, 0.15)}, {"resonances": Resonance(0, 0.05)}),
        (SENSOR, {"dead_time_s": 1.0}, {"dead_time_s": 1.0}),
    ],
)
def test_the_band_holds_what_a_plant_at_the_end_of_its_interval_would_give(plant, wrong, widths):
    raw = record(plant=plant, noise=1e-5)[1]
    sure, unsure, moved = (
        deconvolve(TIME_S, raw, replace(plant, smoothing_s=1.0, **changes))
        for changes in ({}, {"uncertainty": Uncertainty(**widths)}, wrong)
    )
    added = np.sqrt((unsure.high - unsure.low) ** 2 - (sure.high - sure.low) ** 2) / 2
    np.testing.assert_allclose(
        added[300:-50], np.abs(moved.recovered - sure.recovered)[300:-50], atol=0.1 * added[300:-50].max()
    )


def test_a_record_may_start_just_after_a_step():
    raw = Plant(15.0).step(TIME_S + 2) + np.random.default_rng(0).normal(0, 0.002, len(TIME_S))
    assert np.abs(deconvolve(TIME_S, raw, 15.0).recovered - 1).max() < 0.01


def test_errors_that_cancel_leave_the_band_narrow():
    plant = Plant((20.0, 19.0))
    raw = record(plant=plant, noise=1e-5)[1]
    apart, opposed = (
        deconvolve(TIME_S, raw, replace(plant, uncertainty=Uncertainty((3.0, 3.0), correlations=matrix))).band
        for matrix in ((), ((1, -1, 0), (-1, 1, 0), (0, 0, 1)))
    )
    assert opposed < apart / 5


def test_a_time_constant_for_each_row_with_uneven_times_and_a_gap():
    generator, fine_s = np.random.default_rng(0), np.arange(0, 6000, 0.1)
    truth = sum(np.sin(fine_s / k + k) for k in (25, 60, 170))
    taus_s = 60 + 40 * np.sin(fine_s / 700)
    lagged = Plant(1.0).respond(np.append(0, np.cumsum(0.1 / taus_s[:-1])), truth, held=False)
    rows = np.cumsum(generator.integers(5, 35, 2900))
    rows = rows[(rows < 30_000) | (rows > 32_000)]
    raw, given_s = lagged[rows] + generator.normal(0, 0.005, len(rows)), taus_s[rows]
    given_s[100:105] = np.nan
    done = deconvolve(fine_s[rows], raw, tau_s=given_s)
    assert share_left(done, truth[rows], raw) < 0.04
    assert share_left(deconvolve(fine_s[rows], raw, 60.0), truth[rows], raw) > 0.3


@pytest.mark.parametrize("method", [library.recover, deconvolve])
@pytest.mark.parametrize(
    "plant", [Plant(10.0, tau_falling_s=60.0), Plant((80.0, 10.0), zeros_s=(40.0,), tau_falling_s=16.0)]
)
def test_both_speeds_are_used(method, plant):
    truth = np.where((TIME_S >= 200) & (TIME_S < 800), 1.0, 0.0)
    raw = plant.respond(TIME_S, truth) + np.random.default_rng(0).normal(0, 0.001, len(truth))
    settled = np.abs(TIME_S % 600 - 212) > 18
    assert np.abs(method(TIME_S, raw, plant).recovered - truth)[settled].max() < 0.06
    assert (
        np.abs(method(TIME_S, raw, replace(plant, tau_falling_s=None)).recovered - truth)[settled].max()
        > 0.15
    )


@pytest.mark.parametrize("spoil", ["correlated", "held", "spikes"])
def test_noise_that_is_not_white_is_not_taken_for_signal(spoil):
    time_s, white = np.arange(20_000) / 100, np.random.default_rng(0).normal(size=20_000)
    clean = Plant((4.0, 1.0)).step(time_s - 20)
    raw = {
        "correlated": clean + lfilter([1e-4], np.poly([0.8, 0.8]), white),
        "held": np.repeat((clean + 1e-3 * white)[::10], 10),
        "spikes": clean + 1e-3 * white + (np.arange(len(clean)) % 700 == 350),
    }[spoil]
    assert np.std(deconvolve(time_s, raw, Plant((4.0, 1.0))).recovered[2450:19_000] - 1) < 0.04


@pytest.mark.parametrize("period_s", [5.1, 10, 20])
def test_hum_that_was_taken_for_signal_is_named_with_a_smoothing_that_removes_it(period_s):
    truth, raw = record("swell", noise=0.001)
    raw += 0.014 * np.sin(2 * np.pi * TIME_S / period_s)
    done = deconvolve(TIME_S, raw, SENSOR)
    assert f"wave of {1 / period_s:.2g} Hz" in done.warnings[0]
    again = deconvolve(TIME_S, raw, SENSOR, smoothing_s=float(re.search(r"=([\d.]+)s", done.warnings[0])[1]))
    assert covered(again, truth) > 0.9 and "wave of" not in "".join(again.warnings)


@pytest.mark.parametrize("kind", ["walk", "weather", "steps"])
@pytest.mark.parametrize("taps", [butter(2, 0.1), butter(4, 0.3), ([0.2], [1, -0.8])])
def test_the_band_holds_filtered_noise_or_says_that_it_may_not(kind, taps):
    truth, clean = record(kind, noise=0)
    noise = lfilter(*taps, np.random.default_rng(1).normal(size=len(clean)))
    done = deconvolve(TIME_S, clean + 0.01 * noise / noise.std(), SENSOR)
    assert covered(done, truth) > 0.88 or "filtered" in "".join(done.warnings)


@pytest.mark.parametrize("period_s", [60, 200])
def test_the_harmonics_of_a_square_wave_are_not_taken_for_hum(period_s):
    raw = SENSOR.respond(TIME_S, period_s / 2 > TIME_S % period_s)
    done = deconvolve(TIME_S, raw + np.random.default_rng(0).normal(0, 0.001, len(raw)), SENSOR)
    assert "wave of" not in "".join(done.warnings)


def test_a_curve_and_a_series_with_dates():
    truth, raw = record()
    index = pd.date_range("2024-03-31 01:50", periods=len(raw), freq="s", tz="Europe/Oslo")
    plant = replace(SENSOR, curve=Curve((0.0, 1.0, 3.0), (-5.0, 0.0, 5.0), "K"))
    done = deconvolve(pd.Series(plant.curve.to_volts(raw), index, name="probe"), plant)
    assert all(each.index.equals(index) for each in (done.recovered, done.low, done.high, done.missing))
    assert (done.column, done.unit) == ("probe", "K")
    assert share_left(done, truth, raw) < 0.1


@pytest.mark.parametrize("method", [library.recover, deconvolve])
@pytest.mark.parametrize("zone", [None, "Asia/Kolkata"])
def test_dates_are_plotted_as_dates(method, zone):
    index, raw = pd.date_range("2024-05-01 11:52", periods=len(TIME_S), freq="s", tz=zone), record()[1]
    for given in (pd.Series(raw, index),), (list(index.to_pydatetime()), raw):
        axes = method(*given, SENSOR).plot().axes[0]
        assert {"11:55", "12:15"} <= {label.get_text() for label in axes.get_xticklabels()}
    assert method(TIME_S, raw, SENSOR).plot().axes[0].get_xlabel() == "time (s)"


def test_the_smoothing_may_be_given_or_stored_and_halves_a_wave_of_that_time():
    wave = np.sin(TIME_S / 10)
    raw = SENSOR.respond(TIME_S, wave, held=False)
    stored = replace(SENSOR, smoothing_s=10.0)
    for done in deconvolve(TIME_S, raw, SENSOR, smoothing_s=10.0), deconvolve(TIME_S, raw, stored):
        assert np.abs(done.recovered[300:-300]).max() == pytest.approx(0.5, abs=0.02)
    assert deconvolve(TIME_S, raw, replace(stored, band_scale=3.0)).band == pytest.approx(3 * done.band)


@pytest.mark.parametrize("smoothing_s", [0.5, 6.0, 20.0])
def test_the_band_still_covers_with_a_smoothing_that_does_not_suit_the_record(smoothing_s):
    truth, raw = record()
    done = deconvolve(TIME_S, raw, SENSOR, smoothing_s=smoothing_s)
    assert covered(done, truth) > 0.9
    assert ("would suit" in "".join(done.warnings)) == (smoothing_s != 6)


def test_a_reference_sets_the_smoothing_and_the_band_and_shows_a_plant_that_does_not_help():
    truth, raw = record("weather")
    reference = 2 * truth + np.random.default_rng(1).normal(5, 0.3, len(truth))
    match = match_reference(TIME_S, raw, reference, SENSOR)
    assert match.helps and match.error_share < 0.3 and match.plant.band_scale > 1
    assert covered(deconvolve(TIME_S, raw, match.plant), (reference - 5) / 2) == pytest.approx(
        0.97, abs=0.015
    )
    assert not match_reference(TIME_S, truth, reference, SENSOR).helps


def test_a_long_record_has_no_seams_and_takes_no_more_memory(tmp_path):
    peaks = []
    for rows in (300_000, 900_000):
        time_s = np.arange(rows, dtype=float)
        raw = np.sin(time_s / 100 - np.arctan(0.3)) / np.hypot(1, 0.3)
        np.savez(tmp_path / "in.npz", time_s=time_s, probe=raw)
        tracemalloc.start()
        deconvolve(tmp_path / "in.npz", SENSOR, tmp_path / "out.npz", smoothing_s=2.0)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    with np.load(tmp_path / "out.npz") as saved:
        assert np.abs(saved["recovered"] - np.sin(time_s / 100))[100:-100].max() < 1e-3
    assert peaks[1] < 1.3 * peaks[0]


@pytest.mark.parametrize(
    ("arguments", "options", "words"),
    [
        ((TIME_S, TIME_S), {}, "no `plant`"),
        ((TIME_S, TIME_S, Plant()), {}, "0 poles"),
        ((TIME_S[:5], TIME_S[:5], SENSOR), {}, "fewer than 8"),
        ((TIME_S, TIME_S * np.nan, SENSOR), {}, "fewer than two"),
        ((TIME_S, TIME_S, SENSOR), {"smoothing_s": -1}, "`smoothing_s`"),
        ((TIME_S, TIME_S), {"tau_s": TIME_S - 5}, "not all positive"),
        ((TIME_S, TIME_S), {"tau_s": [1, 2]}, "`tau_s` has 2 rows"),
        ((TIME_S, TIME_S, SENSOR), {"output": "out.csv"}, "no file"),
    ],
)
def test_bad_arguments_are_refused(arguments, options, words):
    with pytest.raises(InputError, match=words):
        deconvolve(*arguments, **options)


def write_log(path, noise=0.01):
    truth, raw = record(noise=noise)
    stamps = pd.date_range("2024-05-01", periods=len(raw), freq="s").strftime("%Y-%m-%d %H:%M:%S")
    path.parent.mkdir(exist_ok=True)
    pd.DataFrame({"when": stamps, "tau (min)": 0.5, "probe": raw, "site": "north"}).to_csv(path, index=False)
    return truth


def test_the_command_gives_the_user_s_own_rows_back(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    truth = write_log(tmp_path / "log.csv")
    done = unlag_json("deconvolve", "log.csv", "--tau-column", "tau", "--plot", "a.png")
    assert (done["column"], done["rows"], done["warnings"]) == ("probe", len(truth), [])
    before, after = pd.read_csv("log.csv"), pd.read_csv("deconvolved.csv")
    assert list(after) == [*before, "recovered", "low", "high", "missing"]
    assert after[list(before)].equals(before) and np.std(after.recovered - truth) < 0.05
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


def test_many_files_share_one_smoothing_and_a_bad_one_stops_nothing(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_log(tmp_path / "a/log.csv", 0.001), write_log(tmp_path / "b/log.csv", 0.05)
    (tmp_path / "bad.csv").write_text("nothing here")
    files = ("a/log.csv", "bad.csv", "b/log.csv")
    done = unlag("deconvolve", *files, "--tau", "30s", "--column", "probe", "-o", "out/*.npz", status=2)
    assert "In a/log.csv, b/log.csv: Time counts" in done.stdout
    assert "1 of 3" in done.stderr and "bad.csv" in done.stderr and "for all" in done.stdout
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == ["a_log_csv.npz", "b_log_csv.npz"]
    first, second = unlag_json("deconvolve", *files[::2], "--tau", "30s", "--column", "probe")["files"]
    assert first["smoothing_s"] == second["smoothing_s"] and first["band"] < second["band"]
    assert "given as both" in unlag("deconvolve", "bad.csv", "--tau", "1s", "-o", ".", status=2).stderr


def test_results_are_in_the_unit_of_the_cells_beside_them(tmp_path):
    reading_mv = 500 + SENSOR.respond(TIME_S, np.sin(TIME_S / 200))
    pd.DataFrame({"time_s": TIME_S, "probe (mV)": reading_mv}).to_csv(tmp_path / "log.csv", index=False)
    for suffix in ("csv", "npz"):
        deconvolve(tmp_path / "log.csv", SENSOR, tmp_path / f"out.{suffix}")
    rows, arrays = pd.read_csv(tmp_path / "out.csv"), np.load(tmp_path / "out.npz")
    np.testing.assert_allclose(rows[["recovered", "low", "high"]].T, [reading_mv] * 3, rtol=0.01)
    np.testing.assert_allclose(arrays["recovered"], arrays["probe"], rtol=0.01)
