import tracemalloc
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from helpers import design_for, unlag, unlag_json
from unlag.compiler import reference
from unlag.design import Output
from unlag.design.file import write_design
from unlag.design.specification import Specification
from unlag.errors import InputError
from unlag.jobs.recover import recover
from unlag.linear.plant import Plant, Resonance
from unlag.linear.response import respond
from unlag.recovery.recoverer import PIECE, Recoverer
from unlag.recovery.regridding import find_grid, regrid
from unlag.stages import Pole, stages_of

PLANT = Plant((1e-3, 300e-6))
PLAIN = design_for(*PLANT.taus_s, rate_hz=100e3, oversample=1)
EVERYTHING = design_for(
    1e-3, resonances=(Resonance(900, 0.1),), zeros_s=(4e-4,), rate_hz=100e3, average=5, smoothing_s=3e-5
)


def noise(count):
    return np.random.default_rng(0).normal(2, 1, count)


def lagged_step(time_s, plant=PLANT, at_s=1e-3):
    return respond(
        plant, np.append([time_s[0], at_s], np.maximum(time_s, at_s)), np.append(0, np.ones(len(time_s) + 1))
    )[2:]


@pytest.fixture
def recovered(tmp_path):
    """Runs `recover` on times and values, and gives its report, and the times and values that it wrote."""

    def run(time_s, values, lag=PLAIN, **options):
        np.savez(tmp_path / "in.npz", time_s=time_s, signal=values)
        done = recover(tmp_path / "in.npz", lag, tmp_path / "out.npz", **options)
        with np.load(tmp_path / "out.npz") as saved:
            return done, saved["time_s"], saved["recovered"]

    return run


@pytest.mark.parametrize("design", [PLAIN, EVERYTHING])
@pytest.mark.parametrize("blocks", [1, 3, 400])
def test_any_blocks_give_the_reference_to_the_last_bit(design, blocks):
    x = noise(3 * PIECE + 17)
    cuts = (
        np.sort([0, 1, 2, *np.random.default_rng(blocks).integers(0, len(x), blocks)]) if blocks > 1 else []
    )
    recoverer = Recoverer.for_design(design)
    y = np.concatenate([recoverer.process(block) for block in np.split(x, cuts)])
    np.testing.assert_array_equal(y, reference.recover(design, x))
    np.testing.assert_array_equal(x, noise(len(x)))


def test_delays_and_averages_longer_than_any_board_s():
    stages, x = [Pole(1.0, 2 * PIECE + 5)], noise(5 * PIECE)
    recoverer = Recoverer(stages, 1e-5, average=5000)
    y = np.concatenate([recoverer.process(block) for block in np.array_split(x, 11)])
    np.testing.assert_allclose(
        y, reference.cascade(stages, 1e-5, reference.moving_average(x, 5000)), atol=1e-10
    )


def test_history_starts_from_the_first_sample_and_again_after_a_reset():
    recoverer = Recoverer.for_design(EVERYTHING)
    np.testing.assert_allclose(recoverer.process([3, 3, 3]), 3, rtol=1e-12)
    recoverer.reset()
    np.testing.assert_allclose(recoverer.process([-7, -7]), -7, rtol=1e-12)


@pytest.mark.parametrize(
    "misuse",
    [
        lambda: Recoverer([], 1e-5),
        lambda: Recoverer([Pole(1e-3, 0)], 1e-5),
        lambda: Recoverer([Pole(-1e-3, 1)], 1e-5),
        lambda: Recoverer([Pole(1e-3, 10**12)], 1e-5),
        lambda: Recoverer([Pole(1e-3, 1)], 0.0),
        lambda: Recoverer.for_design(PLAIN).process(np.zeros((2, 2))),
    ],
)
def test_misuse_of_the_class_is_refused(misuse):
    with pytest.raises(InputError):
        misuse()


@pytest.mark.parametrize("design", [PLAIN, EVERYTHING])
def test_a_recording_at_the_design_s_rate_gives_exactly_the_reference(recovered, design):
    x, time_s = noise(150_000), 3 + np.arange(150_000) * 1e-5
    done, written_s, y = recovered(time_s, x, design)
    np.testing.assert_array_equal(y, reference.recover(design, x))
    np.testing.assert_array_equal(written_s, time_s)
    assert (done.resampled, done.stages, done.warnings) == (False, design.stages, ())


@pytest.mark.parametrize(("rate_hz", "samples"), [(1e6, [100, 30]), (44100, [4, 1]), (8000, [1, 1])])
def test_another_rate_keeps_t_in_seconds_and_is_still_exact(recovered, rate_hz, samples):
    time_s = np.arange(round(5e-3 * rate_hz)) / rate_hz
    done, _, y = recovered(time_s, lagged_step(time_s))
    assert [stage.delay_samples for stage in done.stages] == samples
    assert np.abs(y[time_s > 1e-3 + sum(samples) / rate_hz] - 1).max() < 1e-9
    assert "worked out again" in done.notes[-1]
    assert bool(done.warnings) == (rate_hz == 8000)


