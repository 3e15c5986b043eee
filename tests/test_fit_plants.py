"""`fit_plant` on generated records: kinds of plant, kinds of input, damage, and records with no step."""

import numpy as np
import pytest
from scipy.signal import lfilter

from unlag.errors import InputError
from unlag.fitting import fit_plant
from unlag.linear.plant import Plant, Resonance

TIME_S = np.arange(800) / 80
STEP = (TIME_S >= 1) * 1.0
TWO_POLES = Plant((1.0, 0.2))


def noise(rms, count=TIME_S.size, seed=0):
    return np.random.default_rng(seed).normal(0, rms, count)


def record(plant, drive=STEP, rms=0.003):
    return plant.respond(TIME_S, drive) + noise(rms)


def running_square_wave(plant, half_period_s):
    """A record that starts long after the square wave did."""
    time_s = np.arange(-2000, len(TIME_S)) / 80
    drive = (time_s / half_period_s + 0.3) // 1 % 2
    return plant.respond(time_s, drive)[2000:] + noise(0.002), drive[2000:]


def assert_same_dynamics(found, truth, rel=0.05):
    assert found.taus_s == pytest.approx(truth.taus_s, rel=rel)
    assert found.zeros_s == pytest.approx(truth.zeros_s, rel=rel)
    assert [(r.frequency_hz, r.damping) for r in found.resonances] == [
        pytest.approx((r.frequency_hz, r.damping), rel=rel) for r in truth.resonances
    ]


def warned(fit, words):
    return any(words in warning for warning in fit.warnings)


@pytest.mark.parametrize(
    ("plant", "rms"),
    [
        (Plant((1.0,)), 0),
        (Plant((1.0, 0.3, 0.1)), 3e-4),
        (Plant((1.0, 0.4, 0.15, 0.05)), 0),
        (Plant((0.8, 0.8)), 1e-4),
        (Plant(resonances=(Resonance(2.0, 0.03),)), 0.01),
        (Plant(resonances=(Resonance(1.0, 0.6),)), 0.01),
        (Plant((1.0,), (Resonance(3.0, 0.05),)), 0.002),
        (Plant((2.0, 0.1), zeros_s=(1.4,)), 0.003),
        (Plant((1.0, 0.1), zeros_s=(2.0,)), 0.003),
    ],
    ids=["one", "three", "four", "equal", "ringing", "damped", "pole-and-ringing", "slow-tail", "overshoot"],
)
def test_kinds_of_plant_from_the_response_alone(plant, rms):
    fit = fit_plant(TIME_S, record(plant, rms=rms))
    assert_same_dynamics(fit.plant, plant)
    assert fit.edges_s == pytest.approx([1.0], abs=0.02)
    assert not fit.is_poor


def test_inverting_gain_large_offset_and_dead_time():
    plant = Plant((1.0, 0.2), gain=-3.0, offset=1e6, dead_time_s=1.5)
    found = fit_plant(TIME_S + 1.7e9, record(plant, STEP + 2), STEP + 2).plant
    assert_same_dynamics(found, plant)
    assert (found.gain, found.offset - 1e6, found.dead_time_s) == pytest.approx((-3, 0, 1.5), abs=0.01)


@pytest.mark.parametrize("scale", [1e-9, 3600.0])
def test_a_falling_edge_on_any_time_scale(scale):
    found = fit_plant(TIME_S * scale, 5 + 2 * record(TWO_POLES, 1 - STEP)).plant
    assert_same_dynamics(found, Plant((scale, 0.2 * scale)))
    assert (found.gain, found.offset) == pytest.approx((2, 5), abs=0.01)


@pytest.mark.parametrize(
    ("plant", "half_period_s", "driven"),
    [
        (Plant((1.0,)), 0.9, False),
        (TWO_POLES, 1.7, False),
        (TWO_POLES, 1.7, True),
        (Plant((0.3,), dead_time_s=0.9), 1.7, True),
        (Plant(resonances=(Resonance(2.0, 0.1),)), 3.1, False),
    ],
)
def test_square_waves_that_start_mid_transient_and_never_settle(plant, half_period_s, driven):
    response, drive = running_square_wave(plant, half_period_s)
    found = fit_plant(TIME_S, response, drive if driven else None).plant
    assert_same_dynamics(found, plant)
    assert found.gain == pytest.approx(1, rel=0.05)


def test_a_dead_time_that_is_only_rounding_is_zero():
    response = np.append(0, 1 - 1.25 * np.exp(-TIME_S) + 0.25 * np.exp(-5 * TIME_S)) + noise(
        0.003, 801, seed=3
    )
    assert fit_plant(np.append(0, TIME_S), response, np.arange(801) > 0).plant.dead_time_s == 0


