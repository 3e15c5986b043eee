"""Logs that hold several sensors, values that mean no reading, damaged lines and awkward clocks."""

import numpy as np
import pytest

from helpers import unlag, unlag_json
from unlag.errors import InputError
from unlag.recordings import ReadOptions, read_measurement, read_recording
from unlag.recordings.curves import read_curve
from unlag.recordings.text import decoding

ROWS = 200
TIME_S = np.arange(ROWS) * 2.0
STEP = -np.expm1(-np.maximum(TIME_S - 100, 0) / 40)


@pytest.fixture
def save(tmp_path):
    def save(*lines):
        (tmp_path / "log").write_text("\n".join(lines) + "\n", encoding="utf-8")
        return tmp_path / "log"

    return save


def probe(number):
    noise = np.random.default_rng(number).normal(0, 0.02, ROWS)
    return (20 + 0.5 * number + 5 * STEP + noise).round(3)


def shared(ids, order):
    """Return (time, id, value) for each row of a log of several sensors."""
    late_s = {"same times": 0, "blocks": 0, "lost rows": 0}.get(order, 0.5)
    rows = [
        (t + late_s * n, name, y) for n, name in enumerate(ids) for t, y in zip(TIME_S, probe(n), strict=True)
    ]
    if order == "blocks":
        return rows
    random = np.random.default_rng(0)
    if order == "any order":
        rows = [(round(t + random.uniform(0, 1.9), 4), name, y) for t, name, y in rows]
    if order == "lost rows":
        rows = [row for row in rows if random.random() > 0.2]
    return sorted(rows, key=lambda row: row[0], reverse=order == "newest first")


@pytest.mark.parametrize("order", ["same times", "turns", "blocks", "any order", "lost rows", "newest first"])
@pytest.mark.parametrize(
    "ids",
    [(1, 4, 9), (0, 1), (867530912345671, 867530912345672), (10**19, 10**19 + 1), ("28-03a1", "28-9fc2")],
)
@pytest.mark.parametrize(("name", "form"), [("station", "{1},{0},{2}"), ("which", "{0},{2},{1}")])
def test_sensors_that_share_a_column_are_named_and_one_can_be_chosen(save, name, form, ids, order):
    rows = shared(ids, order)
    path = save(form.format("time_s", name, "temp"), *(form.format(*row) for row in rows))
    with pytest.raises(InputError, match=f"several sensors.*'{name}'.*`where='{name}=") as refusal:
        read_recording(path)
    advised = eval(f"ReadOptions({refusal.value.remedy.split('`')[1]})")
    assert read_recording(path, advised).names == ("temp",)
    assert all(str(each) in refusal.value.cause for each in ids)
    chosen = read_recording(path, ReadOptions(where={name: ids[1]}))
    assert chosen.names == ("temp",)
    np.testing.assert_array_equal(
        [chosen.time_s, chosen["temp"]], np.transpose(sorted((t, y) for t, who, y in rows if who == ids[1]))
    )


@pytest.mark.parametrize(
    ("heading", "form", "ids", "where"),
    [
        ("", "{0} {1} {2}", (3, 7), "2=7"),
        ("time_s;depth (m);heater;temp", "{0};{1};1;{2}", (0.5, 1.5), "depth=1.50"),
        ("time_s,unit,temp", "{0},{1},{2}", (12, "1b"), "unit=1b"),
        ("", "t={0} node={1} temp={2}", (3, 7), "node=7"),
        ("", "{0} {1}={2}", ("hum", "temp"), "2=temp"),
        ("", "{0} {1}: {2}", ("hum", "temp"), "2=temp"),
        ("", "{0} Sensor {1}: {2}", (1, 2), "3=2"),
        ("time_s,sensor,temp", '{0},"{1}",{2}', ("in, left", "out = far"), "sensor=out = far"),
    ],
)
def test_other_ways_to_write_an_id(save, heading, form, ids, where):
    path = save(heading, *(form.format(*row) for row in shared(ids, "same times")))
    with pytest.raises(InputError, match="several sensors"):
        read_recording(path)
    np.testing.assert_array_equal(read_recording(path, ReadOptions(where=where)).signals[-1], probe(1))


