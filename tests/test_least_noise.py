"""`recover` with a plant and no other setting: the least-noise filter, and how it is chosen and reported."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import lfilter

from helpers import unlag_json
from unlag.design.specification import Specification
from unlag.errors import InputError
from unlag.jobs.recover import recover
from unlag.linear.modes import Modes
from unlag.linear.plant import Plant, Resonance
from unlag.plant_file import write_plant
from unlag.recordings import read_recording
from unlag.recovery.least_noise import least_noise_filter
from unlag.recovery.recoverer import Recoverer

TIME_S = np.arange(20_000) / 100
EDGE_S = 20.003
SENSOR = Plant((4.0, 1.0))
WHITE = np.random.default_rng(0).normal(size=len(TIME_S))


def step(plant=SENSOR):
    return Modes(plant.taus_s, plant.resonances, plant.zeros_s).step_response(TIME_S - EDGE_S)


@pytest.fixture
def run(tmp_path):
    def run(values, plant=SENSOR, **options):
        np.savez(tmp_path / "in.npz", time_s=TIME_S, signal=values)
        done = recover(tmp_path / "in.npz", plant, tmp_path / "out.npz", **options)
        with np.load(tmp_path / "out.npz") as saved:
            return done, saved["recovered"]

    return run


@pytest.mark.parametrize(
    ("taus_s", "length"), [((150e-6,), 14), ((2e-3, 300e-6), 135), ((10.0, 2.0), 625_001)]
)
def test_the_filter_is_within_1_percent_of_the_least_norm_solution(taus_s, length):
    equations = np.exp(np.outer([0, *(2e-6 / tau_s for tau_s in taus_s)], np.arange(length)))
    floor = np.linalg.norm(np.linalg.lstsq(equations, np.eye(len(equations))[0], rcond=None)[0])
    chosen = least_noise_filter(Plant(taus_s), 2e-6, length)
    assert chosen.noise_gain == pytest.approx(np.linalg.norm(chosen.taps) / chosen.average**0.5)
    assert 0.9999 < chosen.noise_gain / floor < 1.01


@pytest.mark.parametrize(
    "plant",
    [
        SENSOR,
        Plant((2.0, 2.0, 2.0, 1e-4)),
        Plant((1.0,), (Resonance(2.0, 0.01),)),
        Plant((20.0, 3.0, 0.5), zeros_s=(15.0, 1.8)),
    ],
)
@pytest.mark.parametrize("length", [30, 1000])
def test_a_step_is_flat_after_the_settling_time_and_the_noise_gain_is_true(plant, length):
    chosen = least_noise_filter(plant, 0.01, length)
    recoverer = Recoverer(chosen.smoothers, 0.01, chosen.average, chosen.taps.tolist())
    settled = recoverer.process(step(plant))[EDGE_S + chosen.settling_s <= TIME_S]
    assert np.abs(settled - 1).max() < 1e-4
    recoverer.reset()
    assert np.linalg.norm(recoverer.process(np.eye(1, 20_000, 1)[0])) == pytest.approx(
        chosen.noise_gain, rel=0.03
    )


def test_a_quieter_recording_is_recovered_faster_and_the_figures_are_true(run):
    delays_s = []
    for rms in (1e-5, 1e-4, 1e-3):
        done, y = run(step() + rms * WHITE)
        figures = done.figures
        assert (figures.noise_before, figures.delay_before_s) == pytest.approx((rms, 5), rel=0.15)
        assert figures.noise_after == pytest.approx(np.std(y[5000:]), rel=0.2)
        assert figures.noise_after < 0.0051
        assert figures.delay_after_s == pytest.approx(30 - EDGE_S - y[:3000].sum() / 100, abs=0.03)
        assert np.abs(y[:2000]).max() < 0.03
        assert done.warnings == ()
        delays_s.append(figures.delay_after_s)
    assert 4 * delays_s[0] < 2 * delays_s[1] < delays_s[2] < 1.5


@pytest.mark.parametrize(
    "spoilt",
    [
        step() + lfilter([1e-4], [1, -0.9], WHITE),
        step() + 1e-3 * np.sin(40 * TIME_S),
        np.round(200 * step()) / 200,
        np.repeat(step()[::10], 10),
        step() + 1e-4 * WHITE + 80 * (np.arange(len(TIME_S)) % 700 == 350),
    ],
    ids=["correlated", "hum", "coarse", "held", "spikes"],
)
def test_noise_that_is_not_white_is_not_magnified(run, spoilt):
    y = run(spoilt)[1]
    assert np.sqrt(np.mean((y[2450:4000] - 1) ** 2)) < 0.012


@pytest.mark.parametrize(
    "clean",
    [np.sin(8 * TIME_S), np.sin(TIME_S) + 0.5 * np.sin(3.3 * TIME_S), step() + 0.07 * np.sin(TIME_S)],
    ids=["sine", "two-sines", "sine-on-a-step"],
)
def test_a_large_sine_is_signal_and_not_noise(run, clean):
    done, _ = run(clean + 1e-4 * WHITE)
    assert done.figures.noise_before == pytest.approx(1e-4, rel=0.3)
    assert done.figures.settling_s < 0.6
    assert done.warnings == ()


def test_hum_that_the_sensor_could_not_have_passed_is_noise_however_large(run):
    assert run(step() + 0.1 * np.sin(40 * TIME_S))[0].figures.noise_before > 0.05


@pytest.mark.parametrize("limit", [0.2, "200m", "2%"])
def test_max_noise_is_in_the_signal_s_unit_or_a_share_of_its_swing(run, limit):
    y = run(10 * step() + 0.01 * WHITE, max_noise=limit)[1]
    assert np.std(y[5000:]) == pytest.approx(0.19, rel=0.15)


def test_settling_is_obeyed_and_too_much_noise_is_warned_of(run):
    done, y = run(step(), settling_s=0.5)
    assert done.figures.settling_s == pytest.approx(0.5)
    assert np.abs(y[2051:] - 1).max() < 1e-9
    for options in ({"settling_s": 0.5}, {"specification": Specification(ratios=(0.1,))}):
        done, y = run(step() + 0.01 * WHITE, **options)
        assert "swamps" in done.warnings[0]
        assert done.figures.noise_after == pytest.approx(np.std(y[5000:]), rel=0.2)


def test_a_result_slower_than_the_sensor_is_warned_of(run):
    assert "no faster" in run(step(), settling_s=15.0)[0].warnings[0]


@pytest.mark.parametrize("options", [{"settling_s": 2.0}, {"averaging_s": 1.0}])
def test_align_centres_the_step_on_its_edge(run, options):
    done, y = run(step(), align=True, **options)
    assert len(y) == done.rows_written == len(TIME_S) - round(done.advance_s * 100)
    assert 30 - y[:3000].sum() / 100 == pytest.approx(EDGE_S, abs=0.015)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"max_noise": "loud"}, "not a level"),
        ({"max_noise": -1}, "not a level"),
        ({"max_noise": 1e-4, "settling_s": 1.0}, "cannot be met"),
        ({"settling_s": 0.01}, "too short"),
        ({"settling_s": 1.0, "averaging_s": 1.0}, "by hand"),
        ({"settling_s": 1000.0, "align": True}, "shorter than the delay"),
    ],
)
def test_impossible_requests_are_refused(run, options, words):
    with pytest.raises(InputError, match=words):
        run(step() + 0.01 * WHITE, **options)


def test_the_command_uses_the_plant_s_column_and_keeps_its_unit(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = np.column_stack([TIME_S, WHITE, 20 + step() + 1e-3 * WHITE])[:5000]
    np.savetxt("log.csv", table, delimiter=",", header="time (s),hum (V),Probe (K)", comments="")
    write_plant(replace(SENSOR, column="Probe", unit="K"), "plant.toml")
    done = unlag_json("recover", "log.csv", "--plant", "plant.toml", "--max-noise", "10mK", "--plot", "a.png")
    assert (done["column"], done["unit"], done["warnings"]) == ("Probe", "K", [])
    assert done["noise_after"] == pytest.approx(0.01, rel=0.1)
    written = read_recording("recovered.csv")
    assert (written.names, written.units[0]) == (("Probe", "recovered"), "K")
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
