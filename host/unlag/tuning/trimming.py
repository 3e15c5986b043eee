"""The knobs of a design, and the design that a setting of them makes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from unlag.design import Design, Impossible
from unlag.design.planning import plan
from unlag.design.report import ratio, too_fast
from unlag.design.specification import hardware_of
from unlag.linear.plant import Plant
from unlag.stages import Stage, plant_of

_RATIOS = (0.01, 1.0)
_SHORTEST_DELAY_SAMPLES = 0.75  # a T shorter than this needs a higher rate


@dataclass(frozen=True)
class Knob:
    name: str
    unit: str
    start: float
    least: float
    most: float


def knobs(design: Design) -> tuple[Knob, ...]:
    """Return the stages' knobs in order, and then T/τ.

    T/τ is that of the first stage with a T; the others keep in proportion to it. An output pole has
    no knob, since the board cannot see what comes out of its own output filter.
    """
    first = _first_ratio(design)
    last = Knob("T/τ", "", first, min(_RATIOS[0], first / 2), max(_RATIOS[1], first * 2))
    return (*(knob for number, s in enumerate(design.stages, 1) for knob in _stage_knobs(s, number)), last)


def trimmed(design: Design, setting: Sequence[float]) -> Design:
    """Return `design` with its knobs at `setting`. Raises `InputError` for a design past the limits.

    Each T is the nearest whole number of samples. Only the T/τ knob can change the rate.
    """
    if list(setting) == [knob.start for knob in knobs(design)]:
        return design
    stretch = setting[-1] / _first_ratio(design)
    clock = _clock(design, stretch)
    period_us = clock.period_us
    # The moving average lasts as long as before, and stays a whole number of cycles of any mains.
    cycle = clock.average if design.mains_hz else 1
    average = cycle * max(1, round(design.average * design.period_us / period_us / cycle))
    values = iter(setting)
    stages = []
    for before in design.stages:
        stage = before.changed(**{field: next(values) for field, *_ in before.knobs()})
        delay_us = 1e6 * stretch * ratio(design, before) * stage.tau_s
        stages.append(stage.with_delay(max(1, round(delay_us / period_us))))
    return replace(
        design,
        period_us=period_us,
        oversample=clock.oversample,
        average=average if design.average > 1 or design.mains_hz else 1,
        stages=tuple(stages),
        plant=_plant(design, stages),
    )


def _stage_knobs(stage: Stage, number: int) -> Iterator[Knob]:
    for field, label, least, most in stage.knobs():
        yield Knob(f"{label} {number}", str(stage.keys[field]), getattr(stage, field), least, most)


def _first_ratio(design: Design) -> float:
    return next(ratio(design, stage) for stage in design.stages if stage.order)


def _clock(design: Design, stretch: float) -> Design:
    """Return a design with the period to use: `design`, unless its shortest T is now under a sample."""
    timed = [stage for stage in design.stages if stage.order]
    if stretch * min(stage.delay_samples for stage in timed) < _SHORTEST_DELAY_SAMPLES:
        # In the order that `Specification.delays_s` wants. For the clock, an output pole is like any other.
        timed.sort(key=lambda stage: stage.order)
        plant = plant_of(stage.changed(at_output=False) if stage.at_output else stage for stage in timed)
        spec = replace(
            hardware_of(design),
            delays_s=tuple(stretch * stage.delay_samples * design.interval_s for stage in timed),
            average=None if design.mains_hz else design.average,
            mains_hz=design.mains_hz,
            kernel=design.kernel,
        )
        try:
            design = plan(plant, design.board, spec)
        except Impossible as refusal:
            raise Impossible(refusal.cause, "Raise T/τ.") from refusal
    return design


def _plant(design: Design, stages: Sequence[Stage]) -> Plant:
    """Return the sensor that the stages now stand for, with any parts that `design` has no stage for.

    A fit's uncertainty no longer applies to it.
    """
    before, tuned = design.plant or Plant(), plant_of(stages)
    # `plan` gives up the fastest poles and resonances, and then the shortest zeros.
    zeros_s = sorted(before.zeros_s, reverse=True)[len(tuned.zeros_s) :]
    return replace(
        before,
        taus_s=tuple(sorted((*tuned.taus_s, *filter(too_fast, before.taus_s)), reverse=True)),
        resonances=(*tuned.resonances, *filter(too_fast, before.resonances)),
        zeros_s=(*tuned.zeros_s, *zeros_s),
        uncertainty=None,
    )
