"""Comparing what a board did with both references."""

from dataclasses import dataclass

import numpy as np

from unlag.compiler import integer_model, reference, vectors
from unlag.compiler.fixed_point import Arithmetic, quantise
from unlag.compiler.inputs import sample_scale, stage_scale
from unlag.compiler.integer_model import Snapshot
from unlag.config import Config, Ints
from unlag.model import Design
from unlag.recording import Floats, Mask
from unlag.result import Brief


@dataclass(frozen=True)
class Check(Brief):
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

    The float reference takes `input_v`, which by default is the inputs in volts. A controller's always takes
    those: its gain would turn the allowance for a curve's kinks into a bound that nothing could exceed.
    """
    counted_v = stage_scale(design, config).volts(inputs)
    input_v = counted_v if input_v is None or design.controller else input_v
    arithmetic = quantise(design, config.levels, like=config)
    first, steps = snapshot.at if snapshot else 0, arithmetic.output
    exact = integer_model.run(config, inputs, snapshot)
    _, falling = integer_model.run_stages(config, inputs, snapshot)
    ideal_v, bound_v = _float_output_v(design, arithmetic, input_v, snapshot, falling)
    # The valid range is applied to the board's own counts, so that rounding cannot put a sample across it.
    memory, to_user = _memory(design, config, arithmetic, snapshot), design.output_map.from_pin
    held_v = reference.held_v(design, counted_v[first:], memory, to_user(steps.safe * steps.step_v))
    if design.controller and arithmetic.control:
        setpoints_v = design.from_reading([memory.setpoint, design.controller.setpoint])
        swing_v = float(np.ptp([*np.clip(ideal_v, *reference.reading_range_v(design)), *setpoints_v]))
        bound_v = arithmetic.control.error_bound_v(bound_v, swing_v, len(exact)) + steps.step_v
        drive_v = reference.drive_v(design, ideal_v, held_v, memory, *map(to_user, steps.limits_v))
        ideal_v = design.output_map.to_pin(drive_v)
    else:
        ideal_v = np.where(np.isnan(held_v), np.clip(ideal_v, *steps.limits_v), steps.safe * steps.step_v)
    return Check(
        name=name,
        samples=len(exact),
        mismatches=int(np.count_nonzero(outputs[first:] != exact)),
        max_error_lsb=float(np.abs(outputs[first:] * steps.step_v - ideal_v).max()) / design.lsb_v,
        bound_lsb=bound_v / design.lsb_v,
    )


def _float_output_v(
    design: Design, arithmetic: Arithmetic, input_v: Floats, snapshot: Snapshot | None, falling: Mask | None
) -> tuple[Floats, float]:
    """Return the stages' output, scaled but not clamped, and how far the kernel's may be from it.

    Rounding can turn a direction, which changes a later stage's output at a stroke. So the first stage with
    two speeds finds its own, and the rest take the integer model's `falling`.
    """
    x, leader, switching_v = reference.moving_average(input_v, design.average), None, 0.0
    kept = len(x) - (snapshot.at if snapshot else 0)
    values = iter(snapshot.smoothers[::2] if snapshot else ())
    for row, stage in enumerate(reference.board_stages(design), design.average > 1):
        before_v, incoming = x[0], x
        if snapshot and not stage.order:  # it remembers more than the record, so it starts as the board's did
            x, steps_v = x[-kept:], arithmetic.steps_v
            before_v = arithmetic.zero_v + snapshot.origin * steps_v[0] + next(values) * steps_v[row]
        led = falling[-len(x) :] if leader is not None and falling is not None else None
        x, leader = reference.run_stage(stage, design.interval_s, x, before_v, led)
        switching_v += arithmetic.switching_errors[row] * float(np.ptp(np.append(incoming, x))) / 2

    # A controller multiplies the bound by its gain, so there it covers this record and no more.
    least_v = 0.0 if design.controller else 2 * design.board.output.full_scale_v
    swing_v = abs(design.gain) * float(max(np.ptp(x), np.ptp(reference.recover(design, input_v))))
    bound_v = arithmetic.error_bound_v(max(swing_v, least_v)) + abs(design.gain) * switching_v
    if curve := arithmetic.curve:  # the design's own bound covers the inputs that the output spans
        own_v = curve.error_between_v(*design.limits_v)
        kinks_v = (
            0.0 if design.controller else max(curve.error_between_v(input_v.min(), input_v.max()), own_v)
        )
        bound_v += (kinks_v - own_v) * arithmetic.worst_gain
    return design.gain * x[-kept:] + design.offset_v, bound_v


def _memory(
    design: Design, config: Config, arithmetic: Arithmetic, snapshot: Snapshot | None
) -> reference.Memory:
    """Return where the float reference starts: from cold, or from the board's own words."""
    pid, control, state = design.controller, arithmetic.control, snapshot and snapshot.control
    level = state.level if state and pid else arithmetic.output.safe
    level_v = float(design.output_map.from_pin(level * arithmetic.output.step_v))
    if not state:
        return reference.Memory(int(pid is not None), level_v, pid.setpoint if pid else 0.0)
    if not (pid and control):
        return reference.Memory(state.wait, level_v, armed=bool(state.armed))
    setpoint, lagged = design.reading(control.reading.volts([state.setpoint, state.lagged])).tolist()
    # The two agree on the drive at the set point, but share it differently between P and I.
    resting = state.integral + (state.setpoint * (config.kr - config.kp) >> config.p_shift)
    resting_v = float(design.output_map.from_pin(control.drive.volts(resting)))
    integral_v = resting_v - pid.kp * (pid.setpoint_weight - 1) * setpoint
    return reference.Memory(state.wait, level_v, setpoint, bool(state.armed), integral_v, lagged)
