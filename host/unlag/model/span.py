"""The span of a design with a curve: the values of the quantity at the two ends of the output's range."""

from functools import lru_cache

import numpy as np

from unlag.curve import Curve
from unlag.errors import InputError
from unlag.quantity import to_digits

Span = tuple[float, float]

_POINTS = 200


@lru_cache(maxsize=16)
def measurable(curve: Curve, adc_v: Span) -> Span:
    """Return the least and the greatest quantity that are on the curve, for inputs within `adc_v`."""
    (least_v, greatest_v), (bottom_v, top_v) = curve.ends_v, adc_v
    if least_v >= top_v or greatest_v <= bottom_v:
        raise InputError(
            f"The curve runs from {least_v:g} V to {greatest_v:g} V, and the input takes {bottom_v:g} V to "
            f"{top_v:g} V.",
            "Give `input_volts` for another range. If they are millivolts, say so in the heading.",
        )
    low, high = sorted(curve.to_quantity([max(least_v, bottom_v), min(greatest_v, top_v)]))
    return to_digits(low, 9), to_digits(high, 9)


def checked_span(curve: Curve, adc_v: Span, span: Span | None) -> Span:
    """Return `span` if some of it can be measured. None stands for all that can."""
    low, high = measurable(curve, adc_v)
    if span is None:
        return low, high
    if len(span) != 2 or not 1e-4 <= abs(span[1] - span[0]) / (high - low) <= 100:
        raise InputError(
            "`span` is not a usable range.", f"Give two different values, such as {low:g} and {high:g}."
        )
    if max(span) <= low or min(span) >= high:
        raise InputError(
            f"`span` is {span[0]:g} to {span[1]:g} {curve.unit}, which the sensor cannot measure.",
            f"Choose it within {low:g} to {high:g} {curve.unit}.",
        )
    return span


@lru_cache(maxsize=16)
def steepest(curve: Curve, adc_v: Span, span: Span) -> tuple[float, float]:
    """Find the quantity within `span` at which the curve is steepest, and the slope's size there."""
    values = np.clip(np.linspace(*span, _POINTS), *measurable(curve, adc_v))
    slopes = np.abs(curve.slope(curve.to_volts(values)))
    return float(values[slopes.argmax()]), float(slopes.max())
