"""What a design will do: its speed, its noise, its error and its load."""

import math
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from unlag.compiler.fixed_point import quantise
from unlag.compiler.timing import Timing, schedule
from unlag.design import analog, closed_loop, export
from unlag.design.advice import Serious, warnings_about
from unlag.design.analog import Analog
from unlag.design.computed import adc_noise_v, delay_s, noise_gain, settling_s
from unlag.design.file import as_design
from unlag.design.output_choice import filter_of
from unlag.design.two_speeds import MOST_OVERSHOOT, TwoSpeeds, assess_speeds
from unlag.model import Design
from unlag.result import Brief

MAINS_HZ = (50, 60)


@dataclass(frozen=True)
class Report(Brief):
    """A design's predicted figures: `analog` behind the output filter, and the rest ahead of it.

    Volts are those of the user's output. `two_speeds` and `loop` are None unless the design has such parts.
    """

    timing: Timing = field(repr=False)
    settling_s: float
    delay_s: float
    noise_gain: float
    noise_v: float
    noise_lsb: float
    effective_bits: float
    error_bound_lsb: float  # from the float reference, while that spans no more than twice full scale
    warnings: tuple[str, ...]
    analog: Analog = Analog(math.nan, math.nan, math.nan, math.nan)  # noqa: RUF009 (immutable)
    mains_gains: tuple[float, ...] = ()  # from the user's input to the output, at each of MAINS_HZ
    two_speeds: TwoSpeeds | None = None
    loop: closed_loop.LoopReport | None = None

    @property
    def serious_warnings(self) -> tuple[Serious, ...]:
        """The warnings that make the design unusable as it is."""
        return tuple(warning for warning in self.warnings if isinstance(warning, Serious))


def assess(design: Design | str | Path) -> Report:
    """Predict the figures of a design or its file. Raises `Impossible` if the board cannot run it."""
    design = as_design(design)
    report = assess_stages(design)
    speeds, loop = assess_speeds(design), closed_loop.assess_loop(design)
    warnings = (*closed_loop.instability(design), *report.warnings, *closed_loop.warnings_about(design, loop))
    if speeds and design.sensor.resonances and any(stage.smoothing_s for stage in design.stages):
        warnings += ("A resonance cannot follow two speeds, so the design is slowed down to stop overshoot.",)
    if speeds and speeds.overshoot > 2 * MOST_OVERSHOOT:
        warnings += (f"A step can overshoot by {speeds.overshoot:.0%}: some terms cannot follow two speeds.",)
    return replace(report, warnings=warnings, two_speeds=speeds, loop=loop)


def assess_stages(design: Design) -> Report:
    """Do the quick part of `assess`, which leaves out `two_speeds`, `loop` and their warnings."""
    timing, ladder, scale = schedule(design), filter_of(design), design.output_map.per_pin_v
    noise_v, error_bound_v = computed_errors_v(design)
    others = noise_v**2 - adc_noise_v(design) ** 2 - analog.rounding_noise_v(design, timing.levels) ** 2
    behind = analog.predict(design, timing, ladder, stage_rounding_v=math.sqrt(max(others, 0)))
    hum = export.frequency_response(design, MAINS_HZ) * ladder.response(MAINS_HZ) * design.input_gain * scale
    if circuit := design.input_circuit:
        hum *= replace(circuit.plant, gain=circuit.gain).frequency_response(MAINS_HZ)
    stage_error_v = error_bound_v - analog.step_v(design, timing.levels)
    return Report(
        timing=timing,
        settling_s=settling_s(design),
        delay_s=delay_s(design),
        noise_gain=noise_gain(design) * scale,
        noise_v=noise_v * scale,
        noise_lsb=noise_v / design.lsb_v,
        effective_bits=max(0.0, math.log2(design.board.output.full_scale_v / (noise_v * math.sqrt(12)))),
        error_bound_lsb=error_bound_v / design.lsb_v,
        warnings=warnings_about(design, behind, noise_v * scale, stage_error_v * scale),
        analog=behind,
        mains_gains=tuple(np.abs(hum).tolist()),
    )


def serious_warnings(design: Design) -> tuple[str, ...]:
    """Return the warnings that make `design` unusable as it is, for `upload` and `verify` to repeat."""
    return (*closed_loop.instability(design), *assess_stages(design).serious_warnings)


def computed_errors_v(design: Design) -> tuple[float, float]:
    """Return the computed output's rms noise and its fixed-point error bound. May raise `Impossible`."""
    arithmetic = quantise(design, schedule(design).levels)
    noise_v = math.hypot(adc_noise_v(design), arithmetic.rounding_noise_v)
    return noise_v, arithmetic.error_bound_v(2 * design.board.output.full_scale_v)
