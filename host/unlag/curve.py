"""A curve: the measured quantity as a function of the voltage at the input.

A sensor lags in the quantity that it measures, and only then bends that quantity into volts. So the
curve is applied first and the lag is removed second.
"""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from unlag.arguments import checked
from unlag.errors import InputError
from unlag.labels import base_unit
from unlag.quantity import require_within, to_digits
from unlag.recording import Floats, Mask
from unlag.result import Plottable

if TYPE_CHECKING:
    from scipy.interpolate import CubicHermiteSpline

MAX_POINTS = 20_000
STORED_POINTS = 100  # in a plant or a design, of which the board keeps a copy
MAX_UNIT_BYTES = 16  # in UTF-8; the board keeps the unit
MAX_MAGNITUDE = 1e18
USUAL_SUPPLY_V = 3.3
_ZERO_CELSIUS_K = 273.15
_THERMISTOR_RANGE_DEGC = (-55.0, 150.0)
_THERMISTOR_STEP_DEGC = 5.0
_BISECTIONS = 52
_SPELLINGS = {"°C": r"[°º˚*] ?c|deg(rees?)?[ _]?c|celsius", "°F": r"[°º˚*] ?f|deg(rees?)?[ _]?f|fahrenheit"}


@checked
@dataclass(frozen=True)
class Curve(Plottable):
    """A smooth, monotonic curve through the points (`volts`, `values`), with `values` in `unit`.

    The points may come in any order, and are stored with `volts` rising. Beyond its ends the curve goes on
    in a straight line. Input there is counted, unless the curve is not `bounded`, as a linear scale is not.
    """

    drawn_by = "recording.curve_figure"

    volts: tuple[float, ...]
    values: tuple[float, ...]
    unit: str
    bounded: bool = True

    def __post_init__(self) -> None:
        if not self.unit.strip() or not self.unit.isprintable() or len(self.unit.encode()) > MAX_UNIT_BYTES:
            raise InputError(
                f"A curve cannot have the unit {self.unit[:40]!r}.", "Give a short one, like °C."
            )
        volts, values = _monotonic_points(self.volts, self.values, self.unit)
        object.__setattr__(self, "volts", volts)
        object.__setattr__(self, "values", values)

    @classmethod
    @checked
    def linear(cls, volts_per_unit: float, unit: str, zero_v: float = 0.0) -> "Curve":
        """Make the scale of a sensor that gives `zero_v` + `volts_per_unit` × the quantity."""
        require_within("volts_per_unit", abs(volts_per_unit), 1e-15, 1e15)
        return cls((zero_v, zero_v + 1), (0.0, 1 / volts_per_unit), unit, bounded=False)

    @classmethod
    @checked
    def thermistor(
        cls,
        r25_ohm: float,
        beta_k: float,
        fixed_ohm: float | None = None,
        supply_v: float = USUAL_SUPPLY_V,
        high_side: bool = False,
    ) -> "Curve":
        """Make the curve, in °C, of an NTC thermistor and a fixed resistor, by default one of `r25_ohm`.

        The thermistor is between the input and ground, or with `high_side` between the supply and the input.
        """
        fixed_ohm = r25_ohm if fixed_ohm is None else fixed_ohm
        require_within("r25_ohm", r25_ohm, 1, 1e8)
        require_within("beta_k", beta_k, 1000, 10_000)
        require_within("fixed_ohm", fixed_ohm, r25_ohm / 1000, r25_ohm * 1000)
        require_within("supply_v", supply_v, 0.1, 100, "V")
        coldest, hottest = _THERMISTOR_RANGE_DEGC
        degc = np.arange(coldest, hottest + 1, _THERMISTOR_STEP_DEGC)
        ohm = r25_ohm * np.exp(beta_k * (1 / (degc + _ZERO_CELSIUS_K) - 1 / (25 + _ZERO_CELSIUS_K)))
        volts = supply_v * (fixed_ohm if high_side else ohm) / (ohm + fixed_ohm)
        return cls(tuple(to_digits(v, 10) for v in volts), tuple(degc), "°C")

    @property
    def ends_v(self) -> tuple[float, float]:
        """The least and the greatest voltage for which the curve is known."""
        return (self.volts[0], self.volts[-1]) if self.bounded else (-math.inf, math.inf)

    def beyond(self, volts: ArrayLike) -> Mask:
        """Return True for each voltage that lies outside the curve's ends."""
        least_v, greatest_v = self.ends_v
        return np.less(volts, least_v) | np.greater(volts, greatest_v)

    def to_quantity(self, volts: ArrayLike) -> Floats:
        inside_v = np.clip(volts, self.volts[0], self.volts[-1])
        return np.asarray(self._spline(inside_v) + self._spline(inside_v, 1) * np.subtract(volts, inside_v))

    def slope(self, volts: ArrayLike) -> Floats:
        """Return the change of the quantity for each volt."""
        return np.asarray(self._spline(np.clip(volts, self.volts[0], self.volts[-1]), 1))

    def to_volts(self, values: ArrayLike) -> Floats:
        """Convert the quantity to volts. This is the inverse of `to_quantity`."""
        sign = 1.0 if self.values[-1] > self.values[0] else -1.0
        inside = np.clip(values, min(self.values), max(self.values))
        above = np.searchsorted(np.multiply(sign, self.values), sign * inside).clip(1, len(self.volts) - 1)
        low_v, high_v = np.take(self.volts, above - 1), np.take(self.volts, above)
        for _ in range(_BISECTIONS):
            middle_v = (low_v + high_v) / 2
            short = sign * self._spline(middle_v) < sign * inside
            low_v, high_v = np.where(short, middle_v, low_v), np.where(short, high_v, middle_v)
        return np.asarray(high_v + np.subtract(values, inside) / self.slope(high_v))

    @checked
    def thinned(self, points: int = STORED_POINTS) -> "Curve":
        """Return this curve through at most `points` of its points, chosen where they matter most."""
        if len(self.volts) <= points:
            return self
        volts, values = np.array(self.volts), np.array(self.values)
        kept = [0, len(volts) - 1]
        while True:
            curve = replace(self, volts=tuple(volts[kept]), values=tuple(values[kept]))
            errors = np.abs(curve.to_quantity(volts) - values)
            if len(kept) == points or errors.max() <= 1e-6 * np.ptp(values):
                return curve
            # Halving the worst interval keeps the points apart, so that rounding does not tilt the slope.
            after = int(np.searchsorted(kept, errors.argmax()))
            kept.insert(after, (kept[after - 1] + kept[after]) // 2)

    @cached_property
    def _spline(self) -> "CubicHermiteSpline":
        """A cubic spline, with its slopes limited so that it stays monotonic (Hyman 1983).

        Removing a lag amplifies errors of slope, and a spline's are smaller than PCHIP's.
        """
        from scipy.interpolate import CubicHermiteSpline, CubicSpline

        secants = np.diff(self.values) / np.diff(self.volts)
        sign = np.sign(secants[0])
        padded = np.abs(np.pad(secants, 1, "edge"))
        gentler = np.minimum(padded[:-1], padded[1:])
        slopes = np.clip(sign * CubicSpline(self.volts, self.values)(self.volts, 1), gentler / 4, 3 * gentler)
        return CubicHermiteSpline(self.volts, self.values, sign * slopes)


def usual_spelling(unit: str) -> str:
    """Write `degC` and the like as °C."""
    return next((usual for usual, pattern in _SPELLINGS.items() if re.fullmatch(pattern, unit, re.I)), unit)


class Conversion:
    """Takes a recording's column from volts to a curve's quantity, and counts the values beyond its ends.

    With no curve, or a column that is in the curve's unit already, it changes nothing.
    """

    def __init__(self, curve: Curve | None, name: str, unit: str) -> None:
        if curve and unit not in ("", "V") and usual_spelling(unit) != base_unit(curve.unit)[0]:
            raise InputError(
                f"The curve turns volts into {curve.unit}, and {name} is in {unit}.",
                "Choose a column of volts with `column`, or leave the curve out.",
            )
        self._curve = curve if unit in ("", "V") else None
        self._name, self._beyond = name, 0
        self.unit = self._curve.unit if self._curve else unit

    def __call__(self, values: Floats) -> Floats:
        if not self._curve:
            return values
        self._beyond += int(np.count_nonzero(self._curve.beyond(values)))
        return self._curve.to_quantity(values)

    @property
    def warnings(self) -> tuple[str, ...]:
        if not (self._curve and self._beyond):
            return ()
        least_v, greatest_v = self._curve.ends_v
        return (
            f"Values of {self._name} beyond the curve's {least_v:.4g} V to {greatest_v:.4g} V: "
            f"{self._beyond:,}. The curve was continued in a straight line for them.",
        )


def _monotonic_points(
    volts: Sequence[float], values: Sequence[float], unit: str
) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """Sort the points by voltage and drop exact repeats. Refuse them unless the values then rise or fall."""
    if len(volts) != len(values):
        raise InputError(
            f"The curve has {len(volts)} `volts` and {len(values)} `values`.", "Give one value for each."
        )
    if len(volts) > MAX_POINTS:
        raise InputError(f"The curve has {len(volts):,} points.", f"Give at most {MAX_POINTS:,}.")
    if not all(abs(number) <= MAX_MAGNITUDE for number in (*volts, *values)):
        raise InputError("The curve has a number that is missing or too large.", "Correct that point.")
    points = sorted({(float(v), float(value)) for v, value in zip(volts, values, strict=True)})
    if len(points) < 2:
        raise InputError("The curve has fewer than two points.", "Give at least two.")
    steps_v, steps = np.diff(points, axis=0).T
    wrong = (steps_v < 1e-12) | (steps * np.sign(np.median(steps)) < 1 / MAX_MAGNITUDE)
    if wrong.any():
        (v, value), (next_v, next_value) = points[wrong.argmax() :][:2]
        raise InputError(
            f"The curve is not monotonic: it has {value:g} {unit} at {v:g} V, "
            f"and {next_value:g} {unit} at {next_v:g} V.",
            "Correct those points, or keep only a part where the quantity always rises or always falls.",
        )
    return tuple(v for v, _ in points), tuple(value for _, value in points)
