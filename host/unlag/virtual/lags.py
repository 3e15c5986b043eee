"""Linear systems, solved exactly in time. This file runs under CPython and MicroPython alike.

While its input is constant, a linear system's output is level + Σ term·exp(pole·t). Nothing here comes
from `unlag.linear`, so that a virtual board checks that package.
"""

import cmath

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

NEVER = float("inf")

_EQUAL = 1e-4  # poles that differ by less than this share are taken as one repeated pole
_CUBIC_SPAN = 0.1  # for this many time constants, a cubic follows a decay of 1 V to within 4 µV


class Part:
    """A lag of gain 1, as one first-order section for each pole. Its input is `offset` + `gain` × upstream.

    `lag` has the "poles" as pairs of floats, the "zeros_s", and the "speeds" of the part's clock while its
    input is above its output and while it is below. A part starts at rest.
    """

    def __init__(self, lag: "dict[str, Any]") -> None:
        self.lag = lag
        self.poles_at: dict[float, list[complex]] = {}  # each speed. Its chain keeps them apart
        self.gain, self.offset = 1.0, 0.0
        self.level = 0.0
        self.terms: list[complex] = []  # of its output
        self.states: list[complex] = []  # of its sections, when the input last changed
        self._rows: list[list[complex]] = []  # the terms of each state

    def advance(self, decays: "list[complex]") -> None:
        self.states = [self.level + _dot(row, decays) for row in self._rows]

    def respond(self, level: float, terms: "list[complex]", poles: "list[complex]") -> None:
        """Take a new upstream signal, and add to its `poles` the part's own for the speed that applies."""
        self.level = level = self.offset + self.gain * level
        terms = [self.gain * term for term in terms]
        states, zeros_s = self.states or [complex(level)] * len(self.lag["poles"]), self.lag["zeros_s"]
        rising, falling = self.lag["speeds"]
        speed = falling if states and (level + sum(terms) - states[-1]).real < 0 else rising
        self._rows = []
        for section, pole in enumerate(self.poles_at[speed]):
            terms = [term * pole / (pole - poles[index]) for index, term in enumerate(terms)]
            terms.append(states[section] - level - sum(terms))
            poles.append(pole)
            self._rows.append(terms)
            if section < len(zeros_s):
                zero_s = zeros_s[section] / speed
                terms = [term * (1 + zero_s * poles[index]) for index, term in enumerate(terms)]
        self.terms = terms


class Chain:
    """Parts in a row. After a change to a part's gain or offset, call `change`."""

    def __init__(self, parts: "list[Part]", time_s: float) -> None:
        self._parts, self._changed_s = parts, time_s
        clocks = [(part, speed) for part in parts for speed in set(part.lag["speeds"])]
        apart = _apart([speed * complex(*pole) for part, speed in clocks for pole in part.lag["poles"]])
        for part, speed in clocks:
            part.poles_at[speed] = [apart.pop(0) for _ in part.lag["poles"]]
        self._respond()

    def change(self, time_s: float) -> None:
        self.advance(time_s)
        self._respond()

    def advance(self, time_s: float) -> None:
        """Bring the parts' states up to `time_s`, from where this chain or a new one carries on."""
        decays = self._decays(time_s)
        for part in self._parts:
            part.advance(decays)
        self._changed_s = max(time_s, self._changed_s)

    def output(self, time_s: float, part: "Part | None" = None) -> float:
        """Return the output of `part`, or of the whole chain."""
        part = part or self._parts[-1]
        return part.level + _dot(part.terms, self._decays(time_s)).real

    def cubic(self, time_s: float) -> "tuple[list[float], float]":
        last, decays = self._parts[-1], self._decays(time_s)
        return _cubic(last.level, [term * decays[index] for index, term in enumerate(last.terms)], self.poles)

    def _decays(self, time_s: float) -> "list[complex]":
        since_s = max(time_s - self._changed_s, 0.0)
        return [cmath.exp(pole * since_s) for pole in self.poles]

    def _respond(self) -> None:
        self.poles: list[complex] = []
        level = 0.0
        terms: list[complex] = []
        for part in self._parts:
            part.respond(level, terms, self.poles)
            level, terms = part.level, part.terms


