"""A design: everything that a board is to do, in physical units."""

from dataclasses import dataclass, field, fields, replace

import numpy as np
from numpy.typing import ArrayLike

from unlag.arguments import checked
from unlag.board import Board, Pins
from unlag.circuits.input import InputCircuit
from unlag.circuits.output import OutputCircuit
from unlag.circuits.parts import VoltageMap
from unlag.curve import Curve
from unlag.errors import InputError
from unlag.linear.plant import Plant
from unlag.loop import Controller
from unlag.model.options import MAX_PERIOD_US, OPTIONS, check_options
from unlag.model.output import Output
from unlag.model.pins import check_pins
from unlag.model.scaling import Scaling, map_of
from unlag.model.span import Span, checked_span, measurable, steepest
from unlag.quantity import require_within, to_digits
from unlag.recording import Floats
from unlag.resources import config_format
from unlag.result import Plottable
from unlag.stages import Stage, plant_of, reach_samples
from unlag.stages.smoother import MAX_SMOOTHING_SAMPLES

MAX_POLES = 8
RAIL_MARGIN = 0.02  # of the ADC's range, since a real ADC reads some 20 codes at 0 V


class Impossible(InputError):
    """A design that makes sense but that the board cannot run. Another rate or T may do."""


@checked
@dataclass(frozen=True)
class Design(Plottable):
    """Everything that a board is to do.

    output = clamp(`gain` · stages(moving average(mean of `oversample` conversions)) + `offset_v`).

    The sample period is whole microseconds, which is what keeps the ADC and the PWM locked together.
    `plant` is what the design was made for, if that is known; the board makes no use of it.
    `input_noise_v` is the rms of one conversion, if it is not just the ADC's own.
    `mains_hz` is the hum that the moving average was sized to reject, so that a later change can do the same.

    A `curve` turns each sample into the quantity measured, ahead of the moving average. `span` then takes the
    place of the gain and the offset: it is the quantity at the output's lower limit, and at its upper one.

    The output parks while the reading is outside `valid`, which is in the design's `unit`. A `controller`
    takes the place of the gain and the offset, and always has a valid range.

    Every voltage here is at the board's pins, the curve's too. With an `input_circuit` or an
    `output_circuit`, `stated` gives them as the user's own signals.
    """

    drawn_by = "design.design_figure"

    board: Board
    pins: Pins = field(repr=False)
    period_us: int
    stages: tuple[Stage, ...]
    oversample: int = 1
    average: int = 1
    gain: float = 1.0
    offset_v: float = 0.0
    output: Output = Output()  # noqa: RUF009 (immutable)
    correct_adc: bool = False
    watchdog_s: float = 0.0
    kernel: str = "auto"
    plant: Plant | None = None
    input_noise_v: float | None = None
    quiet_regulator: bool = False
    curve: Curve | None = None
    span: Span | None = None
    mains_hz: float | None = None
    controller: Controller | None = None
    valid: Span | None = None
    input_circuit: InputCircuit | None = None
    output_circuit: OutputCircuit | None = None

    def __post_init__(self) -> None:
        check_options(self, _OPTIONS)
        self._check_settings()
        self._check_board()
        self._check_output()
        check_pins(self.board, self.pins, self.output.kind == "dac")
        self._check_stages()
        self._settle_curve()
        self._settle_valid()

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
    def stated_limits_v(self) -> tuple[float, float]:
        """The output's limits in the user's own volts."""
        low_v, high_v = map(self.output_map.from_pin, self.limits_v)
        return low_v, high_v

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
        return steepest(self.curve, self.input_range_v, self.span)[1] / abs(self.units_per_v)

    @property
    def sensor(self) -> Plant:
        """The plant that the design was made for, or else the one that its stages remove."""
        return self.plant or plant_of(self.stages)

    @property
    def drives_switch(self) -> bool:
        """Whether the pin's pulses go straight to a load that averages them, such as a heater."""
        output = self.output
        if output.filter is None:
            return output.slow
        return output.kind == "pwm" and not output.filter.sections and bool(output.slow or self.controller)

    @property
    def input_map(self) -> VoltageMap:
        """Converts between the user's input and the input pin."""
        return map_of(self.input_circuit)

    @property
    def output_map(self) -> VoltageMap:
        """Converts between the user's output and the output pin, behind its filter."""
        return map_of(self.output_circuit)

    @property
    def stated(self) -> Scaling:
        """The gain, the offset, the output's levels and the curve, in the user's own volts."""
        at_pins = Scaling(self.gain, self.offset_v, self.output, self.curve)
        return at_pins.stated(self.input_circuit, self.output_circuit, bool(self.controller))

    @property
    def input_range_v(self) -> Span:
        """The least and the greatest voltage that the input pin is meant to have."""
        low_v, high_v = self.board.adc.linear_v
        if self.input_circuit:
            low_v, high_v = map(self.input_map.to_pin, self.input_circuit.volts)
        return low_v, high_v

    @property
    def reading_per_v(self) -> float:
        """The change of the `reading` for each linearised volt."""
        return self.units_per_v if self.curve else self.input_map.per_pin_v

    @property
    def valid_v(self) -> Span | None:
        """The valid range as volts at the input pin, lowest first."""
        if self.valid is None:
            return None
        low_v, high_v = sorted(map(self._pin_v, self.valid))
        return low_v, high_v

    @property
    def cold_side(self) -> int:
        """−1 or 1 if a controller's process at rest is below or above `valid_v`, and otherwise 0.

        The board applies that limit only once the reading has been valid, or the loop could never start.
        """
        if not (self.controller and (process := self.controller.process) and (valid_v := self.valid_v)):
            return 0
        rest_v = self._pin_v(process.offset + process.gain * self.output_map.from_pin(self.output.safe_v))
        return (rest_v > valid_v[1]) - (rest_v < valid_v[0])

    def reading(self, linearised_v: ArrayLike) -> Floats:
        """Convert the stages' volts to the design's unit: the quantity, or else the user's input volts."""
        return np.asarray((self.to_unit if self.curve else self.input_map.from_pin)(np.asarray(linearised_v)))

    def from_reading(self, values: ArrayLike) -> Floats:
        """Convert the design's unit to the stages' volts. This is the inverse of `reading`."""
        return np.asarray((self.from_unit if self.curve else self.input_map.to_pin)(np.asarray(values)))

    def output_reading(self, pin_v: ArrayLike) -> Floats:
        """Convert the output pin's volts to the quantity that they show, or else to the user's volts."""
        shows_quantity = self.curve and not self.controller
        return np.asarray((self.to_unit if shows_quantity else self.output_map.from_pin)(np.asarray(pin_v)))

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
        if self.span is not None and not self.curve:
            raise InputError("`span` is in the unit of a curve, and there is none.", "Give a `curve` too.")
        if not self.curve:
            return
        if (self.gain, self.offset_v) != (1, 0):
            raise InputError("With a curve, `gain` and `offset_v` do not apply.", "Give `span` instead.")
        object.__setattr__(self, "curve", self.curve.thinned())
        object.__setattr__(self, "span", checked_span(self.curve, self.input_range_v, self.span))

    def _pin_v(self, reading: float) -> float:
        return float(self.curve.to_volts(reading) if self.curve else self.input_map.to_pin(reading))

    def _settle_valid(self) -> None:
        """Check the valid range and the set point. A controller's range is kept off the rails."""
        if self.valid is None and not self.controller:
            return
        (bottom_v, top_v), (low_v, high_v) = self.board.adc.linear_v, self.input_range_v
        margin_v = RAIL_MARGIN * self.board.adc.full_scale_v
        ends_v = max(low_v, bottom_v + margin_v), min(high_v, top_v - margin_v)
        ends = measurable(self.curve, ends_v) if self.curve else self.reading(ends_v).tolist()
        least, greatest = (to_digits(end, 6) + 0.0 for end in ends)
        low, high = self.valid or (least, greatest)
        if not max(low, least) < min(high, greatest) or not np.isfinite([low, high]).all():
            raise InputError(
                f"`valid` is {low:g} to {high:g} {self.unit}.",
                f"Give a range that the board can read, such as {least:g},{greatest:g}, lowest first.",
            )
        if not self.controller:
            return
        if not self.controller.has_gains:
            raise InputError("The `controller` has no gains.", "Give `kp` or `ki`.")
        low, high = max(low, least), min(high, greatest)
        object.__setattr__(self, "valid", (low, high))
        if not low < self.controller.setpoint < high:
            raise InputError(
                f"`setpoint` is {self.controller.setpoint:g} {self.unit}.",
                f"It must be inside the valid range, {low:g} to {high:g} {self.unit}.",
            )
        if (self.gain, self.offset_v) != (1, 0):
            raise InputError("With a `setpoint`, `gain` and `offset_v` do not apply.", "Leave them out.")

    def _check_settings(self) -> None:
        if self.input_circuit and self.pins.dither is not None:
            raise InputError(
                "Dither needs a source of 1 kΩ, and the input circuit has more.",
                "Leave out `pins.dither`. Or buffer a divider of your own, and leave out `input_volts`.",
            )
        require_within("rate_hz", 1e6 / max(self.period_us, 1e-3), 1e6 / MAX_PERIOD_US, 1e6, "S/s")

    def _check_board(self) -> None:
        """Refuse what this board lacks."""
        board, kind = self.board, self.output.kind
        name, is_rp2 = board.name, board.family == "rp2"
        if self.kernel == "assembler" and not board.assembler:
            raise InputError(f"The {name} has no assembler `kernel`.", "Use auto.")
        if self.correct_adc and not is_rp2:
            remedy = "Leave `correct_adc` out."
            raise InputError(f"The {name}'s ADC has its own calibration, and no table.", remedy)
        if self.quiet_regulator and not is_rp2:
            raise InputError(f"The {name}'s regulator has no quiet mode.", "Leave `quiet_regulator` out.")
        if kind not in (("pwm", "dac") if board.dac_pins else ("pwm",)):
            remedy = "Leave `output.kind` out, or use another board."
            raise InputError(f"The {name} has no {kind[:40].upper()} output.", remedy)

    def _check_output(self) -> None:
        min_v, max_v = self.limits_v
        stated = self.output_map.from_pin
        reach_v = stated(0), stated(self.board.output.full_scale_v)
        for name, value_v in (("min", min_v), ("max", max_v), ("safe", self.output.safe_v)):
            require_within(f"output.{name}_v", stated(value_v), *reach_v, "V")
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
        if any(stage.slower.tau_s > MAX_SMOOTHING_SAMPLES * self.interval_s for stage in smoothers):
            raise Impossible(
                f"A smoothing pole is over {MAX_SMOOTHING_SAMPLES} samples long.", "Lower the rate."
            )


# The fields that are options too, and so have the same name in a specification and in the design file.
SETTINGS = tuple(row.field for row in OPTIONS if row.field in {each.name for each in fields(Design)})
_OPTIONS = tuple(row for row in OPTIONS if row.field in SETTINGS or row.field.startswith("output."))
