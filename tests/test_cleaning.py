"""Codes that mean "no reading", and logs that are written only on change."""

import numpy as np
import pytest

from unlag.linear.plant import Plant, Resonance
from unlag.recovery.cleaning import Cleaner

TIME_S = np.arange(1200.0)
SENSOR = Plant(20.0)
TRUTH = np.select([TIME_S < 300, TIME_S < 700], [20.0, 100.0], 35.0)
LAGGED = SENSOR.respond(TIME_S, TRUTH)
NOISE = np.random.default_rng(0).normal(size=len(TIME_S))
SIGNALS = {"noisy": LAGGED + 0.05 * NOISE, "coarse": np.round(LAGGED * 16) / 16, "exact": LAGGED}
FAULTS = {
    "lone": {100: 85},
    "run": {(100, 140): -127},
    "first": {(0, 45): -1},
    "first-alone": {0: 85},
    "last": {(1100, 1200): 65535},
    "most": {(760, 1190): -9999},
    "while-moving": {(310, 320): -1},
    "in-range": {(500, 520): 85, (900, 903): 85},
    "mixed": {(100, 105): 85, (105, 120): -127, (120, 122): 85},
    "large-and-small": {(100, 200): 65535, (900, 910): 0},
    "flicker": dict.fromkeys(range(850, 950, 2), 0),
    "both-ends": {(0, 100): -40, (1100, 1200): -40},
    "every-other": dict.fromkeys(range(0, 1200, 2), 0),
    "mostly": dict.fromkeys(np.flatnonzero(NOISE[::-1] < 0.4).tolist(), -1),
    "close": {(500, 510): -1, (514, 530): -1},
}


def find_unreachable(time_s, values, plant=None):
    ((_, kept),) = Cleaner(lambda: [(time_s, values)], plant).rows()
    return np.isfinite(values) & np.isnan(kept)


def held_rows(time_s, values):
    ((held_s, _, rows),) = Cleaner(lambda: [(time_s, values, np.arange(len(values)))], None).filled()
    return rows, held_s


@pytest.mark.parametrize("plant", [SENSOR, None], ids=["plant", "no-plant"])
@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("signal", SIGNALS)
def test_codes_are_found_and_nothing_else(signal, fault, plant):
    values, wrong = SIGNALS[signal].copy(), np.zeros(len(TIME_S), bool)
    for rows, code in FAULTS[fault].items():
        rows = slice(*rows) if isinstance(rows, tuple) else rows
        values[rows], wrong[rows] = code, True
    np.testing.assert_array_equal(find_unreachable(TIME_S, values, plant), wrong)


def test_a_run_of_noisy_nonsense_is_found_with_the_plant():
    values = SIGNALS["noisy"].copy()
    values[[*range(100, 130), *range(150, 190)]] = 1370 + NOISE[:70]
    np.testing.assert_array_equal(find_unreachable(TIME_S, values, SENSOR), values > 1000)


def test_a_code_is_found_in_a_signal_that_never_moves():
    values = np.where((TIME_S > 100) & (TIME_S < 120), 85.0, 20.0)
    np.testing.assert_array_equal(find_unreachable(TIME_S, values, SENSOR), values > 80)


@pytest.mark.parametrize("knows_plant", [True, False])
@pytest.mark.parametrize("spoil", [np.array, np.round, lambda x: x + 0.05 * NOISE])
@pytest.mark.parametrize(
    ("plant", "drive"),
    [
        (SENSOR, TRUTH),
        (Plant(1.5), TRUTH),
        (Plant(0.2), TRUTH),
        (SENSOR, 20 + 1000 * (TIME_S % 300 == 150)),
        (Plant((30.0, 0.1), zeros_s=(26.0,)), TRUTH),
        (Plant(30.0, tau_falling_s=0.3), TRUTH),
        (Plant(resonances=(Resonance(0.2, 0.05),)), TRUTH),
        (SENSOR, 0.5 + 3 * NOISE),
    ],
)
def test_what_a_sensor_can_do_is_kept(plant, drive, spoil, knows_plant):
    values = spoil(plant.respond(TIME_S, drive))
    assert not find_unreachable(TIME_S, values, plant if knows_plant else None).any()


def test_a_run_may_span_blocks():
    time_s = np.arange(300_000.0)
    values = 20 + 0.01 * np.random.default_rng(0).normal(size=len(time_s))
    values[60_000:200_000] = values[257_000:257_010] = -127
    cleaner = Cleaner(lambda: zip(np.split(time_s, 30), np.split(values, 30), strict=True), SENSOR)
    np.testing.assert_array_equal(np.hstack([kept for _, kept in cleaner.readings()]), values[values > 0])
    assert "(-127), taken as missing: 140,010" in cleaner.notes[0]


@pytest.mark.parametrize(("resolution", "noise", "heartbeat"), [(0.1, 0, 1e9), (1, 0, 100), (0.5, 0.1, 1e9)])
def test_a_log_of_changes_gets_its_flat_stretches_back(resolution, noise, heartbeat):
    polled = np.round((LAGGED + noise * NOISE) / resolution) * resolution
    written = (np.diff(polled, prepend=0) != 0) | (TIME_S % heartbeat == 0)
    rows, time_s = held_rows(TIME_S[written], polled[written])
    np.testing.assert_allclose(time_s, TIME_S[: len(rows)])
    np.testing.assert_array_equal(polled[written][rows], polled[: len(rows)])

    parts = [np.array_split(column[written], 2) for column in (TIME_S, polled)]
    by_block = np.hstack(list(Cleaner(lambda: zip(*parts, strict=True), SENSOR).readings()))
    np.testing.assert_allclose(by_block, [time_s, polled[: len(rows)]])


def test_a_log_of_changes_is_known_when_the_sensor_settles_in_a_few_polls():
    polled = np.round(Plant(1.2).respond(TIME_S, TRUTH), 1)
    written = np.diff(polled, prepend=0) != 0
    rows, _ = held_rows(TIME_S[written], polled[written])
    np.testing.assert_array_equal(polled[written][rows][:700], polled[:700])


@pytest.mark.parametrize("signal", SIGNALS)
def test_a_log_with_gaps_is_not_taken_for_one(signal):
    kept = TIME_S % 100 < 80
    assert len(held_rows(TIME_S[kept], SIGNALS[signal][kept])[0]) == kept.sum()


@pytest.mark.parametrize("signal", SIGNALS)
@pytest.mark.parametrize("wrong", [TIME_S < 20, TIME_S > 1150], ids=["first", "last"])
def test_a_code_at_an_end_may_be_a_level_that_the_signal_passes_at_another_time(signal, wrong):
    values = np.where(wrong, 85, SIGNALS[signal])
    np.testing.assert_array_equal(find_unreachable(TIME_S, values, SENSOR), wrong)
