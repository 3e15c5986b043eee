from datetime import datetime

import numpy as np
import pytest

from recording_layouts import LAYOUTS, PLAIN, RESPONSE, ROWS, TWO, commas, inserted, rows
from unlag.cli.reading import read_options
from unlag.errors import InputError
from unlag.recordings import ReadOptions, read_blocks, read_recording, select_column
from unlag.recordings.text import decoding


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "recording"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_recording(path, ReadOptions(**options))

    return read


def notes(recording):
    return " ".join(recording.notes)


@pytest.mark.parametrize("name", LAYOUTS)
def test_layout_reads_with_no_options(read, name):
    layout = LAYOUTS[name]
    recording = read(layout.text)
    assert recording.names == layout.names
    np.testing.assert_allclose(recording.signals, layout.signals, rtol=1e-12)
    np.testing.assert_allclose(np.diff(recording.time_s), layout.interval_s, rtol=1e-9)
    assert layout.units in (None, recording.units)


@pytest.mark.parametrize("name", LAYOUTS)
def test_blocks_add_up_to_the_whole(tmp_path, monkeypatch, name):
    path = tmp_path / "recording"
    path.write_text(LAYOUTS[name].text, encoding="utf-8")
    whole = read_recording(path)
    monkeypatch.setattr(decoding, "_CHUNK_CHARS", len(LAYOUTS[name].text) * 2 // 5)
    blocks = list(read_blocks(path, rows=50))
    assert [block.rows for block in blocks] == [50, 50, 20]
    np.testing.assert_array_equal(np.hstack([block.time_s for block in blocks]), whole.time_s)
    np.testing.assert_array_equal(np.hstack([block.signals for block in blocks]), whole.signals)
    assert blocks[0].notes == blocks[-1].notes


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings_and_line_ends(read, encoding, newline):
    recording = read(("t (µs),Fühler (°C)\n" + rows("{n},{y}")).replace("\n", newline).encode(encoding))
    assert (recording.names, recording.units, recording.rows) == (("Fühler",), ("°C",), ROWS)
    assert recording.sample_interval_s == pytest.approx(1e-6)


def test_other_code_pages_need_the_flag_only_for_names(read):
    content = ("Время (s),Датчик\n" + PLAIN).encode("cp1251")
    assert "`encoding`" in notes(read(content))
    assert read(content, encoding="cp1251").names == ("Датчик",)


NOON = datetime(2024, 3, 21, 12)
AMBIGUOUS = {
    "no time": (rows("{y}"), "`rate_hz`", {"rate_hz": 50}, 0.02),
    "two signals and no time": (rows("{u},{y}"), "`rate_hz`", {"rate_hz": 50}, 0.02),
    "index only": ("sample,y\n" + rows("{n},{y}"), "`rate_hz`", {"rate_hz": 50}, 0.02),
    "index or seconds": (rows("{n},{y}"), "`time_unit`", {"time_unit": "s"}, 1),
    "seconds or milliseconds": ("time,y\n" + rows("{n}00,{y}"), "`time_unit`", {"time_unit": "ms"}, 0.1),
    "unknown unit": ("Time (ticks),y\n" + rows("{n},{y}"), "`time_unit`", {"time_unit": "us"}, 1e-6),
    "unknown unit below": (
        "Zeit;y\n(Takte);(V)\n" + rows("{n};{y}"),
        "`time_unit`",
        {"time_unit": "us"},
        1e-6,
    ),
    "unit against interval": (
        "Horizontal Units,us\nSample Interval,0.001\nTIME,CH1\n" + PLAIN,
        "`time_unit`",
        {"time_unit": "s"},
        1e-3,
    ),
    "unit in a phrase": (
        "Time,y\nms after start,mV\n" + rows("{n},{y}"),
        "`time_unit`",
        {"time_unit": "ms"},
        1e-3,
    ),
    "spreadsheet days": ("Date,y\n" + rows("45372.{n:03},{y}"), "`time_unit`", {"time_unit": "d"}, 86.4),
    "hours or minutes": (rows("{stamp:%H:%M},{y}", 60), "`time_unit=min`", {"time_unit": "min"}, 60),
    "clock without colons": (
        "time,y\n" + rows("{stamp:%H%M%S},{y}", 1, NOON),
        "`rate_hz`",
        {"rate_hz": 1},
        1,
    ),
    "days or months": (
        "01/02/2024,1\n01/03/2024,2\n01/04/2024,3\n",
        "`date_order=mdy`",
        {"date_order": "mdy"},
        86400,
    ),
    "decimal or thousands": (
        "t (s)\ty\n1,000\t2,500\n1,250\t2,750\n",
        "`decimal=comma`",
        {"decimal": "comma"},
        0.25,
    ),
    "one number or two": ("1,25\n1,50\n1,75\n", "`separator=comma`", {"decimal": ",", "rate_hz": 2}, 0.5),
    "time runs back": ("time,y\n" + PLAIN + PLAIN, "row 121", {"rate_hz": 1000}, 1e-3),
    "time stands still": ("time,y\n" + rows("0,{y}"), "`rate_hz`", {"rate_hz": 1000}, 1e-3),
    "unnamed time last": (rows("{y},{t:.3f}"), "`time_column`", {"time_column": "2"}, 1e-3),
    "frequency sweep": ("Frequency (Hz),y\n" + rows("{n},{y}"), "`rate_hz`", {"rate_hz": 1}, 1),
    "rate cut by its comma": (
        "Sample rate,100,000\nCH1,CH2\n" + rows("{u},{y}"),
        "`rate_hz`",
        {"rate_hz": 1e5},
        1e-5,
    ),
    "two stated intervals": ("dt=1ms\ndt=2ms\n" + rows("{y}"), "`rate_hz`", {"rate_hz": 500}, 2e-3),
}


@pytest.mark.parametrize("name", AMBIGUOUS)
def test_ambiguity_names_the_flag_that_settles_it(read, name):
    text, mention, options, interval_s = AMBIGUOUS[name]
    with pytest.raises(InputError, match=mention):
        read(text)
    assert read(text, **options).sample_interval_s == pytest.approx(interval_s)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "empty"),
        ("time,y\n", "no rows of numbers"),
        ("time,y\n0,1\n", "fewer than two"),
        ("time\n0.1\n0.2\n0.3\n", "no signal"),
        ("time,y\n" + commas(PLAIN), "both the separator and the decimal mark"),
        ("time;y\n" + rows("{t:.3f};{y}") + "0.120;1,5\n", "line 122"),
        ("time,channel,y\n" + rows("{t:.3f},A,{u}\n{t:.3f},B,{y}"), "several sensors"),
        (rows("temp={y}\nhum={u}"), "several sensors"),
        ("time,y\n" + PLAIN + rows("1{t:.3f},({y})")[:400], "not values"),
        ("when,y\n2024-02-28 10:00:00,1\n2024-02-30 10:00:00,2\n", "2024/02/30"),
        ('{"t": 1, "y": 2}\n' * 9, "JSON"),
        (("1," * 40_000 + "\n") * 40, "longer than the limit"),
        ("1," * 3_000_000, "longer than the limit"),
        (("1.5," * 300 + "1\n") * 40, "301 columns"),
        (bytes(range(256)) * 9, "binary"),
        (b"\x1f\x8b\x08\0\0\0", "Unpack"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", "as CSV"),
    ],
    ids=lambda value: repr(value[:20]),
)
def test_bad_file_is_refused_with_its_cause(read, content, cause):
    with pytest.raises(InputError, match=cause):
        read(content)