def test_steps_of_different_heights():
    drive = np.array([0, 1, 2, 3, 1])[(TIME_S // 2).astype(int)]
    fit = fit_plant(TIME_S, record(Plant((0.25,)), drive))
    assert fit.edges_s == pytest.approx([2, 4, 6, 8], abs=0.01)
    assert fit.plant.taus_s == pytest.approx([0.25], rel=0.02)


def test_a_smooth_input_on_an_uneven_clock_with_repeated_times():
    time_s = np.sort(np.random.default_rng(1).uniform(0, 10, 800).round(2))
    plant, drive = Plant((0.5, 0.1)), np.sin(time_s**2 / 4)
    response = plant.respond(time_s, drive, held=False) + noise(0.002)
    assert_same_dynamics(fit_plant(time_s, response, drive).plant, plant)


def test_calibration_capture_in_adc_codes():
    plant = Plant((2e-3, 3e-4), gain=3000, offset=500)
    time_s = np.arange(2000) * 25e-6
    drive = (np.arange(2000) // 500 % 2) * 1.0
    codes = np.round(plant.respond(time_s, drive) + noise(2, 2000))
    assert_same_dynamics(fit_plant(time_s[1000:], codes[1000:], drive[1000:]).plant, plant, rel=0.03)


def test_a_short_transient_in_a_million_samples():
    time_s = np.arange(1e6)
    response = Plant((100.0, 25.0)).respond(time_s, time_s >= 3e5) + noise(0.005, len(time_s))
    assert_same_dynamics(fit_plant(time_s, response).plant, Plant((100.0, 25.0)), rel=0.1)


def test_a_million_samples_do_not_turn_a_slight_nonlinearity_into_poles():
    time_s = np.arange(1e6) / 1e5
    clean = Plant((1.0,)).respond(time_s, time_s >= 1)
    found = fit_plant(time_s, clean + 0.01 * clean**2 + noise(0.01, len(time_s))).plant
    assert_same_dynamics(found, Plant((1.0,)))


def test_correlated_noise_widens_the_intervals_and_buys_no_poles():
    held = 0
    for seed in range(10):
        wander = lfilter([0.003], [1, -0.95], noise(1, seed=seed))
        found = fit_plant(TIME_S, record(Plant((1.0,))) + wander).plant
        assert found.order == 1
        held += abs(found.taus_s[0] - 1) <= found.uncertainty.taus_s[0]
    assert held >= 9


def test_drift_is_fitted_and_reported():
    fit = fit_plant(TIME_S, record(TWO_POLES) + 0.005 * TIME_S)
    assert_same_dynamics(fit.plant, TWO_POLES)
    assert warned(fit, "drifts")


def test_spikes_and_gaps_are_left_out():
    response, drive = record(TWO_POLES), STEP.copy()
    response[[0, 130, 400, 401, 799]] = [-999, 7, 0, 0, 9.9e37]
    response[200:230] = drive[300:310] = np.nan
    fit = fit_plant(TIME_S, response, drive)
    assert_same_dynamics(fit.plant, TWO_POLES)
    assert sum(int(note.split()[-1].rstrip(".")) for note in fit.notes) == 5


@pytest.mark.parametrize("rms", [0, 0.003])
def test_clipping_is_reported_and_does_not_bias_the_fit(rms):
    fit = fit_plant(TIME_S, np.minimum(record(Plant((1.0,)), rms=rms), 0.85))
    assert warned(fit, "clipped at 0.85")
    assert (*fit.plant.taus_s, fit.plant.gain) == pytest.approx((1, 1), rel=0.02)


def test_a_quantised_signal_that_settles_is_not_clipped():
    fit = fit_plant(TIME_S, np.round(200 * record(Plant((1.0,)), rms=0)))
    assert fit.warnings == ()
    assert fit.plant.taus_s == pytest.approx([1], rel=0.01)


def test_a_slew_limited_edge_is_a_poor_fit_for_one_pole():
    assert warned(fit_plant(TIME_S, np.clip(TIME_S - 2, 0, 3) + noise(0.01), poles=1), "poor")


@pytest.mark.parametrize("edge_s", [1.001, 1.006, 1.012])
@pytest.mark.parametrize("drive", [None, (TIME_S > 1) * 1.0], ids=["alone", "driven"])
def test_a_jump_gives_its_zero_to_about_one_sample(edge_s, drive):
    response = (edge_s <= TIME_S) * (1 - 0.5 * np.exp(edge_s - TIME_S))
    fit = fit_plant(TIME_S, response + noise(0.003), drive)
    (zero_s,), (width_s,) = fit.plant.zeros_s, fit.plant.uncertainty.zeros_s
    assert abs(zero_s - 0.5) < width_s < 2 * TIME_S[1]
    assert fit.plant.uncertainty.dead_time_s <= 1.01 * TIME_S[1]
    assert fit.warnings == ()


def test_a_zero_of_about_one_sample_is_called_uncertain():
    fit = fit_plant(TIME_S, record(Plant((0.03,), zeros_s=(0.015,))))
    assert any("zero" in warning and "uncertain" in warning for warning in fit.warnings)


@pytest.mark.parametrize(("rms", "uncertain"), [(0.003, False), (0.06, True)])
def test_a_damping_that_the_noise_hides_is_called_uncertain(rms, uncertain):
    fit = fit_plant(TIME_S, record(Plant((), resonances=(Resonance(0.3, 0.002),)), rms=rms), STEP)
    assert warned(fit, "The resonance at 0.3 Hz is uncertain") == uncertain


def test_a_decay_whose_edge_was_missed():
    fit = fit_plant(TIME_S, np.exp(-TIME_S / 2) + noise(0.003))
    assert (*fit.plant.taus_s, fit.plant.gain) == pytest.approx((2, 1), rel=0.02)
    assert warned(fit, "before the edge")


@pytest.mark.parametrize("poles", [1, 3])
def test_the_number_of_poles_can_be_fixed(poles):
    assert fit_plant(TIME_S, record(TWO_POLES), poles=poles).plant.order == poles


@pytest.mark.parametrize(
    ("response", "reason"),
    [
        (np.full(800, 3.3), "flat"),
        (noise(1), "noise"),
        (TIME_S + noise(0.05), "drifts"),
        (TIME_S**2 + noise(0.05), "drifts"),
        (np.sin(1.5 * TIME_S) + noise(0.02), "sine"),
        (noise(1).cumsum(), "wanders"),
        (noise(1, seed=1).cumsum() + noise(1), "wanders"),
    ],
)
def test_a_record_with_no_step_is_refused(response, reason):
    with pytest.raises(InputError, match=f"no step.*{reason}"):
        fit_plant(TIME_S, response)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ((TIME_S[:5], STEP[:5]), "5 usable samples"),
        ((TIME_S, STEP * np.nan), "0 usable samples"),
        ((TIME_S[::-1], STEP), "goes back"),
        ((TIME_S, STEP[1:]), "799 rows"),
        ((TIME_S, record(TWO_POLES), np.ones(800)), "input never changes"),
    ],
)
def test_unusable_arrays_are_refused(arguments, words):
    with pytest.raises(InputError, match=words):
        fit_plant(*arguments)


@pytest.mark.parametrize(
    ("arguments", "remedy"),
    [
        ((TIME_S[:5], STEP[:5]), "choose a longer part of the record"),
        ((TIME_S, noise(1)), "choose another signal or part of the record"),
        (
            (TIME_S, record(TWO_POLES), np.ones(800)),
            "another `drive` or part of the record, or give no `drive`",
        ),
    ],
)
def test_a_refusal_of_arrays_names_no_argument_of_a_file(arguments, remedy):
    with pytest.raises(InputError, match=remedy):
        fit_plant(*arguments)


def test_dates_are_seconds_in_arrays_and_in_a_series():
    stamps = np.datetime64("2024-03-01") + (TIME_S * 8e3).astype("timedelta64[ms]")
    values = record(Plant(1.0))
    assert fit_plant(stamps, list(values)).plant.taus_s == pytest.approx([8], rel=0.01)
    series = pytest.importorskip("pandas").Series(values, stamps, name="probe")
    fit = fit_plant(series)
    assert (fit.plant.column, fit.plant.taus_s) == ("probe", pytest.approx([8], rel=0.01))
    assert len(repr(fit)) < 250 and len(fit.plot().axes) == 3
    with pytest.raises(InputError, match="another index"):
        fit_plant(series[1:], drive=series[:-1])


def test_arrays_are_refused_as_the_command_refuses_them():
    with pytest.raises(InputError, match="does not help"):
        fit_plant(TIME_S, STEP + noise(0.01))


def test_a_run_of_codes_for_no_reading_is_missing():
    response = 20 + 5 * record(Plant(1.0))
    response[300:330] = -127
    fit = fit_plant(TIME_S, response)
    assert fit.plant.taus_s == pytest.approx([1], rel=0.01)
    assert "(-127), taken as missing: 30" in fit.notes[0]


def test_a_log_of_changes_keeps_its_flat_stretches():
    time_s = np.arange(0, 20_000, 10.0)
    values = np.round(21 + 6 * Plant(300.0).respond(time_s, (time_s >= 7200) & (time_s < 14_400)), 1)
    rows = np.flatnonzero(np.diff(values, prepend=0))
    fit = fit_plant(time_s[rows], values[rows])
    assert (*fit.plant.taus_s, fit.plant.gain) == pytest.approx((300, 6), rel=0.02)
    assert not any("spikes" in note for note in fit.notes)


def test_only_the_sensor_s_pole_can_be_kept():
    plant = fit_plant(TIME_S, record(TWO_POLES), STEP, keep=[2]).plant
    assert plant.taus_s == pytest.approx([0.2], rel=0.03)
    assert np.shape(plant.uncertainty.correlations) == (2, 2)
    with pytest.raises(InputError, match="`keep` names"):
        fit_plant(TIME_S, record(TWO_POLES), STEP, keep=[3])
