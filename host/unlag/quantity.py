"""Quantities as people write them: `1ms`, `300 µs`, `100k`, `100kHz`, `1e-3`."""

import math
import re
from decimal import Decimal

from unlag.errors import InputError

PREFIX_EXPONENTS = {
    "p": -12,
    "n": -9,
    "u": -6,
    "µ": -6,
    "μ": -6,
    "m": -3,
    "": 0,
    "k": 3,
    "K": 3,
    "M": 6,
    "G": 9,
}

# For each SI unit: what it measures, an example, and its spellings (lower case) with their factors.
_UNITS: dict[str, tuple[str, str, dict[str, int]]] = {
    "s": ("a time", "300us, 1.5ms or 20s", {"s": 1, "sec": 1, "min": 60, "h": 3600}),
    "Hz": ("a rate", "500, 100k or 100kHz", {"hz": 1, "s/s": 1, "sa/s": 1, "sps": 1}),
    "V": ("a voltage", "1.65V or 5mV", {"v": 1}),
    "Ω": ("a resistance", "470, 10k or 4k7", {"ω": 1, "ohm": 1, "ohms": 1, "r": 1}),
    "F": ("a capacitance", "330pF, 10nF or 1uF", {"f": 1}),
    "": ("a plain number", "0.1 or 2.5", {}),
}
_NUMBER = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,3})?)\s*(.*)")


def parse_quantity(text: str | float, unit: str, name: str) -> float:
    """Return `text` in the SI `unit` ("s", "Hz", "V", "Ω", "F" or ""). `name` is for errors."""
    kind, examples, spellings = _UNITS[unit]
    shown = str(text)[:40]
    plain = str(text).strip().replace("−", "-")
    if unit in ("Ω", "F"):  # as on a schematic, where 4k7 is 4.7k
        plain = re.sub(r"^(\d+)([pnuµμkKMR])(\d+)$", r"\1.\3\2", plain)
    match = _NUMBER.fullmatch(plain)
    if match:
        number, suffix = match.groups()
        for prefix, exponent in PREFIX_EXPONENTS.items():
            factor = {"": 1, **spellings}.get(suffix[len(prefix) :].lower())
            if suffix.startswith(prefix) and factor:
                # Decimal, so that 300us is the same float as 3e-4.
                value = float(Decimal(number).scaleb(exponent) * factor)
                if math.isfinite(value):
                    return value
    comma = " Use a decimal point, not a comma." if "," in shown else ""
    raise InputError(f"{name}: {shown!r} is not {kind}.", f"Write it like {examples}.{comma}")


def to_digits(value: float, digits: int) -> float:
    """Round to so many significant digits."""
    return float(f"{value:.{digits}g}")


def optional_quantity(text: str | None, unit: str, name: str) -> float | None:
    return None if text is None else parse_quantity(text, unit, name)


def format_quantity(value: float, unit: str, digits: int = 4) -> str:
    """Write `value` with an SI prefix: `format_quantity(3e-4, "s")` is "300 µs"."""
    rounded = to_digits(value, digits)
    exponent = 0
    if rounded and math.isfinite(rounded):
        exponent = 3 * math.floor(math.log10(abs(rounded)) / 3)
    # Nobody writes kiloseconds or millisamples.
    exponent = min(max(exponent, 0 if unit in ("S/s", "Hz") else -12), 0 if unit == "s" else 9)
    prefix = {-12: "p", -9: "n", -6: "µ", -3: "m", 0: "", 3: "k", 6: "M", 9: "G"}[exponent]
    return f"{rounded / 10.0**exponent:.{max(digits, 6)}g} {prefix}{unit}".strip()


def require_within(name: str, value: float | None, least: float, greatest: float, unit: str = "") -> None:
    """Refuse a `value` outside its limits. None, for one that was left out, passes."""
    if value is not None and not least <= value <= greatest:
        value = max(min(value, 1e308), -1e308)  # a longer integer cannot be formatted
        shown, low, high = (
            format_quantity(x, unit) if unit else f"{x:.8g}" for x in (value, least, greatest)
        )
        raise InputError(f"`{name}` is {shown}.", f"It must be from {low} to {high}.")
