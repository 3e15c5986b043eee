"""What a user asks of a design, and the stages that follow from it at any sample rate."""

import itertools
import math
from dataclasses import dataclass, replace
from typing import Any

from unlag.arguments import checked
from unlag.board import Pins
from unlag.circuits.input import InputCircuit
from unlag.circuits.output import OutputCircuit
from unlag.design.advice import ADVISED_RATIOS, too_fast
from unlag.errors import InputError
from unlag.limits import MAX_TAU_S, MIN_SMOOTHING_S, MIN_TAU_S
from unlag.linear.plant import Plant
from unlag.loop import Controller
from unlag.model import Design, Impossible, Output
from unlag.model.options import BUDGETS, BY_FIELD, OPTIONS, PIN, check_options
from unlag.model.output import Unstated
from unlag.plant_file import PlantLike, as_plant
from unlag.quantity import format_quantity, require_within
from unlag.resources import config_format
from unlag.result import Brief
from unlag.stages import Pole, Smoother, Stage, stages_of
from unlag.stages.resonator import check_resonance

USUAL_RATIO = 0.1


@checked
@dataclass(frozen=True)
class Specification(Brief):
    """What the user has fixed. unlag chooses whatever is None.

    `ratios` (T/τ) and `delays_s` (T) hold one value for all stages, or one each. The order is the plant's
    poles, its resonances, the input circuit's pole and the output pole. An offset of None is 0 V, or, with a
    negative gain, whatever takes mid-scale to mid-scale. `plan` adds no moving average or smoothing
    unasked; `optimise` may, unless `average` is 1 or `smoothing_s` is 0.

    With `input_volts` or `output_volts`, unlag designs that circuit, and all voltages are the user's own. By
    default the input's range then fills the output's. An `input_circuit` or `output_circuit` is one that is
    built already.

    A `setpoint` makes a controller, for a `process` or with the gains `pid`. Or give a whole `controller`.
    """

    rate_hz: float | None = None
    oversample: int | None = None
    ratios: tuple[float, ...] = ()
    delays_s: tuple[float, ...] = ()
    average: int | None = None
    smoothing_s: float | None = None
    output_tau_s: float | None = None
    gain: float = Unstated(1.0)
    offset_v: float | None = None
    output: Output = Output()  # noqa: RUF009 (immutable)
    pins: Pins | None = None
    correct_adc: bool | None = None
    watchdog_s: float = 0.0
    kernel: str = "auto"
    mains_hz: float | None = None
    input_noise_v: float | None = None
    quiet_regulator: bool = False
    span: tuple[float, float] | None = None
    input_volts: tuple[float, float] | None = None
    output_volts: tuple[float, float] | None = None
    speed_up: bool = True
    input_circuit: InputCircuit | None = None
    output_circuit: OutputCircuit | None = None
    valid: tuple[float, float] | None = None
    setpoint: float | None = None
    process: PlantLike | None = None
    pid: tuple[float, ...] = ()
    controller: Controller | None = None

    def __post_init__(self) -> None:
        if self.process is not None:
            object.__setattr__(self, "process", as_plant(self.process, "process"))

    @property
    def has_circuits(self) -> bool:
        return bool(self.input_volts or self.output_volts or self.input_circuit or self.output_circuit)

    @property
    def input_taus_s(self) -> tuple[float, ...]:
        """The input circuit's time constants that need a stage."""
        return self.input_circuit.removed_taus_s if self.input_circuit else ()

    @property
    def fixes_delays(self) -> bool:
        return bool(self.ratios or self.delays_s)

    @property
    def mains_cycle_s(self) -> float:
        return 1 / self.mains_hz if self.mains_hz else 0.0

    @property
    def most_oversample(self) -> float:
        most = config_format.MAX_ASSEMBLER_BLOCK if self.kernel == "assembler" else math.inf
        return self.oversample or most


UNSPECIFIED = Specification()


class Unmet(Impossible):
    """A refusal whose remedy is to use these `settings`, which are budgets or fields of the specification."""

    def __init__(self, cause: str, remedy: str, settings: dict[str, Any] | None = None) -> None:
        super().__init__(cause, remedy)
        self.settings = settings or {}


def as_typed(value: float, unit: str) -> str:
    """Write a value for a remedy as a user would type it, like 140us."""
    return format_quantity(value, unit, 3).replace(" ", "").replace("µ", "u")


def hardware_of(source: Design | Specification) -> Specification:
    """Return only the output, the pins, the circuits and other hardware of `source`."""
    options = {row.field: getattr(source, row.field) for row in OPTIONS if row.hardware}
    options |= {name: getattr(source, name) for name in ("pins", "input_circuit", "output_circuit")}
    if isinstance(source, Design):
        return Specification(output=source.stated.output, **options)
    ranges = {name: getattr(source, name) for name in ("input_volts", "output_volts", "speed_up")}
    return Specification(output=source.output, **options, **ranges)


def settings_of(design: Design) -> Specification:
    """Return what `design` says about everything but the sensor and the speed."""
    names = ("span", "input_noise_v", "mains_hz", "valid", "controller")
    return replace(
        hardware_of(design),
        output_tau_s=next((stage.tau_s for stage in design.stages if stage.at_output), None),
        gain=design.stated.gain,
        offset_v=design.stated.offset_v,
        **{name: getattr(design, name) for name in names},
    )


