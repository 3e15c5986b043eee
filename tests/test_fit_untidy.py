"""`fit` on untidy records: finding the clean steps, keeping the surroundings out, and checking the answer."""

import re

import numpy as np
import pytest
from scipy import signal

import untidy
from helpers import SOAK
from unlag.errors import InputError
from unlag.fitting import fit_plant
from unlag.jobs.fit import fit
from unlag.linear.modes import Modes
from unlag.linear.plant import Plant, Resonance

TIME_S = np.arange(1000.0)
NOISE = np.random.default_rng(0).normal(0, 0.002, len(TIME_S))
SENSOR = Plant((10.0,))


def after(edge_s):
    return (edge_s <= TIME_S) * 1.0


def lagged(source, plant=SENSOR):
    return plant.respond(TIME_S, source) + NOISE


def said(result, words):
    return [line for line in (*result.warnings, *result.notes) if words in line]


@pytest.fixture
def fit_columns(tmp_path):
    def run(columns, **options):
        np.savez(tmp_path / "in.npz", time_s=TIME_S, **columns)
        return fit(tmp_path / "in.npz", output=tmp_path / "plant.toml", **options)

    return run


@pytest.mark.parametrize(
    ("source", "words"),
    [
        (after(100) * np.exp((100 - TIME_S) / 150), "droops"),
        (after(100) + 0.8 * after(500) * ((TIME_S - 500) / 500) ** 2, "Only the clean step"),
        (np.clip((TIME_S - 100) / 35, 0, 1), "ramp"),
        (after(100) - 0.3 * after(180) + 0.09 * after(260), "has an echo"),
    ],
    ids=["leak", "heated-later", "ramp", "echo"],
)
def test_the_surroundings_are_named_and_kept_out_of_the_plant(source, words):
    result = fit_plant(TIME_S, lagged(source))
    assert (*result.plant.taus_s, *result.plant.zeros_s, result.plant.gain) == pytest.approx(
        (10, 1), rel=0.03
    )
    assert result.edges_s == pytest.approx([100], abs=1)
    assert said(result, words)


def test_a_curved_baseline_under_a_recorded_step_is_no_tail():
    drive = 1.0 * (TIME_S > 300)
    result = fit_plant(TIME_S, SENSOR.step(TIME_S - 301) + 0.1 * (TIME_S / 1000) ** 2 + NOISE, drive)
    assert (*result.plant.taus_s, *result.plant.zeros_s) == pytest.approx([10], rel=0.02)


