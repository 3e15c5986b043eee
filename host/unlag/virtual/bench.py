"""What is wired to a virtual board: a signal or a process, a sensor and circuits."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from unlag.adc import dither
from unlag.adc.shapes import measured_like_edges
from unlag.arguments import checked
from unlag.board import Board
from unlag.circuits.parts import CAPACITORS_F
from unlag.curve import USUAL_SUPPLY_V, Curve
from unlag.design.output_choice import filter_of
from unlag.errors import InputError
from unlag.limits import MIN_TAU_S
from unlag.linear.plant import Plant
from unlag.model import Design
from unlag.plant_file import as_plant
from unlag.quantity import require_within
from unlag.result import Brief
from unlag.virtual.lags import low_pass
from unlag.virtual.sensor import STEPS_PER_CODE

Spec = dict[str, Any]
Wave = tuple[tuple[float, float], ...]  # (seconds, volts) steps, repeated for ever

LOOPBACK_FAULTS = ("broken-wire", "wrong-capacitor", "noisy-supply")
SENSOR_FAULTS = ("open", "short", "detached")

_USUAL_SENSOR = Plant(taus_s=(2e-3, 300e-6))
_USUAL_V = (0.8, 2.3)
_NO_CIRCUITS = {"input_circuit": low_pass([]), "input_scale": [1.0, 0.0], "output_circuit": [1.0, 0.0]}
_CURVE_POINTS = 2048
_TIME_SCALES_S = (1e-9, 1e6)
_FLOATING_V = 0.9  # about where an unconnected ADC pin drifts to
_NOISY_SUPPLY_CODES = 8.0


@checked
def square_wave(period_s: float, low_v: float = _USUAL_V[0], high_v: float = _USUAL_V[1]) -> Wave:
    return ((period_s / 2, low_v), (period_s / 2, high_v))


@checked
@dataclass(frozen=True)
class Bench(Brief):
    """The sensor follows `wave` or the `process`, or the stimulus pin while the board drives that.

    - With no `wave`, the sensor gets a square wave that is slow enough for it to settle.
    - If the sensor has a curve, `wave` and `stimulus_v` are in its unit. Their defaults keep their volts.
    - `feedback` closes a proportional loop through the board and its output filter. The sensor's input
      is then source + `feedback`·(source − the filtered output).
    - `noise_codes` is the rms of each conversion. None is the board's own.
    - `wide_codes` gives the ADC the uneven codes of a real chip of its type.
    - `filter_taus_s` are the time constants of the output filter's poles. None is the design's own filter,
      and () is no filter. Its capacitors are `capacitor_scale` times as large as they should be.
    - `loopback` wires the filtered output to the input, in place of the sensor.
    - `process` leads from the output's volts to the sensor's quantity. It starts at rest, at its offset.
    - Each of `loads` is a time, and the volts that are added to the process's drive from then on.
    - `fault` is one of `SENSOR_FAULTS`, and its time. A detached sensor returns to the process's offset.
    - The input circuit's speed-up capacitor is `speed_up_scale` times as large as it should be.

    The design supplies the input and output circuits. A controller's design also supplies the process, unless
    something else drives the sensor, and then the sensor too, unless another is given.
    """

    sensor: "Plant" = _USUAL_SENSOR  # in quotes, since whatever `as_plant` takes will do
    wave: Wave = ()
    noise_codes: float | None = None
    stimulus_v: tuple[float, float] = _USUAL_V
    feedback: float = 0.0
    wide_codes: bool = True
    seed: int = 1
    filter_taus_s: tuple[float, ...] | None = None
    loopback: bool = False
    capacitor_scale: float = 1.0
    process: "Plant | None" = None
    loads: tuple[tuple[float, float], ...] = ()
    fault: tuple[str, float] | None = None
    speed_up_scale: float = 1.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "sensor", as_plant(self.sensor, "sensor"))
        if self.process is not None:
            object.__setattr__(self, "process", as_plant(self.process, "process"))
        for name, plant in (("sensor", self.sensor), ("process", self.process or Plant())):
            rings_s = (1 / abs(resonance.pole) for resonance in plant.resonances)
            for scale_s in (*plant.taus_s, *rings_s, *plant.zeros_s, plant.tau_falling_s or 1.0):
                require_within(name, scale_s, *_TIME_SCALES_S, "s")
        for tau_s in self.filter_taus_s or ():
            require_within("filter_taus_s", tau_s, *_TIME_SCALES_S, "s")
        for duration_s, _ in self.wave:
            require_within("wave", duration_s, _TIME_SCALES_S[0], math.inf, "s")
        require_within("capacitor_scale", self.capacitor_scale, 1e-6, 1e6)
        require_within("speed_up_scale", self.speed_up_scale, 1e-3, 1e3)
        require_fault(self.fault[0] if self.fault else None)
        if self.process and (self.wave or self.feedback or self.loopback):
            raise InputError(
                "The `process` drives the sensor.", "Leave out `wave`, `feedback` and `loopback`."
            )

    def ideal(self) -> "Bench":
        """Return the same bench with even ADC codes and no output filter. The noise stays."""
        return replace(self, wide_codes=False, filter_taus_s=())

    def spec(self, design: Design | None = None) -> Spec:
        """Describe the bench in plain numbers, for `Sensor` and as JSON, with the parts for any `design`."""
        stated_levels = self.wave or self.process or self.stimulus_v != _USUAL_V
        spec = vars(self) | {
            **_sensor_spec(self.sensor, self.wave, self.stimulus_v),
            **_NO_CIRCUITS,
            "process": self.process and _process_spec(self.process),
            "speed_up_f": 0.0,
            "dither_share": dither.PIN_SHARE,
            "dither_tau_in_periods": dither.TAU_IN_PERIODS,
            # What the user has left for a design to settle.
            "open_filter": self.filter_taus_s is None and not self.loopback,
            "open_process": not (self.wave or self.process or self.feedback or self.loopback),
            "open_sensor": self.sensor == _USUAL_SENSOR,
            "open_levels": not (stated_levels or (self.sensor.curve and self.sensor.curve.bounded)),
        }
        return fitted(spec, design)


def fitted(spec: Spec, design: Design | None) -> Spec:
    """Return `spec` with the parts that any `design` calls for, as its user would fit them."""
    if not design:
        return spec
    spec, controller = dict(spec), design.controller
    if spec["open_process"] and controller and controller.process:
        spec |= {"process": _process_spec(controller.process), "open_levels": False}
        own = _sensor_spec(replace(design.sensor, gain=1.0, offset=0.0, curve=design.stated.curve))
        if spec["open_sensor"]:
            spec |= own
        elif not spec["curve_v"]:  # only its lag was chosen
            spec |= own | {key: spec[key] for key in ("sensor", "dead_time_s")}
    if spec["open_filter"] and (spec["process"] or spec["feedback"]):
        spec["filter_taus_s"] = filter_of(design).taus_s
    if spec["loopback"]:
        return spec
    spec |= _NO_CIRCUITS
    if output := design.output_circuit:
        spec["output_circuit"] = [output.gain, output.offset_v]
    if circuit := design.input_circuit:
        # A value that is not standard is a measurement of the capacitor that is there already.
        if circuit.speed_up_f in (0, *CAPACITORS_F):
            spec["speed_up_f"] = circuit.speed_up_f * spec["speed_up_scale"]
        circuit = replace(circuit, speed_up_f=spec["speed_up_f"] or circuit.speed_up_f)
        spec["input_circuit"] = _lag(circuit.plant)
        if not spec["open_levels"]:  # the usual levels are those at the pin
            spec["input_scale"] = [circuit.gain, circuit.offset_v]
    return spec


def upgraded(spec: Spec) -> Spec:
    """Complete a spec that any release stored."""
    if "modes" in spec:
        spec = {key: value for key, value in spec.items() if key != "modes"} | {
            "sensor": _lag_of_modes(spec["modes"]),
            "open_filter": spec.get("filter_taus_s") is None and not spec.get("loopback"),
            "open_process": not (spec["feedback"] or spec.get("loopback")),
        }
    return Bench().spec() | spec


def adc_of(board: Board, spec: Spec) -> tuple[NDArray[np.uint16], float]:
    """Return the ADC's code for each input level, and its noise in codes.

    Entry i of the table starts at i / `STEPS_PER_CODE` − ½, in ideal codes.
    """
    levels = (np.arange(board.adc.codes * STEPS_PER_CODE) + 0.5) / STEPS_PER_CODE - 0.5
    codes = np.searchsorted(measured_like_edges(board.chip if spec["wide_codes"] else ""), levels)
    return codes.astype("<u2"), board.adc.noise_codes if spec["noise_codes"] is None else spec["noise_codes"]


def require_fault(fault: str | None) -> None:
    if fault not in (None, *SENSOR_FAULTS):
        raise InputError(f"A sensor has no `fault` called {fault!r}.", f"Use {', '.join(SENSOR_FAULTS)}.")


def _sensor_spec(sensor: Plant, wave: Wave = (), stimulus_v: tuple[float, float] = _USUAL_V) -> Spec:
    gain, offset, curve = sensor.gain, sensor.offset, sensor.curve
    lag, usual, curve_v = _lag(sensor), _USUAL_V, []
    stuck_v = {"open": USUAL_SUPPLY_V, "short": 0.0}
    if curve:
        usual = tuple(((curve.to_quantity(_USUAL_V) - offset) / gain).tolist())
        first, last = curve.values[0], curve.values[-1]
        curve_v = curve.to_volts(np.linspace(first, last, _CURVE_POINTS)).tolist()
        gain, offset = gain / (last - first), (offset - first) / (last - first)  # 0 to 1 along `curve_v`
        if curve.bounded and last > first:  # as for a thermistor between the supply and the input
            stuck_v = {"open": 0.0, "short": USUAL_SUPPLY_V}
    slowest_s = max((-1 / real for real, _ in lag["poles"]), default=1e-3) / min(lag["speeds"])
    return {
        "sensor": lag,
        "gain": gain,
        "offset_v": offset,
        "curve_v": curve_v,
        "dead_time_s": sensor.dead_time_s,
        "stuck_v": stuck_v,
        "wave": wave or square_wave(16 * max(slowest_s, MIN_TAU_S), *usual),
        "stimulus_v": usual if stimulus_v == _USUAL_V else stimulus_v,
    }


def _process_spec(process: Plant) -> Spec:
    """A process takes its gain at its input, so its speeds go by its own direction."""
    scale = {"gain": process.gain, "offset": process.offset, "dead_time_s": process.dead_time_s}
    return _lag(replace(process, gain=1.0)) | scale


def _lag(plant: Plant) -> Spec:
    """Describe a plant's poles, zeros and speeds as a `Part` wants them."""
    poles = [[pole.real, pole.imag] for pole in plant.poles.tolist()]
    speeds = [1.0, plant.falling_speed]
    return {"poles": poles, "zeros_s": list(plant.zeros_s), "speeds": speeds[:: -1 if plant.gain < 0 else 1]}


