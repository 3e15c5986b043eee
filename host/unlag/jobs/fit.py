"""`unlag fit`: from a recording or a frequency response to a plant file and a plot."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal

from unlag.arguments import checked
from unlag.atomic import require_distinct
from unlag.curve import Curve
from unlag.errors import InputError
from unlag.fitting.channels import fit_recording
from unlag.fitting.fit import keeping, require_valid_poles
from unlag.fitting.frequency import FrequencyFit, fit_sweep
from unlag.fitting.result import Check, Fit
from unlag.frequency_response import FrequencyResponse
from unlag.linear.plant import Plant
from unlag.plant_file import require_plant_path, write_plant
from unlag.quantity import format_quantity
from unlag.recording import Floats, Mask, Recording
from unlag.recordings import ReadOptions, read_measurement, select_column
from unlag.result import Plottable

NO_INPUT = "none"


@dataclass(frozen=True)
class FitReport(Plottable):
    """A fit, and where it came from. `rows` and `sample_interval_s` are of the whole file.

    `check` is the recording, recovered with the plant.
    """

    drawn_by = "fit.report_figure"
    headline = ("plant",)

    fit: Fit = field(repr=False)
    column: str
    unit: str
    input_column: str | None
    rows: int
    sample_interval_s: float
    warnings: tuple[str, ...]
    notes: tuple[str, ...]
    check: Check | None = field(default=None, repr=False)

    @property
    def plant(self) -> Plant:
        return self.fit.plant


@dataclass(frozen=True)
class FrequencyReport(Plottable):
    """A fit to a frequency response, and where it came from. `rows` is of the whole file."""

    drawn_by = "bode.report_figure"
    headline = ("plant",)

    fit: FrequencyFit = field(repr=False)
    column: str
    input_column: str | None
    rows: int
    warnings: tuple[str, ...]
    notes: tuple[str, ...]

    @property
    def plant(self) -> Plant:
        return self.fit.plant


@checked
def fit(
    path: Path | str,
    *,
    column: str | int | None = None,
    input_column: str | int | None = None,
    poles: int | None = None,
    window_s: tuple[float, float] | None = None,
    options: ReadOptions | None = None,
    output: Path | str | None = None,
    plot: Path | str | None = None,
    curve: Curve | None = None,
    band_hz: tuple[float, float] | None = None,
    two_probes: bool = False,
    keep: tuple[int, ...] = (),
) -> FitReport | FrequencyReport:
    """Fit a plant to the recording at `path`, and write it to `output` and its plot to `plot`, if given.

    A column is a name or a position from 1, and None leaves the choice to the data. An `input_column` of
    "none" says that the input was not recorded. `window_s` is on the file's own time axis.
    A `curve` turns the response from volts into the quantity measured, and is kept in the plant.
    Raises `InputError` if the plant does not improve the recording, unless `poles` is given.
    `two_probes` and `keep` are as for `fit_plant`.
    If the file is a frequency response, the report is a `FrequencyReport`, and `band_hz` picks a part of it.
    """
    require_valid_poles(poles)
    require_distinct({"the recording": path}, output=output, plot=plot)
    if output is not None:
        require_plant_path(output)
    measured = read_measurement(path, options or ReadOptions(), column, input_column)
    report: FitReport | FrequencyReport
    if isinstance(measured, FrequencyResponse):
        if window_s is not None or curve is not None or two_probes or keep:
            raise InputError(
                f"{path} is a frequency response, and some of what you gave is for a recording.",
                "Leave out `window_s`, `two_probes`, `keep` and any curve. "
                "To fit a part of the sweep, give `band_hz`.",
            )
        report = _report_on_a_sweep(measured, poles, band_hz)
    elif band_hz is not None:
        raise InputError(
            f"`band_hz`: {path} is not a frequency response.", "To fit a part of it, give `window_s`."
        )
    else:
        inside = _inside(measured.time_s, window_s, "`window_s`", "s")
        recording = replace(measured, time_s=measured.time_s[inside], signals=measured.signals[:, inside])
        response, drive = _select(recording, column, input_column)
        result, channels = fit_recording(recording, response, drive, poles, curve, two_probes)
        report = _report(keeping(result, keep), measured, channels.drive)
    if plot is not None:
        report.plot(plot)
    if output is not None:
        write_plant(report.plant, output)
    return report


def _report_on_a_sweep(
    response: FrequencyResponse, poles: int | None, band_hz: tuple[float, float] | None
) -> FrequencyReport:
    inside = _inside(response.frequency_hz, band_hz, "`band_hz`", "Hz")
    phase_rad = None if response.phase_rad is None else response.phase_rad[inside]
    result = fit_sweep(response.frequency_hz[inside], response.gain[inside], phase_rad, poles)
    notes, rows = (*response.notes, *result.notes), len(response.frequency_hz)
    return FrequencyReport(result, response.column, response.input_column, rows, result.warnings, notes)


def _report(result: Fit, whole: Recording, drive: int | None) -> FitReport:
    return FitReport(
        fit=result,
        column=result.plant.column,
        unit=result.plant.unit,
        input_column=None if drive is None else whole.names[drive],
        rows=whole.rows,
        sample_interval_s=whole.sample_interval_s,
        warnings=result.warnings,
        notes=(*whole.notes, *result.notes),
        check=result.check,
    )


def _inside(axis: Floats, ends: tuple[float, float] | None, name: str, unit: str) -> Mask | slice:
    """Return the rows in which `axis` lies between `ends`, which the argument `name` gave."""
    if ends is None:
        return slice(None)
    if not (inside := (axis >= ends[0]) & (axis <= ends[1])).any():
        start, end, first, last = (format_quantity(x, unit, 10) for x in (*ends, axis.min(), axis.max()))
        raise InputError(
            f"{name}: there are no rows from {start} to {end}.",
            f"Give a start and then an end, within {first} to {last}.",
        )
    return inside


def _select(
    recording: Recording, column: str | int | None, input_column: str | int | None
) -> tuple[int | None, int | Literal["auto"] | None]:
    """Return the response and the input, as `fit_recording` takes them."""
    response = None if column is None else select_column(recording, column, "`column`")
    if input_column is None:
        return response, "auto"
    if str(input_column).lower() == NO_INPUT:
        return response, None
    if (drive := select_column(recording, input_column, "`input_column`")) == response:
        name = recording.names[drive]
        raise InputError(f"`column` and `input_column` are both {name}.", "Name two different columns.")
    return response, drive
