"""Workbooks, MATLAB, HDF5 and TDMS files, each written by a library, and the formats that are refused."""

import struct
import sys
import tracemalloc
import zipfile
import zlib
from datetime import datetime, timedelta

import h5py
import numpy as np
import openpyxl
import pytest
from nptdms import ChannelObject, TdmsWriter
from scipy.io import savemat
from scipy.sparse import csc_matrix

from helpers import unlag_json
from recording_layouts import NEAR_MIDNIGHT, PLAIN, RESPONSE, ROWS, STIMULUS
from unlag.errors import InputError
from unlag.recordings import ReadOptions, read_blocks, read_recording

TIME_S = np.arange(ROWS) / 2
SAMPLES = list(zip(TIME_S.tolist(), RESPONSE.tolist(), strict=True))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "recording"


def assert_reads(path, names=("Probe",), units=None, signals=(RESPONSE,), **options):
    recording = read_recording(path, ReadOptions(**options))
    np.testing.assert_allclose(recording.time_s, TIME_S, atol=1e-6)
    np.testing.assert_allclose(recording.signals, signals, rtol=1e-12)
    assert recording.names == names
    assert units in (None, recording.units)
    return " ".join(recording.notes)


def assert_refused(path, cause, **options):
    with pytest.raises(InputError, match=cause):
        next(read_blocks(path, ReadOptions(**options)))


def save_workbook(path, **sheets):
    workbook = openpyxl.Workbook()
    workbook.remove(workbook.active)
    for name, rows in sheets.items():
        sheet = workbook.create_sheet(name)
        sheet.sheet_state = "hidden" if name == "Hidden" else "visible"
        for row in rows:
            sheet.append(row)
    workbook.save(path)


def stamp(time_s):
    return NEAR_MIDNIGHT + timedelta(seconds=30 + time_s)


HEADING = ["Time", "Probe (°C)"]
SHEETS = {
    "plain": [HEADING, *SAMPLES],
    "title, margin and notes beside": [
        [],
        [None, 'Run 3, the 1/8" probe'],
        [None, "Time", "Probe", None, "mean"],
        [None, "s", "°C", None, 1.5],
        *([None, *row] for row in SAMPLES),
        [],
        [None, "Maximum", 2.0],
    ],
    "broken heading": [["Time\n(s)", "Probe\n(°C)"], *SAMPLES],
    "stated interval": [["Sample interval", 0.5], ["Probe (°C)"], *([y] for _, y in SAMPLES)],
    "dates": [HEADING, *([stamp(t), y] for t, y in SAMPLES)],
    "times of day": [HEADING, *([stamp(t).time(), y] for t, y in SAMPLES)],
    "date and time": [
        ["Date", *HEADING],
        *([datetime.combine(stamp(t), datetime.min.time()), stamp(t).time(), y] for t, y in SAMPLES),
    ],
    "durations": [HEADING, *([timedelta(seconds=t), y] for t, y in SAMPLES)],
    "numbers as text with commas": [HEADING, *([t, str(y).replace(".", ",")] for t, y in SAMPLES)],
    "wide characters": [["Time", "Probe（°C）"], *([t, str(y).replace(".", "．")] for t, y in SAMPLES)],
    "unsplit text": [[";".join(HEADING)], *([f"{t};{y}"] for t, y in SAMPLES)],
    "samples along rows": [["Time", *TIME_S], ["Probe (°C)", *RESPONSE]],
}


@pytest.mark.parametrize("name", SHEETS)
def test_sheet_reads_like_text(path, name):
    save_workbook(path, Data=SHEETS[name])
    assert_reads(path, units=("°C",))


