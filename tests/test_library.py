"""The library as a user of NumPy or pandas expects it: what it takes, what it refuses, and what it shows."""

import datetime
import inspect
import pickle
import subprocess
import sys
from zoneinfo import ZoneInfo

import control
import numpy as np
import pandas as pd
import pytest
import xarray
from matplotlib.figure import Figure
from scipy import signal

import unlag
from helpers import design_for
from unlag import InputError, Plant
from unlag.arrays import as_signal
from unlag.plots.figure import broken_at_gaps

SECONDS = [0.0, 1800.0, 3600.0, 5400.0]
# The clocks go back an hour in the middle of these.
STAMPS = pd.date_range("2025-10-26 00:00", periods=4, freq="30min", tz="UTC").tz_convert(ZoneInfo("CET"))


@pytest.mark.parametrize(
    "time",
    [
        SECONDS,
        range(0, 7200, 1800),
        np.array(SECONDS)[:, None],
        STAMPS,
        pd.Series(STAMPS),
        list(STAMPS.to_pydatetime()),
        STAMPS.tz_convert(None),
        STAMPS.tz_convert(None).to_numpy().astype("datetime64[m]"),
        np.array(list(STAMPS.tz_convert(None).to_numpy().astype("datetime64[ns]")), object),
        pd.DataFrame({"time": STAMPS}),
        pd.to_timedelta(SECONDS, "s"),
        [datetime.timedelta(seconds=each) for each in SECONDS],
    ],
    ids=lambda time: type(time).__name__,
)
def test_every_kind_of_time_becomes_seconds(time):
    assert as_signal(time, [1, 2, 3, 4]).time_s.tolist() == SECONDS


@pytest.mark.parametrize(
    "values",
    [[1, None, 3, 4], np.ma.masked_equal([1, -1, 3, 4], -1), pd.Series([1, pd.NA, 3, 4], dtype="Int64")],
)
def test_every_kind_of_missing_value_becomes_nan(values):
    assert np.isnan(as_signal(SECONDS, values).values).tolist() == [False, True, False, False]


def test_a_labelled_signal_comes_back_with_its_labels():
    series = pd.Series([1.0, 2, 3, 4], STAMPS, name="probe")
    pd.testing.assert_series_equal(as_signal(series).like(series.to_numpy()), series)
    array = xarray.DataArray(series.to_numpy(), {"time": STAMPS.tz_convert(None)}, name="probe")
    assert as_signal(array).time_s.tolist() == SECONDS
    assert as_signal(array).like(array.to_numpy()).identical(array)


@pytest.mark.parametrize(
    ("time", "values", "cause"),
    [
        (SECONDS, None, "`time`"),
        (pd.Series(SECONDS), None, "only numbers the rows"),
        (xarray.DataArray(SECONDS), None, "only numbers the rows"),
        (SECONDS, [1, 2, 3], "3 rows"),
        (SECONDS, [1j, 2, 3, 4], "`values`"),
        (SECONDS, list("abcd"), "`values`"),
        (SECONDS, np.ones((4, 2)), "shape"),
        (SECONDS[::-1], SECONDS, "goes back"),
        ([0, 1, np.nan, 3], SECONDS, "missing"),
        (pd.DatetimeIndex([*STAMPS[:3], pd.NaT]), SECONDS, "missing"),
        ([[0, 1], [2]], SECONDS, "`time`"),
    ],
)
def test_a_signal_that_cannot_be_used_is_refused(time, values, cause):
    with pytest.raises(InputError, match=cause):
        as_signal(time, values)


@pytest.mark.parametrize(
    "taus_s", [2e-3, [2e-3], np.array([2e-3]), np.float32(2e-3), datetime.timedelta(milliseconds=2)]
)
def test_a_plant_takes_one_time_constant_in_any_form(taus_s):
    assert Plant(taus_s).taus_s == pytest.approx((2e-3,))


def test_a_name_a_path_or_a_system_stands_for_its_object(tmp_path):
    unlag.write_plant(Plant(1e-3), tmp_path / "plant.toml")
    design = unlag.plan(Plant(1e-3), unlag.load_board("pico"))
    for plant in (tmp_path / "plant.toml", str(tmp_path / "plant.toml"), 1e-3):
        assert unlag.plan(plant, "pico") == design
    for system in (control.tf([1], [1e-3, 1]), signal.lti([1], [1e-3, 1])):
        assert unlag.plan(system, "pico").stages[0].tau_s == pytest.approx(1e-3)
    unlag.write_design(design, tmp_path / "design.toml")
    assert unlag.assess(tmp_path / "design.toml") == unlag.assess(design)


