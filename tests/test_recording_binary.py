import csv
import io
import struct
import tracemalloc
import zipfile

import numpy as np
import pytest
from scipy.io import wavfile

from unlag.errors import InputError
from unlag.recordings import ReadOptions, limits, read_blocks, read_recording, writing_recording

TIME_S = np.arange(200) * 1e-3
SIGNALS = np.random.default_rng(2).uniform(-0.9, 0.9, (2, 200))
MATRIX = np.vstack([TIME_S, SIGNALS])


def wav_bytes(tag, bits, data, extension=b"", data_bytes=None):
    frame_bytes = 2 * bits // 8
    form = struct.pack("<HHIIHH", tag, 2, 1000, 1000 * frame_bytes, frame_bytes, bits) + extension
    chunks = b"LIST\3\0\0\0odd\0fmt " + struct.pack("<I", len(form)) + form
    chunks += b"data" + struct.pack("<I", len(data) if data_bytes is None else data_bytes) + data
    return b"RIFF" + struct.pack("<I", len(chunks) + 4) + b"WAVE" + chunks


def assert_is_the_recording(recording, tolerance=0.0):
    np.testing.assert_allclose(recording.time_s, TIME_S, rtol=1e-12)
    np.testing.assert_allclose(recording.signals, SIGNALS, rtol=0, atol=tolerance)


@pytest.mark.parametrize(
    ("dtype", "scale", "offset"),
    [("u1", 128, 128), ("i2", 2**15, 0), ("i4", 2**31, 0), ("f4", 1, 0), ("f8", 1, 0)],
)
def test_wav(tmp_path, dtype, scale, offset):
    wavfile.write(tmp_path / "a.wav", 1000, (SIGNALS.T * scale + offset).astype(dtype, order="C"))
    assert_is_the_recording(read_recording(tmp_path / "a.wav"), 1 / scale if scale > 1 else 1e-7)


@pytest.mark.parametrize("data_bytes", [None, 0xFFFF_FFFF])
def test_extensible_24_bit_wav(tmp_path, data_bytes):
    data = b"".join(int(value * 2**23).to_bytes(3, "little", signed=True) for value in SIGNALS.T.flat)
    extension = struct.pack("<HHIH14x", 22, 24, 3, 1)
    (tmp_path / "a.wav").write_bytes(wav_bytes(0xFFFE, 24, data, extension, data_bytes))
    assert_is_the_recording(read_recording(tmp_path / "a.wav"), 2**-23)


def test_wav_ramp_is_not_a_clock(tmp_path):
    wavfile.write(tmp_path / "a.wav", 10, np.column_stack([np.arange(9.0), np.ones(9)]))
    assert read_recording(tmp_path / "a.wav").names == ("channel 1", "channel 2")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (wav_bytes(1, 16, bytes(400))[:-100], "cut short"),
        (wav_bytes(1, 16, bytes(400))[:48], "before its samples"),
        (wav_bytes(7, 8, bytes(400)), "compressed"),
        (wav_bytes(3, 16, bytes(400)), "16 bits"),
    ],
    ids=["samples cut", "header cut", "mu-law", "half floats"],
)
def test_bad_wav(tmp_path, content, cause):
    (tmp_path / "a.wav").write_bytes(content)
    with pytest.raises(InputError, match=cause):
        read_recording(tmp_path / "a.wav")


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize(
    "matrix", [MATRIX, MATRIX.T, MATRIX.T.astype(">f8")], ids=["wide", "tall", "big-endian"]
)
def test_npy_matrix(tmp_path, matrix, order):
    np.save(tmp_path / "a.npy", np.array(matrix, order=order))
    assert_is_the_recording(read_recording(tmp_path / "a.npy"))


def test_npy_vector_needs_a_rate(tmp_path):
    np.save(tmp_path / "a.npy", np.array([3, 1, 2], dtype=np.uint16))
    with pytest.raises(InputError, match="`rate_hz`"):
        read_recording(tmp_path / "a.npy")
    assert read_recording(tmp_path / "a.npy", ReadOptions(rate_hz=2)).time_s.tolist() == [0, 0.5, 1]


@pytest.mark.filterwarnings("ignore:Stored array in format")
def test_npy_with_named_fields_and_dates(tmp_path):
    table = np.zeros(200, dtype=[("when", "M8[ms]"), ("τ", "f8"), ("b", "f8")])
    table["when"], table["τ"], table["b"] = np.datetime64("2024-03-21", "ms") + np.arange(200), *SIGNALS
    np.save(tmp_path / "a.npy", table)
    recording = read_recording(tmp_path / "a.npy")
    assert recording.names == ("τ", "b")
    np.testing.assert_allclose(recording.time_s, TIME_S, atol=1e-6)


@pytest.mark.parametrize(
    "arrays",
    [
        {"a": SIGNALS[0], "b": SIGNALS[1], "t": TIME_S},
        {"time_ms": np.arange(200), "data": SIGNALS, "comment": "hello", "gains": [1, 2]},
        {"data": SIGNALS.T, "fs": 1000},
        {"data": SIGNALS, "rate_hz": 1000.0},
        {"data": SIGNALS, "sample_interval_s": 1e-3},
        {"arr_0": TIME_S, "arr_1": SIGNALS[0], "arr_2": SIGNALS[1]},
    ],
    ids=" ".join,
)
def test_npz(tmp_path, arrays):
    np.savez_compressed(tmp_path / "a.npz", **arrays)
    assert_is_the_recording(read_recording(tmp_path / "a.npz"))


