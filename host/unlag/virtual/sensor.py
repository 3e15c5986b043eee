"""A simulated sensor, exact between changes of its input. It runs under CPython and MicroPython alike.

The sensor is a sum of first-order modes: each state z follows the input u as dz/dt = p·(z − u).
"""

import cmath

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

_NEVER = float("inf")


class Sensor:
    """`spec` is from `Bench.spec`. Times are seconds, and must never go backwards."""

    def __init__(self, spec: "dict[str, Any]") -> None:
        self._spec = spec
        self._poles = [complex(*mode[:2]) for mode in spec["modes"]]
        self._weights = [complex(*mode[2:]) for mode in spec["modes"]]
        self.fastest_s = min([1 / abs(pole) for pole in self._poles] or [0.0])
        self._decays: dict[int, list[complex]] = {}
        self._wave = spec["wave"]
        self._step = 0
        self._step_ends_s = self._wave[0][0]
        self._pins: dict[str, float | None] = {"stimulus": None, "output": 0.0}
        self._changes: list[tuple[float, str, float | None]] = []  # on their way through the dead time
        self._now_s = 0.0
        self._input_v = self._input()
        self._states = [complex(self._input_v)] * len(self._poles)

    def set_stimulus(self, time_s: float, high: "bool | None") -> None:
        """While the stimulus pin is an output it drives the sensor; None hands it back to the wave."""
        level_v = None if high is None else self._spec["stimulus_v"][high]
        self._changes.append((time_s + self._spec["dead_time_s"], "stimulus", level_v))

    def set_output(self, time_s: float, output_v: float) -> None:
        if self._spec["feedback"]:
            self._changes.append((time_s + self._spec["dead_time_s"], "output", output_v))

    def volts(self, time_s: float) -> float:
        while True:
            change_s = self._changes[0][0] if self._changes else _NEVER
            if min(change_s, self._step_ends_s) > time_s:
                break
            if change_s < self._step_ends_s:
                self._advance(change_s)
                _, pin, value = self._changes.pop(0)
                self._pins[pin] = value
            else:
                self._advance(self._step_ends_s)
                self._step = (self._step + 1) % len(self._wave)
                self._step_ends_s += self._wave[self._step][0]
            self._input_v = self._input()
        self._advance(time_s)
        lagged_v = self._input_v
        for weight, state in zip(self._weights, self._states):  # noqa: B905 (MicroPython has no `strict`)
            lagged_v += (weight * (state - self._input_v)).real
        volts: float = self._spec["offset_v"] + self._spec["gain"] * lagged_v
        return volts

    def _input(self) -> float:
        stimulus_v = self._pins["stimulus"]
        source_v: float = self._wave[self._step][1] if stimulus_v is None else stimulus_v
        input_v: float = source_v + self._spec["feedback"] * (source_v - (self._pins["output"] or 0.0))
        return input_v

    def _advance(self, time_s: float) -> None:
        step_ps = round((time_s - self._now_s) * 1e12)
        if step_ps <= 0:
            return
        decays = self._decays.get(step_ps)
        if decays is None:
            if len(self._decays) > 64:
                self._decays.clear()
            decays = self._decays[step_ps] = [cmath.exp(pole * step_ps * 1e-12) for pole in self._poles]
        u = self._input_v
        self._states = [u + (state - u) * decay for state, decay in zip(self._states, decays)]  # noqa: B905
        self._now_s = time_s
