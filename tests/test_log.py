"""`unlag log`: every sample once, every gap marked, and a valid file however it ends."""

import io
import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, nullcontext
from types import SimpleNamespace

import numpy as np
import pytest

import pico_rig
import unlag
from flash_rig import Cable, device_on, unix_board
from helpers import PICO, SOAK, design_for, needs_unix
from helpers import unlag as command
from unlag.compiler import integer_model
from unlag.design.export import transfer_function
from unlag.install import bundle
from unlag.jobs.blocks import Averaging, to_blocks
from unlag.jobs.control import config_for
from unlag.link.stream import Frame
from unlag.plots.figure import new_figure
from unlag.plots.log import StripChart
from unlag.recordings.appending import appending_recording
from unlag.virtual.probes import tracing

DESIGN = design_for(2e-3, rate_hz=20e3, oversample=4, ratios=(0.3,))
PERIOD_ROWS = 200
WAVE = unlag.Bench(unlag.Plant((2e-3,)), unlag.square_wave(PERIOD_ROWS / 20e3, 1.0, 2.0), noise_codes=0.0)
COLUMNS = ("time_s", "input_v", "output_v", "input_code", "output_value", "row", "gap_s")


def joined(blocks):
    tables = [block.columns() for block in blocks]
    return {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}


def load(path):
    return np.genfromtxt(path, delimiter=",", names=True) if path.suffix == ".csv" else np.load(path)


@pytest.fixture(scope="module")
def running():
    if needs_unix.args[0]:
        pytest.skip(needs_unix.kwargs["reason"])
    with unlag.connect("sim", bench=WAVE, scratch=True) as device:
        unlag.upload(DESIGN, device)
        device.wait(0.05)
        yield device


def assert_in_phase(log, period_rows=PERIOD_ROWS):
    """The bench's wave repeats, so a row with the wrong number, or with anything extra added, would show."""
    _, first, phase = np.unique(log["row"] % period_rows, return_index=True, return_inverse=True)
    assert log["input_v"] == pytest.approx(log["input_v"][first][phase], abs=2e-3)
    assert np.ptp(log["input_v"]) > 0.5


def test_a_log_runs_round_the_ring_without_a_gap(running):
    log = joined(unlag.log_blocks(running, duration_s=1.0))
    assert np.array_equal(log["row"], np.arange(20_000)) and not log["gap_s"].any()
    assert log["time_s"] == pytest.approx(log["row"] / 20e3)
    assert_in_phase(log)


def test_the_recovered_signal_is_from_before_the_rounding_to_pwm_levels(running):
    coarse = design_for(2e-3, rate_hz=20e3, oversample=4, ratios=(0.3,), output=unlag.Output(carrier_hz=1e6))
    with running.lease():
        running.apply_temporary(config_for(coarse))
        log = joined(unlag.log_blocks(running, samples=1000))
    taps = transfer_function(coarse)[0]
    exact_v, level_v = np.convolve(log["input_v"], taps, "valid"), 3.3 / config_for(coarse).levels
    assert np.abs(log["output_v"][len(taps) - 1 :] - exact_v).max() < level_v / 50
    assert np.abs(log["output_value"][len(taps) - 1 :] * level_v - exact_v).max() > level_v / 2


@pytest.mark.parametrize("rate_hz", [20e3, 4e3])
def test_a_reader_that_stalls_gets_a_marked_gap(running, rate_hz):
    blocks, stall_s = [], 1.3 * PICO.capture_rows / rate_hz
    for block in unlag.log_blocks(running, samples=12_000, rate_hz=rate_hz):
        blocks.append(block)
        if len(blocks) in (2, 4):
            running.wait(stall_s if len(blocks) == 4 else stall_s / 4)
    log = joined(blocks)
    (at,) = np.flatnonzero(log["gap_s"])
    assert at == sum(len(block.row) for block in blocks[:4]) and len(log["row"]) == 12_000
    assert log["gap_s"][at] == pytest.approx((log["row"][at] - at) / rate_hz)
    assert log["gap_s"][at] == pytest.approx(1.25 * stall_s, rel=0.15)
    assert_in_phase(log, round(PERIOD_ROWS * rate_hz / 20e3))