def test_specification_and_wishes_are_one_keyword():
    fixed = unlag.Specification(rate_hz=50e3)
    for function in (unlag.plan, unlag.optimise):
        assert function(1e-3, "pico", specification=fixed) == function(1e-3, "pico", wishes=fixed)


class Strange:
    """Nothing that any function takes."""


def arguments():
    for name in unlag.__all__:
        target = getattr(unlag, name)
        if callable(target) and not name.endswith("Error"):
            for parameter in inspect.signature(target).parameters.values():
                if parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
                    yield name, parameter.name


@pytest.fixture(scope="module")
def usual(tmp_path_factory):
    """A good value for each argument that has no default."""
    folder, design, time = tmp_path_factory.mktemp("usual"), design_for(1e-3), np.arange(100) * 1e-4
    values = Plant(1e-3).step(time - 2e-3)
    np.savetxt(folder / "step.csv", np.c_[time, values], delimiter=",")
    return {
        **vars(design),
        **dict.fromkeys(("design", "made"), design),
        **dict.fromkeys(("time", "time_s", "frequency_hz"), time),
        **dict.fromkeys(("values", "response", "gain"), values),
        "path": folder / "step.csv",
        "plant": Plant(1e-3),
        "port": "sim",
        "confirm": bool,
        "paths": [folder / "step.csv"],
        "specification": unlag.Specification(setpoint=1.0),
        "volts": (-10.0, 10.0),
    }


@pytest.mark.parametrize(("name", "argument"), list(arguments()))
def test_an_argument_of_the_wrong_type_is_named(name, argument, usual, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    target = getattr(unlag, name)
    parameters = inspect.signature(target).parameters
    needed = [each for each in parameters.values() if each.default is each.empty or each.name == "port"]
    given = {each.name: usual.get(each.name, 1.0) for each in needed if each.kind != each.VAR_KEYWORD}
    arrays = [usual[key] for key in ("time", "values", "plant")]
    given |= {  # where a name does not have its usual meaning, or a default will not do
        "Curve": {"volts": (0, 1), "values": (0, 1), "unit": "K"},
        "Recording": {"signals": usual["values"][None], "names": ("probe",), "units": ("V",)},
        "Resonance": {"frequency_hz": 1.0},
        "deconvolve": dict(zip(("time", "values", "plant"), arrays, strict=True)),
        "deconvolve_files": {"output": "out"},
        "fit_plant": {"values": usual["values"]},
        "recover": dict(zip(("path", "lag", "output"), arrays, strict=True)),
    }.get(name, {})
    # With arrays, the first three arguments of recover go by these names.
    named = {"path": "time", "lag": "values", "output": "plant"} if name == "recover" else {}
    with pytest.raises(InputError, match=f"`{named.get(argument, argument)}`"):
        result = target(**given | {argument: Strange()})
        if hasattr(result, "__enter__"):
            result.__enter__()
        elif inspect.isgenerator(result):
            next(result)


def test_a_plant_is_drawn_shown_in_a_notebook_and_pickled(tmp_path):
    plant = Plant((8.0, 1.0), tau_falling_s=30.0, column="probe")
    figure = plant.plot(tmp_path / "plant.png")
    assert isinstance(figure, Figure) and figure._repr_png_()[:4] == (tmp_path / "plant.png").read_bytes()[:4]
    assert repr(plant) == "Plant(taus_s=(8, 1), tau_falling_s=30)"
    assert pickle.loads(pickle.dumps(plant)) == plant


def test_a_line_is_broken_at_a_gap_and_not_at_a_change_of_rate():
    time_s = np.concatenate([np.arange(20), 100 + np.arange(20), 130 + 10 * np.arange(20)]).astype(float)
    broken_s, values = broken_at_gaps(time_s, time_s)
    assert broken_s[np.isnan(values)].tolist() == [100]


def test_the_version_needs_no_numpy_and_no_optional_library_is_required():
    program = """if True:
        import sys, unlag
        assert unlag.__version__[0].isdigit() and "numpy" not in sys.modules
        [getattr(unlag, name) for name in unlag.__all__]
        assert not {"pandas", "xarray", "control"} & set(sys.modules)
    """
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0
