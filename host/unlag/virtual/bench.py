"""What is wired to a virtual board: a signal, a sensor and an output filter, and how good its ADC is."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from unlag.adc import dither
from unlag.design import MIN_TAU_S
from unlag.design.specification import UNSPECIFIED, time_scales_s
from unlag.errors import InputError
from unlag.linear.modes import Modes
from unlag.linear.plant import Plant
from unlag.quantity import require_within

Wave = tuple[tuple[float, float], ...]  # (seconds, volts) steps, repeated for ever

LOOPBACK_FAULTS = ("broken-wire", "wrong-capacitor", "noisy-supply")

_USUAL_V = (0.8, 2.3)
_CURVE_POINTS = 2048
_TIME_SCALES_S = (1e-9, 1e6)
_FLOATING_V = 0.9  # about where an unconnected ADC pin drifts to
_NOISY_SUPPLY_CODES = 8.0


def square_wave(period_s: float, low_v: float = _USUAL_V[0], high_v: float = _USUAL_V[1]) -> Wave:
    return ((period_s / 2, low_v), (period_s / 2, high_v))


@dataclass(frozen=True)
class Bench:
    """The sensor follows `wave`, or the stimulus pin while the board drives that.

    - With no `wave`, the sensor gets a square wave that is slow enough for it to settle.
    - If the sensor has a curve, `wave` and `stimulus_v` are in its unit. Their defaults keep their volts.
    - `feedback` closes a proportional loop through the board and its output filter. The sensor's input
      is then source + `feedback`·(source − the filtered output).
    - `noise_codes` is the rms of each conversion. None is the board's own.
    - `wide_codes` gives the ADC the uneven codes of a real chip of its type.
    - `filter_taus_s` are the time constants of the output filter's poles. None is the design's own filter,
      and () is no filter. Its capacitors are `capacitor_scale` times as large as they should be.
    - `loopback` wires the filtered output to the input, in place of the sensor.
    """

    sensor: Plant = Plant(taus_s=(2e-3, 300e-6))  # noqa: RUF009 (immutable)
    wave: Wave = ()
    noise_codes: float | None = None
    stimulus_v: tuple[float, float] = _USUAL_V
    feedback: float = 0.0
    wide_codes: bool = True
    seed: int = 1
    filter_taus_s: tuple[float, ...] | None = None
    loopback: bool = False
    capacitor_scale: float = 1.0

    def __post_init__(self) -> None:
        for scale_s in (*time_scales_s(self.sensor, UNSPECIFIED), *self.sensor.zeros_s):
            require_within("--sensor", scale_s, *_TIME_SCALES_S, "s")
        for tau_s in self.filter_taus_s or ():
            require_within("filter_taus_s", tau_s, *_TIME_SCALES_S, "s")
        require_within("capacitor_scale", self.capacitor_scale, 1e-6, 1e6)

    def ideal(self) -> "Bench":
        """Return the same bench with even ADC codes and no output filter. The noise stays."""
        return replace(self, wide_codes=False, filter_taus_s=())

    def spec(self) -> dict[str, Any]:
        """Describe the bench in plain numbers, for `Sensor` and for storing as JSON."""
        modes = Modes(self.sensor.taus_s, self.sensor.resonances, self.sensor.zeros_s)
        slowest_s = max((-1 / pole.real for pole in modes.poles), default=1e-3)
        gain, offset, curve = self.sensor.gain, self.sensor.offset, self.sensor.curve
        usual, curve_v = _USUAL_V, []
        if curve:
            usual = tuple(((curve.to_quantity(_USUAL_V) - offset) / gain).tolist())
            first, last = curve.values[0], curve.values[-1]
            curve_v = curve.to_volts(np.linspace(first, last, _CURVE_POINTS)).tolist()
            gain, offset = gain / (last - first), (offset - first) / (last - first)  # 0 to 1 along `curve_v`
        wave = self.wave or square_wave(16 * max(slowest_s, MIN_TAU_S), *usual)
        return {
            "modes": [
                [p.real, p.imag, w.real, w.imag] for p, w in zip(modes.poles, modes.weights, strict=True)
            ],
            "gain": gain,
            "offset_v": offset,
            "curve_v": curve_v,
            "dead_time_s": self.sensor.dead_time_s,
            "wave": [list(step) for step in wave],
            "noise_codes": self.noise_codes,
            "stimulus_v": list(usual if self.stimulus_v == _USUAL_V else self.stimulus_v),
            "feedback": self.feedback,
            "wide_codes": self.wide_codes,
            "seed": self.seed,
            "filter_taus_s": None if self.filter_taus_s is None else list(self.filter_taus_s),
            "loopback": self.loopback,
            "capacitor_scale": self.capacitor_scale,
            "dither_share": dither.PIN_SHARE,
            "dither_tau_in_periods": dither.TAU_IN_PERIODS,
        }


def loopback_bench(fault: str | None = None, filter_taus_s: tuple[float, ...] | None = None) -> Bench:
    """Wire the output filter to the input, with one of `LOOPBACK_FAULTS` if that is asked for."""
    good = Bench(filter_taus_s=filter_taus_s, loopback=True)
    benches = {
        None: good,
        "broken-wire": Bench(Plant(), ((1e6, _FLOATING_V),), stimulus_v=(_FLOATING_V, _FLOATING_V)),
        "wrong-capacitor": replace(good, capacitor_scale=10),
        "noisy-supply": replace(good, noise_codes=_NOISY_SUPPLY_CODES),
    }
    if fault not in benches:
        raise InputError(f"A loopback has no fault called {fault!r}.", f"Use {', '.join(LOOPBACK_FAULTS)}.")
    return benches[fault]
