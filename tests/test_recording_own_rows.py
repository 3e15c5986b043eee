"""A recording's own rows come back, with new columns beside them."""

import csv
import tracemalloc

import numpy as np
import pytest

from recording_layouts import LAYOUTS
from unlag.errors import InputError
from unlag.recordings import ReadOptions, open_recording, read_recording, writing_back
from unlag.recordings.text import decoding


def write_back(source, output, **options):
    with open_recording(source, ReadOptions(**options)) as opened, writing_back(opened, output) as write:
        for block in opened.blocks(50_000):
            write({"twice (V)": 2 * block.signals[0], "missing": np.isnan(block.signals[0])})
    return output


@pytest.fixture
def back(tmp_path):
    def back(text, suffix=".csv", **options):
        (tmp_path / "log").write_text(text, encoding="utf-8")
        output = write_back(tmp_path / "log", tmp_path / f"out{suffix}", **options)
        return output.read_text(encoding="utf-8-sig").splitlines() if suffix == ".csv" else np.load(output)

    return back


@pytest.mark.parametrize("name", LAYOUTS)
def test_every_layout_comes_back_and_reads_the_same(back, tmp_path, monkeypatch, name):
    layout = LAYOUTS[name]
    monkeypatch.setattr(decoding, "_CHUNK_CHARS", len(layout.text) * 2 // 5)
    rows = list(csv.reader(back(layout.text)))
    assert len(set(map(len, rows))) == 1
    again = read_recording(tmp_path / "out.csv")
    is_read = again["missing"] == 0
    np.testing.assert_allclose(again.signals[: len(layout.names), is_read], layout.signals, rtol=1e-12)
    np.testing.assert_allclose(again["twice"][is_read], 2 * np.array(layout.signals[0]), rtol=1e-12)
    np.testing.assert_allclose(np.diff(again.time_s[is_read]), layout.interval_s, rtol=1e-6)


LOG = """Logger 7
Zeit;Fühler [mV];Notiz;missing
21.03.2024 12:00:07,25;1.004,50;"a; b";1
21.03.2024 12:00:03,00;-127;=1+1;2
# paused
;3,0;keine Zeit, leider;3
21.03.2024 12:00:00,50;-2,0;"5"" -x";4
"""


def test_rows_keep_their_order_stamps_and_text(back):
    assert back(LOG, missing=-127) == [
        "Zeit,Fühler [mV],Notiz,missing #2,twice (V),missing",
        '"21.03.2024 12:00:07,25",1004.50,"a; b",1,2.009,0',
        '"21.03.2024 12:00:03,00",-127,\'=1+1,2,nan,1',
        ',3.0,"keine Zeit, leider",3,nan,1',
        '"21.03.2024 12:00:00,50",-2.0,"5"" -x",4,-0.004,0',
    ]


def test_numpy_formats_have_seconds_and_an_npz_has_the_text_too(back):
    packed, plain = back(LOG, ".npz"), back(LOG, ".npy")
    for arrays in (packed, plain):
        np.testing.assert_array_equal(arrays["time_s"], [6.75, 2.5, np.nan, 0])
        np.testing.assert_allclose(arrays["twice"], [2.009, -0.254, np.nan, -0.004])
        np.testing.assert_allclose(arrays["Fühler"], [1.0045, -0.127, 0.003, -0.002])
    assert (packed["Zeit"][0], packed["Notiz"][1]) == ("21.03.2024 12:00:07,25", "=1+1")


@pytest.mark.parametrize("text", ["=SUM(A1)", " @x", "+E1", "-2+3+cmd|' /C calc'!A0", "a;=1", '"=1'])
def test_text_is_never_a_formula(back, text):
    quoted = '"' + text.replace('"', '""') + '"'
    cell = next(csv.reader(back(f"time_s,y,note\n0,-1.5,{quoted}\n1,2.5,ok\n2,3.5,ok\n")[1:]))[2]
    assert cell.count("'") == text.count("'") + 1
    assert not any(part.strip(' "').startswith(tuple("=+-@")) for part in cell.split(";"))


def test_only_the_chosen_rows_of_the_main_run_come_back(back):
    rows = [f"{name},{n}.0,{n % 3}.50" for n in (90, *range(30)) for name in (1, 4)]
    lines = back("station,time_s,y\n" + "\n".join(rows), where="station=4")
    assert [line.rsplit(",", 2)[0] for line in lines] == ["station,time_s,y", *rows[3::2]]


def test_rows_without_times_are_given_them(back):
    assert back("1.50\n2.50\n", rate_hz=4)[1:] == ["0,1.50,3,0", "0.25,2.50,5,0"]


def test_dates_in_an_array_file_stay_dates(tmp_path):
    stamps = np.datetime64("2025-01-06T08:00:00.250") + np.array([0, 1500, 4000])
    np.savez(tmp_path / "log.npz", when=stamps, y=[1, 2, 3])
    lines = write_back(tmp_path / "log.npz", tmp_path / "out.csv").read_text().splitlines()
    assert lines[:2] == ["when,y,twice (V),missing", "2025-01-06T08:00:00.250000,1,2,0"]
    np.testing.assert_array_equal(
        np.load(write_back(tmp_path / "log.npz", tmp_path / "out.npz"))["when"], stamps
    )


def test_a_short_column_writes_nothing(tmp_path):
    (tmp_path / "log").write_text("time_s,y\n0,1\n1,2\n")
    refusal = pytest.raises(InputError, match="2 values")
    with (
        refusal,
        open_recording(tmp_path / "log") as opened,
        writing_back(opened, tmp_path / "out.csv") as write,
    ):
        write({"z": [1.0]})
    assert not (tmp_path / "out.csv").exists()


def test_memory_does_not_grow_with_the_rows(tmp_path):
    peaks = []
    for rows in (300_000, 1_500_000):
        np.save(tmp_path / "log.npy", np.column_stack([np.arange(rows) / 8, np.sin(np.arange(rows))]))
        tracemalloc.start()
        write_back(tmp_path / "log.npy", tmp_path / "out.npz")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]
