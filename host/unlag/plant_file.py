"""The plant file: what `fit` writes, `design` reads, and people edit. docs/formats.md has the format."""

import os
from collections.abc import Sequence
from datetime import timedelta
from pathlib import Path
from typing import Any

import numpy as np
import tomlkit
from tomlkit import items

from unlag.arguments import checked, wrong_type
from unlag.curve import Curve
from unlag.errors import InputError
from unlag.linear.foreign import is_system
from unlag.linear.plant import Plant, Resonance, Uncertainty
from unlag.toml import Table, new_document, read_table, require_same_kind, write_document

VERSION = 3  # version 1 has only `_KEYS` and their uncertainty
_KEYS = ("taus_s", "resonances", "zeros_s", "gain", "offset", "dead_time_s")
# These are written only if they are set.
_KEYS_OF_2 = ("column", "unit", "least_settling_s", "measured_noise_v")
_KEYS_OF_3 = ("tau_falling_s", "smoothing_s", "band_scale", "clock_offset_s")
# A femtosecond to 30 years: wide enough for any sensor, and far from where float64 overflows.
_SHORTEST_S, _LONGEST_S = 1e-15, 1e9


# A `Plant`, a plant file's path, one or more time constants, or a system of SciPy or python-control.
PlantLike = Any


def as_plant(plant: PlantLike, name: str = "plant") -> Plant:
    """Return the plant that the argument `name` stands for."""
    if isinstance(plant, Plant):
        return plant
    if isinstance(plant, str | os.PathLike):
        return read_plant(Path(plant))
    if is_system(plant):
        return Plant.from_system(plant)
    if isinstance(getattr(plant, "plant", None), Plant):  # the result of a fit
        return as_plant(plant.plant)
    if isinstance(plant, float | int | list | tuple | np.number | timedelta):
        return Plant(plant)  # type: ignore[arg-type]
    raise wrong_type(name, plant, "a Plant, the path of a plant file, or a time constant in seconds")


def least_version(plant: Plant) -> int:
    """Return the oldest format that holds `plant`, so that earlier releases can open its file."""
    uncertainty = plant.uncertainty or Uncertainty()
    return 3 if _set_values(plant, _KEYS_OF_3) or uncertainty.correlations or uncertainty.tau_falling_s else 2


@checked
def read_plant(path: Path | str) -> Plant:
    table = read_table(path, "plant", VERSION)
    plant = plant_from_table(table)
    if plant.order == 0:
        raise table.error("taus_s", "is missing or empty", 'Give a time constant: taus_s = ["1 ms"].')
    return plant


def require_plant_path(path: Path | str) -> None:
    """Raises `InputError` now, if `write_plant` would refuse `path` later."""
    require_same_kind(path, "plant", ("taus_s", "resonances"))


@checked
def write_plant(plant: PlantLike, path: Path | str) -> None:
    plant = as_plant(plant)
    require_plant_path(path)
    comment = 'A sensor, for `unlag design`. Times are seconds, or "300 us".'
    document = new_document("plant", least_version(plant), comment)
    document.update(plant_to_table(plant))
    write_document(document, path)