def test_oversampling_becomes_a_window_in_seconds(recovered):
    time_s, design = np.arange(1000) * 1e-6, replace(PLAIN, oversample=5, average=2)
    assert recovered(time_s, time_s, design)[0].average == 20
    assert recovered(time_s, time_s, design, averaging_s=7e-6)[0].average == 7
    assert recovered(time_s, time_s)[0].average == 1


@pytest.mark.parametrize("flaw", ["jitter", "repeats", "missing"])
def test_uneven_repeated_and_missing_samples_are_resampled(recovered, flaw):
    time_s = np.arange(5000) * 1e-6
    if flaw == "jitter":
        time_s += np.random.default_rng(0).uniform(0, 0.8e-6, len(time_s))
    if flaw == "repeats":
        time_s = np.sort(np.append(time_s, time_s[::7]))
    x = lagged_step(time_s)
    if flaw == "missing":
        x[1500::97] = np.nan
    done, written_s, y = recovered(time_s, x)
    assert (done.resampled, done.rows_read) == (True, len(time_s))
    np.testing.assert_allclose(np.diff(written_s), 1e-6, rtol=0.02)
    assert np.abs(y[written_s > 1.14e-3] - 1).max() < 1e-3
    assert any("interpolated" in note for note in done.notes)


def test_a_long_gap_is_left_empty_and_causes_no_spike(recovered):
    time_s = np.append(np.arange(100), 10**10 + np.arange(100)) * 1e-5
    done, written_s, y = recovered(time_s, (time_s > 1) * 5.0)
    assert len(written_s) == 200
    np.testing.assert_array_equal(y, (written_s > 1) * 5.0)
    assert any("Gaps" in note for note in done.notes)


def test_regridding_does_not_depend_on_the_blocks():
    generator = np.random.default_rng(0)
    time_s = np.cumsum(generator.choice([0, 0, 1, 1, 1.5, 3, 500], 300))
    x = noise(300)
    grid = find_grid(lambda: [(time_s, x)], 0.0)
    whole, by_row = (
        np.hstack([part[:2] for part in regrid(zip(np.split(time_s, n), np.split(x, n), strict=True), grid)])
        for n in (1, 300)
    )
    np.testing.assert_allclose(by_row, whole, atol=1e-12)
    assert grid.gaps and grid.repeats


def test_crowded_times_do_not_make_an_endless_grid():
    time_s = np.append(np.arange(100) * 1e-12, np.arange(1, 50))
    assert find_grid(lambda: [(time_s, time_s)], 5.0).interval_s == pytest.approx(49e-6)


def test_gain_offset_and_limits_apply_only_when_asked_for(recovered):
    design, x = replace(PLAIN, gain=-2.0, offset_v=4.0, output=Output(min_v=0.5, max_v=3.0)), noise(300)
    time_s = np.arange(300) * 1e-5
    done, _, y = recovered(time_s, x, design)
    np.testing.assert_array_equal(y, reference.recover(design, x))
    assert "`as_board`" in done.notes[-1]
    y = recovered(time_s, x, design, as_board=True)[2]
    np.testing.assert_array_equal(y, reference.output_v(design, x).clip(0.5, 3.0))


def test_a_specification_s_average_gain_and_offset_are_obeyed(recovered):
    time_s, x = np.arange(300) * 1e-5, noise(300)
    plain = recovered(time_s, x, PLANT, averaging_s=4e-5)[2]
    done, _, y = recovered(time_s, x, PLANT, specification=Specification(average=4, gain=-2.0, offset_v=1.0))
    assert done.average == 4
    np.testing.assert_allclose(y, 1 - 2 * plain)


def test_a_plant_far_outside_any_board_s_range(recovered):
    plant, time_s = Plant((100e-9,), (Resonance(20e6, 0.1),)), np.arange(2000) * 0.5e-9
    done, _, y = recovered(
        time_s, lagged_step(time_s, plant, 1e-7), plant, specification=Specification(ratios=(0.2,))
    )
    assert [stage.delay_samples for stage in done.stages] == [40, 3]
    assert np.abs(y[247:] - 1).max() < 1e-9


def test_memory_does_not_grow_with_the_recording(tmp_path):
    peaks = []
    for rows in (200_000, 1_000_000):
        np.save(tmp_path / "in.npy", np.column_stack([np.arange(rows) * 1e-5, noise(rows)]))
        tracemalloc.start()
        recover(tmp_path / "in.npy", PLAIN, tmp_path / "out.npy")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]


