"""Comparing what a board did with both references."""

from dataclasses import dataclass

import numpy as np

from unlag.compiler import integer_model, reference, vectors
from unlag.compiler.fixed_point import Arithmetic, quantise
from unlag.compiler.inputs import sample_scale, stage_scale
from unlag.compiler.integer_model import Snapshot
from unlag.config import Config, Ints
from unlag.model import Design
from unlag.recording import Floats


@dataclass(frozen=True)
class Check:
    """One comparison: `mismatches` with the integer model, and the error against the float reference."""

    name: str
    samples: int
    mismatches: int
    max_error_lsb: float
    bound_lsb: float

    @property
    def passed(self) -> bool:
        return self.mismatches == 0 and self.max_error_lsb <= self.bound_lsb


def compare_vector(name: str, design: Design, config: Config, vector: Ints, outputs: Ints) -> Check:
    """Check the `outputs` for a test vector. Here the float reference starts ahead of any curve."""
    input_v = design.linearise(
        sample_scale(design, config).volts(vectors.samples_before_curve(config, vector))
    )
    return compare(name, design, config, vectors.samples(config, vector), outputs, input_v=input_v)


def compare(
    name: str,
    design: Design,
    config: Config,
    inputs: Ints,
    outputs: Ints,
    snapshot: Snapshot | None = None,
    input_v: Floats | None = None,
) -> Check:
    """Check the stages' `inputs` and the `outputs`: from a cold start, or from anywhere with a `snapshot`.

    The float reference takes `input_v`, which by default is the inputs in volts.
    """
    if input_v is None:
        input_v = stage_scale(design, config).volts(inputs)
    arithmetic = quantise(design, config.levels, like=config)
    first = snapshot.at if snapshot else 0
    exact = integer_model.run(config, inputs, snapshot)
    ideal_v, swing_v = _float_output_v(design, arithmetic, input_v, snapshot)
    steps = arithmetic.output
    errors_v = outputs[first:] * steps.step_v - np.clip(
        ideal_v, steps.low * steps.step_v, steps.high * steps.step_v
    )
    bound_v = arithmetic.error_bound_v(max(swing_v, 2 * design.board.output.full_scale_v))
    if curve := arithmetic.curve:  # the design's own bound covers only the inputs that the output spans
        excess_v = curve.error_between_v(input_v.min(), input_v.max()) - curve.error_between_v(
            *design.limits_v
        )
        response = reference.impulse_response(design.stages, design.interval_s, design.average)
        bound_v += max(excess_v, 0) * float(np.abs(response).sum())
    return Check(
        name=name,
        samples=len(exact),
        mismatches=int(np.count_nonzero(outputs[first:] != exact)),
        max_error_lsb=float(np.abs(errors_v).max()) / design.lsb_v,
        bound_lsb=bound_v / design.lsb_v,
    )


def _float_output_v(
    design: Design, arithmetic: Arithmetic, input_v: Floats, snapshot: Snapshot | None
) -> tuple[Floats, float]:
    """Return the unclamped output, and how far it swings over the record."""
    output_v = reference.output_v(design, input_v)
    swing_v = float(np.ptp(output_v))
    if snapshot is None:
        return output_v, swing_v

    # A smoothing pole remembers what came before the record, so it starts from the board's own value.
    smoothers = [stage for stage in design.stages if not stage.order]
    others = [stage for stage in design.stages if stage.order]
    x = reference.cascade(others, design.interval_s, reference.moving_average(input_v, design.average))[
        snapshot.at :
    ]
    steps_v = arithmetic.steps_v[-1 - len(smoothers) : -1]
    for stage, value, step_v in zip(smoothers, snapshot.smoothers[::2], steps_v, strict=False):
        before_v = arithmetic.zero_v + snapshot.origin * arithmetic.steps_v[0] + value * step_v
        x = reference.smooth(x, stage.gamma(design.interval_s), before_v)
    output_v = design.gain * x + design.offset_v
    return output_v, max(swing_v, float(np.ptp(output_v)))