def test_an_edge_that_is_still_on_its_way_when_the_record_starts_adds_no_poles():
    drive = 1.0 * ((TIME_S + 20) // 300 % 2 == 0)
    edges = (Plant((60.0,)).step(TIME_S - edge_s - 40) for edge_s in (-20, 280, 580, 880))
    plant = fit_plant(TIME_S, np.array([1, -1, 1, -1]) @ list(edges) + NOISE, drive).plant
    assert (*plant.taus_s, *plant.zeros_s, plant.dead_time_s) == pytest.approx((60, 40), rel=0.02)


def test_a_step_on_a_daily_cycle():
    result = fit_plant(TIME_S, lagged(after(560), Plant(15.0)) - 0.8 * np.sin(TIME_S / 160))
    assert result.plant.taus_s == pytest.approx([15], rel=0.15)
    assert said(result, "parabola")


def test_the_shape_of_a_ramp_is_not_a_zero():
    ramp = np.clip((TIME_S - 100) / 25, 0, 1)
    result = fit_plant(TIME_S[:400], lagged(ramp + 0.15 * (ramp > 0) * (ramp < 1))[:400] - NOISE[:400] / 2)
    assert (*result.plant.taus_s, *result.plant.zeros_s) == pytest.approx([10], rel=0.1)


def test_a_clear_step_in_wandering_noise_is_not_a_random_walk():
    wander = signal.lfilter([0.012], [1, -0.9], np.random.default_rng(2).normal(size=400))
    response = Plant((80.0,)).respond(TIME_S, after(20))[:400] + wander
    assert fit_plant(TIME_S[:400], response).plant.taus_s == pytest.approx([80], rel=0.1)


def smooth_noise(count, cut, seed=0):
    noise = signal.sosfilt(
        signal.butter(2, cut, output="sos"), np.random.default_rng(seed).normal(size=count)
    )
    return noise / noise.std()


@pytest.mark.parametrize("cut", [0.2, 0.01])
def test_the_bumps_of_filtered_noise_are_neither_steps_nor_spikes(cut):
    time_s = np.arange(57_000) / 30
    rise = Modes((334.0, 69.0), (), ()).step_response(time_s - 200)
    result = fit_plant(time_s, rise + 0.025 * smooth_noise(len(time_s), cut))
    assert result.plant.taus_s == pytest.approx((334, 69), rel=0.08)
    assert said(result, "noise is smooth")
    assert not said(result, "spikes")
    assert not result.warnings


def test_filtered_noise_is_not_averaged_at_the_cost_of_an_edge():
    time_s = np.arange(8000.0)
    rise = Modes((2.0,), (), ()).step_response(time_s - 3000)
    result = fit_plant(time_s, rise + 0.003 * smooth_noise(len(time_s), 0.05))
    assert result.plant.taus_s == pytest.approx([2], rel=0.03)


def test_a_bump_of_the_noise_does_not_beat_the_main_move():
    response = Plant((150.0,)).respond(TIME_S, after(100)) + 0.04 * smooth_noise(len(TIME_S), 0.1)
    assert fit_plant(TIME_S, response).plant.taus_s == pytest.approx([150], rel=0.15)


def test_a_tail_after_a_flat_baseline_is_not_a_drift():
    exposed = Modes((110.0, 10.0), (), (83.0,)).step_response(np.minimum(TIME_S - 300, 200))
    left = 1 - Modes((330.0, 30.0), (), (250.0,)).step_response(TIME_S - 500)
    result = fit_plant(TIME_S[:700], (exposed * left + 4 * NOISE)[:700])
    assert (*result.plant.taus_s, *result.plant.zeros_s) == pytest.approx((110, 10, 83), rel=0.25)
    assert result.plant.tau_falling_s == pytest.approx(330, rel=0.25)
    assert not said(result, "drifts")
    assert said(result, "not seen to end")


@pytest.mark.parametrize("seed", [53, 141, 158], ids=["tail-and-drift", "ringing-on-a-leak", "like-a-droop"])
def test_the_whole_record_does_not_overrule_what_a_part_shows_better(tmp_path, seed):
    found = untidy.outcome(seed, tmp_path)
    assert found.score < max(untidy.GOAL, min(found.raw, 2 * found.best))


def test_a_high_pass_is_refused():
    with pytest.raises(InputError, match="high-pass"):
        fit_plant(TIME_S, after(100) * np.exp((100 - TIME_S) / 100) + NOISE, after(100))


def test_three_parallel_tails():
    parts = zip((0.5, 0.3, 0.2), (3, 22, 160), strict=True)
    response = sum(share * Plant((tau_s,)).respond(TIME_S, after(50)) for share, tau_s in parts)
    plant = fit_plant(TIME_S, response + NOISE / 10).plant
    assert plant.taus_s == pytest.approx((160, 22, 3), rel=0.03)
    assert len(plant.zeros_s) == 2


def test_a_staircase_is_not_one_slow_step():
    result = fit_plant(TIME_S, Plant((5.0,)).respond(TIME_S, 1 - 0.92 ** (TIME_S // 40)) + NOISE / 5)
    assert result.plant.taus_s == pytest.approx([5], rel=0.03)


def test_a_window_does_not_grow_onto_the_next_stair():
    noise = np.random.default_rng(0).normal(0, 0.01, 960)
    result = fit_plant(TIME_S[:960], Plant((5.0,)).respond(TIME_S, TIME_S // 60)[:960] + noise)
    assert result.plant.taus_s == pytest.approx([5], rel=0.03)


def test_a_slow_decline_does_not_hide_the_level_before_a_quick_fall():
    source = 1 - 0.1 * np.clip((TIME_S - 100) / 499, 0, 1) - 0.9 * after(600) + 0.3 * (TIME_S > 900)
    result = fit_plant(TIME_S, lagged(source, Plant((2.0,))) - 0.9 * NOISE)
    assert result.plant.taus_s == pytest.approx([2], rel=0.03)
    assert result.steps[0].start_s < 598


def test_steps_that_disagree_are_listed_with_a_window_that_works(fit_columns):
    columns = {"probe": lagged(after(100)) + 0.7 * Plant((30.0,)).respond(TIME_S, after(500))}
    report = fit_columns(columns)
    assert [(step.tau_s, step.used) for step in report.fit.steps] == [
        (pytest.approx(10, rel=0.03), True),
        (pytest.approx(30, rel=0.03), False),
    ]
    window_s = tuple(map(float, re.search(r"`window_s=(\S+) (\S+)`", said(report, "disagree")[0]).groups()))
    assert fit_columns(columns, window_s=window_s).plant.taus_s == pytest.approx([30], rel=0.03)
    advice = "give only the samples from {:g} s to {:g} s.".format(*window_s)
    assert said(fit_plant(TIME_S, columns["probe"]), "disagree")[0].endswith(advice)


@pytest.mark.parametrize("knock_s", [-3, 200])
def test_a_ring_down_with_no_net_step(fit_columns, knock_s):
    since_s = np.maximum(TIME_S - knock_s, 0)
    report = fit_columns({"probe": np.exp(-0.006 * since_s) * np.sin(0.2 * since_s) + NOISE})
    (found,) = report.plant.resonances
    assert (2 * np.pi * found.frequency_hz, found.damping) == pytest.approx((0.2, 0.03), rel=0.02)
    assert report.plant.order == 2
    assert report.check.error_after < 0.02 < report.check.error_before


def test_a_resonance_driven_by_a_recorded_pulse(fit_columns):
    pulse = np.exp(-(((TIME_S - 200) / 12) ** 2))
    ringing = Plant((), (Resonance(0.025, 0.05),)).respond(TIME_S, pulse, held=False)
    report = fit_columns({"reference": pulse, "probe": ringing + NOISE})
    assert (report.column, report.input_column) == ("probe", "reference")
    assert report.plant.resonances[0].frequency_hz == pytest.approx(0.025, rel=0.01)
    assert said(report, "reference was taken as the input")


def test_the_clearest_step_is_the_response_and_another_sensor_is_not_its_input(fit_columns):
    room = np.sin(TIME_S / 300) + NOISE[::-1]
    report = fit_columns(
        {"room": room, "probe": lagged(after(100)), "pump": signal.sawtooth(TIME_S / 40, 0.5)}
    )
    assert (report.column, report.input_column) == ("probe", None)
    assert said(report, "For room, pump, give `column`")
    report = fit_columns({"quick": lagged(after(100), Plant((5.0,))), "probe": lagged(after(100))})
    assert (report.column, report.input_column, report.plant.zeros_s) == ("probe", None, ())


def test_the_fastest_of_many_sensors_is_not_silently_the_input(fit_columns):
    quick = Plant((30.0, 3.0), zeros_s=(24.0,)).respond(TIME_S, after(100)) + NOISE[::-1] / 5
    columns = {"quick": quick, "probe": lagged(after(100), Plant((60.0,))), "room": np.sin(TIME_S / 300)}
    report = fit_columns(columns, column="probe")
    assert (report.input_column, report.plant.taus_s) == (None, pytest.approx([60], rel=0.03))
    columns["quick"] = lagged(after(100), Plant((3.0,))) - NOISE
    columns["probe"] = lagged(after(100), Plant((60.0, 3.0)))
    assert said(fit_columns(columns, column="probe"), "quick was taken as the input")


def test_a_plant_that_does_not_help_is_written_only_if_the_poles_are_given(fit_columns, tmp_path):
    columns = {"probe": after(100) + 5 * NOISE}
    with pytest.raises(InputError, match="does not help"):
        fit_columns(columns)
    assert not (tmp_path / "plant.toml").exists()
    assert said(fit_columns(columns, poles=1), "does not help")
    assert (tmp_path / "plant.toml").exists()


def test_hum_across_three_codes_is_no_step():
    with pytest.raises(InputError, match="flickers"):
        fit_plant(TIME_S, np.round(0.9 * np.sin(TIME_S / 30) + 50 * NOISE))


def test_the_check_reports_the_worst_step_with_its_overshoot():
    result = fit_plant(TIME_S, 3 * lagged(after(100), Plant(20.0)) + lagged(after(600), Plant(10.0)))
    assert result.plant.taus_s == pytest.approx([20], rel=0.03)
    assert result.check.step.edge_s == pytest.approx(600, abs=1)
    assert result.check.error_after == result.check.overshoot > 0.3
    assert said(result, "overshoots by")


def test_untidy_recordings_come_out_flat(tmp_path):
    """Where the true plant gets within the goal, the fitted one must too. A warning excuses nothing."""
    outcomes = [untidy.outcome(seed, tmp_path) for seed in range(200 if SOAK else 20)]
    possible = [each for each in outcomes if each.best <= untidy.GOAL]
    assert sum(each.score > untidy.GOAL for each in possible) <= (4 if SOAK else 1)
    assert np.exp(np.mean([np.log(each.score) for each in outcomes])) < 0.012
    assert not [each for each in outcomes if each.score > max(each.raw, 1.1 * untidy.GOAL, 2 * each.best)]


def test_a_guessed_input_is_named_if_the_plant_hardly_brings_the_response_closer(fit_columns):
    other = Plant(5.0).respond(TIME_S, after(100)) + 0.6 * np.sin(TIME_S)
    report = fit_columns({"probe": Plant(100.0).respond(TIME_S, other) + 10 * NOISE, "other": other})
    assert said(report, "other was taken as the input")
