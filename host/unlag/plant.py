"""A plant: the sensor or amplifier whose lag is to be removed."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Resonance:
    """A complex pole pair, 1 / (1 + 2ζ·s/ωn + (s/ωn)²), with ωn = 2π·`frequency_hz` and ζ = `damping` < 1."""

    frequency_hz: float
    damping: float


@dataclass(frozen=True)
class Uncertainty:
    """Half-widths of the 95% intervals of a plant's values, field for field."""

    taus_s: tuple[float, ...] = ()
    resonances: tuple[Resonance, ...] = ()
    zeros_s: tuple[float, ...] = ()
    gain: float = 0.0
    offset: float = 0.0
    dead_time_s: float = 0.0


@dataclass(frozen=True)
class Plant:
    """output = offset + gain · exp(−s·dead_time) · Π(1 + s·zero) / Π(1 + s·τ) · Π resonance · input.

    `taus_s` is longest first. Zeros are positive time constants: only those can be cancelled.
    """

    taus_s: tuple[float, ...] = ()
    resonances: tuple[Resonance, ...] = ()
    zeros_s: tuple[float, ...] = ()
    gain: float = 1.0
    offset: float = 0.0
    dead_time_s: float = 0.0
    uncertainty: Uncertainty | None = None