def test_the_chosen_sensor_has_its_own_unit_wherever_its_rows_are(save, monkeypatch):
    monkeypatch.setattr(decoding, "_CHUNK_CHARS", 50_000)
    others = [f"hall,{n},{n % 50}.5,%" for n in range(6000)] + [f"door,{n},closed," for n in range(900)]
    wanted = [f"oven,{t},{y},°C" for t, y in zip(TIME_S, probe(0), strict=True)]
    path = save("entity,time_s,state,unit", *others, *wanted[:50], "oven,99,unavailable,", *wanted[50:])
    with pytest.raises(InputError, match="hall, door, oven"):
        read_recording(path)
    with pytest.raises(InputError, match=r"no row has 'ovn'.*hall, door, oven"):
        read_recording(path, ReadOptions(where="entity=ovn"))
    oven = read_recording(path, ReadOptions(where="entity=oven"))
    assert oven.units == ("°C",)
    np.testing.assert_array_equal(oven["state"], np.insert(probe(0), 50, np.nan))


def test_sensors_in_a_file_of_arrays(tmp_path):
    time_s, ids, values = np.transpose(shared((5, 6), "same times"))
    np.savez(tmp_path / "log.npz", time_s=time_s, unit=ids, temp=values)
    with pytest.raises(InputError, match="5, 6"):
        read_recording(tmp_path / "log.npz")
    np.testing.assert_array_equal(
        read_recording(tmp_path / "log.npz", ReadOptions(where="unit=6")).signals, [probe(1)]
    )
    assert read_recording(tmp_path / "log.npz", ReadOptions(where="unit=*")).rows == 2 * ROWS


