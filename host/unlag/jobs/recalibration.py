"""What `calibrate` keeps of the design on the board: whatever the circuit and its reader rely on."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from unlag.adc.dither import dither_parts
from unlag.board import Board
from unlag.curve import Curve
from unlag.design.report import Report
from unlag.design.signals import scaling_at_pins, with_circuits
from unlag.design.specification import UNSPECIFIED, Specification, settings_of
from unlag.errors import UnlagError
from unlag.jobs.control import attached_board
from unlag.jobs.design import design as make_design
from unlag.jobs.probing import lag_s
from unlag.jobs.safeguards import is_guarded, own_design, own_specification, with_limits_of
from unlag.linear.plant import Plant
from unlag.link.device import Device
from unlag.model import Design, Output
from unlag.model.options import OPTIONS
from unlag.model.pins import choose_pins
from unlag.quantity import format_quantity


def is_same_lag(new_s: float, old_s: float) -> bool:
    """Return whether a lag is near enough to the old one to be taken for the same sensor's."""
    return 0.5 < new_s / old_s < 2


class Recalibration:
    """A specification and a curve, completed from the board's `own` design if it has one.

    A field that `spec` sets, or that `stated` names, is left alone. `kept` has sentences for the user.
    """

    def __init__(
        self,
        device: Device,
        board: Board | None,
        spec: Specification,
        curve: Curve | None,
        stated: Collection[str],
    ) -> None:
        self._device, self._stated = device, stated
        self.board, self.own = board or attached_board(device), own_design(device)
        self.spec, self.curve = spec, curve
        self.kept: list[str] = []
        self._keep_circuits(self.own)
        if own := self.own:
            self._keep_pins(own)
            self.spec, limits = with_limits_of(own, self.spec, stated)
            self._keep(limits)
            self._keep_scaling(own)
            self._keep_options(own)
            if is_guarded(own):
                self._keep_filter(own)

    def design(
        self, sensor: Plant, max_noise_v: float | None, settling_s: float | None, **measured: Any
    ) -> tuple[Design, Report]:
        """Design with the `measured` fields. Keep the filter if this is the sensor that it was built for."""
        if self.own and is_same_lag(lag_s(sensor), lag_s(self.own.sensor)):
            self._keep_filter(self.own)
        self._keep(**measured)
        self._device.allow_pause()
        made = make_design(sensor, self.board, self.spec, max_noise_v=max_noise_v, settling_s=settling_s)
        return made.design, made.report

    @contextmanager
    def explaining(self) -> Iterator[None]:
        """Add what was kept to any error, since it may be the cause."""
        try:
            yield
        except UnlagError as error:
            error.remedy = " ".join((error.remedy, *self.kept))
            raise

    def warnings(self, new: Design) -> Iterator[str]:
        """Say what was kept, and which parts that unlag chose for `new` differ from those fitted."""
        yield from self.kept
        if not (own := self.own):
            return
        if self.spec.output.filter is None and own.output.filter not in (None, new.output.filter):
            yield (
                f"The output filter is new. The board's design had {own.output.filter}. "
                "Change the parts, or calibrate again and state yours with `output.filter`."
            )
        if own.pins.dither is not None and new.pins.dither is not None:
            old, now = (format_quantity(dither_parts(design).capacitor_f, "F") for design in (own, new))
            if old != now:
                yield f"The dither's capacitor is now {now}, and was {old}. Change it, or glitches may grow."

    def _keep(self, sentence: str = "", **fields: Any) -> None:
        self.spec = replace(self.spec, **fields)
        if sentence:
            self.kept.append(sentence)

    def _is_open(self, field: str) -> bool:
        return getattr(self.spec, field) == getattr(UNSPECIFIED, field) and field not in self._stated

    def _keep_circuits(self, own: Design | None) -> None:
        """Keep the circuits, which are soldered in, unless the specification has other ranges.

        A new input circuit is a plain divider, since no capacitor can be chosen for an unknown sensor.
        """
        spec = self.spec
        ahead = spec.input_circuit or (own.input_circuit if own else None)
        behind = spec.output_circuit or (own.output_circuit if own else None)
        if ahead and not spec.speed_up:
            ahead = replace(ahead, speed_up_f=0.0)
        spec = replace(spec, input_circuit=ahead, output_circuit=behind)
        for side, circuit in (("input", ahead), ("output", behind)):
            if circuit and self._is_open(f"{side}_circuit") and self._is_open(f"{side}_volts"):
                volts = " to ".join(format_quantity(end_v, "V") for end_v in circuit.volts)
                self._keep(f"Kept the board's {side} circuit, for {volts}. For another, give `{side}_volts`.")
        self.spec = with_circuits(Plant(), self.board, spec)

    def _keep_pins(self, own: Design) -> None:
        """Keep each pin for which the specification has only the board's default."""
        board, output = self.board, self.spec.output
        chosen = {
            role: pin
            for role, pin in vars(self.spec.pins or board.pins).items()
            if pin != getattr(board.pins, role) or f"pins.{role}" in self._stated
        }
        if not chosen.keys() & {"output", "fine"} and output.kind == Output().kind:
            output = replace(output, kind=own.output.kind, fine_ratio=own.output.fine_ratio)
        elif chosen.get("output", own.pins.output) != own.pins.output or output.kind != own.output.kind:
            chosen.setdefault("fine", None)
        pins, _ = choose_pins(replace(board, pins=own.pins), chosen, output.kind == "dac")
        self._keep(pins=pins, output=output)

    def _keep_scaling(self, own: Design) -> None:
        """Keep the curve and its span, or the gain and the offset. A new gain gets no old offset."""
        spec, stated = self.spec, own.stated
        if self.curve or not self._is_open("gain"):
            return
        if stated.curve and self._is_open("offset_v"):
            self.curve = stated.curve
            kept = f"Kept the board's curve, in {own.unit}. To work in volts, give `gain=1`."
            self._keep(kept, span=spec.span or own.span)
            return
        unscaled = replace(settings_of(own), gain=UNSPECIFIED.gain, offset_v=None)
        usual = scaling_at_pins(None, self.board, unscaled)
        scaled = own.gain != usual.gain or (own.offset_v != usual.offset_v and self._is_open("offset_v"))
        if scaled and spec.setpoint is None:
            offset_v = stated.offset_v if spec.offset_v is None else spec.offset_v
            scaling = f"gain of {stated.gain:g}, with an offset of {format_quantity(offset_v, 'V')}"
            kept = f"Kept the board's {scaling}. For plain volts, give `gain=1`."
            self._keep(kept, gain=stated.gain, offset_v=offset_v)

    def _keep_options(self, own: Design) -> None:
        for field in (row.field for row in OPTIONS if row.hardware):
            if getattr(own, field) and self._is_open(field):
                self._keep(**{field: getattr(own, field)})
        if own.valid and self._is_open("valid") and own.unit == (self.curve.unit if self.curve else "V"):
            self._keep(f"Kept the board's `valid={own.valid[0]:g},{own.valid[1]:g}`.", valid=own.valid)
        if own.output.slow and self.spec.output.carrier_hz is None:  # a switch may not survive a faster one
            self._keep(output=replace(self.spec.output, carrier_hz=own.output.carrier_hz))
        if own.mains_hz and all(map(self._is_open, ("mains_hz", "rate_hz", "average"))):
            kept = f"Kept the board's `mains_hz={own.mains_hz:g}`. To drop it, give `mains_hz=0`."
            self._keep(kept, mains_hz=own.mains_hz)

    def _keep_filter(self, own: Design) -> None:
        """Keep the filter, which is soldered in. A slower carrier could take its ripple past any limits."""
        output, parts = self.spec.output, own.output.filter
        chosen = output.filter is not None or "output.filter" in self._stated or self.spec.output_tau_s
        if chosen or output.kind != own.output.kind:
            return
        if is_guarded(own) and not output.carrier_hz:
            output = replace(output, carrier_hz=own_specification(own).output.carrier_hz)
        self._keep(output=replace(output, filter=parts), output_tau_s=settings_of(own).output_tau_s)
        if parts is not None:
            self._keep(f"Kept the board's output filter ({parts}). For new parts, give `output.filter=auto`.")
