"""What `calibrate` keeps of the design on the board: whatever the circuit and its reader rely on."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import replace

from unlag.adc.dither import dither_parts
from unlag.board import Board
from unlag.curve import Curve
from unlag.design.signals import scaling_at_pins, with_circuits
from unlag.design.specification import UNSPECIFIED, Specification, settings_of
from unlag.errors import UnlagError
from unlag.jobs.probing import lag_s
from unlag.jobs.safeguards import is_guarded, own_specification, with_limits_of, with_pins_of
from unlag.linear.plant import Plant
from unlag.model import Design
from unlag.model.options import OPTIONS
from unlag.quantity import format_quantity

SAME_SENSOR = 2  # a lag within this factor of the old one is taken for the same sensor


class Recalibration:
    """A specification and a curve, completed from the board's `own` design if it has one.

    A field that `spec` sets, or that `stated` names, is left alone.
    """

    def __init__(
        self,
        own: Design | None,
        board: Board,
        spec: Specification,
        curve: Curve | None,
        stated: Collection[str],
    ) -> None:
        self._own, self._stated = own, stated
        self.curve = curve
        spec = _with_circuits_of(own, board, spec)
        self.spec, limits = with_limits_of(own, with_pins_of(own, spec, board, stated), stated)
        self.kept = [limits] if limits else []  # sentences for the user
        if own:
            self._keep_scaling(own, board)
            self._keep_options(own)
            if is_guarded(own):
                self._keep_filter(own)

    def found(self, plant: Plant) -> None:
        """Keep the filter if this is the sensor that it was built for."""
        own = self._own
        if own and 1 / SAME_SENSOR < lag_s(plant) / lag_s(own.sensor) < SAME_SENSOR:
            self._keep_filter(own)

    @contextmanager
    def explaining(self) -> Iterator[None]:
        """Add what was kept to any error, since it may be the cause."""
        try:
            yield
        except UnlagError as error:
            error.remedy = " ".join((error.remedy, *self.kept))
            raise

    def changed_parts(self, new: Design) -> Iterator[str]:
        """Warn of each part that unlag chose for `new`, and that differs from the one fitted."""
        if not (own := self._own):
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

    def _is_open(self, field: str) -> bool:
        return getattr(self.spec, field) == getattr(UNSPECIFIED, field) and field not in self._stated

    def _keep_scaling(self, own: Design, board: Board) -> None:
        """Keep the curve and its span, or the gain and the offset. A new gain gets no old offset."""
        spec, stated = self.spec, own.stated
        if self.curve or not self._is_open("gain"):
            return
        if stated.curve and self._is_open("offset_v"):
            self.curve, self.spec = stated.curve, replace(spec, span=spec.span or own.span)
            self.kept.append(f"Kept the board's curve, in {own.unit}. To work in volts, give `gain=1`.")
            return
        usual = scaling_at_pins(None, board, replace(settings_of(own), gain=UNSPECIFIED.gain, offset_v=None))
        scaled = own.gain != usual.gain or (own.offset_v != usual.offset_v and self._is_open("offset_v"))
        if scaled and spec.setpoint is None:
            offset_v = stated.offset_v if spec.offset_v is None else spec.offset_v
            self.spec = replace(spec, gain=stated.gain, offset_v=offset_v)
            self.kept.append(
                f"Kept the board's gain of {stated.gain:g}, with an offset of "
                f"{format_quantity(offset_v, 'V')}. For plain volts, give `gain=1`."
            )

    def _keep_options(self, own: Design) -> None:
        for field in (row.field for row in OPTIONS if row.hardware):
            if getattr(own, field) and self._is_open(field):
                self.spec = replace(self.spec, **{field: getattr(own, field)})
        if own.valid and self._is_open("valid") and own.unit == (self.curve.unit if self.curve else "V"):
            self.spec = replace(self.spec, valid=own.valid)
            self.kept.append(f"Kept the board's `valid={own.valid[0]:g},{own.valid[1]:g}`.")
        if own.output.slow and self.spec.output.carrier_hz is None:  # a switch may not survive a faster one
            self.spec = replace(self.spec, output=replace(self.spec.output, carrier_hz=own.output.carrier_hz))
        if own.mains_hz and all(map(self._is_open, ("mains_hz", "rate_hz", "average"))):
            self.spec = replace(self.spec, mains_hz=own.mains_hz)
            self.kept.append(f"Kept the board's `mains_hz={own.mains_hz:g}`. To drop it, give `mains_hz=0`.")

    def _keep_filter(self, own: Design) -> None:
        """Keep the filter, which is soldered in. A slower carrier could take its ripple past any limits."""
        output = self.spec.output
        chosen = output.filter is not None or "output.filter" in self._stated or self.spec.output_tau_s
        if chosen or output.kind != own.output.kind:
            return
        carrier_hz = output.carrier_hz or (
            own_specification(own).output.carrier_hz if is_guarded(own) else None
        )
        output = replace(output, filter=own.output.filter, carrier_hz=carrier_hz)
        self.spec = replace(self.spec, output=output, output_tau_s=settings_of(own).output_tau_s)
        if output.filter is not None:
            self.kept.append(
                f"Kept the board's output filter ({output.filter}). For new parts, give `output.filter=auto`."
            )


def _with_circuits_of(own: Design | None, board: Board, spec: Specification) -> Specification:
    """Keep the circuits of `own`, which are soldered in, unless `spec` has other ranges.

    A new input circuit is a plain divider, since no capacitor can be chosen for a sensor that is not known.
    """
    ahead = spec.input_circuit or (own.input_circuit if own else None)
    behind = spec.output_circuit or (own.output_circuit if own else None)
    if ahead and not spec.speed_up:
        ahead = replace(ahead, speed_up_f=0.0)
    return with_circuits(Plant(), board, replace(spec, input_circuit=ahead, output_circuit=behind))