def test_a_slow_rate_is_the_mean_of_every_sample(running):
    """So many samples are more than the board's sums hold, and a whole number of the wave's periods."""
    blocks = list(unlag.log_blocks(running, samples=2, rate_hz=0.5))
    assert joined(blocks)["time_s"].tolist() == [0, 2] and blocks[0].notes == ()
    fast = joined(unlag.log_blocks(running, samples=5 * PERIOD_ROWS))
    for name in ("input_v", "output_v"):
        assert joined(blocks)[name] == pytest.approx(fast[name].mean(), abs=1e-4)


def test_missed_samples_keep_the_time_right():
    ones = np.ones(4, np.int64)
    frames = [Frame(4 * k, ones, ones, 0.0 * ones, 4 * k + 4, missed) for k, missed in enumerate((0, 7, 7))]
    log = joined(to_blocks(frames, DESIGN, config_for(DESIGN), Averaging(5, 2, 64)))
    assert log["time_s"] * 20e3 == pytest.approx([0, 10, 27, 37, 47, 57])
    assert log["gap_s"] * 20e3 == pytest.approx([0, 0, 7, 0, 0, 0])


def test_a_capture_ends_the_log_with_an_error(running):
    blocks = unlag.log_blocks(running)
    next(blocks)
    unlag.capture(running, 10)
    with pytest.raises(unlag.BoardError, match="a capture or a new design has ended the log"):
        next(blocks)
    assert running.status().running


@needs_unix
def test_a_rate_beyond_the_link_is_averaged_down_with_a_note():
    unlag.upload(design_for(0.1, board=unlag.load_board("esp32"), rate_hz=1000, oversample=1), "sim")
    done = command("log", "--port", "sim", "--samples", 3)
    assert "note: The log has 500 S/s, since the link cannot carry 1 kS/s" in done.stderr
    table = np.genfromtxt(io.StringIO(done.stdout), delimiter=",", names=True)
    assert table.dtype.names == COLUMNS and table["time_s"].tolist() == [0, 0.002, 0.004]


@contextmanager
def on_a_cable():
    files = bundle.firmware_files("rp2", None) | {bundle.CONFIG_FILE: config_for(DESIGN).pack()}
    with unix_board(files) as machine, Cable(machine) as cable:
        yield machine, cable


@needs_unix
def test_a_pulled_cable_leaves_the_rows_and_the_board_running(tmp_path):
    seen = []

    def pull(so_far):
        seen.append(so_far.rows)
        if len(seen) == 3:
            cable.unplug()

    with on_a_cable() as (machine, cable):
        with pytest.raises(unlag.BoardError, match=r"was lost\. The 1,056 rows so far are in"):
            unlag.log(tmp_path / "log.npz", cable.port, progress=pull)
        device = device_on(machine)
        assert device.status().running and len(unlag.capture(device, 50).time_s) == 50
    assert np.array_equal(load(tmp_path / "log.npz")["row"], np.arange(1056))
    assert os.listdir(tmp_path) == ["log.npz"]


@needs_unix
def test_ctrl_c_ends_an_endless_log_as_a_success(tmp_path):
    unlag.upload(DESIGN, "sim")
    path = tmp_path / "log.csv"
    arguments = [sys.executable, "-m", "unlag", "log", "--port", "sim", "-o", path]
    with subprocess.Popen(arguments, stdout=subprocess.PIPE, text=True) as process:
        while process.poll() is None and not (path.exists() and path.stat().st_size > 100_000):
            time.sleep(0.02)
        process.send_signal(signal.SIGINT)
        printed = process.communicate(timeout=60)[0]
    rows = load(path)["row"]
    assert process.returncode == 0 and f"Wrote {len(rows):,} rows" in printed
    assert np.array_equal(rows, np.arange(len(rows)))


