"""`unlag upload`, `status`, `start`, `stop` and `setpoint`."""

from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import unlag
from unlag.cli.common import Json, Port, print_json, print_table, print_warnings, progress_bar
from unlag.cli.sensor import Sensor, bench_for
from unlag.quantity import format_quantity

if TYPE_CHECKING:
    from unlag.link.device import Status


def upload(
    design: Annotated[Path, typer.Argument(help="A design file, from `unlag design`.")],
    port: Port = None,
    save: Annotated[bool, typer.Option(help="Store the design, so that it starts at power-up.")] = True,
    sensor: Sensor = None,
    json: Json = False,
) -> None:
    """Run a design on the board, and store it for power-up.

    \b
    Example:
      unlag upload design.toml --port sim
    """
    from unlag.jobs import control

    loaded = unlag.read_design(design)
    control.config_for(loaded)  # a design that cannot run is refused before any board is looked for
    with progress_bar() as progress:
        progress("Uploading", 0.0)
        with unlag.connect(port, board=loaded.board, bench=bench_for(sensor)) as device:
            progress("Uploading", 0.5)
            state = unlag.upload(loaded, device, save=save)
    _show(state, json)
    if not json:
        lifetime = "it starts at every power-up" if save else "it lasts until the next reset"
        print(f"\n{'Stored' if save else 'Not stored'}: {lifetime}.")
    print_warnings(state.warnings)


def status(port: Port = None, json: Json = False) -> None:
    """Show what the board is running, and how well. Exits with 1 after a fault.

    \b
    Example:
      unlag status --port sim
    """
    state = unlag.status(port)
    _show(state, json)
    if state.problem.startswith("fault"):
        raise typer.Exit(1)


def start(port: Port = None, json: Json = False) -> None:
    """Run the design that was last uploaded.

    \b
    Example:
      unlag start --port sim
    """
    _show(unlag.start(port), json)


def stop(port: Port = None, json: Json = False) -> None:
    """Park the output at the design's safe level, until `start` or the next power-up.

    \b
    Example:
      unlag stop --port sim
    """
    _show(unlag.stop(port), json)


def setpoint(
    value: Annotated[str, typer.Argument(metavar="X", help="In the design's unit, like 50 or 1.8V.")],
    port: Port = None,
    json: Json = False,
) -> None:
    """Change the controller's set point, with no pause. An upload or a power-up brings back the design's.

    \b
    Example:
      unlag setpoint 55 --port sim
    """
    from unlag.cli.design_options import parse_reading
    from unlag.jobs import control

    with unlag.connect(port) as device:
        unit = control.loaded_controller(device).unit
        state = unlag.setpoint(parse_reading(value, unit, "The set point"), device)
    _show(state, json)


def _show(state: "Status", json: bool) -> None:
    if json:
        print_json(asdict(state))
    else:
        print_table(_rows(state))


def _rows(state: "Status") -> Iterator[tuple[str, str]]:
    yield "state", "running" if state.running else "parked at the safe level"
    if state.problem:
        yield "problem", state.problem
    if state.advice:
        yield "advice", state.advice
    if state.setpoint is not None:
        yield "measurement", "none" if state.measurement is None else f"{state.measurement:.5g} {state.unit}"
        yield "set point", f"{state.setpoint:.6g} {state.unit}"
        yield "drive", f"{state.drive_v:.3f} V"
    if state.rate_hz:
        yield "rate", format_quantity(state.rate_hz, "S/s", 6)
        yield from ((name, f"{getattr(state, name):,}") for name in ("samples", "missed", "late", "clipped"))
    if state.watchdog_s:
        yield "watchdog", format_quantity(state.watchdog_s, "s")
    if state.invalid:
        yield "not valid", f"{state.invalid:,} samples were outside the valid range"
    if state.off_curve:
        yield "off the curve", f"{state.off_curve:,} samples were beyond the ends of the curve"
    if state.out_of_range:
        yield "out of range", f"{state.out_of_range:,} conversions were outside the ADC's linear range"
    if state.soft_timer_hz:
        limit = f"at most {state.soft_timer_hz:,} conversions a second, so a design for more is noisier"
        yield "pacing", f"a soft timer: {limit}"
        yield "its cause", state.soft_timer_cause or "run `unlag flash`, and this will say"
    if not state.adc_calibrated:
        yield "ADC", "this chip has no factory calibration, so its readings may be off by 10%"
    if state.sampling:
        source = "predicted for a real board" if state.load_predicted else f"{state.kernel} kernel"
        yield "CPU load", f"{state.cpu_load:.1%} ({state.cycles:,} cycles a sample, {source})"
    if state.pauses:
        paused = format_quantity(state.paused_s, "s", 3)
        yield "pauses", f"{state.pauses} for changes of design, {paused} in all"
