"""Fitting against a reference that is no step. The sensors are simulated by SciPy."""

import numpy as np
import pytest
from scipy import signal

import unlag
from helpers import unlag_json
from unlag.errors import InputError
from unlag.fitting import fit_plant

TIME_S = np.arange(1500.0)
KEPT = slice(300, -100)


def noise(rms, seed, count=TIME_S.size):
    return np.random.default_rng(seed).normal(0, rms, count)


WEATHER = signal.sosfiltfilt(signal.butter(2, 0.08, output="sos"), noise(3, 0)) + noise(0.05, 1).cumsum()


def sensed(numerator, denominator, seed=2, rms=0.005):
    return signal.lsim((numerator, denominator), WEATHER, TIME_S)[1] + noise(rms, seed)


def fitted(slow, fast, **options):
    return fit_plant(TIME_S[KEPT], slow[KEPT], fast[KEPT], **options)


@pytest.mark.parametrize("shift_s", [-12, 9])
def test_a_clock_offset_of_either_sign(shift_s):
    plant = fitted(np.roll(sensed([1], [30, 1]), shift_s), WEATHER + noise(0.01, 3)).plant
    assert plant.taus_s == pytest.approx([30], rel=0.02)
    assert plant.dead_time_s + plant.clock_offset_s == pytest.approx(shift_s, abs=0.2)
    assert plant.smoothing_s > 0


def test_a_small_slow_tail_and_the_true_residual():
    fit = fitted(50 + 10 * sensed([141, 1], [150, 1], rms=0.002), WEATHER)
    assert (*fit.plant.taus_s, *fit.plant.zeros_s) == pytest.approx((150, 141), rel=0.05)
    assert fit.residual_rms == pytest.approx(0.02, rel=0.1)
    assert fit.match.error_share < 0.3
    assert "reference, scaled" in [line.get_label() for line in fit.plot().axes[0].lines]


def test_a_plant_that_helps_is_kept_though_the_sensors_differ():
    elsewhere = signal.lfilter([0.02], [1, -0.99], noise(1, 4))
    fit = fitted(sensed([1], [30, 1]) + elsewhere, WEATHER)
    assert fit.is_poor and fit.match.error_share < 0.8
    assert fit.plant.taus_s == pytest.approx([30], rel=0.25)


def test_two_instruments_that_share_no_row():
    slow, fast = sensed([1], [30, 1]), WEATHER.copy()
    slow[::2] = fast[1::2] = np.nan
    fit = fitted(slow, fast)
    assert fit.plant.taus_s == pytest.approx([30], rel=0.02)
    assert fit.match.error_share < 0.3


@pytest.mark.parametrize("mishap", ["gap", "burst", "drift"])
def test_what_only_one_sensor_saw_stays_out_of_the_plant(mishap):
    slow, fast = sensed([1], [30, 1]), WEATHER.copy()
    if mishap == "gap":
        fast[700:900] = np.nan
    elif mishap == "burst":
        fast[800:840] += 4 * np.hanning(40)
    else:
        slow += TIME_S / 1000
    fit = fitted(slow, fast)
    assert (*fit.plant.taus_s, *fit.plant.zeros_s) == pytest.approx([30], rel=0.02)
    assert ("drifts" if mishap == "drift" else "left out") in " ".join(fit.warnings)


@pytest.mark.parametrize("quicker", [WEATHER + noise(0.005, 3), sensed([1], [8, 1], seed=3)])
def test_swapped_signals_are_refused(quicker):
    with pytest.raises(InputError, match="input is slower"):
        fitted(quicker, sensed([1], [30, 1]))


def test_a_calm_calibration_does_not_narrow_the_band_of_a_lively_record():
    calm = np.sin(TIME_S / 20) + np.sin(TIME_S / 53)
    plant = fitted(signal.lsim(([1], [30, 1]), calm, TIME_S)[1] + noise(0.005, 7), calm).plant
    done = unlag.deconvolve(TIME_S, sensed([1], [30, 1]), plant)
    assert 0.9 < np.mean(np.abs(done.recovered - WEATHER) < done.high - done.recovered) < 0.995