def test_choosing_a_sheet(path):
    other = [["Time", "Heater"], *zip(TIME_S, STIMULUS, strict=True)]
    summary = [["tau", 7.5], ["gain", 1.5]]
    save_workbook(path, Empty=[], Hidden=other, Summary=summary, Data=SHEETS["plain"], **{"2": other})
    assert "Read the sheet 'Data'. For 'Empty', 'Summary', '2', give `sheet`." in assert_reads(path)
    for sheet in ("data", "4", 4):
        assert_reads(path, sheet=sheet)
    assert_reads(path, ("Heater",), signals=[STIMULUS], sheet="2")
    assert_refused(path, r"'Results' is not a sheet.*3 \(Summary\)", sheet="Results")
    assert_refused(path, "'Empty' is empty", sheet="Empty")


def test_recover_takes_a_sheet(path, tmp_path):
    save_workbook(path, Long=[["Time", "Other"], *SAMPLES], Data=SHEETS["plain"])
    result = unlag_json("recover", path, "--sheet", "Data", "--tau", "7.5s", "-o", tmp_path / "out.csv")
    assert result["column"] == "Probe"


def test_text_has_no_sheets(path):
    path.write_text(PLAIN)
    assert_refused(path, "no sheets", sheet="1")


def test_stray_cell_far_away_is_refused_but_stray_formatting_is_not(path):
    workbook = openpyxl.Workbook()
    for row in SHEETS["plain"]:
        workbook.active.append(row)
    workbook.active["XFD1048576"].number_format = "0.00"
    workbook.save(path)
    assert_reads(path)
    workbook.active["XFD1048576"] = 1
    workbook.save(path)
    assert_refused(path, "1,048,576 rows and 16,384 columns")


def test_workbook_that_unpacks_to_gigabytes(path):
    save_workbook(path, Data=SHEETS["plain"])
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("xl/worksheets/sheet2.xml", "")
        archive.getinfo("xl/worksheets/sheet2.xml").file_size = 3 << 30
    assert_refused(path, "limit of 256 MiB")


@pytest.mark.parametrize("options", [{"format": "4"}, {}, {"do_compression": True, "oned_as": "column"}])
def test_matlab_variables(path, options):
    savemat(path, {"Tinterval": 0.5, "Probe": RESPONSE, "note": "run 3", "gains": [1.0, 2.0]}, **options)
    assert "'gains'" in assert_reads(path)


def test_matlab_structures(path):
    runs = {
        "short": {"time": TIME_S, "signals": {"Probe": RESPONSE, "label": "x"}},
        "long": {"Heater": np.tile(STIMULUS, 3), "fs": 1e3},
    }
    savemat(path, runs)
    assert read_recording(path).sample_interval_s == pytest.approx(1e-3)
    assert_reads(path, sheet="short")


def test_matlab_matrix_and_an_array_as_the_sheet(path):
    savemat(path, {"data": np.array(SAMPLES), "other": np.ones(1000)})
    assert_reads(path, ("signal 1",), sheet="data")


def test_matlab_file_that_unpacks_past_the_limit(path):
    savemat(path, {"y": RESPONSE})
    packer, megabyte = zlib.compressobj(), bytes(1 << 20)
    first, later = (packer.compress(megabyte) + packer.flush(zlib.Z_FULL_FLUSH) for _ in range(2))
    packed = first + later * 3000
    path.write_bytes(path.read_bytes() + struct.pack("<II", 15, len(packed)) + packed)
    assert_refused(path, "limit of 256 MiB")


@pytest.mark.parametrize("storage", [{}, {"compression": "gzip", "chunks": (1, 50)}, {"chunks": (2, 7)}])
def test_hdf5_matrix_with_a_stated_rate(path, storage):
    with h5py.File(path, "w") as file:
        file.attrs["sample_rate"] = 2
        file.create_dataset("raw/data", data=[RESPONSE, STIMULUS], **storage)
    assert_reads(path, ("signal 1", "signal 2"), signals=[RESPONSE, STIMULUS])


def test_hdf5_groups_and_units(path):
    with h5py.File(path, "w") as file:
        for group, values in (("run1", STIMULUS), ("run2", RESPONSE)):
            file[f"{group}/Probe"], file[f"{group}/t"] = values * 1e3, TIME_S * 1e3
            file[f"{group}/Probe"].attrs["units"], file[f"{group}/t"].attrs["units"] = "mV", np.bytes_("ms")
    assert_reads(path, ("run1.Probe", "run2.Probe"), ("V", "V"), [STIMULUS, RESPONSE])
    assert_reads(path, sheet="run2")


