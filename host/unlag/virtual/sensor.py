"""The voltage at a virtual board's input. This file runs under CPython and MicroPython alike.

                                                 wave or stimulus pin ─┐
    output pin ─▶ output filter ─▶ output circuit, load ─▶ process ────┴▶ sensor ─▶ input circuit ─▶ input

A loopback has only the output filter. The dither's triangle is added at the input.
"""

from array import array

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

if "." in __name__:
    from unlag.virtual import lags  # type: ignore[import-not-found, unused-ignore]
elif not TYPE_CHECKING:  # under MicroPython, this folder is on the path
    import lags

STEPS_PER_CODE = 16  # in the ADC's table

_SLOW_PWM_S = 1e-3  # from this period up, the process gets each edge, and not just the mean


class Sensor:
    """The bench that `Bench.spec` describes. Times are seconds, and must never go backwards."""

    def __init__(self, spec: "dict[str, Any]") -> None:
        self._spec = spec
        self.loopback: bool = spec["loopback"]
        # The changes of `_inputs` that have yet to reach the sensor, in order.
        self._changes: list[tuple[float, str, Any]] = [(lags.NEVER, "", None)]
        self._inputs: dict[str, Any] = {"wave": 0, "stimulus": None, "pin": None, "load": 0.0, "fault": None}
        # The time and the `_pwm` of each output that is on its way. As tuples, the thousands in a dead time
        # would break up the heap, which the firmware shares.
        self._outputs, self._next_output = array("d"), 0
        self._period_starts_s = 0.0
        self._pwm = (0.0, 0.0, 0.0)
        self._edge_s = lags.NEVER  # a slow PWM's next
        self._dither: lags.PwmFilter | None = None
        self._parts = [lags.Part(lags.low_pass([])) for _ in range(4)]
        self._connect(0.0)
        self._plan(spec["wave"][0][0], "wave", 1)
        for time_s, load_v in spec["loads"]:
            self.set_load(time_s, load_v)
        if spec["fault"]:
            self.set_fault(spec["fault"][1], spec["fault"][0])

    def refit(self, time_s: float, changed: "dict[str, Any]") -> None:
        """Change some of the spec. A part that stays keeps its state, and a new one starts at rest."""
        self._catch_up(time_s)
        self._chain.advance(time_s)
        self._spec = self._spec | changed
        self._connect(time_s)

    def set_stimulus(self, time_s: float, high: "bool | None") -> None:
        """Set the stimulus pin, which then drives the sensor. None hands the sensor back."""
        self._plan(time_s + self._spec["dead_time_s"], "stimulus", high)

    def set_output(self, time_s: float, mean_v: float, high_v: float = 0.0, period_s: float = 0.0) -> None:
        """Set the output pin. With a `period_s`, it is a PWM wave from 0 to `high_v` that starts now."""
        if self.hears_output:
            self._outputs.extend(array("d", [time_s + self._output_delay_s, mean_v, high_v, period_s]))

    def set_load(self, time_s: float, load_v: float) -> None:
        """From now on, add `load_v` to the volts that drive the process."""
        self._plan(time_s + self._spec["dead_time_s"], "load", load_v)

    def set_fault(self, time_s: float, fault: "str | None") -> None:
        """Make the sensor "open", "short" or "detached" from its process. None mends it."""
        self._plan(time_s, "fault", fault)

    def set_dither(self, time_s: float, high_v: float, period_s: float) -> None:
        """Connect the dither's parts, with a square wave on their pin. A `period_s` of 0 takes them away."""
        self._dither = None
        if period_s:
            self._dither = lags.PwmFilter([self._spec["dither_tau_in_periods"] * period_s], high_v / 2)
            self._dither.change(time_s, high_v / 2, high_v, period_s)
            self._dither.distances = [0j]

    def process_value(self, time_s: float) -> float:
        """Return the true quantity, which the sensor is there to measure."""
        self._catch_up(time_s)
        return float(self._chain.output(time_s, self._parts[1]))

    def volts(self, time_s: float) -> float:
        self._catch_up(time_s)
        if self.loopback:
            total_v = self._looped.output(time_s)
        else:
            total_v = self._at_pin(self._chain.output(time_s))[0]
        if self._dither:
            total_v += self.dither_v(time_s) - self._spec["dither_share"] * total_v
        return float(total_v)

    def cubic(self, time_s: float) -> "tuple[list[float], float]":
        """Return the voltage's Taylor series from `time_s`, lowest power first, and for how long it is good.

        Working out many conversions from it is far quicker than asking for each. It leaves out `dither_v`.
        """
        self._catch_up(time_s)
        if self.loopback:
            terms, span_s = self._looped.cubic(time_s)
        else:
            terms, span_s = self._chain.cubic(time_s)
            cells_per_s = len(self._spec["curve_v"]) * abs(self._spec["gain"] * terms[1])
            span_s = min(span_s, 1 / (cells_per_s + 1e-12))
            volts, slope = self._at_pin(terms[0])
            terms = [volts] + [slope * term for term in terms[1:]]
        if self._dither:
            terms = [(1 - self._spec["dither_share"]) * term for term in terms]
        return terms, min(span_s, self.next_change_s() - time_s)

    def dither_v(self, time_s: float) -> float:
        """Return what the dither's triangle adds to the input."""
        return float(self._spec["dither_share"] * self._dither.output(time_s)) if self._dither else 0.0

    def next_change_s(self) -> float:
        """Return when the next known change happens. Times before then may be asked in any order."""
        return min(self._changes[0][0], self._edge_s, self._output_s())

    def _output_s(self) -> float:
        return float(self._outputs[self._next_output] if self._outputs else lags.NEVER)

    def _connect(self, time_s: float) -> None:
        spec = self._spec
        process = spec["process"]
        self.hears_output = bool(process or spec["feedback"] or self.loopback)
        self._output_delay_s: float = 0.0
        if not self.loopback:
            self._output_delay_s = spec["dead_time_s"] + (process["dead_time_s"] if process else 0.0)
        taus_s = [tau_s * spec["capacitor_scale"] for tau_s in spec["filter_taus_s"] or []]
        self._looped = lags.PwmFilter(taus_s, self._pwm[0])
        output_filter = lags.low_pass(taus_s if self.hears_output else [])
        chained = output_filter, process or lags.low_pass([]), spec["sensor"], spec["input_circuit"]
        for index, lag in enumerate(chained):
            if self._parts[index].lag != lag:
                self._parts[index] = lags.Part(lag)
        self._couple()
        self._chain = lags.Chain(self._parts, time_s)

    def _couple(self) -> None:
        """Set the gain and the offset at each part's input, from the pins, the load and any fault."""
        spec, inputs = self._spec, self._inputs
        output_filter, process, sensor, _ = self._parts
        gain, offset_v = spec["output_circuit"]
        output_filter.offset = -offset_v / gain if inputs["pin"] is None else inputs["pin"]
        per_v, ambient = (spec["process"]["gain"], spec["process"]["offset"]) if spec["process"] else (1, 0)
        process.gain, process.offset = per_v * gain, ambient + per_v * (offset_v + inputs["load"])
        stimulus, feedback = inputs["stimulus"], spec["feedback"]
        if spec["process"] and stimulus is None:
            sensor.gain, sensor.offset = (0.0, ambient) if inputs["fault"] == "detached" else (1.0, 0.0)
        else:
            wave = spec["wave"]
            source = wave[inputs["wave"] % len(wave)][1] if stimulus is None else spec["stimulus_v"][stimulus]
            sensor.gain, sensor.offset = -feedback, (1 + feedback) * source

    def _at_pin(self, quantity: float) -> "tuple[float, float]":
        """Return the voltage at the input for the chain's output, and its slope."""
        spec = self._spec
        volts, slope, curve_v = spec["offset_v"] + spec["gain"] * quantity, spec["gain"], spec["curve_v"]
        if curve_v:  # `volts` is then the share of the way along it
            cells = len(curve_v) - 1
            cell = min(max(int(volts * cells), 0), cells - 1)
            rise_v = (curve_v[cell + 1] - curve_v[cell]) * cells
            volts, slope = curve_v[cell] + rise_v * (volts - cell / cells), slope * rise_v
        if self._inputs["fault"] in spec["stuck_v"]:
            volts, slope = spec["stuck_v"][self._inputs["fault"]], 0.0
        gain, offset_v = spec["input_scale"]
        return offset_v + gain * volts, gain * slope

    def _plan(self, time_s: float, name: str, value: object) -> None:
        place = sum(change[0] <= time_s for change in self._changes)
        self._changes.insert(place, (time_s, name, value))

    def _catch_up(self, time_s: float) -> None:
        while (change_s := self.next_change_s()) <= time_s:
            if change_s == self._output_s():
                self._take_output(change_s)
                if self.loopback:
                    continue
            elif change_s == self._edge_s:
                self._inputs["pin"] = self._switch_pin(starts=change_s >= self._period_starts_s)
            else:
                _, name, value = self._changes.pop(0)
                self._inputs[name], wave = value, self._spec["wave"]
                if name == "wave":
                    self._plan(change_s + wave[value % len(wave)][0], "wave", value + 1)
            self._couple()
            self._chain.change(change_s)

    def _take_output(self, time_s: float) -> None:
        outputs, first = self._outputs, self._next_output
        self._pwm = mean_v, _, period_s = outputs[first + 1], outputs[first + 2], outputs[first + 3]
        self._next_output += 4
        if 2 * self._next_output >= len(outputs):
            self._outputs, self._next_output = outputs[self._next_output :], 0
        self._period_starts_s, self._edge_s = time_s, lags.NEVER
        if self.loopback:
            self._looped.change(time_s, *self._pwm)
        else:
            self._inputs["pin"] = self._switch_pin(starts=True) if period_s >= _SLOW_PWM_S else mean_v

    def _switch_pin(self, starts: bool) -> float:
        """Return a slow PWM's level from where a period `starts`, or its pulse ends. Plan the next edge."""
        mean_v, high_v, period_s = self._pwm
        if not starts:
            self._edge_s = self._period_starts_s
            return 0.0
        self._edge_s = self._period_starts_s + period_s * min(mean_v / high_v, 1.0)
        self._period_starts_s += period_s
        return high_v