class PwmFilter:
    """A low-pass filter behind a PWM pin, with its ripple, however many periods pass.

    Each mode's state z follows the pin's voltage u as dz/dt = p·(z − u), and the output is u + Σ w·(z − u).
    What is stored is each state's distance from the steady state when the duty last changed, because from
    then on that distance simply decays.
    """

    def __init__(self, taus_s: "list[float]", input_v: float) -> None:
        part = Part(low_pass(taus_s))
        part.states = [1 + 0j] * len(taus_s)  # so that its terms are the weights
        self._poles, self._weights = Chain([part], 0.0).poles, part.terms
        self.distances = [0j] * len(taus_s)
        self.mean_v = input_v
        self._high_v = self._high_s = self._period_s = self._changed_s = 0.0

    def change(self, time_s: float, mean_v: float, high_v: float = 0.0, period_s: float = 0.0) -> None:
        """Set the input. With a `period_s`, it is a PWM wave from 0 to `high_v` whose period starts now."""
        since_s = max(time_s - self._changed_s, 0.0)
        states = self._states(since_s)
        self.mean_v, self._high_v = mean_v, high_v
        self._period_s = period_s if self._poles else 0.0  # with no filter at all, the output is ideal
        self._high_s = period_s * min(mean_v / high_v, 1.0) if period_s else 0.0
        self._changed_s += since_s
        self.distances = [states[index] - self._steady(pole, 0.0) for index, pole in enumerate(self._poles)]

    def output(self, time_s: float) -> float:
        states = self._states(max(time_s - self._changed_s, 0.0))
        return self.mean_v + _dot(self._weights, [state - self.mean_v for state in states]).real

    def cubic(self, time_s: float) -> "tuple[list[float], float]":
        input_v, edge_s, since_s = self.mean_v, NEVER, max(time_s - self._changed_s, 0.0)
        if self._period_s:
            phase_s, high_s = since_s % self._period_s, self._high_s
            input_v, edge_s = (self._high_v, high_s) if phase_s < high_s else (0.0, self._period_s)
            edge_s -= phase_s
        terms = [self._weights[index] * (z - input_v) for index, z in enumerate(self._states(since_s))]
        series, span_s = _cubic(input_v, terms, self._poles)
        return series, min(span_s, edge_s)

    def _states(self, since_s: float) -> "list[complex]":
        return [
            self._steady(pole, since_s) + self.distances[index] * cmath.exp(pole * since_s)
            for index, pole in enumerate(self._poles)
        ]

    def _steady(self, pole: complex, since_s: float) -> complex:
        """Return what a mode's state would be if the input had always been as it is now."""
        period_s, high_s, high_v = self._period_s, self._high_s, self._high_v
        if not period_s:
            return self.mean_v
        phase_s = since_s % period_s
        peak_v = high_v * (1 - cmath.exp(pole * high_s)) / (1 - cmath.exp(pole * period_s))
        if phase_s >= high_s:
            return peak_v * cmath.exp(pole * (phase_s - high_s))
        trough_v = peak_v * cmath.exp(pole * (period_s - high_s))
        return high_v + (trough_v - high_v) * cmath.exp(pole * phase_s)


def low_pass(taus_s: "list[float]") -> "dict[str, Any]":
    """Describe real poles as a `Part` wants them."""
    return {"poles": [[-1 / tau_s, 0.0] for tau_s in taus_s], "zeros_s": [], "speeds": [1.0, 1.0]}


def _cubic(level: float, terms: "list[complex]", poles: "list[complex]") -> "tuple[list[float], float]":
    """Return a signal's Taylor series, lowest power first, and for how long it is good."""
    series, span_s = [level, 0.0, 0.0, 0.0], NEVER
    for index, term in enumerate(terms):
        size, pole = abs(term), poles[index]
        if size > 1e-12:
            span_s = min(span_s, _CUBIC_SPAN / abs(pole) / min(size, 1.0) ** 0.25)
            for power in range(4):
                series[power] += term.real
                term *= pole / (power + 1)
    return series, span_s


def _dot(terms: "list[complex]", factors: "list[complex]") -> complex:
    total = 0j
    for index, term in enumerate(terms):
        total += term * factors[index]
    return total


def _apart(poles: "list[complex]") -> "list[complex]":
    """Spread each repeated pole on a small circle, since equal exponentials cannot be told apart.

    For n poles, the response changes by the radius to the power n, and rounding grows as its inverse to the
    power n − 1. The radius makes the two alike.
    """
    spread = []
    for index, pole in enumerate(poles):
        equal = [place for place, other in enumerate(poles) if abs(other - pole) < _EQUAL * abs(pole)]
        count = len(equal)
        away = cmath.rect(1e-16 ** (1 / (2 * count - 1)), 2 * cmath.pi * equal.index(index) / count)
        spread.append(poles[equal[0]] * (1 + away))
    return spread
