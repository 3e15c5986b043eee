"""The three flags that give a curve, for every command that takes one."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import unlag
from unlag.cli.flags import FLAG_OF, flag_group, malformed, option
from unlag.errors import InputError
from unlag.quantity import parse_quantity

_NO_SUCH_BETA_K = 10_000
_PARTS = {"r25_ohm": "R25", "beta_k": "B", "fixed_ohm": "the fixed resistor", "supply_v": "the supply"}
FLAG_OF.update({name: f"--thermistor: {part}" for name, part in _PARTS.items()})
FLAG_OF["volts_per_unit"] = "--scale"


@dataclass(frozen=True)
class CurveFlags:
    path: Annotated[
        Path | None, option("--curve", "FILE", "A table of two columns: volts, and the quantity measured.")
    ] = None
    thermistor: Annotated[
        str | None,
        option(
            "--thermistor",
            "R25,B[,R][,V][,high]",
            "An NTC divider, in °C: 10k,3950. Then, if they are not R25 and 3.3V, the fixed resistor and "
            "the supply. Add high if the thermistor is the upper half.",
        ),
    ] = None
    scale: Annotated[
        str | None,
        option(
            "--scale", "V/UNIT[,V]", "A linear sensor: 10mV/°C. Then its voltage at zero, if that is not 0."
        ),
    ] = None

    def read(self) -> "unlag.Curve | None":
        if sum(given is not None for given in vars(self).values()) > 1:
            raise InputError("A sensor has only one curve.", "Give one of --curve, --thermistor and --scale.")
        if self.path is not None:
            return unlag.read_curve(self.path)
        if self.thermistor is not None:
            return _thermistor(self.thermistor)
        return None if self.scale is None else _scale(self.scale)


CURVE_FLAGS = flag_group(CurveFlags)


def _thermistor(text: str) -> "unlag.Curve":
    from unlag.curve import USUAL_SUPPLY_V

    parts = [part.strip() for part in text.split(",")]
    sides = [part.lower() for part in parts if part.lower() in ("high", "low")]
    supplies = [part for part in parts if part.endswith(("V", "v"))]
    numbers = [part for part in parts if part.lower() not in sides and part not in supplies]
    if len(numbers) not in (2, 3) or len(sides) > 1 or len(supplies) > 1:
        remedy = "Give its resistance at 25 °C and its B value, like 10k,3950."
        raise malformed("--thermistor", text, "a thermistor", f"{remedy} In full: 10k,3950,4.7k,3.3V,high.")
    beta_k = parse_quantity(numbers.pop(1).removesuffix("K"), "", "--thermistor")  # kelvin, and not kilo
    r25_ohm, *fixed_ohm = (parse_quantity(number.replace(" ", ""), "Ω", "--thermistor") for number in numbers)
    if beta_k >= _NO_SUCH_BETA_K > r25_ohm:
        raise InputError(
            f"--thermistor: B is {beta_k:g}, which is too high.", "Give R25 first, like 10k,3950."
        )
    supply_v = parse_quantity(supplies[0], "V", "--thermistor") if supplies else USUAL_SUPPLY_V
    return unlag.Curve.thermistor(
        r25_ohm, beta_k, next(iter(fixed_ohm), None), supply_v, high_side="high" in sides
    )


def _scale(text: str) -> "unlag.Curve":
    from unlag.curve import usual_spelling

    sensitivity, _, zero = text.partition(",")
    volts, _, unit = sensitivity.partition("/")
    volts_per_unit = parse_quantity(volts, "V", "--scale") if unit.strip() else 0.0
    if not volts_per_unit:
        remedy = "Give the volts for each unit, like 10mV/°C, and then any voltage at zero: 10mV/°C,0.5V."
        raise malformed("--scale", text, "a scale", remedy)
    zero_v = parse_quantity(zero, "V", "--scale") if zero else 0.0
    return unlag.Curve.linear(volts_per_unit, usual_spelling(unit.strip().strip("()")), zero_v)
