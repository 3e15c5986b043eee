"""A design: everything that a board is to do, in physical units."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from unlag.board import Board, Pins
from unlag.circuits.output_filter import OutputFilter
from unlag.curve import Curve
from unlag.errors import InputError
from unlag.linear.plant import Plant
from unlag.model.options import MAX_PERIOD_US, STORED, check_options
from unlag.model.pins import check_pins
from unlag.model.span import Span, checked_span, steepest
from unlag.plain import Plain
from unlag.quantity import require_within
from unlag.recording import Floats
from unlag.resources import config_format
from unlag.stages import Stage, reach_samples
from unlag.stages.smoother import MAX_SMOOTHING_SAMPLES

MAX_POLES = 8


class Impossible(InputError):
    """A design that makes sense but that the board cannot run. Another rate or T may do."""


@dataclass(frozen=True)
class Output(Plain):
    """The output pin. It stays within [`min_v`, `max_v`] while running, and parks at `safe_v`.

    `max_v` of None is full scale. `fine_ratio` is the fine pin's resistor over the main pin's.
    In a specification, a `carrier_hz` or a `filter` of None is left for unlag to choose. In a design,
    they mean the board's usual carrier, and a filter that is not stated.
    """

    kind: str = "pwm"
    min_v: float = 0.0
    max_v: float | None = None
    safe_v: float = 0.0
    shaping: bool = True
    carrier_hz: float | None = None
    fine_ratio: int = 256
    filter: OutputFilter | None = None


@dataclass(frozen=True)
class Design(Plain):
    """Everything that a board is to do.

    output = clamp(`gain` · stages(moving average(mean of `oversample` conversions)) + `offset_v`).

    The sample period is whole microseconds, which is what keeps the ADC and the PWM locked together.
    `plant` is what the design was made for, if that is known; the board makes no use of it.
    `input_noise_v` is the rms of one conversion, if it is not just the ADC's own.
    `mains_hz` is the hum that the moving average was sized to reject, so that a later change can do the same.

    A `curve` turns each sample into the quantity measured, ahead of the moving average. `span` then takes the
    place of the gain and the offset: it is the quantity at the output's lower limit, and at its upper one.
    """

    board: Board
    pins: Pins
    period_us: int
    stages: tuple[Stage, ...]
    oversample: int = 1
    average: int = 1
    gain: float = 1.0
    offset_v: float = 0.0
    output: Output = Output()
    correct_adc: bool = False
    watchdog_s: float = 0.0
    kernel: str = "auto"
    plant: Plant | None = None
    input_noise_v: float | None = None
    quiet_regulator: bool = False
    curve: Curve | None = None
    span: Span | None = None
    mains_hz: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_options(self, STORED)
        self._check_settings()
        self._check_output()
        check_pins(self.board, self.pins, self.output.kind == "dac")
        self._check_stages()
        self._settle_curve()

    @property
    def rate_hz(self) -> float:
        return 1e6 / self.period_us

    @property
    def interval_s(self) -> float:
        return self.period_us / 1e6

    @property
    def history_samples(self) -> int:
        return sum(map(reach_samples, self.stages)) + (self.average if self.average > 1 else 0)

    @property
    def limits_v(self) -> tuple[float, float]:
        top_v = self.board.output.full_scale_v if self.output.max_v is None else self.output.max_v
        return self.output.min_v, top_v

    @property
    def lsb_v(self) -> float:
        return self.board.output.lsb_v

    @property
    def unit(self) -> str:
        return self.curve.unit if self.curve else "V"

    @property
    def units_per_v(self) -> float:
        """The change of the quantity for each volt at the output. It is 1 without a curve."""
        min_v, max_v = self.limits_v
        return (self.span[1] - self.span[0]) / (max_v - min_v) if self.span else 1.0

    @property
    def input_gain(self) -> float:
        """The most volts at the output for each volt of a small change at the input."""
        if not (self.curve and self.span):
            return abs(self.gain)
        return steepest(self.curve, self.board, self.span)[1] / abs(self.units_per_v)

    def linearise(self, input_v: ArrayLike) -> Floats:
        """Apply the curve, and scale the quantity as the output shows it. Without a curve, change nothing."""
        return self.from_unit(self.curve.to_quantity(input_v) if self.curve else input_v)

    def to_unit(self, volts: ArrayLike) -> Floats:
        """Convert output volts, or linearised ones, to the quantity. Without a curve, change nothing."""
        volts = np.asarray(volts, dtype=float)
        return self.span[0] + (volts - self.output.min_v) * self.units_per_v if self.span else volts

    def from_unit(self, values: ArrayLike) -> Floats:
        """Convert the quantity to output volts. This is the inverse of `to_unit`."""
        values = np.asarray(values, dtype=float)
        return self.output.min_v + (values - self.span[0]) / self.units_per_v if self.span else values

    def _settle_curve(self) -> None:
        """Check the curve, and fill in the span. The plant does not keep a second copy of the curve."""
        if self.plant and self.plant.curve:
            object.__setattr__(self, "plant", replace(self.plant, curve=None))
        if not self.curve:
            if self.span is not None:
                raise InputError(
                    "`span` is in the unit of a curve, and there is none.", "Give a `curve` too."
                )
            return
        if (self.gain, self.offset_v) != (1, 0):
            raise InputError("With a curve, `gain` and `offset_v` do not apply.", "Give `span` instead.")
        object.__setattr__(self, "curve", self.curve.thinned())
        object.__setattr__(self, "span", checked_span(self.curve, self.board, self.span))

    def _check_settings(self) -> None:
        require_within("rate_hz", 1e6 / max(self.period_us, 1e-3), 1e6 / MAX_PERIOD_US, 1e6, "S/s")
        if self.kernel == "assembler" and not self.board.assembler:
            raise InputError(f"The {self.board.name} has no assembler `kernel`.", "Use auto.")
        if self.correct_adc and self.board.family != "rp2":
            raise InputError(
                f"The {self.board.name}'s ADC has its own calibration, and no table.",
                "Leave `correct_adc` out.",
            )
        if self.quiet_regulator and self.board.family != "rp2":
            raise InputError(
                f"The {self.board.name}'s regulator has no quiet mode.", "Leave `quiet_regulator` out."
            )

    def _check_output(self) -> None:
        kinds = ("pwm", "dac") if self.board.dac_pins else ("pwm",)
        if self.output.kind not in kinds:
            raise InputError(
                f"The {self.board.name} has no {self.output.kind[:40].upper()} output.",
                "Leave `output.kind` out, or use another board.",
            )
        min_v, max_v = self.limits_v
        for name, value_v in (("min", min_v), ("max", max_v), ("safe", self.output.safe_v)):
            require_within(f"output.{name}_v", value_v, 0, self.board.output.full_scale_v, "V")
        if min_v >= max_v:
            raise InputError("`output.min_v` is not below `output.max_v`.", "Swap them.")

    def _check_stages(self) -> None:
        poles = sum(stage.order for stage in self.stages)
        smoothers = [stage for stage in self.stages if not stage.order]
        if not 1 <= poles <= MAX_POLES:
            raise InputError(
                f"The design's `stages` have {poles} poles to remove (a resonance counts as two).",
                f"Give 1 to {MAX_POLES}; the longest matter most.",
            )
        if len(smoothers) > config_format.MAX_SMOOTHERS:
            raise InputError("There are too many smoothing poles.", f"Keep {config_format.MAX_SMOOTHERS}.")
        for number, stage in enumerate(self.stages, 1):
            key = f"stages[{number}]."
            stage.check(key)
            if stage.order and stage.delay_samples < 1:
                raise InputError(f"`{key}delay_samples` is {stage.delay_samples}.", "It must be at least 1.")
        if self.history_samples > config_format.MAX_HISTORY:
            raise Impossible(
                f"The stages' `delay_samples` add up to {self.history_samples} samples of history, "
                f"and the board keeps {config_format.MAX_HISTORY}.",
                "Lower the rate.",
            )
        if any(stage.tau_s > MAX_SMOOTHING_SAMPLES * self.interval_s for stage in smoothers):
            raise Impossible(
                f"A smoothing `tau_s` is over {MAX_SMOOTHING_SAMPLES} samples long.", "Lower the rate."
            )