@pytest.mark.parametrize("suffix", [".csv", ".npy", ".npz"])
def test_a_full_disk_leaves_a_valid_file(tmp_path, suffix):
    resource = pytest.importorskip("resource")
    path, limits = tmp_path / f"log{suffix}", resource.getrlimit(resource.RLIMIT_FSIZE)
    with pytest.raises(unlag.UnlagError, match="rows so far are kept") as raised:
        resource.setrlimit(resource.RLIMIT_FSIZE, (50_001, limits[1]))
        try:
            with appending_recording(path) as append:
                for rows in np.arange(100_000).reshape(-1, 100):
                    append({"time_s": rows / 8, "row": rows})
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    rows = load(path)["row"]
    assert np.array_equal(rows, np.arange(len(rows))) and f"The {len(rows):,} rows" in str(raised.value)
    assert len(rows) >= 2900 and os.listdir(tmp_path) == [path.name]


@pytest.mark.parametrize("suffix", [".csv", ".npz"])
def test_an_earlier_file_outlasts_a_log_that_never_starts(tmp_path, suffix):
    path = tmp_path / f"log{suffix}"
    path.write_text("earlier")
    with pytest.raises(unlag.BoardError):
        unlag.log(path, str(tmp_path / "no-port"))
    assert path.read_text() == "earlier" and os.listdir(tmp_path) == [path.name]


def test_closing_the_window_ends_the_log(running, monkeypatch):
    figure = new_figure()

    def run(refresh):
        while not len(figure.axes[0].lines[0].get_xdata()):
            refresh()

    window = SimpleNamespace(figure=figure, run=run)
    monkeypatch.setattr("unlag.plots.window.open_window", lambda: nullcontext(window))
    logged = unlag.log(rows := io.BytesIO(), running, plot=True)
    assert rows.getvalue().count(b"\n") - 1 == logged.rows >= len(figure.axes[0].lines[0].get_xdata())


def test_the_chart_breaks_its_lines_at_a_gap():
    ones, figure = np.ones(4, np.int64), new_figure()
    frames = [Frame(first, ones, ones, 0.0 * ones, first + 4, 0) for first in (0, 9)]
    chart = StripChart(figure)
    for block in to_blocks(frames, DESIGN, config_for(DESIGN), Averaging(1, 1, 64)):
        chart.add(block)
    chart.draw("")
    (axes,) = figure.axes
    assert [np.flatnonzero(np.isnan(line.get_ydata())).tolist() for line in axes.lines] == [[4], [4]]
    assert "Gaps: 1" in axes.get_title("left")


@pytest.mark.emulator
def test_the_pico_logs_20_ks_per_s_equal_to_the_integer_model():
    design, rows = (
        design_for(2e-3, 300e-6, rate_hz=20e3, oversample=None if SOAK else 1),
        50_000 if SOAK else 800,
    )
    config = config_for(design)
    pico, device = pico_rig.power_up(pico_rig.stepping(2e-3, 300e-6))
    device.load("stream")
    with tracing(pico) as trace:
        device.apply(config, save=False)
        log = joined(unlag.log_blocks(device, samples=rows))
        assert device.status().missed == 0
    assert np.array_equal(log["row"], np.arange(rows)) and not log["gap_s"].any()

    written = pico_rig.assert_one_exact_write_per_sample(trace, config)
    model = integer_model.output_values(config, pico_rig.kernel_words(trace)[:written])
    start = model.tobytes().find(log["output_value"].astype(np.int64).tobytes()) // 8
    assert start > 0
    codes = np.reshape(trace.codes[: written * design.oversample], (written, -1)).mean(axis=1)
    assert log["input_code"] == pytest.approx(codes[start : start + rows], abs=10)
