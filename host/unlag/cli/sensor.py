"""`--sensor`: what is wired to a virtual board."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import unlag
from unlag.cli.flags import option
from unlag.errors import InputError
from unlag.quantity import parse_quantity

Sensor = Annotated[
    str | None,
    option(
        "--sensor",
        "TAUS|FILE",
        "Wire this sensor to a virtual board: time constants like 2ms,300us, a plant file, thermostat, "
        "loopback or default. Add any of :falling=4ms :process=FILE :load=-0.5V@30s :open@60s :short@60s "
        ":detached@60s :capacitor=1.1 :ideal.",
        group="Virtual boards",
    ),
]

# A path may hold a colon too, so only one ahead of these words starts an addition.
_ADDITION = re.compile(
    r"(?:^|:)(?=(?:falling|process|load|capacitor)=|(?:open|short|detached)@|ideal(?::|$))"
)


def bench_for(sensor: str | None) -> "unlag.Bench | None":
    """Make the bench that `--sensor` describes."""
    if sensor is None:
        return None
    from unlag.virtual.bench import loopback_bench

    name, _, fault = sensor.partition(":")
    if name == "loopback":
        return loopback_bench(fault or None)
    name, *additions = _ADDITION.split(sensor)
    bench = _named("default" if additions and not name else name)
    for addition in additions:
        bench = bench.ideal() if addition == "ideal" else replace(bench, **_changes(bench, addition))
    return bench


def _named(name: str) -> "unlag.Bench":
    """A plant file gives only the lag and the curve, so that the ADC does not clip."""
    from unlag.virtual.bench import thermostat_bench

    if name == "default":
        return unlag.Bench()
    if name == "thermostat":
        return thermostat_bench()
    if name.lower().endswith(".toml") or Path(name).is_file():
        return unlag.Bench(replace(unlag.read_plant(name), gain=1.0, offset=0.0, uncertainty=None))
    return unlag.Bench(unlag.Plant(tuple(parse_quantity(tau, "s", "--sensor") for tau in name.split(","))))


def _changes(bench: "unlag.Bench", addition: str) -> dict[str, Any]:
    word, value = re.split("[=@]", addition, maxsplit=1)
    flag = f"--sensor :{word}"
    if word == "process":
        return {"process": value}
    if word == "falling":
        return {"sensor": replace(bench.sensor, tau_falling_s=parse_quantity(value, "s", flag))}
    if word == "capacitor":
        return {"speed_up_scale": parse_quantity(value, "", flag)}
    if word != "load":
        return {"fault": (word, parse_quantity(value, "s", flag))}
    volts, _, time = value.partition("@")
    if not time:
        raise InputError(f"{flag} has no time.", "Write it like :load=-0.5V@30s.")
    return {"loads": (*bench.loads, (parse_quantity(time, "s", flag), parse_quantity(volts, "V", flag)))}