def test_missing_file_and_folder(tmp_path):
    with pytest.raises(InputError, match=r"absent\.csv"):
        read_recording(tmp_path / "absent.csv")
    with pytest.raises(InputError, match="folder"):
        read_recording(tmp_path)


@pytest.mark.parametrize("gap", ["", "NaN", "#N/A", "9.9E+37", "-inf", "∞", "OVER", "-9999", "1_0", "oops"])
def test_missing_value_is_nan_and_noted(read, gap):
    recording = read(inserted(PLAIN, 30, f"0.0295,{gap}\n"))
    assert np.flatnonzero(np.isnan(recording.signals[0])).tolist() == [30]
    assert "missing" in notes(recording)


def test_missing_value_keeps_its_place_without_a_time_column(read):
    recording = read(inserted(rows("{y}"), 30, "nan\n"), rate_hz=1)
    assert recording.time_s[-1] == ROWS


def test_placeholder_among_its_like_is_a_reading(read):
    assert read("t (s),y\n0,-998\n1,-999\n2,-1000\n").signals.tolist() == [[-998, -999, -1000]]


def test_lines_that_ran_together_are_skipped(read):
    recording = read(inserted(PLAIN, 30, "0.0295,1.20.0296,1.3\n"))
    assert recording.rows == ROWS
    assert "line 31" in notes(recording)


@pytest.mark.parametrize("end", ["0.1", "0.120,2.", "0.120,2" + "\0" * 500, "0.1\n\n"], ids=len)
def test_last_row_that_is_cut_short_is_left_out(read, end):
    recording = read("time (s),u,y\n" + TWO + end)
    assert recording.rows == ROWS
    assert len(recording.notes) == 1