def test_a_channel_that_explains_the_whole_record_beats_a_chance_step(tmp_path):
    waves, path = WEATHER - signal.savgol_filter(WEATHER, 301, 1), tmp_path / "waves.npz"
    slow = signal.lsim(([1], [20, 1]), waves, TIME_S)[1] + noise(0.005, 1)
    np.savez(path, time_s=TIME_S, depth=TIME_S, fast=waves + noise(0.005, 2), slow=slow)
    assert unlag.fit(path, column="slow").plant.taus_s == pytest.approx([20], rel=0.02)


def test_a_refusal_says_how_to_name_a_reference(tmp_path):
    np.savez(tmp_path / "two.npz", time_s=TIME_S, a=np.sin(TIME_S / 20), b=TIME_S)
    with pytest.raises(InputError, match="`input_column`"):
        unlag.fit(tmp_path / "two.npz", column="a")


def test_a_reference_that_is_no_faster_is_refused():
    with pytest.raises(InputError, match="closer to the reference"):
        fitted(WEATHER + noise(0.02, 5), WEATHER + noise(0.02, 6))


@pytest.mark.parametrize(("own_s", "other_s"), [(25, 8), (8, 25)])
def test_two_probes(own_s, other_s):
    fit = fitted(sensed([1], [own_s, 1]), sensed([1], [other_s, 1], seed=3), two_probes=True)
    assert (*fit.plant.taus_s, *fit.reference_taus_s) == pytest.approx((own_s, other_s), rel=0.03)
    assert (fit.plant.zeros_s, fit.plant.resonances) == ((), ())


@pytest.mark.parametrize("mishap", ["gap", "drift"])
def test_two_untidy_probes(mishap):
    slow, fast = sensed([1], [25, 1]), sensed([1], [8, 1], seed=3)
    if mishap == "gap":
        slow[700:900] = fast[700:900] = np.nan
    fit = fitted(slow + (mishap == "drift") * TIME_S / 2000, fast, two_probes=True)
    assert (*fit.plant.taus_s, *fit.reference_taus_s) == pytest.approx((25, 8), rel=0.03)


def test_the_command_finds_the_pair_and_suggests_two_probes(tmp_path):
    path, plant = tmp_path / "flow.npz", tmp_path / "plant.toml"
    np.savez(path, time_s=TIME_S, a=sensed([1], [8, 1], seed=3), b=sensed([1], [25, 1]))
    result = unlag_json("fit", path, "-o", plant)
    assert (result["column"], result["input_column"], result["resonances"]) == ("b", "a", [])
    assert "--two-probes" in " ".join(result["notes"])
    report = unlag.fit(path, column="b", two_probes=True)
    assert report.fit.reference_taus_s == pytest.approx([8], rel=0.03)


def test_a_long_broadband_record_fits_as_well_as_a_short_one():
    drive, decay = noise(1, 0, 200_000), np.exp(-1 / 20)
    response = signal.lfilter([0, 1 - decay], [1, -decay], drive) + noise(0.002, 1, len(drive))
    plant = fit_plant(np.arange(len(drive)), response, drive).plant
    assert (*plant.taus_s, plant.gain) == pytest.approx((20, 1), rel=0.003)


def test_averaging_a_long_input_hides_no_part_of_a_short_pole():
    time_s, drive = np.arange(60_000.0), signal.lfilter([0.1], [1, -0.99], noise(1, 0, 60_000))
    response = signal.lsim(([1], [80, 24, 1]), drive, time_s)[1] + noise(0.01, 1, len(drive))
    assert fit_plant(time_s, response, drive).plant.taus_s == pytest.approx((20, 4), rel=0.03)


@pytest.mark.parametrize("code", [None, -127])
def test_a_burst_in_the_input_is_kept_if_the_response_answers_it(code):
    heater = np.where(TIME_S > 500, 1 + WEATHER / 10, 0.0)
    heater[400:440] = 30
    block = signal.lsim(([1], [60, 1]), heater, TIME_S)[1] + noise(0.005, 2)
    if code:
        block = sensed([1], [60, 1])
        heater = np.where((TIME_S >= 400) & (TIME_S < 440), code, WEATHER)
    fit = fitted(block, heater)
    assert (*fit.plant.taus_s, fit.plant.gain) == pytest.approx((60, 1), rel=0.03)
    assert ("taken as missing" in " ".join(fit.notes)) == bool(code)