@pytest.mark.parametrize("rows_a_stamp", [1, 4])
@pytest.mark.parametrize("seed", range(3))
def test_a_counter_a_state_or_a_coarse_signal_is_no_id(save, seed, rows_a_stamp):
    random = np.random.default_rng(seed)
    bits = random.integers(0, 2, ROWS)
    response = np.convolve(bits, 0.2 * 0.8 ** np.arange(ROWS))[:ROWS]
    codes = np.rint(500 + 20 * (seed > 0) * STEP + random.normal(0, 3, ROWS))
    is_lost = random.random(ROWS) < 0.05
    for heading, columns in {
        "seq,temp": [np.arange(ROWS) % 4, probe(seed)],
        "heater,volts,temp": [bits, 5 * bits + random.normal(0, 0.01, ROWS), response],
        "relay,temp": [np.where(bits, "on", "off"), probe(seed)],
        "sensor,volts": [codes, codes / 1000 + random.normal(0, 1e-4, ROWS)],
        "CH1,CH2": [codes, np.rint(random.normal(0, 3, ROWS))],
        "status,temp": [np.where(is_lost, "lost", "ok"), np.where(is_lost, -127, probe(seed))],
        "phase,temp": [np.where(TIME_S < 100, "air", "bath"), probe(seed)],
    }.items():
        rows = zip(np.arange(ROWS) // rows_a_stamp, *columns, strict=True)
        assert (
            read_recording(save(f"time_s,{heading}", *(",".join(map(str, row)) for row in rows))).rows == ROWS
        )


@pytest.mark.parametrize(
    ("missing", "a", "b"),
    [
        (-1, [1, np.nan, 85, 0], [np.nan, 85, 3, 4]),
        ("-1,85.0", [1, np.nan, np.nan, 0], [np.nan, np.nan, 3, 4]),
        ([0, "b=85"], [1, -1, 85, np.nan], [-1, np.nan, 3, 4]),
    ],
)
def test_missing_values_are_those_of_the_file_and_never_times(save, missing, a, b):
    path = save("time_s,a (mV),b", "-1,1,-1", "0,-1,85", "1,85,3", "2,0,4")
    recording = read_recording(path, ReadOptions(missing=missing))
    assert recording.time_s.tolist() == [-1, 0, 1, 2]
    np.testing.assert_allclose(recording.signals, [np.divide(a, 1000), b])


def test_missing_may_be_a_word_or_a_number_in_32_bits(save, tmp_path):
    words = read_recording(save("1.5", "2.5", "0xFFFF", "3.5"), ReadOptions(rate_hz=1, missing="0xFFFF"))
    np.testing.assert_array_equal(words.signals, [[1.5, 2.5, np.nan, 3.5]])
    np.save(tmp_path / "log.npy", np.float32([1, -273.15, 2]))
    read = read_recording(tmp_path / "log.npy", ReadOptions(rate_hz=1, missing=-273.15))
    np.testing.assert_array_equal(read.signals, [[1, np.nan, 2]])
    assert "no effect" in read_recording(tmp_path / "log.npy", ReadOptions(rate_hz=1, missing=7)).notes[0]


@pytest.mark.parametrize(
    "options", [{"missing": "-999,9"}, {"where": "station"}, {"where": 4}, {"missing": [None]}]
)
def test_unclear_options_are_refused(options):
    with pytest.raises(InputError, match=f"`{next(iter(options))}`"):
        ReadOptions(**options)


def test_the_flags_reach_a_command(save, tmp_path):
    rows = [(t, name, -1 if 20 < t < 30 else y) for t, name, y in shared((1, 4), "same times")]
    path = save("time_s,station,temp", *("{},{},{}".format(*row) for row in rows))
    command = ("recover", path, "--tau", "40s", "-o", tmp_path / "out.npz")
    assert "--where station=1" in unlag(*command, status=2).stderr
    assert unlag_json(*command, "--where", "station=4", "--missing", "-1")["rows"] == ROWS
    assert np.nanmin(np.load(tmp_path / "out.npz")["recovered"]) > 19


CURVE = ["2.54,0", "1.65,25", "0.87,50", "0.43,75", "0.21,100"]
DAMAGE = [
    "1.65.25",
    "1,65,25",
    "1.65",
    "1.65,",
    ",25",
    "1.65;25",
    "1.65 25",
    "l.65,25",
    "V1.65,25",
    "1.65,2S",
    "1..65,25",
    "#REF!,25",
    "about 1.65,25",
]


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("row", [0, 1, 2, 4])
@pytest.mark.parametrize("top", [[], ["NTC 10k, lot 2024-03", "volts,T (°C)"]])
def test_a_damaged_row_of_a_curve_is_refused_by_its_line(save, top, row, damage):
    with pytest.raises(InputError, match=rf"line {len(top) + row + 1}\b"):
        read_curve(save(*top, *CURVE[:row], damage, *CURVE[row + 1 :]))


def test_a_curve_whose_rows_end_in_a_separator(save):
    lines = [f"{row}," for row in CURVE]
    assert len(read_curve(save("2024-03-21", "# 2.9,-10", *lines, "From the datasheet, page 3")).volts) == 5
    with pytest.raises(InputError, match="line 3"):
        read_curve(save(*lines[:2], "0.87,5,0,", *lines[3:]))


@pytest.mark.parametrize(
    ("heading", "form"), [("time_s,y", "{},{}"), ("f (Hz),gain", "{},{}"), ("", "T {}: y={}")]
)
def test_every_skipped_line_that_looks_like_data_is_reported(save, heading, form):
    lines = [form.format(n + 0.5, y) for n, y in enumerate(probe(0))]
    for row in (0, 2, 90, ROWS - 1):
        lines[row] = lines[row].replace(".5", ".5.", 1)
    read = read_measurement(save(heading, *lines[:50], "restarting", *lines[50:]))
    report = next(note for note in read.notes if "look like data" in note)
    assert "4, at line 2 (" in report and report.endswith(f"line 4, line 93, line {ROWS + 2}.")
    assert len(read.gain if "gain" in heading else read["y"]) == ROWS - 4


def test_a_point_of_a_sweep_that_lacks_a_value_is_reported(save):
    response = read_measurement(
        save("f (Hz),gain (dB),phase (deg)", "1,0,0", "", "10,,-5", "100,-3,-45", "1000,-20")
    )
    assert "line 6" in " ".join(response.notes) and "missing on line 4" in " ".join(response.notes)


@pytest.mark.parametrize(
    ("form", "options"),
    [
        ("Stats {t:.1f}: mcu: awake=0.5 extruder: temp={y} pwm=0", {}),
        ("{t:.1f}: {y}", {}),
        ("{t:.1f}: {y}, 7.5", {}),
        ("{t:.1f}:{y}", {}),
        ("Time {t:.1f}: {y} C", {}),
        ("[INFO] [{t:.3f}]: got {y}", {}),
        ("{t:.1f}s: temp={y}, pwm=0", {}),
        ("t={t:.1f}: {y}", {}),
        ("{ms} ms: {y}", {}),
        ("{ms}: Sensor 1: {y}", {"time_unit": "ms"}),
        ("[{t:.1f}] temp={y}", {}),
        ("I ({ms}) probe: temp={y}", {"time_unit": "ms"}),
        ("12:{m:02}:{s:02}: {y},7.5", {}),
        ("2025-01-06 12:{m:02}:{s:02}: {y}", {}),
    ],
)
def test_a_time_that_is_set_off_from_its_line(save, form, options):
    lines = (
        form.format(t=t, ms=int(t * 1000), m=int(t // 60), s=int(t % 60), y=y)
        for t, y in zip(TIME_S, probe(0), strict=True)
    )
    recording = read_recording(save(*lines), ReadOptions(**options))
    np.testing.assert_allclose(recording.time_s, TIME_S)
    np.testing.assert_array_equal(recording["temp"] if "temp" in form else recording.signals[0], probe(0))


@pytest.mark.parametrize("names", [("idő", "y"), ("y", "kellonaika"), ("y", "t")])
def test_an_uneven_column_that_rises_is_the_time_if_nothing_else_is(tmp_path, names):
    time_s = np.cumsum(np.random.default_rng(0).uniform(0.04, 0.56, ROWS))
    np.savez(tmp_path / "log.npz", **{name: probe(0) if name == "y" else time_s for name in names})
    recording = read_recording(tmp_path / "log.npz")
    np.testing.assert_array_equal([recording.time_s, recording["y"]], [time_s, probe(0)])
    assert "as time in seconds" in recording.notes[0]
    assert len(read_recording(tmp_path / "log.npz", ReadOptions(rate_hz=1)).names) == 2


def test_a_settling_signal_is_not_the_time(save):
    with pytest.raises(InputError, match="no column of rising times"):
        read_recording(save("a,b", *(f"{1 - 0.97**n},{y}" for n, y in enumerate(probe(0)))))


def test_a_recording_gives_columns_a_data_frame_and_a_plot(save, tmp_path):
    recording = read_recording(save("time_s,Probe (°C),$x$", "0,1,2", "1,3,", "2,4,5"))
    assert recording["probe"].tolist() == [1, 3, 4] and "Probe" in recording
    frame = recording.to_dataframe()
    assert (frame.loc[1.0, "Probe"], frame.index.name, frame.attrs["units"]["Probe"]) == (3, "time_s", "°C")
    assert [axes.get_ylabel() for axes in recording.plot(tmp_path / "plot.png").axes] == ["Probe (°C)", "$x$"]
    assert len(repr(recording)) < 200
    with pytest.raises(InputError, match=r"1 \(Probe\)"):
        recording["heater"]


@pytest.mark.parametrize("first", ["about 2.9,-10", "TBD,-10", '2.9,"a\nb",-10'])
def test_a_first_row_with_words_in_it_is_reported(save, first):
    with pytest.raises(InputError, match=r"line 2\b"):
        read_curve(save("volts,T (°C)", first, *CURVE))


@pytest.mark.parametrize("printing", [range(20, 50), range(20, 180)])
def test_keys_that_come_and_go_do_not_shift_the_others(save, printing):
    lines = [
        f"Stats {t}: in=0 {'sd=7 ' * (row in printing)}bed: temp=59.5 end: to=9 temp={y} up_time={row // 9}"
        for row, (t, y) in enumerate(zip(TIME_S, probe(0), strict=True))
    ]
    recording = read_recording(save("Starting", "max_velocity = 300", *lines[:9], *["1, 2"] * 30, *lines[9:]))
    np.testing.assert_array_equal(recording.time_s, TIME_S)
    np.testing.assert_array_equal([recording["bed"], recording["temp"]], [[59.5] * ROWS, probe(0)])
    assert recording["to"][0] == recording["end"][0] == 9


def test_a_sea_bird_file_has_its_names_above_and_a_flag_for_bad_values(save):
    names = ["prDM: Pressure [db]", "timeS: Time, Elapsed [seconds]", "t090C: Temperature [ITS-90, deg C]"]
    rows = [f"{n:11.3f}{n / 4:11.3f}{-9.99e-29 if n == 5 else 20 - n % 3:11.4g}" for n in range(20)]
    recording = read_recording(
        save(*(f"# name {n} = {name}" for n, name in enumerate(names)), "*END*", *rows)
    )
    assert (recording.names, recording.units, recording.time_s[4]) == (("prDM", "t090C"), ("db", "deg C"), 1)
    assert np.flatnonzero(np.isnan(recording["t090C"])).tolist() == [5]


@pytest.mark.parametrize("separator", [",", ";", " "])
@pytest.mark.parametrize("columns", [2, 3])
def test_a_sweep_may_have_its_minus_signs_behind(save, separator, columns):
    rows = [("Frequency(Hz)", "Gain(dB)", "Phase(deg)"), ("10", "0.00", "0.0")]
    rows += [(f"{10**n}", f"{n}.25-", f"{n}0.5-") for n in range(2, 7)]
    found = read_measurement(save(*(separator.join(row[:columns]) for row in rows)))
    np.testing.assert_allclose(20 * np.log10(found.gain), [0, -2.25, -3.25, -4.25, -5.25, -6.25])
    assert columns == 2 or np.degrees(found.phase_rad[-1]) == pytest.approx(-60.5)
    assert "minus behind them as negative" in " ".join(found.notes)


@pytest.mark.parametrize("title", ["Sampling frequency: 1 Hz", "Frequency: 1 Hz, Gain: 10 dB"])
def test_a_minus_behind_a_reading_in_a_log_is_no_sign(save, title):
    rows = [f"{n},20.5{'-' * (n == 30)}" for n in range(50)]
    recording = read_recording(save(title, "time (s),temp", *rows))
    assert np.flatnonzero(np.isnan(recording["temp"])).tolist() == [30]


@pytest.mark.parametrize("footer", ["", "End of log"])
def test_a_placeholder_keeps_its_place_without_a_time_column(save, footer):
    values = np.where(np.arange(ROWS) == 5, np.nan, 20 + STEP)
    path = save("temp", *map(str, np.nan_to_num(values, nan=-9999)), footer)
    np.testing.assert_array_equal(read_recording(path, ReadOptions(rate_hz=1))["temp"], values)


@pytest.mark.parametrize(
    ("unit", "factor"),
    [("MV", 1e-3), ("Mv", 1e-3), ("M V", 1e-3), ("MVOLTS", 1e-3), ("Ma", 1e-3), ("MPa", 1e6)],
)
def test_a_capital_m_before_volts_or_amps_is_milli(save, unit, factor):
    recording = read_recording(save(f"Time (S),Probe ({unit})", "0,1", "1,3", "2,4"))
    np.testing.assert_allclose(recording["Probe"], np.array([1, 3, 4]) * factor)


@pytest.mark.parametrize("form", ["{day},{y}", "{day},{hour:02}:00:00,{y}"])
def test_a_spreadsheet_s_whole_days_are_not_taken_as_seconds(save, form):
    rows = [form.format(day=45352 + n // 2, hour=8 + n % 2 * 8, y=y) for n, y in enumerate(probe(0))]
    path = save("Date,Time,level" if "hour" in form else "Date,level", *rows)
    with pytest.raises(InputError, match=r"a spreadsheet's days.*`time_unit`"):
        read_recording(path)
    assert np.diff(read_recording(path, ReadOptions(time_unit="d")).time_s).max() == 86_400


@pytest.mark.parametrize("order", ["turns", "any order"])
@pytest.mark.parametrize(("name", "ids"), [("depth", (0.5, 1.5, 3)), ("height (m)", (2, 10))])
def test_a_few_quantities_may_be_ids(save, name, ids, order):
    path = save(f"time_s,{name},temp", *("{},{},{}".format(*row) for row in shared(ids, order)))
    with pytest.raises(InputError, match="several sensors"):
        read_recording(path)


@pytest.mark.parametrize("row", [0, 1])
@pytest.mark.parametrize(("form", "damaged"), [("{},{}", "x{},{}"), ("t={} y={}", "t=O{} y={}")])
def test_a_damaged_row_at_the_top_is_no_heading(save, form, damaged, row):
    lines = ((damaged if n == row else form).format(t, y) for n, (t, y) in enumerate(np.c_[TIME_S, probe(0)]))
    recording = read_recording(save(*lines))
    assert recording.rows == ROWS - 1 and f"line {row + 1} " in " ".join(recording.notes)


def test_a_heading_holds_when_the_first_row_is_made_a_remark(save):
    assert read_curve(save("mV,T (°C)", "# 2900,-10", "2000,25", "500,50")).volts == (0.5, 2)


def test_a_clock_may_change_to_a_longer_interval(save):
    time_s = np.cumsum(np.where(TIME_S < 200, 0.125, 1.0))
    recording = read_recording(save("y,laikas", *map("{},{}".format, probe(0), time_s)))
    np.testing.assert_array_equal(recording.time_s, time_s)


def test_a_second_clock_and_an_empty_column_are_left_out_with_a_note(save):
    lines = (f"12:{t // 60:02.0f}:{t % 60:02.0f},{t},,{y}" for t, y in zip(TIME_S, probe(0), strict=True))
    recording = read_recording(save("stamp,t,probe,y", *lines))
    assert recording.names == ("y",)
    assert "'t': it is another clock" in str(recording.notes) and "no values: 'probe'" in str(recording.notes)


def test_a_voltage_that_alternates_is_no_id(save):
    lines = (f"{t},{3.3 * (n % 2)},{y + n % 2}" for n, (t, y) in enumerate(np.c_[TIME_S, probe(0)]))
    assert read_recording(save("time_s,in (V),out (V)", *lines)).rows == ROWS
