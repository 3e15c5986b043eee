"""`unlag fit`."""

import shlex
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from unlag.cli import reading
from unlag.cli.common import Json, plot_beside, print_json, print_table, print_warnings
from unlag.cli.curves import CURVE_FLAGS, CurveFlags
from unlag.cli.flags import option, output_option, with_flags
from unlag.quantity import format_quantity, parse_quantity

if TYPE_CHECKING:
    from unlag.jobs.fit import FitReport, FrequencyReport
    from unlag.linear.plant import Plant
    from unlag.recordings import ReadOptions

_TERMS = "The plant's terms"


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
    options: "ReadOptions" = reading.READ_FLAGS,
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
        bool,
        typer.Option(
            "--two-probes", help="The input column is a lagging sensor too.", rich_help_panel=_TERMS
        ),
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
    from unlag.atomic import require_distinct
    from unlag.jobs.fit import FrequencyReport
    from unlag.jobs.fit import fit as fit_file

    plot = plot or plot_beside(output, "--plot")
    require_distinct({"--curve": curve.path, "-o": output, "--plot": plot})
    report = fit_file(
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
        fields, source, rows = _sweep_as_json(report), _sweep_source(report), _sweep_rows(report)
    else:
        fields, source, rows = _step_as_json(report), _source(report), _rows(report)
    if json:
        print_json({**_as_json(report), **fields, "plant_file": str(output), "plot_file": str(plot)})
    else:
        print(source, *map(with_flags, report.notes), "", sep="\n")
        print_table(rows, ("", "value", "95% interval"))
        plant, design = shlex.quote(str(output)), f"unlag design {shlex.quote(str(output))}"
        if isinstance(report, FrequencyReport):
            print(f"\nWrote {output} and {plot}. Next: {design}")
        else:
            print(f"\n{_verdict(report)}\nWrote {output} and {plot}.")
            if (count := len(report.plant.taus_s)) > 1 and not report.plant.zeros_s and not keep:
                print(f"If only the shortest time constant is the sensor's own, give --keep {count}.")
            arguments = f"{shlex.quote(str(file))} --plant {plant}"
            live = f"{design}, or unlag recover {arguments}"
            if report.fit.match:
                print(f"Next: unlag deconvolve {arguments}\nFor a board, or what one would give: {live}")
            else:
                print(f"Next: {live}\nA whole record comes out better with: unlag deconvolve {arguments}")
    print_warnings(report.warnings)


def _pair(texts: tuple[str, str] | None, unit: str, flag: str) -> tuple[float, float] | None:
    return texts and (parse_quantity(texts[0], unit, flag), parse_quantity(texts[1], unit, flag))


def _as_json(report: "FitReport | FrequencyReport") -> dict[str, Any]:
    """Return the keys that both kinds of fit have."""
    source = {key: getattr(report, key) for key in ("rows", "column", "input_column")}
    source |= {key: list(map(with_flags, getattr(report, key))) for key in ("warnings", "notes")}
    return (
        asdict(report.plant) | source | {"residual_rms": report.fit.residual_rms, "misfit": report.fit.misfit}
    )


def _step_as_json(report: "FitReport") -> dict[str, Any]:
    return {
        "sample_interval_s": report.sample_interval_s,
        "edges_s": report.fit.edges_s,
        "steps": [asdict(step) for step in report.fit.steps],
        "error_before": report.check and report.check.error_before,
        "error_after": report.check and report.check.error_after,
        "overshoot": report.check and report.check.overshoot,
        "reference_error": report.fit.match and report.fit.match.error_share,
        "reference_taus_s": report.fit.reference_taus_s,
    }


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


def _source(report: "FitReport") -> str:
    edges = len(report.fit.edges_s)
    cause = f"to {edges} edge{'s' * (edges != 1)} found in it" if edges else "of a resonance left to ring"
    if report.input_column is not None:
        cause = f"to the input {report.input_column}"
    interval = format_quantity(report.sample_interval_s, "s")
    return f"Read {report.rows:,} rows, {interval} apart. Fitted {report.column} as the response {cause}."


def _rows(report: "FitReport") -> Iterator[tuple[str, str, str]]:
    plant, widths = report.plant, report.plant.uncertainty
    assert widths is not None
    yield from _term_rows(plant)
    for tau_s in report.fit.reference_taus_s:
        yield f"time constant of {report.input_column}", format_quantity(tau_s, "s"), ""
    if report.input_column is None:
        yield _row("step height", plant.gain, widths.gain, report.unit)
    else:
        shift_name = "clock offset" if plant.clock_offset_s else "dead time"
        yield _row(shift_name, plant.dead_time_s + plant.clock_offset_s, widths.dead_time_s, "s")
        yield _row("gain", plant.gain, widths.gain, "")
    yield _row("offset", plant.offset, widths.offset, report.unit)
    yield "residual", f"{report.fit.residual_rms:.2g} {report.unit}".strip() + " rms", ""


def _sweep_as_json(report: "FrequencyReport") -> dict[str, Any]:
    return {"band_hz": report.fit.frequency_hz[[0, -1]].tolist()}


def _sweep_source(report: "FrequencyReport") -> str:
    low, high = (format_quantity(hz, "Hz", 3) for hz in report.fit.frequency_hz[[0, -1]])
    what = report.column + (f" over {report.input_column}" if report.input_column else "")
    phase = "with its phase" if report.fit.has_phase else "without a phase"
    return (
        f"Read a frequency response of {report.rows:,} points. Fitted {what}, {phase}, from {low} to {high}."
    )


def _sweep_rows(report: "FrequencyReport") -> Iterator[tuple[str, str, str]]:
    plant, widths = report.plant, report.plant.uncertainty
    assert widths is not None
    yield from _term_rows(plant)
    if plant.dead_time_s:
        yield _row("dead time", plant.dead_time_s, widths.dead_time_s, "s")
    yield _row("gain", plant.gain, widths.gain, "")
    yield "residual", f"{report.fit.residual_rms:.2%} rms", ""


def _term_rows(plant: "Plant") -> Iterator[tuple[str, str, str]]:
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


def _row(name: str, value: float, width: float, unit: str) -> tuple[str, str, str]:
    if unit in ("s", "Hz"):
        return name, format_quantity(value, unit), f"± {format_quantity(width, unit, 2)}"
    return name, f"{value:.5g} {unit}", f"± {width:.2g} {unit}"