def plant_from_table(table: Table) -> Plant:
    """Read a plant from `table`. Time constants may be in any order, and there may be none."""
    table.allow_only(*_KEYS, *_KEYS_OF_2, *_KEYS_OF_3, "uncertainty", "signal_range", "curve")
    taus_s = _time_constants(table, "taus_s")
    longest_first = sorted(range(len(taus_s)), key=lambda index: -taus_s[index])
    resonances = tuple(_resonance(item) for item in table.tables("resonances"))
    zeros_s = _time_constants(table, "zeros_s")
    if len(zeros_s) > len(taus_s) + 2 * len(resonances):
        raise table.error("zeros_s", "has more zeros than the plant has poles", "Add the missing `taus_s`.")
    gain = table.quantity("gain", "", 1.0)
    if gain == 0:
        raise table.error("gain", "is 0", "Give the sensor's gain, or leave the key out for a gain of 1.")
    falling_s = _time_constants(table, "tau_falling_s")
    if len(falling_s) > min(len(taus_s), 1):
        remedy = "Give the slowest time constant of a fall, and those of a rise in `taus_s`."
        raise table.error("tau_falling_s", "must be one time constant, beside `taus_s`", remedy)
    uncertainty = None
    if "uncertainty" in table.values:
        uncertainty = _uncertainty(table.table("uncertainty"), longest_first, len(resonances), len(zeros_s))
    return Plant(
        taus_s=tuple(taus_s[index] for index in longest_first),
        resonances=resonances,
        zeros_s=zeros_s,
        gain=gain,
        offset=table.quantity("offset", "", 0.0),
        dead_time_s=_amount(table, "dead_time_s", "s"),
        uncertainty=uncertainty,
        column=table.text("column", ""),
        unit=table.text("unit", ""),
        signal_range=_signal_range(table),
        curve=curve_in(table),
        least_settling_s=_amount(table, "least_settling_s", "s"),
        measured_noise_v=_amount(table, "measured_noise_v", "V"),
        tau_falling_s=falling_s[0] if falling_s else None,
        smoothing_s=_amount(table, "smoothing_s", "s"),
        band_scale=_amount(table, "band_scale", "") or 1.0,
        clock_offset_s=table.quantity("clock_offset_s", "s", 0.0),
    )


def plant_to_table(plant: Plant) -> items.Table:
    """Return the table from which `plant_from_table` gives back an equal plant."""
    table = _values_to_table(plant)
    table.update(_set_values(plant, _KEYS_OF_2 + _KEYS_OF_3))
    if plant.signal_range is not None:
        table["signal_range"] = [float(value) for value in plant.signal_range]
    if plant.uncertainty is not None:
        half_widths = _values_to_table(plant.uncertainty)
        if plant.uncertainty.tau_falling_s:
            half_widths["tau_falling_s"] = plant.uncertainty.tau_falling_s
        if plant.uncertainty.correlations:
            half_widths["correlations"] = tomlkit.item(plant.uncertainty.correlations).multiline(True)
        half_widths.comment("Half-widths of the 95% intervals. Optional.")
        table["uncertainty"] = half_widths
    if plant.curve:
        table["curve"] = curve_to_table(plant.curve)
    return table


def curve_in(parent: Table) -> Curve | None:
    """Return the curve in the `[curve]` table of a plant or a design, if there is one."""
    if "curve" not in parent.values:
        return None
    table = parent.table("curve")
    table.allow_only("unit", "volts", "values", "bounded")
    volts, values = table.quantities("volts", "V"), table.quantities("values", "")
    unit, bounded = table.text("unit"), table.flag("bounded", True)
    try:
        return Curve(volts, values, unit, bounded)
    except InputError as error:
        raise parent.error("curve", f"cannot be used: {error.cause.rstrip('.')}", error.remedy) from error


def curve_to_table(curve: Curve) -> dict[str, object]:
    points = {"volts": list(curve.volts), "values": list(curve.values)}
    return {"unit": curve.unit, **points, **({} if curve.bounded else {"bounded": False})}


def _set_values(plant: Plant, keys: Sequence[str]) -> dict[str, object]:
    return {key: getattr(plant, key) for key in keys if getattr(plant, key) != getattr(Plant, key)}


def _values_to_table(values: Plant | Uncertainty) -> items.Table:
    table = tomlkit.table()
    table["taus_s"] = [float(tau_s) for tau_s in values.taus_s]
    if values.zeros_s:
        table["zeros_s"] = [float(zero_s) for zero_s in values.zeros_s]
    table["gain"] = float(values.gain)
    table["offset"] = float(values.offset)
    table["dead_time_s"] = float(values.dead_time_s)
    if values.resonances:
        table["resonances"] = [
            {"frequency_hz": float(resonance.frequency_hz), "damping": float(resonance.damping)}
            for resonance in values.resonances
        ]
    return table


def _time_constants(table: Table, key: str) -> tuple[float, ...]:
    values_s: tuple[float, ...] = table.quantities(key, "s")
    for value_s in values_s:
        if not _SHORTEST_S <= value_s <= _LONGEST_S:
            remedy = f"A time constant is positive, from {_SHORTEST_S:g} to {_LONGEST_S:g} s."
            raise table.error(key, f"holds {value_s:g}", remedy)
    return values_s


