"""What a user asks of a design, and the stages that follow from it at any sample rate."""

import itertools
import math
from dataclasses import dataclass, replace

from unlag.board import Pins
from unlag.design.advice import ADVISED_RATIOS, too_fast
from unlag.errors import InputError
from unlag.limits import MAX_TAU_S, MIN_SMOOTHING_S, MIN_TAU_S
from unlag.linear.plant import Plant
from unlag.model import Design, Output
from unlag.model.options import BUDGETS, BY_FIELD, OPTIONS, PIN, check_options
from unlag.plain import Plain
from unlag.quantity import require_within
from unlag.resources import config_format
from unlag.stages import Pole, Resonator, Smoother, Stage
from unlag.stages.resonator import check_resonance

USUAL_RATIO = 0.1


@dataclass(frozen=True)
class Specification(Plain):
    """What the user has fixed. unlag chooses whatever is None.

    `ratios` (T/τ) and `delays_s` (T) hold one value for all stages, or one each, in the order of the
    plant's poles, then its resonances, then the output pole. An offset of None is 0 V, or, with a
    negative gain, whatever takes mid-scale to mid-scale. `plan` adds no moving average or smoothing
    unasked; `optimise` may, unless `average` is 1 or `smoothing_s` is 0.
    """

    rate_hz: float | None = None
    oversample: int | None = None
    ratios: tuple[float, ...] = ()
    delays_s: tuple[float, ...] = ()
    average: int | None = None
    smoothing_s: float | None = None
    output_tau_s: float | None = None
    gain: float = 1.0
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

    @property
    def fixes_delays(self) -> bool:
        return bool(self.ratios or self.delays_s)

    @property
    def most_oversample(self) -> float:
        return self.oversample or (
            config_format.MAX_ASSEMBLER_BLOCK if self.kernel == "assembler" else math.inf
        )


UNSPECIFIED = Specification()
Wishes, NO_WISHES = Specification, UNSPECIFIED  # their names in release 0.1


def hardware_of(source: Design | Specification) -> Specification:
    """Return a specification with only the output, the pins and the other hardware options of `source`."""
    options = {row.field: getattr(source, row.field) for row in OPTIONS if row.hardware}
    return Specification(output=source.output, pins=source.pins, **options)


def settings_of(design: Design) -> Specification:
    """Return what `design` says about everything but the sensor and the speed."""
    return replace(
        hardware_of(design),
        output_tau_s=next((stage.tau_s for stage in design.stages if stage.at_output), None),
        **{name: getattr(design, name) for name in ("gain", "offset_v", "span", "input_noise_v", "mains_hz")},
    )


def removable(plant: Plant, wishes: Specification) -> tuple[Plant, Specification]:
    """Check both, and take out of both the parts that are too fast for any board, if others remain."""
    check_delays(plant, wishes)
    keep = [not too_fast(tau_s) for tau_s in plant.taus_s] + [not too_fast(r) for r in plant.resonances]
    if any(keep) and not all(keep):
        taus_s = tuple(itertools.compress(plant.taus_s, keep))
        resonances = tuple(itertools.compress(plant.resonances, keep[len(plant.taus_s) :]))
        zeros_s = sorted(plant.zeros_s, reverse=True)[: len(taus_s) + 2 * len(resonances)]
        plant = replace(plant, taus_s=taus_s, resonances=resonances, zeros_s=tuple(zeros_s), uncertainty=None)
        ratios, delays_s = (
            tuple(itertools.compress(values, [*keep, True])) if len(values) > 1 else values
            for values in (wishes.ratios, wishes.delays_s)
        )
        wishes = replace(wishes, ratios=ratios, delays_s=delays_s)
    _check_ranges(plant, wishes)
    return plant, wishes


def time_scales_s(plant: Plant, wishes: Specification) -> list[float]:
    """Return the τ of each stage that has a T, in the order of `Specification.ratios`."""
    resonances_s = [1 / (2 * math.pi * resonance.frequency_hz) for resonance in plant.resonances]
    return [*plant.taus_s, *resonances_s, *([] if wishes.output_tau_s is None else [wishes.output_tau_s])]


def wanted_delays_s(plant: Plant, wishes: Specification) -> list[float]:
    """Return each stage's T, before it is rounded to whole samples."""
    scales_s = time_scales_s(plant, wishes)
    if wishes.delays_s:
        return list(itertools.islice(itertools.cycle(wishes.delays_s), len(scales_s)))
    return [ratio * tau_s for ratio, tau_s in zip(itertools.cycle(wishes.ratios or (USUAL_RATIO,)), scales_s)]


def stages_for(plant: Plant, wishes: Specification, interval_s: float) -> tuple[Stage, ...]:
    """Return the stages that remove `plant` from samples `interval_s` apart."""
    samples = (
        _whole_samples(delay_s / interval_s, interval_s / tau_s)
        for delay_s, tau_s in zip(wanted_delays_s(plant, wishes), time_scales_s(plant, wishes), strict=True)
    )
    stages: list[Stage] = [Pole(tau_s, next(samples)) for tau_s in plant.taus_s]
    stages += [Resonator(r.frequency_hz, r.damping, next(samples)) for r in plant.resonances]
    if wishes.output_tau_s is not None:
        stages.append(Pole(wishes.output_tau_s, next(samples), at_output=True))
    stages += [Smoother(zero_s, cancels_zero=True) for zero_s in plant.zeros_s]
    if wishes.smoothing_s:
        stages.append(Smoother(wishes.smoothing_s))
    return tuple(stages)


def check_delays(plant: Plant, wishes: Specification) -> None:
    """Raises `InputError` unless the specification gives each stage one T."""
    count = len(time_scales_s(plant, wishes))
    if not count:
        raise InputError("There is no pole to remove.", "Give a plant with a `tau` or a `resonance`.")
    if wishes.ratios and wishes.delays_s:
        raise InputError("`ratios` and `delays_s` both set T.", "Give only one of them.")
    for field, values in (("ratios", wishes.ratios), ("delays_s", wishes.delays_s)):
        BY_FIELD[field].check(values)
        if len(values) not in (0, 1, count):
            raise InputError(
                f"`{field}` is given {len(values)} times for {count} stage{'s' * (count > 1)}.",
                "Give it once, or once for each.",
            )


def _check_ranges(plant: Plant, spec: Specification) -> None:
    for tau_s in plant.taus_s:
        require_within("tau", tau_s, MIN_TAU_S, MAX_TAU_S, "s")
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