def removable(plant: Plant, specification: Specification) -> tuple[Plant, Specification]:
    """Check both, and take out of both the parts that are too fast for any board, if others remain."""
    check_delays(plant, specification)
    fastest = plant.at_speed(max(plant.falling_speed, 1))
    keep = [not too_fast(tau_s) for tau_s in fastest.taus_s] + [not too_fast(r) for r in fastest.resonances]
    if any(keep) and not all(keep):
        taus_s = tuple(itertools.compress(plant.taus_s, keep))
        resonances = tuple(itertools.compress(plant.resonances, keep[len(plant.taus_s) :]))
        zeros_s = tuple(sorted(plant.zeros_s, reverse=True)[: len(taus_s) + 2 * len(resonances)])
        plant = replace(plant, uncertainty=None, tau_falling_s=plant.tau_falling_s if taus_s else None)
        plant = replace(plant, taus_s=taus_s, resonances=resonances, zeros_s=zeros_s)
        ratios, delays_s = (
            tuple(itertools.compress(values, [*keep, True, True])) if len(values) > 1 else values
            for values in (specification.ratios, specification.delays_s)
        )
        specification = replace(specification, ratios=ratios, delays_s=delays_s)
    _check_ranges(plant, specification)
    return plant, specification


def time_scales_s(plant: Plant, specification: Specification) -> list[float]:
    """Return the τ of each stage that has a T, in the order of `Specification.ratios`."""
    resonances_s = [1 / (2 * math.pi * resonance.frequency_hz) for resonance in plant.resonances]
    output_s = [] if specification.output_tau_s is None else [specification.output_tau_s]
    return [*plant.taus_s, *resonances_s, *specification.input_taus_s, *output_s]


def wanted_delays_s(plant: Plant, specification: Specification) -> list[float]:
    """Return each stage's T, before it is rounded to whole samples."""
    scales_s = time_scales_s(plant, specification)
    if specification.delays_s:
        return list(itertools.islice(itertools.cycle(specification.delays_s), len(scales_s)))
    ratios = itertools.cycle(specification.ratios or (USUAL_RATIO,))
    return [next(ratios) * tau_s for tau_s in scales_s]


def stages_for(plant: Plant, specification: Specification, interval_s: float) -> tuple[Stage, ...]:
    """Return the stages that remove `plant` from samples `interval_s` apart."""
    wanted = zip(wanted_delays_s(plant, specification), time_scales_s(plant, specification), strict=True)
    samples = (_whole_samples(delay_s / interval_s, interval_s / tau_s) for delay_s, tau_s in wanted)
    own = stages_of(plant, samples)
    stages = [stage for stage in own if stage.order]
    stages += [Pole(tau_s, next(samples), at_input=True) for tau_s in specification.input_taus_s]
    if specification.output_tau_s is not None:
        stages.append(Pole(specification.output_tau_s, next(samples), at_output=True))
    stages += [stage for stage in own if not stage.order]
    if specification.input_circuit:
        stages += [Smoother(zero_s, True, at_input=True) for zero_s in specification.input_circuit.zeros_s]
    if specification.smoothing_s:
        stages.append(Smoother(specification.smoothing_s))
    return tuple(stages)


def check_delays(plant: Plant, specification: Specification) -> None:
    """Raises `InputError` unless the specification gives each stage one T."""
    count = len(time_scales_s(plant, specification))
    if not count:
        raise InputError("There is no pole to remove.", "Give a plant with a `tau` or a `resonance`.")
    if specification.ratios and specification.delays_s:
        raise InputError("`ratios` and `delays_s` both set T.", "Give only one of them.")
    for field, values in (("ratios", specification.ratios), ("delays_s", specification.delays_s)):
        BY_FIELD[field].check(values)
        if len(values) not in (0, 1, count):
            raise InputError(
                f"`{field}` is given {len(values)} times for {count} stage{'s' if count > 1 else ''}.",
                "Give it once, or once for each.",
            )


def _check_ranges(plant: Plant, spec: Specification) -> None:
    for tau_s in plant.taus_s:
        require_within("tau", tau_s, MIN_TAU_S, MAX_TAU_S, "s")
        require_within("tau_falling_s", tau_s / plant.falling_speed, MIN_TAU_S, MAX_TAU_S, "s")
    for resonance in plant.resonances:
        check_resonance(resonance.frequency_hz, resonance.damping)
    for zero_s in plant.zeros_s:
        require_within("zero", zero_s, MIN_SMOOTHING_S, MAX_TAU_S, "s")
    check_options(spec, (row for row in OPTIONS if row.unit != PIN and row.field not in BUDGETS))


def _whole_samples(exact: float, ratio_per_sample: float) -> int:
    """Round to the nearest m, unless rounding up is all that would push T/τ past the advised range."""
    nearest = max(1, round(exact))
    advised = ADVISED_RATIOS[-1] * 1.001 / ratio_per_sample
    return nearest - 1 if 3 < exact <= advised < nearest else nearest