def test_matlab_7_3_leaves_out_text(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["time"], file["Probe"], file["note"] = [TIME_S], [RESPONSE], np.full((ROWS, 1), 65, "u2")
        file["note"].attrs["MATLAB_class"] = np.bytes_("char")
    path.write_bytes(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM" + path.read_bytes()[128:])
    assert_reads(path)


def test_hdf5_reads_no_other_file(path, tmp_path):
    with h5py.File(tmp_path / "other", "w") as file:
        file["y"] = STIMULUS
    with h5py.File(path, "w") as file:
        file["time"], file["Probe"], file["link"] = (
            TIME_S,
            RESPONSE,
            h5py.ExternalLink(tmp_path / "other", "y"),
        )
        file.create_dataset("bytes", (ROWS,), "u1", external=[(tmp_path / "other", 0, ROWS)])
    assert_reads(path)


@pytest.mark.parametrize(
    ("storage", "cause"),
    [
        ({"shape": (10**11,), "chunks": True}, "500,000,000 values"),
        ({"shape": (10**8,), "chunks": (10**8,)}, "chunk"),
    ],
)
def test_huge_hdf5_dataset_is_refused_by_its_shape(path, storage, cause):
    with h5py.File(path, "w") as file:
        file.create_dataset("y", dtype="f8", compression="gzip", **storage)
    assert_refused(path, cause)


def save_tdms(path, values, segments):
    with TdmsWriter(path) as writer:
        for part in np.split(values, segments):
            writer.write_segment(
                [
                    ChannelObject("Fast", "Heater", part, {"wf_increment": 0.1}),
                    ChannelObject("Slow", "Probe", part, {"wf_increment": 0.5, "unit_string": "Volts"}),
                ]
            )


def test_tdms_groups_at_different_rates(path):
    save_tdms(path, RESPONSE, 3)
    recording = read_recording(path)
    assert (recording.names, recording.sample_interval_s) == (("Heater",), pytest.approx(0.1))
    assert "'Slow/Probe'" in recording.notes[0]
    assert_reads(path, units=("V",), sheet="Slow")


def test_tdms_that_is_cut_short(path):
    save_tdms(path, RESPONSE, 3)
    path.write_bytes(path.read_bytes()[:-80])
    recording = read_recording(path, ReadOptions(sheet="Slow"))
    np.testing.assert_array_equal(recording.signals, [RESPONSE[:-10]])
    assert "cut short" in recording.notes[0]


def save_hdf5(path, values, _):
    with h5py.File(path, "w") as file:
        file["y"], file["dt"] = values, 0.5


@pytest.mark.parametrize("save", [save_hdf5, save_tdms])
def test_memory_does_not_grow_with_the_file(path, save):
    def peak_bytes(blocks):
        save(path, np.tile(RESPONSE, 400 * blocks), blocks)
        tracemalloc.start()
        assert sum(block.rows for block in read_blocks(path)) == 400 * ROWS * blocks
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak

    assert peak_bytes(30) < 1.2 * peak_bytes(6)


@pytest.mark.parametrize(("save", "library"), [(save_hdf5, "h5py"), (save_tdms, "nptdms")])
def test_missing_library_names_the_extra(path, monkeypatch, save, library):
    save(path, RESPONSE, 1)
    monkeypatch.setitem(sys.modules, library, None)
    assert_refused(path, r"unlag\[formats\]")


@pytest.mark.parametrize(
    "save",
    [
        lambda path: save_workbook(path, Data=SHEETS["plain"]),
        lambda path: savemat(path, {"y": RESPONSE}, do_compression=True),
        lambda path: save_hdf5(path, RESPONSE, 1),
    ],
    ids=["xlsx", "mat", "hdf5"],
)
def test_file_that_is_cut_short(path, save):
    save(path)
    path.write_bytes(path.read_bytes()[:-200])
    assert_refused(path, "damaged")


@pytest.mark.parametrize(
    ("start", "name"),
    [
        (b":WFMPRE:BYT_NR 2;BIT_NR 16;ENCDG BIN;", r"Tektronix \.isf"),
        (b":WFMP:NR_P 10000;:WFMP:BYT_N 1;", r"Tektronix \.isf"),
        (b"\x0f\x0f:WFM#003", r"Tektronix \.wfm"),
        (b"#9000001350WAVEDESC", "LeCroy"),
        (b"AG10(\x1f\0\0\1\0\0\0", "Keysight"),
        (b"RG01$?\0\0\4\0\0\0", "Rigol"),
        (b"\xa5\xa58\0DS2A", "Rigol"),
        ("Title: rc.asc\nDate: x\nPlotname: Transient".encode("utf-16-le"), "SPICE"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", r"Save it as \.xlsx"),
    ],
)
def test_other_binary_formats_are_refused_by_name(path, start, name):
    path.write_bytes(start + PLAIN.encode())
    assert_refused(path, name)


def mat_element(kind, data):
    return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)


def mat_container(kind, name=b"", shape=(1, 1), size=0):
    """The start of a cell (1) or a structure (2), up to its contents."""
    start = mat_element(6, struct.pack("<II", kind, 0)) + mat_element(5, struct.pack("<2i", *shape))
    start += mat_element(1, name)
    if kind == 2:
        start += mat_element(5, struct.pack("<i", 8)) + mat_element(1, b"inner\0\0\0")
    return struct.pack("<II", 14, len(start) + size) + start


@pytest.mark.parametrize("is_compressed", [False, True])
@pytest.mark.parametrize(
    ("kind", "depth", "shape"), [(1, 20_000, (1, 1)), (2, 20_000, (1, 1)), (1, 2, (9999, 9999))]
)
def test_matlab_cells_that_nest_or_spread_past_the_limit(path, kind, depth, shape, is_compressed):
    inner = mat_container(kind, shape=shape) * depth + mat_element(14, b"")
    variable = mat_container(kind, b"x", size=len(inner)) + inner
    if is_compressed:
        variable = struct.pack("<II", 15, len(packed := zlib.compress(variable))) + packed
    path.write_bytes(b"MATLAB 5.0".ljust(124) + b"\0\1IM" + variable)
    assert_refused(path, "limit of 200,000 in all, or 32 deep")


def test_matlab_signals_are_found_among_values_of_every_other_kind(path):
    others = {
        "z": np.array([1j, 2]),
        "words": np.array(["a", "bc"], object),
        "s": csc_matrix([[1j, 0]]),
        "e": {},
    }
    run = {"notes": others, "none": np.empty((0, 0)), "t": TIME_S, "Probe": RESPONSE}
    savemat(path, {"run": run}, appendmat=False, do_compression=True)
    assert_reads(path)


@pytest.mark.parametrize(
    ("shapes", "chunks", "cause"),
    [
        ([(20_000_000,)], (1,), "20,000,000 chunks"),
        ([(400_000, 100)], (1, 1), "40,000,000 chunks"),
        ([(400_000,)] * 50, (1,), "20,000,000 chunks"),
        ([(400_000_000,)], (100_000,), "does not hold"),
        ([(400_000_000,)], None, "does not hold"),
    ],
)
def test_tiny_hdf5_file_that_declares_a_huge_one(path, shapes, chunks, cause):
    with h5py.File(path, "w") as file:
        for number, shape in enumerate(shapes):
            file.create_dataset(f"y{number}", shape, "f8", chunks=chunks)
    assert_refused(path, cause, rate_hz=1)


def test_hdf5_values_that_were_never_written_are_noted(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("y", (1000,), "f8", chunks=(100,))[:300] = 1
    assert "700 values were never written" in read_recording(path, ReadOptions(rate_hz=1)).notes[0]