def test_short_row_within_the_table_has_missing_values(read):
    np.testing.assert_array_equal(read(inserted(TWO, 30, "0.0295,2.0\n")).signals[:, 30], [2.0, np.nan])


def test_uneven_and_repeated_times_are_kept(read):
    recording = read("time (s),y\n0,1\n0.5,2\n0.5,3\n4,4\n")
    assert recording.time_s.tolist() == [0, 0.5, 0.5, 4]
    assert "repeat" in notes(recording)


def test_index_sets_the_start_and_shows_lost_samples(read):
    recording = read("Index,CH1,Start,Increment\n,Volt,-10,0.5\n22,1.5\n23,2.5\n26,3.5\n")
    assert recording.time_s.tolist() == [1, 1.5, 3]


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ("2024-10-27T02:59:59+02:00", "2024-10-27T02:00:00+01:00"),
        ("2024-10-27 02:59:59 CEST", "2024-10-27 02:00:00 CET"),
        ("2024-03-31 01:59:59 CET", "2024-03-31 03:00:00 CEST"),
        ("31.03.2024 01:59:59 MEZ", "31.03.2024 03:00:00 MESZ"),
        ("2024-03-31 00:59:59 GMT", "2024-03-31 02:00:00 BST"),
        ("2024-03-31 01:59:59 GMT+1", "2024-03-31 03:00:00 GMT+2"),
        ("2024-03-31 01:59:59 +0100 CET", "2024-03-31 03:00:00 +0200 CEST"),
        ("11/3/2024 1:59:59 AM EDT", "11/3/2024\u00a01:00:00\u202fAM EST"),
        ("Sun Apr  7 02:59:59 AEDT 2024", "Sun Apr  7 02:00:00 AEST 2024"),
        ("02:59:59 CEST", "02:00:00 CET"),
    ],
)
@pytest.mark.parametrize("separator", ", ")
def test_change_of_time_zone_is_no_jump(read, before, after, separator):
    assert read(f"{before}{separator}1.5\n{after}{separator}2.5\n").time_s.tolist() == [0, 1]


@pytest.mark.parametrize(
    ("heading", "indexes"),
    [(",Unnamed: 0,", "{n},{n},"), (",Unnamed: 0,Unnamed: 0.1,", "{n},{n},{n},"), (",", "{n}7,")],
)
def test_data_frame_indexes_are_not_signals(read, heading, indexes):
    recording = read(heading + "Time,Probe,Heater\n" + rows(indexes + "{t:.3f},{y},{u}"))
    assert (recording.names, recording.sample_interval_s) == (("Probe", "Heater"), pytest.approx(1e-3))


@pytest.mark.parametrize("row", ['"{}\t{}"', '"{},{}"', '"{};{}",,', '"""{}"",""{}"""'])
def test_whole_rows_in_quotes(read, row):
    recording = read(row.format("Time", "Probe") + "\n" + rows(row.format("{t:.3f}", "{y}")))
    assert recording.names == ("Probe",)
    np.testing.assert_array_equal(recording.signals, [RESPONSE])


def test_whole_numbers_before_a_comma_and_a_space(read):
    np.testing.assert_array_equal(read("millis, Probe\n" + rows("{n}, {y}")).signals, [RESPONSE])


def test_lone_quoted_number_with_a_comma_is_not_a_row(read):
    np.testing.assert_array_equal(read(commas(rows('"{y}"')), rate_hz=1).signals, [RESPONSE])


@pytest.mark.parametrize("line", ["{}", "[{}]", "Probe log\n{}\n"])
@pytest.mark.parametrize("separator", [",", ", ", " ", "\t", ";"])
def test_samples_on_one_line(read, line, separator):
    recording = read(line.format(separator.join(map(str, RESPONSE))), rate_hz=1)
    np.testing.assert_array_equal(recording.signals, [RESPONSE])


def test_long_lines_are_channels_with_their_names_in_front(read):
    values = np.tile(RESPONSE, 200)
    lines = {"Time (ms)": range(len(values)), "Probe (°C)": values}
    recording = read("".join(f"{name},{','.join(map(str, row))}\n" for name, row in lines.items()))
    assert (recording.names, recording.units) == (("Probe",), ("°C",))
    assert recording.sample_interval_s == pytest.approx(1e-3)
    np.testing.assert_array_equal(recording.signals, [values])


@pytest.mark.parametrize(
    ("before", "after"), [("9000,31.0\n9001,31.1\n", ""), ("", "3,31.0\n4,31.1\n"), ("700,31\n", "0,31\n")]
)
def test_rows_from_another_run_are_dropped_with_a_note(read, before, after):
    recording = read("millis,Probe\n" + before + rows("{n},{y}") + after)
    np.testing.assert_array_equal(recording.signals, [RESPONSE])
    assert "starts again: 2." in notes(recording)


