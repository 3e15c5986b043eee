"""`unlag fit`."""

import shlex
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import unlag
from unlag.atomic import require_distinct
from unlag.cli import reading
from unlag.cli.common import Json, attributes, plot_beside, print_json, print_table, print_warnings
from unlag.cli.curves import CURVE_FLAGS, CurveFlags
from unlag.cli.flags import option, output_option, with_flags
from unlag.quantity import format_quantity, parse_quantity

if TYPE_CHECKING:
    from unlag.jobs.fit import FitReport, FrequencyReport

_TERMS = "The plant's terms"
_Row = tuple[str, str, str]  # a name, a value and its interval


def fit(
    file: Annotated[Path, typer.Argument(help=reading.FILE_HELP)],
    column: Annotated[
        str | None,
        option("--column", "COLUMN", "The response: a name, or a position among the signals from 1."),
    ] = None,
    input_column: Annotated[
        str | None,
        option("--input-column", "COLUMN", "The input that caused it, or 'none' if it was not recorded."),
    ] = None,
    poles: Annotated[
        int | None, option("--poles", "N", "Fit exactly this many poles, 1 to 4. A resonance is two.", _TERMS)
    ] = None,
    window: Annotated[
        tuple[str, str] | None,
        option("--window", "START END", "Fit only this stretch of the file's time axis."),
    ] = None,
    output: Annotated[Path, output_option("The plant file to write.")] = Path("plant.toml"),
    plot: Annotated[
        Path | None, option("--plot", "FILE", "The plot to write. By default, a PNG beside the plant file.")
    ] = None,
    options: "unlag.ReadOptions" = reading.READ_FLAGS,
    json: Json = False,
    curve: CurveFlags = CURVE_FLAGS,
    band: Annotated[
        tuple[str, str] | None,
        option("--band", "LOW HIGH", "Fit only these frequencies of a frequency response."),
    ] = None,
    keep: Annotated[
        list[int] | None,
        option(
            "--keep", "N", "Keep only time constant N of the fit, as the sensor's. May be repeated.", _TERMS
        ),
    ] = None,
    two_probes: Annotated[
        bool, option("--two-probes", "", "The input column is a lagging sensor too.", _TERMS)
    ] = False,
) -> None:
    """Find a sensor's time constants from a step, a fast reference or a frequency response.

    The edges, the input channel and the number of poles are found from the data.

    \b
    Examples:
      unlag fit scope.csv
      unlag fit log.csv --column Probe --window 20min 1h -o probe.toml
      unlag fit dive.csv --column optode --input-column ctd
      unlag fit bode.csv --band 10 50k
    """
    from unlag.jobs.fit import FrequencyReport

    plot = plot or plot_beside(output, "--plot")
    require_distinct({"--curve": curve.path, "-o": output, "--plot": plot})
    report = unlag.fit(
        file,
        column=column,
        input_column=input_column,
        poles=poles,
        window_s=_pair(window, "s", "--window"),
        options=options,
        output=output,
        plot=plot,
        curve=curve.read(),
        band_hz=_pair(band, "Hz", "--band"),
        two_probes=two_probes,
        keep=tuple(keep or ()),
    )
    if isinstance(report, FrequencyReport):
        fields, source, rows = _of_a_sweep(report)
        closing = f"Wrote {output} and {plot}. Next: unlag design {shlex.quote(str(output))}"
    else:
        fields, source, rows = _of_a_recording(report)
        closing = f"{_verdict(report)}\nWrote {output} and {plot}.\n{_advice(report, file, output, keep)}"
    if json:
        shared = attributes(report, "rows", "column", "input_column", "warnings", "notes")
        shared |= attributes(report.fit, "residual_rms", "misfit")
        print_json(asdict(report.plant) | shared | fields | {"plant_file": output, "plot_file": plot})
    else:
        print(source, *map(with_flags, report.notes), "", sep="\n")
        print_table([*_term_rows(report.plant), *rows], ("", "value", "95% interval"))
        print(f"\n{closing}")
    print_warnings(report.warnings)


def _pair(texts: tuple[str, str] | None, unit: str, flag: str) -> tuple[float, float] | None:
    return texts and (parse_quantity(texts[0], unit, flag), parse_quantity(texts[1], unit, flag))


def _of_a_sweep(report: "FrequencyReport") -> tuple[dict[str, Any], str, list[_Row]]:
    """Return the JSON keys that only a sweep has, what was read, and the rows below the plant's terms."""
    plant, widths, band_hz = report.plant, report.plant.uncertainty, report.fit.frequency_hz[[0, -1]].tolist()
    assert widths is not None
    low, high = (format_quantity(hz, "Hz", 3) for hz in band_hz)
    what = report.column + (f" over {report.input_column}" if report.input_column else "")
    phase = "with its phase" if report.fit.has_phase else "without a phase"
    read = f"Read a frequency response of {report.rows:,} points."
    rows = [_row("dead time", plant.dead_time_s, widths.dead_time_s, "s")] if plant.dead_time_s else []
    rows.append(_row("gain", plant.gain, widths.gain, ""))
    rows.append(("residual", f"{report.fit.residual_rms:.2%} rms", ""))
    return {"band_hz": band_hz}, f"{read} Fitted {what}, {phase}, from {low} to {high}.", rows