class Tripwire:
    def __reduce__(self):
        return pytest.fail, ("unpickled",)


@pytest.mark.parametrize("save", [np.save, np.savez])
@pytest.mark.parametrize(
    "array",
    [np.array([Tripwire()] * 3), np.ones(5, complex), np.ones((3, 3, 3))],
    ids=["pickle", "complex", "cube"],
)
def test_arrays_that_are_not_tables(tmp_path, save, array):
    with open(tmp_path / "a", "wb") as file:
        save(file, array)
    with pytest.raises(InputError, match="real numbers"):
        read_recording(tmp_path / "a")


@pytest.mark.parametrize("save", [np.save, np.savez])
def test_truncated_arrays(tmp_path, save):
    whole = io.BytesIO()
    save(whole, MATRIX)
    (tmp_path / "a").write_bytes(whole.getvalue()[:-300])
    with pytest.raises(InputError, match="damaged"):
        read_recording(tmp_path / "a")


def test_huge_array_is_refused_by_its_header(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive, archive.open("y.npy", "w") as member:
        np.lib.format.write_array_header_1_0(
            member, {"descr": "u1", "fortran_order": False, "shape": (10**10,)}
        )
    with pytest.raises(InputError, match="limit of 500,000,000 values"):
        next(read_blocks(tmp_path / "a.npz"))


@pytest.mark.parametrize("limit", [limits.Limits(100, 10**6), limits.Limits(10**6, 100)])
def test_streaming_goes_past_the_limits_of_reading_whole(tmp_path, monkeypatch, limit):
    np.savetxt(tmp_path / "a.txt", MATRIX.T)
    monkeypatch.setattr(limits, "IN_MEMORY", limit)
    with pytest.raises(InputError, match="limit"):
        read_recording(tmp_path / "a.txt")
    assert_is_the_recording(next(read_blocks(tmp_path / "a.txt")))


@pytest.mark.parametrize("suffix", [".csv", ".npy", ".npz", ".CSV"])
@pytest.mark.parametrize(
    "names", [("in", "out"), ('a, "b"; c', "τ µ"), ("=1+1", "-x"), ("1", "2"), ("V", "A"), ("index", "time")]
)
def test_written_file_reads_back(tmp_path, suffix, names):
    path = tmp_path / f"a{suffix}"
    with writing_recording(path, names) as write:
        write(TIME_S[:70], SIGNALS[:, :70])
        write([], [[], []])
        write(TIME_S[70:], SIGNALS[:, 70:])
    recording = read_recording(path)
    assert recording.names == names
    assert_is_the_recording(recording, 1e-15)


def test_numpy_loads_what_is_written(tmp_path):
    for name in ("a.npy", "a.npz"):
        with writing_recording(tmp_path / name, ["code", "time_s"]) as write:
            write([0, 0.5], [np.array([7, 4095], np.uint16), [0.25, np.nan]])
    assert np.load(tmp_path / "a.npy")["code"].tolist() == [7, 4095]
    with np.load(tmp_path / "a.npz") as arrays:
        assert list(arrays) == ["time_s", "code", "time_s #2"]
        assert arrays["code"].dtype == np.int64


def test_csv_keeps_integers_and_defuses_formulas(tmp_path):
    with writing_recording(tmp_path / "a.csv", ["=A1", "\t@x\ny", "a;+b"]) as write:
        write([3 * 1e-5], [np.array([4095]), [0.1], [np.nan]])
    assert list(csv.reader((tmp_path / "a.csv").read_text().splitlines())) == [
        ["time_s", "'=A1", "'@x y", "a;'+b"],
        ["3e-05", "4095", "0.1", "nan"],
    ]


def test_unknown_suffix_is_refused_before_anything_is_written(tmp_path):
    with (
        pytest.raises(InputError, match=r"\.csv, \.npz or \.npy"),
        writing_recording(tmp_path / "a.xlsx", ["y"]),
    ):
        pytest.fail("the block ran")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["a.csv", "a.npy", "a.npz"])
def test_failed_write_leaves_the_old_file(tmp_path, name):
    (tmp_path / name).write_text("old")
    with pytest.raises(ValueError, match="as long as"), writing_recording(tmp_path / name, ["y"]) as write:
        write([0, 1], [[1, 2]])
        write([2, 3], [[1]])
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize("suffix", [".npy", ".npz"])
def test_memory_does_not_grow_with_the_file(tmp_path, suffix):
    def peak_bytes(blocks):
        path, rows = tmp_path / f"a{suffix}", np.arange(50_000)
        tracemalloc.start()
        with writing_recording(path, ["y"]) as write:
            for block in range(blocks):
                write(rows + block * len(rows), [rows % 7])
        assert sum(block.rows for block in read_blocks(path)) == blocks * len(rows)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak

    assert peak_bytes(40) < 1.2 * peak_bytes(8)


@pytest.mark.parametrize("dtype", ["m8[M]", "M8[10s]"])
def test_times_in_an_odd_unit(tmp_path, dtype):
    np.savez(tmp_path / "a.npz", t=np.arange(5).astype(dtype), y=np.ones(5))
    with pytest.raises(InputError, match="Save them in seconds"):
        read_recording(tmp_path / "a.npz")