def _lag_of_modes(modes: list[list[float]]) -> Spec:
    """Convert what releases 0.1 and 0.2 stored: the p and w of H(s) = 1 − Re Σ w·s/(s − p)."""
    pairs = [(complex(*mode[:2]), complex(*mode[2:])) for mode in modes]
    pairs += [(pole.conjugate(), weight.conjugate()) for pole, weight in pairs if pole.imag]
    taus_s = np.array([-1 / pole for pole, _ in pairs])
    # With x = −1/s, H is 1 + Σ w·τ/(x − τ), and its roots are the zeros' time constants, or else 0.
    numerator = np.poly(taus_s)
    for index, (pole, weight) in enumerate(pairs):
        share = weight / 2 if pole.imag else weight
        numerator = np.polyadd(numerator, share * taus_s[index] * np.poly(np.delete(taus_s, index)))
    roots_s = np.roots(np.atleast_1d(numerator).real)
    zeros_s = [float(root.real) for root in roots_s if root.real > 0.01 * min(abs(taus_s))]
    return low_pass([]) | {"poles": [[pole.real, pole.imag] for pole, _ in pairs], "zeros_s": zeros_s}


def thermostat_bench() -> Bench:
    """Put a 10 kΩ thermistor of 10 s on a block of 120 s, which the output heats from 20 °C to 86 °C."""
    probe = Plant((10.0,), curve=Curve.thermistor(10e3, 3950))
    return Bench(probe, process=Plant((120.0,), gain=20.0, offset=20.0))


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
