"""`unlag fit`: from a recording to a plant file and a plot."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

from unlag.atomic import require_distinct
from unlag.curve import Curve
from unlag.errors import InputError
from unlag.fitting import Fit
from unlag.fitting.channels import Channels, fit_recording
from unlag.fitting.check import Check, check_fit
from unlag.fitting.fit import require_valid_poles
from unlag.fitting.remarks import plant_summary
from unlag.fitting.search import MAX_REAL_POLES
from unlag.frequency_response import FrequencyResponse
from unlag.jobs.fit_frequency import FrequencyReport, fit_sweep
from unlag.linear.plant import Plant
from unlag.plant_file import require_plant_path, write_plant
from unlag.quantity import format_quantity
from unlag.recording import Recording
from unlag.recordings import ReadOptions, read_measurement, select_column
from unlag.recordings.curves import Conversion
from unlag.recovery.settling import lag_s

NO_INPUT = "none"
_LEAST_LAG = 0.4  # samples; noise alone can fake a shorter one


@dataclass(frozen=True)
class FitReport:
    """A fit, and where it came from. `rows` and `sample_interval_s` are of the whole file.

    `check` is the recording, recovered with the plant.
    """

    fit: Fit
    column: str
    unit: str
    input_column: str | None
    rows: int
    sample_interval_s: float
    warnings: tuple[str, ...]
    notes: tuple[str, ...]
    check: Check | None = None

    @property
    def plant(self) -> Plant:
        return self.fit.plant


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
) -> FitReport | FrequencyReport:
    """Fit a plant to the recording at `path`, and write it to `output` and its plot to `plot`, if given.

    A column is a name or a position from 1, and None leaves the choice to the data. An `input_column` of
    "none" says that the input was not recorded. `window_s` is on the file's own time axis.
    A `curve` turns the response from volts into the quantity measured, and is kept in the plant.
    Raises `InputError` if the plant does not improve the recording, unless `poles` is given.
    If the file is a frequency response, the report is a `FrequencyReport`, and `band_hz` picks a part of it.
    """
    require_valid_poles(poles)
    require_distinct({"the recording": path, "-o": output, "--plot": plot})
    if output is not None:
        require_plant_path(output)
    whole = read_measurement(path, options or ReadOptions(), column, input_column)
    if isinstance(whole, FrequencyResponse):
        if window_s is not None or curve is not None:
            raise InputError(
                f"{path} is a frequency response, so --window and a curve do not apply.",
                "Leave them out. To fit a part of the sweep, give --band.",
            )
        return fit_sweep(whole, poles, band_hz, output, plot)
    if band_hz is not None:
        raise InputError(
            f"--band: {path} is not a frequency response.", "To fit a part of it, give --window."
        )
    recording = whole if window_s is None else _within(whole, *window_s)
    response = None if column is None else select_column(recording, column, "--column")
    drive = _select_input(recording, input_column)
    if response is not None and response == drive:
        raise InputError(
            f"--column and --input-column are both {recording.names[response]}.",
            "Name two different columns.",
        )
    result, channels = fit_recording(recording, response, drive, poles, curve)
    check = _checked(result, recording, channels)
    # A plant that ties a recorded input to the response is sound, even if that input is too fast to recover.
    is_sound = channels.drive is not None and not result.is_poor and not _is_too_fast(result, recording)
    is_seen = lag_s(result.plant) > _LEAST_LAG * recording.sample_interval_s
    if not (is_seen and (check.helps or is_sound)):
        doubt = _doubt(result, check, recording, channels)
        if poles is None:
            raise doubt
        result = replace(result, warnings=(*result.warnings, doubt.cause))
    result = replace(result, plant=replace(result.plant, least_settling_s=check.least_settling_s))
    guesses = _guesses(recording, channels, column is None, input_column is None, result)
    report = FitReport(
        fit=result,
        column=result.plant.column,
        unit=result.plant.unit,
        input_column=None if channels.drive is None else recording.names[channels.drive],
        rows=whole.rows,
        sample_interval_s=whole.sample_interval_s,
        warnings=(*guesses, *result.warnings),
        notes=(*whole.notes, *result.notes),
        check=check,
    )
    if plot is not None:
        # Matplotlib takes longer to import than most fits take to run.
        from unlag.plots.figure import save_figure
        from unlag.plots.fit import plot_fit

        save_figure(plot_fit(result, report.column, report.unit, check), plot)
    if output is not None:
        write_plant(result.plant, output)
    return report


def _within(recording: Recording, start_s: float, end_s: float) -> Recording:
    inside = (recording.time_s >= start_s) & (recording.time_s <= end_s)
    if not inside.any():
        start, end, first, last = (
            format_quantity(time_s, "s", 10) for time_s in (start_s, end_s, *recording.time_s[[0, -1]])
        )
        raise InputError(
            f"--window: there are no samples from {start} to {end}.",
            f"Give a start and then an end, within {first} to {last}.",
        )
    return replace(recording, time_s=recording.time_s[inside], signals=recording.signals[:, inside])


def _select_input(recording: Recording, spec: str | int | None) -> int | Literal["auto"] | None:
    if spec is None:
        return "auto"
    return None if str(spec).lower() == NO_INPUT else select_column(recording, spec, "--input-column")


def _checked(result: Fit, recording: Recording, channels: Channels) -> Check:
    convert = Conversion(result.plant.curve, result.plant.column, recording.units[channels.response])
    drive = None if channels.drive is None else recording.signals[channels.drive]
    return check_fit(result, recording.time_s, convert(recording.signals[channels.response]), drive)


def _is_too_fast(result: Fit, recording: Recording) -> bool:
    return lag_s(result.plant) < 2 * recording.sample_interval_s


def _doubt(result: Fit, check: Check, recording: Recording, channels: Channels) -> InputError:
    """Return why the plant does not help, and what to try."""
    cause = (
        f"The best plant ({plant_summary(result.plant)}) does not help: {result.plant.column} is off by "
        f"{check.error_before:.1%} of the step as recorded, and by {check.error_after:.1%} once recovered."
    )
    if _is_too_fast(result, recording):
        remedy = "The sensor settles within a few samples, so sample faster."
    else:
        remedy = "Record a larger and cleaner step."
    if others := _others(recording, channels):
        remedy += f" For {others}, give --column."
    return InputError(
        cause,
        f"{remedy} To keep a plant all the same, give --poles {min(result.plant.order, MAX_REAL_POLES)}.",
    )


def _guesses(
    recording: Recording, channels: Channels, response: bool, drive: bool, result: Fit
) -> Iterator[str]:
    """Warn of a `response` or a `drive` that was guessed, where another may have been meant."""
    if response and (others := _others(recording, channels)):
        yield f"{recording.names[channels.response]} was taken as the response. For {others}, give --column."
    if drive and channels.drive is not None and (result.is_poor or not channels.is_stimulus):
        yield (
            f"{recording.names[channels.drive]} was taken as the input. If it is only another sensor, give "
            "--input-column none."
        )


def _others(recording: Recording, channels: Channels) -> str:
    others = [name for k, name in enumerate(recording.names) if k not in (channels.response, channels.drive)]
    return ", ".join(others[:8]) + (", …" if len(others) > 8 else "")
