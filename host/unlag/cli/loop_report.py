"""A controller's part of a design's report, as text and as JSON."""

import math
from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

from unlag.cli.common import attributes, print_table
from unlag.design.closed_loop import LoopReport
from unlag.loop import Controller
from unlag.loop.analysis import Performance
from unlag.model import Design
from unlag.quantity import format_quantity

_GAINS = ("kp", "ki", "kd", "derivative_tau_s", "setpoint_weight")
_FIGURES = ("noise_v", "load_peak", "load_recovery_s", "overshoot")


def loop_as_json(controller: Controller, report: LoopReport | None) -> dict[str, Any]:
    values = attributes(controller, "setpoint", *_GAINS)
    if report:
        values |= _as_json(report.recovered) | {"raw": report.raw and _as_json(report.raw)}
    return values


def print_loop(design: Design, controller: Controller, report: LoopReport | None) -> None:
    title = f"holds {controller.setpoint:g} {design.unit}"
    if not report:
        print(f"The controller {title}, with {_gains(controller)}.")
        return
    columns = [dict(_figures(design, each)) for each in (report.recovered, report.raw) if each]
    rows = ([name, *(each.get(name, "") for each in columns)] for name in max(columns, key=len))
    print_table(rows, (title, "this design", "the best PI on the raw sensor")[: 1 + len(columns)])
    if report.gains_little:
        print("Recovery gains little in this loop: a controller on the raw sensor does about as well.")


def _as_json(figures: Performance) -> dict[str, Any]:
    margins = asdict(figures.margins)
    margins["phase_margin_deg"], margins["gain_margin_db"] = margins.pop("phase_deg"), margins.pop("gain_db")
    return attributes(figures.controller, *_GAINS) | margins | attributes(figures, *_FIGURES)


def _gains(controller: Controller) -> str:
    gains = f"kp {controller.kp:.4g}, ki {controller.ki:.4g}"
    return f"{gains}, kd {controller.kd:.4g}" if controller.kd else gains


def _figures(design: Design, figures: Performance) -> Iterator[tuple[str, str]]:
    margins, crossover_hz = figures.margins, figures.margins.crossover_hz
    yield "gains", _gains(figures.controller)
    yield "crossover", "none" if math.isnan(crossover_hz) else format_quantity(crossover_hz, "Hz", 3)
    yield "margins", f"{margins.phase_deg:.0f}°, {margins.gain_db:.1f} dB" if margins.stable else "unstable"
    if not margins.stable:
        return
    yield "noise at the output", f"{format_quantity(figures.noise_v, 'V', 3)} rms"
    recovery_s = figures.load_recovery_s
    back = f"for {format_quantity(recovery_s, 's', 2)}" if math.isfinite(recovery_s) else "for good"
    yield "a load of 1 V moves it by", f"{figures.load_peak:.3g} {design.unit}, {back}"
    yield "a new set point overshoots by", f"{figures.overshoot:.0%}"
