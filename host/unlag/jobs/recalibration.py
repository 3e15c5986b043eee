"""What `calibrate` keeps of the design on the board: whatever the circuit and its reader rely on."""

from collections.abc import Collection, Iterator
from dataclasses import replace

from unlag.adc.dither import dither_parts
from unlag.board import Board
from unlag.curve import Curve
from unlag.design import Design
from unlag.design.options import OPTIONS
from unlag.design.specification import Specification, settings_of
from unlag.jobs.probing import lag_s
from unlag.jobs.safeguards import is_guarded, own_specification, with_limits_of, with_pins_of
from unlag.linear.plant import Plant
from unlag.quantity import format_quantity
from unlag.stages import plant_of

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
        self.spec, limits = with_limits_of(own, with_pins_of(own, spec, board, stated), stated)
        self.kept = [limits] if limits else []  # sentences for the user
        if own:
            self._keep_scaling(own)
            self._keep_options(own)
            if is_guarded(own):
                self._keep_filter(own)

    def found(self, plant: Plant) -> None:
        """Keep the filter if this is the sensor that it was built for."""
        own = self._own
        if own and 1 / SAME_SENSOR < lag_s(plant) / lag_s(own.plant or plant_of(own.stages)) < SAME_SENSOR:
            self._keep_filter(own)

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
        return getattr(self.spec, field) == getattr(Specification(), field) and field not in self._stated

    def _keep_scaling(self, own: Design) -> None:
        """Keep the curve and its span, or the gain and the offset. A new gain gets no old offset."""
        if self.curve or not self._is_open("gain"):
            return
        if own.curve and self._is_open("offset_v"):
            self.curve, self.spec = own.curve, replace(self.spec, span=self.spec.span or own.span)
            self.kept.append(f"Kept the board's curve, in {own.unit}. To work in volts, give `gain=1`.")
        elif own.gain != 1 or (own.offset_v and self._is_open("offset_v")):
            offset_v = own.offset_v if self.spec.offset_v is None else self.spec.offset_v
            self.spec = replace(self.spec, gain=own.gain, offset_v=offset_v)
            self.kept.append(
                f"Kept the board's gain of {own.gain:g}, with an offset of {format_quantity(offset_v, 'V')}. "
                "For plain volts, give `gain=1`."
            )

    def _keep_options(self, own: Design) -> None:
        for field in (row.field for row in OPTIONS if row.hardware):
            if getattr(own, field) and self._is_open(field):
                self.spec = replace(self.spec, **{field: getattr(own, field)})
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