@pytest.mark.parametrize(
    ("heading", "name", "unit"),
    [
        ("DO probe (mg/L)", "DO probe", "mg/L"),
        ("pCH4 [µatm]", "pCH4", "µatm"),
        ("Force (N)", "Force", "N"),
        ("Flux (W/m²)", "Flux", "W/m²"),
        ("O2 (% sat)", "O2", "% sat"),
        ("Channel: 1", "Channel: 1", ""),
        ("input_v", "input_v", "V"),
        ("probe_mV", "probe_mV", "mV"),
        ("probe_a", "probe_a", ""),
        ("Probe (left)", "Probe (left)", ""),
        ("Mic (L)", "Mic (L)", ""),
        ("V(m)", "V(m)", ""),
    ],
)
def test_unit_in_a_heading(read, heading, name, unit):
    recording = read(f"time,{heading}\n" + PLAIN)
    assert (recording.names, recording.units) == ((name,), (unit,))
    np.testing.assert_array_equal(recording.signals, [RESPONSE])


def test_rising_temperature_is_not_a_clock(read):
    text = "time,t_out,T2\n" + "".join(f"{n},{1 - 0.9**n},{n % 7}\n" for n in range(50))
    assert read(text).names == ("t_out", "T2")


def test_rising_signal_stays_a_signal_when_the_rate_is_given(read):
    assert len(read("".join(f"{1 - 0.9**n},{n % 7}\n" for n in range(50)), rate_hz=1).names) == 2


def test_rate_replaces_the_times_in_the_file(read):
    recording = read("time,y\n" + PLAIN, rate_hz=4)
    assert recording.sample_interval_s == 0.25
    np.testing.assert_array_equal(recording.signals, [RESPONSE])


def test_channel_with_its_own_times_is_interpolated(read):
    recording = read("t1,a,t2,b\n0,5,0.5,10\n1,6,1.5,20\n2,5,2.5,40\n3,6,,\n")
    np.testing.assert_array_equal(recording.signals, [[5, 6, 5, 6], [np.nan, 15, 30, np.nan]])
    assert "interpolated" in notes(recording)


def test_channel_that_starts_late_is_kept(read):
    text = "time,a,b\n" + "".join(f"{n},{n % 7},{n % 5 if n >= 2500 else ''}\n" for n in range(2600))
    assert np.count_nonzero(~np.isnan(read(text).signals[1])) == 100


@pytest.mark.parametrize(
    ("spec", "index"),
    [(1, 0), ("3", 2), ("Channel 1", 0), ("channel1", 0), ("CHANNEL_10 (mV)", 1), ("out", 2), ("v(OUT)", 2)],
)
def test_select_column(read, spec, index):
    recording = read("time,Channel 1 (V),Channel 10 (mV),V(out)\n0,1,2,3\n1,1,2,3\n")
    assert select_column(recording, spec, "--column") == index


@pytest.mark.parametrize("spec", [0, 3, "-1", "time", "channel", ""])
def test_select_column_lists_the_choices(read, spec):
    recording = read("time,Channel A,Channel B\n0,1,2\n1,1,2\n")
    with pytest.raises(InputError, match=r"--input-column.*1 \(Channel A\), 2 \(Channel B\)"):
        select_column(recording, spec, "--input-column")


@pytest.mark.parametrize(
    ("option", "flag"),
    [
        ({"rate_hz": 0}, "`rate_hz`"),
        ({"rate_hz": float("nan")}, "`rate_hz`"),
        ({"time_unit": "V"}, "`time_unit`"),
        ({"date_order": "ydm"}, "`date_order`"),
        ({"separator": "ab"}, "`separator`"),
        ({"decimal": ";"}, "`decimal`"),
        ({"encoding": "base64"}, "`encoding`"),
    ],
)
def test_bad_option_names_its_flag(option, flag):
    with pytest.raises(InputError, match=flag):
        ReadOptions(**option)


def test_flags_become_options():
    options = read_options(rate="100kHz", separator="Tab", decimal="comma", date_order="DMY")
    assert options == ReadOptions(rate_hz=1e5, separator="\t", decimal=",", date_order="dmy")


def test_channels_side_by_side_take_the_names_beside_them(tmp_path):
    settings = {0: "Record Length,100", 6: "Source,{}"}
    lines = (
        "".join(f"{settings.get(n, ',').format(name)},,{n / 1e3:.3f},{n % 7}.5," for name in ("CH1", "CH3"))
        for n in range(100)
    )
    (tmp_path / "all.csv").write_text("\n".join(lines))
    assert read_recording(tmp_path / "all.csv").names == ("CH1", "CH3")
