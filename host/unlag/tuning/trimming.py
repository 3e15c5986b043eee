"""The knobs of a design, and the design that a setting of them makes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from unlag.design.advice import too_fast
from unlag.design.planning import plan
from unlag.design.specification import hardware_of
from unlag.linear.plant import Plant
from unlag.model import Design, Impossible
from unlag.stages import Stage, plant_of

_RATIOS = (0.01, 1.0)
_CAPACITOR_RANGE = 1.5  # either way
_SHORTEST_DELAY_SAMPLES = 0.75  # a T shorter than this needs a higher rate


@dataclass(frozen=True)
class Knob:
    name: str
    unit: str
    start: float
    least: float
    most: float


def knobs(design: Design) -> tuple[Knob, ...]:
    """Return the stages' knobs in order, then any speed-up capacitor, and then T/τ.

    T/τ is that of the first stage with a T; the others keep in proportion to it. An output pole has
    no knob, since the board cannot see what comes out of its own output filter.
    """
    first = _first_ratio(design)
    found = [
        Knob(f"{label} {number}", str(stage.keys[field]), getattr(stage, field), least, most)
        for number, stage in enumerate(design.stages, 1)
        for field, label, least, most in ([] if stage.at_input else stage.knobs())
    ]
    if design.input_circuit and (speed_up_f := design.input_circuit.speed_up_f):
        found.append(
            Knob("capacitor", "F", speed_up_f, speed_up_f / _CAPACITOR_RANGE, speed_up_f * _CAPACITOR_RANGE)
        )
    return (*found, Knob("T/τ", "", first, min(_RATIOS[0], first / 2), max(_RATIOS[1], first * 2)))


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
    values, circuit = iter(setting), design.input_circuit
    if circuit and circuit.speed_up_f:
        circuit = replace(circuit, speed_up_f=setting[-2])
    stages = []
    for before in design.stages:
        if circuit and before.at_input:
            stage = before.changed(tau_s=(circuit.taus_s if before.order else circuit.zeros_s)[0])
        else:
            stage = before.changed(**{field: next(values) for field, *_ in before.knobs()})
        delay_us = 1e6 * stretch * before.ratio(design.interval_s) * stage.tau_s
        stages.append(stage.with_delay(max(1, round(delay_us / period_us))))
    return replace(
        design,
        period_us=period_us,
        oversample=clock.oversample,
        average=average if design.average > 1 or design.mains_hz else 1,
        stages=tuple(stages),
        plant=_plant(design, stages),
        input_circuit=circuit,
    )


def _first_ratio(design: Design) -> float:
    return next(stage.ratio(design.interval_s) for stage in design.stages if stage.order)


def _clock(design: Design, stretch: float) -> Design:
    """Return a design with the period to use: `design`, unless its shortest T is now under a sample."""
    timed = [stage for stage in design.stages if stage.order]
    if stretch * min(stage.delay_samples for stage in timed) < _SHORTEST_DELAY_SAMPLES:
        # In the order that `Specification.delays_s` wants. For the clock, a circuit's pole is like any other.
        timed.sort(key=lambda stage: (stage.order, -stage.tau_s))
        plant = plant_of(s.changed(at_output=False, at_input=False) if s.order == 1 else s for s in timed)
        spec = replace(
            hardware_of(design),
            input_circuit=None,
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
        tau_falling_s=tuned.tau_falling_s,
    )