def test_the_command(tmp_path):
    time_s = np.arange(300) * 1e-5
    rows = "".join(f"{1e3 * t:.2f};0;{x:.15g}\n" for t, x in zip(time_s, lagged_step(time_s), strict=True))
    source, design, output = tmp_path / "in.csv", tmp_path / "design.toml", tmp_path / "out.csv"
    source.write_text("time (ms);drive;=probe\n" + rows.replace(".", ","))
    write_design(PLAIN, design)
    done = unlag_json("recover", source, "--design", design, "--column", "2", "-o", output)
    assert (done["rows"], done["sample_interval_s"], done["resampled"]) == (300, 1e-5, False)
    assert output.read_text().startswith("time_s,'=probe,recovered\n")
    np.testing.assert_allclose(np.loadtxt(output, delimiter=",", skiprows=1)[113:, 2], 1, atol=1e-9)

    done = unlag("recover", source, "--tau", "1ms", "--delay", "50us", "--rate", "200k", "-o", output)
    assert "0.951229" in done.stdout
    assert "give --column" in done.stderr
    assert "--design, --plant and --tau" in unlag("recover", source, status=2).stderr


@pytest.mark.parametrize(
    ("lag", "options", "named"),
    [
        (PLAIN, {"column": "absent"}, "`column`"),
        (PLAIN, {"column": "lonely"}, "fewer than two"),
        (PLAIN, {"specification": Specification(ratios=(0.2,))}, "own T"),
        (PLAIN, {"averaging_s": -1.0}, "`averaging_s`"),
        (PLANT, {"specification": Specification(oversample=4)}, "oversample"),
        (PLANT, {"specification": Specification(average=2), "averaging_s": 1.0}, "only one"),
        (PLANT, {"as_board": True}, "`design`"),
        (Plant((1e6,)), {}, "look back"),
    ],
)
def test_a_refusal_leaves_the_output_as_it_was(tmp_path, lag, options, named):
    source, output = tmp_path / "in.csv", tmp_path / "out.csv"
    source.write_text("time_s,a,lonely\n0,1,5\n0.001,2,nan\n0.002,3,nan\n0.003,3,nan\n")
    output.write_text("kept")
    with pytest.raises(InputError, match=named):
        recover(source, lag, output, **options)
    with pytest.raises(InputError, match="both"):
        recover(source, lag, source)
    assert output.read_text() == "kept"


def test_arrays_lists_and_series_give_what_a_file_does(recovered):
    time_s = np.arange(600) * 1e-5
    x = 20 + lagged_step(time_s) + 1e-4 * noise(600)
    x[:20] = x[400:410] = -127
    done, written_s, y = recovered(time_s, x, PLANT)
    assert np.abs(y[written_s > 2e-3] - 21).max() < 0.03
    for from_arrays in (recover(time_s, x, PLANT), recover(list(time_s), list(x), plant=PLANT)):
        np.testing.assert_array_equal(from_arrays.recovered, y)
        assert from_arrays.notes == done.notes[-2:] and "(-127), taken as missing: 30" in done.notes[-2]
    series = pd.Series(x, pd.Timestamp("2024-01-01") + pd.to_timedelta(time_s, "s"))
    result = recover(series, PLANT).recovered
    assert result.index.equals(series.index)
    np.testing.assert_allclose(result, np.append(np.full(20, np.nan), y), atol=1e-3)


def test_a_log_of_changes_is_flat_until_it_changes():
    time_s, sensor = np.arange(0, 20_000, 10.0), Plant(300.0)
    polled = np.round(21 + 6 * sensor.step(time_s - 7200), 1)
    written = np.diff(polled, prepend=0) != 0
    done = recover(time_s[written], polled[written], sensor)
    assert np.abs(done.recovered[done.time_s <= 7200] - 21).max() < 1e-6
    assert np.abs(done.recovered[done.time_s > 7500] - 27).max() < 0.4
    assert not any("spikes" in note for note in done.notes)


def test_a_plot_draws_no_line_across_a_gap_and_only_a_restless_signal_is_sent_to_deconvolve():
    time_s = np.delete(np.arange(3000) * 1e-5, slice(1000, 1050))
    done = recover(time_s, np.sin(500 * time_s) + 1e-3 * noise(len(time_s)), PLANT)
    for line in done.plot().axes[0].lines:
        at_ms, drawn = line.get_data()
        assert np.nanmax(np.diff(at_ms + 0 * drawn)) < 0.02
        assert np.isnan(drawn[(at_ms > 10.01) & (at_ms < 10.48)]).all()
    assert "deconvolve" in done.notes[-1]
    assert "deconvolve" not in "".join(recover(time_s, lagged_step(time_s) + 1e-3 * noise(2950), PLANT).notes)


def test_a_design_with_two_speeds_gives_the_reference_and_may_be_named_by_its_file(tmp_path):
    stages = stages_of(Plant((1e-3, 2e-4), zeros_s=(5e-4,), tau_falling_s=4e-3), (10, 3))
    design, x = replace(PLAIN, stages=stages), noise(3000)
    write_design(design, tmp_path / "design.toml")
    done = recover(np.arange(3000) * 1e-5, x, tmp_path / "design.toml")
    np.testing.assert_allclose(done.recovered, reference.recover(design, x), atol=1e-9)
    np.testing.assert_allclose(Recoverer.for_design(design).process(x), done.recovered, rtol=1e-9)
