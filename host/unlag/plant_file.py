"""The plant file: what `fit` writes, `design` reads, and people edit. docs/formats.md has the format."""

import math
import os
from collections.abc import Sequence
from dataclasses import fields, replace
from datetime import timedelta
from pathlib import Path
from typing import Any

import numpy as np
import tomlkit
from tomlkit import items

from unlag import toml
from unlag.arguments import checked, wrong_type
from unlag.curve import Curve
from unlag.linear.foreign import is_system
from unlag.linear.plant import Plant, Resonance, Uncertainty
from unlag.toml import Numbers, Rule, Table, within

VERSION = 3  # version 1 has only the terms of the transfer function, and their uncertainty
# These are written only if they are set.
_KEYS_OF_2 = ("column", "unit", "least_settling_s", "measured_noise_v")
_KEYS_OF_3 = ("tau_falling_s", "smoothing_s", "band_scale", "clock_offset_s")

# A femtosecond to 30 years: wide enough for any sensor, and far from where float64 overflows.
_TIME_CONSTANT = within(1e-15, 1e9, "A time constant is positive, from {:g} to {:g} s.")
_AMOUNT = within(0, math.inf, "It cannot be negative.")
_HALF_WIDTH = within(0, math.inf, "An uncertainty cannot be negative.")
_RULES = {
    "frequency_hz": within(1e-9, 1e15, "A frequency is positive, from {:g} to {:g} Hz."),
    "damping": Rule(
        lambda damping: 0 < damping < 1,
        "It must be between 0 and 1. From 1 up, give two time constants in `taus_s` instead.",
    ),
    "gain": Rule(lambda gain: gain != 0, "Give the sensor's gain, or leave the key out for a gain of 1."),
    **dict.fromkeys(("dead_time_s", "least_settling_s", "measured_noise_v", "smoothing_s"), _AMOUNT),
}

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
    table = toml.read_table(path, "plant", VERSION)
    plant = plant_from_table(table)
    if plant.order == 0:
        raise table.error("taus_s", "is missing or empty", 'Give a time constant: taus_s = ["1 ms"].')
    return plant


def require_plant_path(path: Path | str) -> None:
    """Raises `InputError` now, if `write_plant` would refuse `path` later."""
    toml.require_same_kind(path, "plant", ("taus_s", "resonances"))


@checked
def write_plant(plant: PlantLike, path: Path | str) -> None:
    plant = as_plant(plant)
    require_plant_path(path)
    comment = 'A sensor, for `unlag design`. Times are seconds, or "300 us".'
    document = toml.new_document("plant", least_version(plant), comment)
    document.update(plant_to_table(plant))
    toml.write_document(document, path)


def plant_from_table(table: Table) -> Plant:
    """Read a plant from `table`. Time constants may be in any order, and there may be none."""
    table.allow_only(*(field.name for field in fields(Plant)))
    taus_s, zeros_s, falling_s = (
        table.get(key, Numbers, (), _TIME_CONSTANT) for key in ("taus_s", "zeros_s", "tau_falling_s")
    )
    resonances = tuple(each.build(Resonance, _RULES) for each in table.tables("resonances"))
    if len(zeros_s) > len(taus_s) + 2 * len(resonances):
        raise table.error("zeros_s", "has more zeros than the plant has poles", "Add the missing `taus_s`.")
    if len(falling_s) > min(len(taus_s), 1):
        remedy = "Give the slowest time constant of a fall, and those of a rise in `taus_s`."
        raise table.error("tau_falling_s", "must be one time constant, beside `taus_s`", remedy)
    ends = table.get("signal_range", Numbers, None)
    if ends is not None and (len(ends) != 2 or ends[0] > ends[1]):
        remedy = "Give the lowest and the highest value: [0, 2.5]."
        raise table.error("signal_range", "is not a range", remedy)
    return table.build(
        Plant,
        _RULES,
        taus_s=sorted(taus_s, reverse=True),
        resonances=resonances,
        tau_falling_s=falling_s[0] if falling_s else None,
        band_scale=table.get("band_scale", float, 0.0, _AMOUNT) or 1.0,
        curve=curve_in(table),
        uncertainty=table.optional("uncertainty", lambda own: _uncertainty(own, taus_s, resonances, zeros_s)),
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
    with parent.blaming("curve"):
        return parent.optional("curve", lambda table: table.build(Curve))


def curve_to_table(curve: Curve) -> dict[str, object]:
    table: dict[str, object] = {"unit": curve.unit, "volts": curve.volts, "values": curve.values}
    return table if curve.bounded else table | {"bounded": False}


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


def _uncertainty(
    table: Table, taus_s: Numbers, resonances: Sequence[Resonance], zeros_s: Numbers
) -> Uncertainty:
    """Read the half-widths of these terms. One that is left out is 0, so its value counts as exact."""
    rules = {field.name: _HALF_WIDTH for field in fields(Uncertainty) if field.name != "correlations"}
    pairs = tuple(map(_resonance_widths, table.tables("resonances")))
    read = table.build(Uncertainty, rules, resonances=pairs)
    widths: dict[str, Any] = {
        "taus_s": read.taus_s or (0.0,) * len(taus_s),
        "resonances": read.resonances or (Resonance(0.0, 0.0),) * len(resonances),
        "zeros_s": read.zeros_s or (0.0,) * len(zeros_s),
    }
    for (key, found), terms in zip(widths.items(), (taus_s, resonances, zeros_s), strict=True):
        if len(found) != len(terms):
            remedy = "Give one for each, in the same order, or delete the key."
            raise table.error(key, f"lists {len(found)}, and the plant has {len(terms)}", remedy)

    # The plant has its longest time constant first, and their half-widths and correlations follow them.
    order = sorted(range(len(taus_s)), key=lambda index: -taus_s[index])
    widths["taus_s"] = [widths["taus_s"][index] for index in order]
    if rows := read.correlations:
        size = len(taus_s) + 2 * len(resonances) + len(zeros_s) + 1
        if len(rows) != size or any(len(row) != size or max(map(abs, row)) > 1 + 1e-9 for row in rows):
            cause = f"must be {size} rows of {size} numbers, each from −1 to 1"
            raise table.error("correlations", cause, "If you have changed the plant's terms, delete the key.")
        order += range(len(taus_s), size)
        widths["correlations"] = [[rows[row][column] for column in order] for row in order]
    return replace(read, **widths)


def _resonance_widths(table: Table) -> Resonance:
    keys = ("frequency_hz", "damping")
    table.allow_only(*keys)
    return Resonance(*(table.get(key, float, 0.0, _HALF_WIDTH) for key in keys))