def _of_a_recording(report: "FitReport") -> tuple[dict[str, Any], str, list[_Row]]:
    """Return the same for a recording."""
    found, plant, widths, drive = report.fit, report.plant, report.plant.uncertainty, report.input_column
    assert widths is not None
    fields = {
        "sample_interval_s": report.sample_interval_s,
        "edges_s": found.edges_s,
        "steps": [asdict(step) for step in found.steps],
        **attributes(report.check, "error_before", "error_after", "overshoot"),
        "reference_error": found.match and found.match.error_share,
        "reference_taus_s": found.reference_taus_s,
    }
    rows = [(f"time constant of {drive}", format_quantity(each, "s"), "") for each in found.reference_taus_s]
    if drive is None:
        edges = len(found.edges_s)
        cause = f"to {edges} edge{'s' * (edges != 1)} found in it" if edges else "of a resonance left to ring"
        rows.append(_row("step height", plant.gain, widths.gain, report.unit))
    else:
        cause, shift_name = f"to the input {drive}", "clock offset" if plant.clock_offset_s else "dead time"
        rows.append(_row(shift_name, plant.dead_time_s + plant.clock_offset_s, widths.dead_time_s, "s"))
        rows.append(_row("gain", plant.gain, widths.gain, ""))
    rows.append(_row("offset", plant.offset, widths.offset, report.unit))
    rows.append(("residual", f"{found.residual_rms:.2g} {report.unit}".strip() + " rms", ""))
    read = f"Read {report.rows:,} rows, {format_quantity(report.sample_interval_s, 's')} apart."
    return fields, f"{read} Fitted {report.column} as the response {cause}.", rows


def _verdict(report: "FitReport") -> str:
    check, match = report.check, report.fit.match
    assert check is not None
    if match:
        return (
            f"Deconvolved with the fit, its distance from {report.input_column} is {match.error_share:.0%} "
            "of what it was as recorded (rms)."
        )
    subject, error = "the step", f"{check.error_after:.1%}"
    if check.step and len(report.fit.steps) > 1:
        subject = f"the worst step, at {format_quantity(check.step.edge_s, 's', 6)},"
    result = (
        f"overshoots by {error}" if check.overshoot == check.error_after > 0 else f"is flat to {error} (rms)"
    )
    result = f"{subject} {result}" if check.step else f"it follows the input to {error} (rms)"
    settling = format_quantity(check.figures.settling_s, "s", 3)
    before = f"As recorded, the error is {check.error_before:.1%}."
    return f"Recovered with the fit, {result}, and settles in {settling}. {before}"


def _advice(report: "FitReport", file: Path, output: Path, keep: list[int] | None) -> str:
    plant = shlex.quote(str(output))
    arguments = f"{shlex.quote(str(file))} --plant {plant}"
    live, whole = f"unlag design {plant}, or unlag recover {arguments}", f"unlag deconvolve {arguments}"
    if report.fit.match:
        advice = f"Next: {whole}\nFor a board, or what one would give: {live}"
    else:
        advice = f"Next: {live}\nA whole record comes out better with: {whole}"
    if (count := len(report.plant.taus_s)) > 1 and not report.plant.zeros_s and not keep:
        return f"If only the shortest time constant is the sensor's own, give --keep {count}.\n{advice}"
    return advice


def _term_rows(plant: "unlag.Plant") -> Iterator[_Row]:
    widths = plant.uncertainty
    assert widths is not None
    for number, (tau_s, width_s) in enumerate(zip(plant.taus_s, widths.taus_s, strict=True), 1):
        yield _row(f"time constant {number}", tau_s, width_s, "s")
    if plant.tau_falling_s:
        yield _row("time constant 1, falling", plant.tau_falling_s, widths.tau_falling_s, "s")
    for resonance, width in zip(plant.resonances, widths.resonances, strict=True):
        yield _row("resonance", resonance.frequency_hz, width.frequency_hz, "Hz")
        yield _row("damping", resonance.damping, width.damping, "")
    for zero_s, width_s in zip(plant.zeros_s, widths.zeros_s, strict=True):
        yield _row("zero", zero_s, width_s, "s")


def _row(name: str, value: float, width: float, unit: str) -> _Row:
    if unit in ("s", "Hz"):
        return name, format_quantity(value, unit), f"± {format_quantity(width, unit, 2)}"
    return name, f"{value:.5g} {unit}", f"± {width:.2g} {unit}"
