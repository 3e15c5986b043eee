"""Carrying the user's limits, safe level, watchdog and pins over to the designs that a job tries out."""

import math
from collections.abc import Collection
from dataclasses import replace
from typing import TypeVar

from unlag.compiler.timing import schedule
from unlag.design.file import unpack_design
from unlag.design.specification import Specification, hardware_of
from unlag.link.device import Device
from unlag.model import Design, Output
from unlag.quantity import format_quantity

_Request = TypeVar("_Request", Design, Specification)
_LEVELS = {"min_v": "lower limit", "max_v": "upper limit", "safe_v": "safe level"}


def own_design(device: Device) -> Design | None:
    """Return the design that the board is running, or would start."""
    config = device.config()
    return unpack_design(config.embedded_design) if config and config.embedded_design else None


def own_specification(own: Design | None) -> Specification:
    """Return the output, pins and other hardware options of `own`, for a design that needs no dither.

    The carrier is stated, since a slower one would let more ripple through the user's filter.
    """
    if own is None:
        return Specification()
    carrier_hz = own.output.carrier_hz or math.floor(schedule(own).carrier_hz)
    return replace(
        hardware_of(own),
        output=replace(own.stated.output, carrier_hz=carrier_hz or None),
        pins=replace(own.pins, dither=None),
        correct_adc=None,  # measure with the table, even for a design that has none
    )


def with_limits_of(
    own: Design | None, request: _Request, stated: Collection[str] = ()
) -> tuple[_Request, str]:
    """Give `request` the limits, safe level and watchdog of `own`, wherever it has only the defaults.

    The fields in `stated` are left alone. Also returns a sentence that lists what was kept, or "".
    """
    if own is None:
        return request, ""
    fields = [
        field for field in _guards(own) if field not in _guards(request) and f"output.{field}" not in stated
    ]
    source = own.output if isinstance(request, Design) else own.stated.output  # a design's are at its pin
    levels_v = {field: getattr(source, field) for field in fields}
    kept = [f"{_LEVELS[field]} {format_quantity(getattr(own.stated.output, field), 'V')}" for field in fields]
    watchdog_s = request.watchdog_s
    if own.watchdog_s and not watchdog_s and "watchdog_s" not in stated:
        watchdog_s = own.watchdog_s
        kept.append(f"watchdog {format_quantity(watchdog_s, 's')}")
    request = replace(request, output=replace(request.output, **levels_v), watchdog_s=watchdog_s)
    return request, f"Kept from the design on the board: {', '.join(kept)}." if kept else ""


def is_guarded(own: Design) -> bool:
    """Return whether the design has limits, a safe level or a controller."""
    return bool(_guards(own) or own.controller)


def _guards(source: Design | Specification) -> list[str]:
    """Name the limits and the safe level that are set, but not those that follow from an output circuit."""
    output, usual = source.output, Output()
    if isinstance(source, Design) and (circuit := source.output_circuit):
        output, usual = source.stated.output, Output(min_v=circuit.volts[0], max_v=circuit.volts[1])
    return [field for field in _LEVELS if getattr(output, field) != getattr(usual, field)]