def _amount(table: Table, key: str, unit: str) -> float:
    value: float = table.quantity(key, unit, 0.0)
    if value < 0:
        raise table.error(key, f"is {value:g}", "It cannot be negative.")
    return value


def _signal_range(table: Table) -> tuple[float, float] | None:
    values = table.quantities("signal_range", "", None)
    if values is None:
        return None
    if len(values) != 2 or values[0] > values[1]:
        raise table.error(
            "signal_range", "is not a range", "Give the lowest and the highest value: [0, 2.5]."
        )
    return values[0], values[1]


def _resonance(table: Table) -> Resonance:
    table.allow_only("frequency_hz", "damping")
    frequency_hz = table.quantity("frequency_hz", "Hz")
    if not 1 / _LONGEST_S <= frequency_hz <= 1 / _SHORTEST_S:
        remedy = f"A frequency is positive, from {1 / _LONGEST_S:g} to {1 / _SHORTEST_S:g} Hz."
        raise table.error("frequency_hz", f"is {frequency_hz:g}", remedy)
    damping = table.quantity("damping", "")
    if not 0 < damping < 1:
        remedy = "It must be between 0 and 1. From 1 up, give two time constants in `taus_s` instead."
        raise table.error("damping", f"is {damping:g}", remedy)
    return Resonance(frequency_hz, damping)


def _uncertainty(table: Table, longest_first: Sequence[int], resonances: int, zeros: int) -> Uncertainty:
    """Read the half-widths in the plant's order. One that is left out is 0, so its value counts as exact."""
    table.allow_only(*_KEYS, "tau_falling_s", "correlations")
    taus_s = _half_widths(table, "taus_s", len(longest_first))
    pairs = table.tables("resonances")
    if pairs:
        _require_count(table, "resonances", len(pairs), resonances)
    for pair in pairs:
        pair.allow_only("frequency_hz", "damping")
    stated = [Resonance(_half_width(p, "frequency_hz", "Hz"), _half_width(p, "damping", "")) for p in pairs]
    return Uncertainty(
        taus_s=tuple(taus_s[index] for index in longest_first),
        resonances=tuple(stated) or (Resonance(0.0, 0.0),) * resonances,
        zeros_s=_half_widths(table, "zeros_s", zeros),
        gain=_half_width(table, "gain", ""),
        offset=_half_width(table, "offset", ""),
        dead_time_s=_half_width(table, "dead_time_s", "s"),
        correlations=_correlations(table, longest_first, len(taus_s) + 2 * resonances + zeros + 1),
        tau_falling_s=_half_width(table, "tau_falling_s", "s"),
    )


def _correlations(table: Table, longest_first: Sequence[int], size: int) -> tuple[tuple[float, ...], ...]:
    rows = table.matrix("correlations")
    if not rows:
        return ()
    if any(len(row) != size or max(map(abs, row)) > 1 + 1e-9 for row in rows) or len(rows) != size:
        cause = f"must be {size} rows of {size} numbers, each from −1 to 1"
        raise table.error("correlations", cause, "If you have changed the plant's terms, delete the key.")
    order = [*longest_first, *range(len(longest_first), size)]
    return tuple(tuple(rows[row][column] for column in order) for row in order)


def _half_widths(table: Table, key: str, count: int) -> tuple[float, ...]:
    widths_s = table.quantities(key, "s") or (0.0,) * count
    _require_count(table, key, len(widths_s), count)
    return tuple(_not_negative(table, key, width_s) for width_s in widths_s)


def _half_width(table: Table, key: str, unit: str) -> float:
    return _not_negative(table, key, table.quantity(key, unit, 0.0))


def _not_negative(table: Table, key: str, width: float) -> float:
    if width < 0:
        raise table.error(key, f"holds {width:g}", "An uncertainty cannot be negative.")
    return width


def _require_count(table: Table, key: str, found: int, wanted: int) -> None:
    if found != wanted:
        remedy = "Give one for each, in the same order, or delete the key."
        raise table.error(key, f"lists {found}, and the plant has {wanted}", remedy)
