"""`unlag fit` on a frequency response."""

from dataclasses import dataclass
from pathlib import Path

from unlag.errors import InputError
from unlag.fitting.frequency import FrequencyFit, fit_frequency_response
from unlag.frequency_response import FrequencyResponse
from unlag.linear.plant import Plant
from unlag.plant_file import write_plant
from unlag.quantity import format_quantity


@dataclass(frozen=True)
class FrequencyReport:
    """A fit to a frequency response, and where it came from. `rows` is of the whole file."""

    fit: FrequencyFit
    column: str
    input_column: str | None
    rows: int
    warnings: tuple[str, ...]
    notes: tuple[str, ...]

    @property
    def plant(self) -> Plant:
        return self.fit.plant


def fit_sweep(
    response: FrequencyResponse,
    poles: int | None,
    band_hz: tuple[float, float] | None,
    output: Path | str | None,
    plot: Path | str | None,
) -> FrequencyReport:
    """Fit the points of `response` that lie within `band_hz`, and write the plant and its Bode plot."""
    lowest_hz, highest_hz = band_hz or (-float("inf"), float("inf"))
    inside = (response.frequency_hz >= lowest_hz) & (response.frequency_hz <= highest_hz)
    if not inside.any():
        raise InputError(
            f"--band: there are no points from {format_quantity(lowest_hz, 'Hz')} "
            f"to {format_quantity(highest_hz, 'Hz')}.",
            "Give a low frequency and then a high one, within the sweep.",
        )
    phase_rad = None if response.phase_rad is None else response.phase_rad[inside]
    result = fit_frequency_response(
        response.frequency_hz[inside], response.gain[inside], phase_rad, poles=poles
    )
    if plot is not None:
        # Matplotlib takes longer to import than most fits take to run.
        from unlag.plots.bode import plot_bode
        from unlag.plots.figure import save_figure

        save_figure(plot_bode(result, response.column), plot)
    if output is not None:
        write_plant(result.plant, output)
    notes = (*response.notes, *result.notes)
    return FrequencyReport(
        result, response.column, response.input_column, len(inside), result.warnings, notes
    )
