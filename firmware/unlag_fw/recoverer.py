"""Recovery of samples that your own program reads, such as those of an I2C or 1-Wire sensor.

    >>> from unlag_fw.recoverer import Recoverer
    >>> probe = Recoverer([8.0], settling_s=2.0)
    >>> recovered = probe.update(sensor.read())

It needs no ADC, no uploaded design and no other part of the firmware.

The kernel's stages need evenly spaced samples. This fits a constant plus the sensor's decaying modes to the
latest samples instead, by least squares, and returns the constant. That is exact at any spacing. The constant
is a weighted sum of the samples, and while they come evenly the weights are worked out only once.

On a Pico, an operation on a float takes 7 µs, and calling a function with many locals takes 40 µs. So time is
counted in whole ticks, and the functions that run for every sample are few and small.
"""

import math
import time

from micropython import const

_SETTLING = const(1 << 24)  # in ticks
_POINT = const(_SETTLING // 21)  # samples that come faster than this are averaged into points
_MARGIN = const(_POINT // 20)  # keeps jitter from changing the number of samples in a point
_MOST_WEIGHTS = const(8)  # of more points than this, two or three share a weight
_NAN = float("nan")
_LONG_MS = const(100_000)  # well before ticks_us wraps
_USUAL_SETTLING = 0.2  # of the sum of the time constants
_APART = 1.02  # equal time constants are spread by this factor, so that their modes can be told apart
_JITTER_ERROR = 0.003  # of a step: the error that is accepted for taking the intervals as even
_ODD = 6.0  # a change of this many times the usual one is checked against the next sample
_IMPOSSIBLE = 4.0  # a step of the input is seldom this many times the reading


class Recoverer:
    """Removes the lag of a sensor with the time constants `taus_s`, and `resonances` of (Hz, damping).

    A step is recovered after `settling_s`, and a longer one gives less noise. `tau_falling_s` is the slowest
    time constant while the signal falls. The others change by the same factor.
    """

    def __init__(
        self,
        taus_s: "float | list[float] | tuple[float, ...]",
        settling_s: "float | None" = None,
        resonances: "list[tuple[float, float]] | tuple[()]" = (),
        tau_falling_s: "float | None" = None,
    ) -> None:
        taus = [taus_s] if isinstance(taus_s, (int, float)) else sorted(taus_s)
        if not (taus or resonances) or not all(tau > 0 for tau in taus):
            raise ValueError("give at least one time constant, in seconds and above 0")
        if not all(hz > 0 and 0 < damping < 1 for hz, damping in resonances):
            raise ValueError("a resonance needs a frequency above 0 and a damping between 0 and 1")
        if tau_falling_s is not None and not (taus and tau_falling_s > 0):
            raise ValueError("tau_falling_s must be above 0, and needs a time constant for a rising signal")
        if settling_s is None:
            settling_s = _USUAL_SETTLING * (sum(taus) + sum(1 / (math.pi * hz) for hz, _ in resonances))
        if not settling_s > 0:
            raise ValueError("settling_s must be above 0")
        self.settling_s = settling_s
        per_s = _SETTLING / settling_s
        self._ticks_per_us = per_s / 1e6
        self._slowest_s = taus[-1] if taus else 1 / (2 * math.pi * min(resonances)[0])
        self._sensor = _Sensor(
            [tau_s * per_s for tau_s in _spread(taus)],
            [(2 * math.pi * hz / per_s, damping) for hz, damping in resonances],
            self._slowest_s / tau_falling_s if tau_falling_s else 1.0,
        )
        self.reset()

    @classmethod
    def from_design(cls, path: str) -> "Recoverer":
        """Take the sensor and the settling time from a design file that was copied to the board."""
        settings, stages = _read_design(path)
        if any(stage.get("kind") == "zero" for stage in stages):
            raise ValueError(path + " cancels a zero, and a Recoverer cannot; make a design without one")
        try:
            interval_s = 1 / float(settings["rate_hz"])
            settling_s = (int(settings.get("average", 1)) - 1) * interval_s
            taus_s, resonances, falling = [], [], 0.0
            for stage in stages:
                kind, delay_s = stage.get("kind", "pole"), int(stage.get("delay_samples", 0)) * interval_s
                if kind == "pole":
                    taus_s.append(float(stage["tau_s"]))
                    falling = float(stage.get("tau_falling_s", 0)) / taus_s[-1] or falling
                    settling_s += delay_s
                elif kind == "resonance":
                    resonances.append((float(stage["frequency_hz"]), float(stage["damping"])))
                    settling_s += 2 * delay_s
                elif kind == "smoothing":
                    settling_s += 2 * float(stage["tau_s"])  # the same mean delay
        except (KeyError, ValueError, ZeroDivisionError):
            raise ValueError(path + " is not a design as `unlag design` writes it")  # noqa: B904
        return cls(taus_s, settling_s, resonances, falling * max(taus_s) if falling else None)

    def reset(self) -> None:
        """Forget every sample."""
        self.ready = False  # whether the samples span a settling time
        self._ms, self._us = time.ticks_ms(), time.ticks_us()
        self._set_interval(0.0)
        self._window = _Window(self._sensor)
        # The window holds differences from the first sample, which keeps their precision in 32 bits.
        self._origin = self._latest = self._output = _NAN
        self._samples = self._usual_ticks = 0
        self._odd_change = 0.0
        self._is_wary = True  # whether the next sample needs a closer look
        self._suspect: tuple[float, int] | None = (
            None  # the value before an odd sample, and the ticks between
        )
        self._skipped = 0, 0  # the ticks and scaled ticks of readings that were not numbers

    def update(self, value: float, interval_s: "float | None" = None, tau_s: "float | None" = None) -> float:
        """Add a sample, and return the recovered value. Until `ready`, that is the sample itself.

        `interval_s` is the time since the sample before. By default, it is read from the board's clock.
        `tau_s` is the slowest time constant during that time, if it is not the usual one.
        """
        if interval_s is None:
            self._read_clock()
        else:
            self._ms, self._us = time.ticks_ms(), time.ticks_us()
            if interval_s != self._interval_s:
                self._set_interval(interval_s)
        scaled = self._ticks if tau_s is None else self._scaled(tau_s)
        if self._is_wary or not abs(value - self._latest) <= self._odd_change:
            return self._update_warily(value, self._ticks, scaled)
        return self._add(value, self._ticks, scaled)

    def _read_clock(self) -> None:
        ms, us = self._ms, self._us
        self._ms, self._us, self._interval_s = time.ticks_ms(), time.ticks_us(), _NAN
        if time.ticks_diff(self._ms, ms) > _LONG_MS:
            self._set_interval(time.ticks_diff(self._ms, ms) / 1e3)
        else:
            self._ticks = int(time.ticks_diff(self._us, us) * self._ticks_per_us)

    def _set_interval(self, interval_s: float) -> None:
        if not interval_s >= 0:
            raise ValueError("interval_s must not be negative")
        self._interval_s = interval_s
        self._ticks = int(interval_s * 1e6 * self._ticks_per_us)

    def _scaled(self, tau_s: float) -> int:
        """Return the last interval in scaled ticks, which run faster when the sensor does."""
        if not tau_s > 0:
            raise ValueError("tau_s must be above 0")
        return int(self._ticks * self._slowest_s / tau_s)

    def _add(self, value: float, ticks: int, scaled: int) -> float:
        self._samples += 1
        # Running means, for which a share of the samples will do.
        if self._samples & 3 == 0:
            self._odd_change = 0.875 * self._odd_change + 0.75 * abs(value - self._latest)  # _ODD times
        elif self._samples & 3 == 2:
            self._usual_ticks += (ticks - self._usual_ticks) >> 1
        self._latest = value
        constant = self._window.add(value - self._origin, ticks, scaled)
        if constant is not None:
            self._output, self.ready = self._origin + constant, True
        return self._output if self.ready else value

    def _update_warily(self, value: float, ticks: int, scaled: int) -> float:
        """Take an odd sample, or the one after it. A bad reading then goes away, while a step goes on."""
        ticks, scaled = ticks + self._skipped[0], scaled + self._skipped[1]
        if not math.isfinite(value):
            self._skipped, self._is_wary = (ticks, scaled), True
            return self._output if self.ready else value
        self._skipped, self._is_wary = (0, 0), False
        if not self._samples:
            self._origin = value
            return self._add(value, 0, 0)
        if self._suspect:
            self._judge(self._suspect[0], self._suspect[1], value, ticks)
            self._suspect = None

        before, output, odd_change = self._latest, self._output, self._odd_change
        change = abs(value - before)
        if change <= odd_change * max(ticks / (self._usual_ticks + 1), 1):
            return self._add(value, ticks, scaled)
        self._suspect, self._is_wary = (before, ticks), True
        was_ready = self.ready
        self._add(value, ticks, scaled)
        self._odd_change = odd_change
        # What may well be the start of a step shows at once.
        if change * self._sensor.slowest > _IMPOSSIBLE * abs(before) * scaled:
            self._output = output if was_ready else before
        return self._output if self.ready else value

    def _judge(self, before: float, ticks: int, after: float, later_ticks: int) -> None:
        """If the last sample stands alone, put it on the line between its neighbours."""
        suspect = self._latest
        jump = abs(suspect - before)
        if 2 * abs(after - before) < jump:
            self._latest = before + (after - before) * ticks / (ticks + later_ticks + 1)
            self._window.revise(self._latest - self._origin)
        elif self._samples == 2 and _ODD * abs(after - suspect) < jump:
            # It is the first sample that stands alone, as after a sensor's power-up.
            self._window.revise(0.0)
            self._origin = suspect
        else:
            self._odd_change = _ODD * jump


class _Window:
    """The samples of the last settling time, as 24 points at most."""

    def __init__(self, sensor: "_Sensor") -> None:
        self._sensor = sensor
        # The point that is being averaged, and the scaled ticks from the middle of the last one to its end.
        self._sum = self._sum_before = 0.0
        self._count = self._usual_count = self._ticks = self._scaled = self._scaled_sum = self._tail = 0
        # For each point, oldest first: its value, the sum of the `_stride` values that end with it, the ticks
        # that its samples took, and the scaled ticks from the middle of the point before to its own.
        self._values: list[float] = []
        self._sums: list[float] = []
        self._durations: list[int] = []
        self._gaps: list[int] = []
        self._stride = 1
        self._is_due = False  # whether the last point is yet to be fitted
        # While the gaps are even: their length, and how far the points have drifted from it.
        self._even_gap = self._drift = self._most_drift = self._points = 0
        self._rising = self._falling = [(0, 1.0)]  # an index in `_sums` and its weight, newest first

    def add(self, value: float, ticks: int, scaled: int) -> "float | None":
        """Add a sample. Return the fitted constant, if the window is full and has a new point."""
        if ticks < _POINT + _MARGIN and self._values and (ticks < _POINT - _MARGIN or self._usual_count > 1):
            return self._average(value, ticks, scaled)
        if self._count:
            self._close()
        scaled += self._tail
        self._tail, self._usual_count = 0, 1
        return self._constant() if self._push(value, ticks, scaled) else None

    def revise(self, value: float) -> None:
        """Replace the last sample."""
        if self._count:
            self._sum = self._sum_before + value
            return
        values = self._values
        values[-1] = (self._sum_before + value) / self._usual_count if self._usual_count > 1 else value
        if self._sums:
            self._sums[-1] = sum(values[-self._stride :])

    def _average(self, value: float, ticks: int, scaled: int) -> "float | None":
        self._sum_before = self._sum
        self._sum += value
        self._count += 1
        self._ticks += ticks
        self._scaled += scaled
        self._scaled_sum += self._scaled
        # One sample completes a point and the next fits it, so that neither takes long.
        if self._ticks >= (_POINT - _MARGIN if self._count >= self._usual_count else _POINT + _MARGIN):
            self._is_due = self._close()
        elif self._is_due:
            self._is_due = False
            return self._constant()
        return None

    def _close(self) -> bool:
        middle = self._scaled_sum // self._count
        gap, self._tail = self._tail + middle, self._scaled - middle
        value, ticks, self._usual_count = self._sum / self._count, self._ticks, self._count
        self._sum, self._count = 0.0, 0
        self._ticks = self._scaled = self._scaled_sum = 0
        return self._push(value, ticks, gap)

    def _push(self, value: float, duration: int, gap: int) -> bool:
        """Add a point, and return whether the window is full."""
        values = self._values
        values.append(value)
        drift = self._drift + gap - self._even_gap
        if not (self._even_gap and -self._most_drift <= drift <= self._most_drift):
            self._durations.append(duration)
            self._gaps.append(gap)
            return self._refit()
        self._drift = drift - drift // self._points  # Only the drift within the window matters.
        if self._stride > 1:
            value += values[-2] if self._stride == 2 else values[-2] + values[-3]
        self._sums.append(value)
        del values[0], self._sums[0]
        return True

    def _constant(self) -> float:
        sums, weights, total = self._sums, self._rising, 0.0
        if self._falling is not weights and self._values[-1] < self._values[0]:
            weights = self._falling
        for index, weight in weights:
            total += weight * sums[index]
        return total

    def _refit(self) -> bool:
        """Cut the window to length and weigh its points. Return False if it is not yet full."""
        sensor, values, durations, gaps = self._sensor, self._values, self._durations, self._gaps
        self._even_gap = self._drift = 0
        # An averaged point reaches further back than its end, and its result lasts until the next is fitted.
        reach = 0 if self._usual_count == 1 else 2 * durations[-1] - durations[-1] // self._usual_count
        span = sum(durations[1:]) + reach + len(values)  # Each interval was rounded down.
        while len(values) > sensor.unknowns and span - durations[1] >= _SETTLING:
            span -= durations[1]
            del values[0], durations[0], gaps[0]
        self._points = points = len(values)
        if points < sensor.unknowns or span < _SETTLING:
            return False

        times, stride = [0], 1
        for gap in gaps[1:]:
            times.append(times[-1] + gap)
        mean_gap = times[-1] // (points - 1)
        if 2 * max(abs(times[index] - index * mean_gap) for index in range(points)) <= self._most_drift:
            self._even_gap, times = mean_gap, [index * mean_gap for index in range(points)]
            stride = min((points - 1) // max(_MOST_WEIGHTS, 3 * sensor.unknowns - 1) + 1, 3)
        self._stride, self._sums = stride, _sums(values, stride)

        falls = values[-1] < values[0]
        self._rising = self._falling = sensor.weights(times, stride, falls)
        if self._even_gap and sensor.falling_speed != 1:
            other = sensor.weights(times, stride, not falls)
            self._rising, self._falling = (other, self._falling) if falls else (self._rising, other)
        noise_gain = math.sqrt(stride * sum(weight * weight for _, weight in self._rising))
        self._most_drift = int(_JITTER_ERROR * sensor.slowest / max(sensor.falling_speed, 1) / noise_gain)
        return True


class _Sensor:
    """Time constants in ticks, and resonances of (radians a tick, damping)."""

    def __init__(
        self, taus: "list[float]", resonances: "list[tuple[float, float]]", falling_speed: float
    ) -> None:
        self._taus, self._resonances = taus, resonances
        self.falling_speed = falling_speed
        self.unknowns = 1 + len(taus) + 2 * len(resonances)
        self.slowest = taus[-1] if taus else 1 / min(resonances)[0]

    def weights(self, times: "list[int]", stride: int, falls: bool) -> "list[tuple[int, float]]":
        """Return the least weights that pass a constant and cancel each mode, by Gram-Schmidt.

        Each is for the sum of the `stride` points that end at its index. The oldest two sums may overlap.
        """
        indexes = [max(index, stride - 1) for index in range(len(times) - 1, -1, -stride)]
        done: list[tuple[list[float], float, float]] = []  # each mode, its squared length and its final value
        for values, final in self._modes(times, self.falling_speed if falls else 1.0):
            sums = _sums(values, stride)
            mode = [sums[index] for index in indexes]
            for earlier, square, earlier_final in done:
                share = _dot(earlier, mode) / square
                mode, final = _plus(mode, -share, earlier), final - share * earlier_final
            square = _dot(mode, mode)
            if square > 1e-14:  # less is rounding, left of a mode that has died
                done.append((mode, square, final))
        weights = [0.0] * len(indexes)
        for mode, square, final in reversed(done):
            weights = _plus(weights, (final - _dot(mode, weights)) / square, mode)
        return [(indexes[at], weights[at]) for at in range(len(indexes))]

    def _modes(self, times: "list[int]", speed: float) -> "list[tuple[list[float], float]]":
        """Return the constant and each mode, with the value that it has in the end.

        A mode has 1 taken off, to keep its precision in 32 bits.
        """
        modes = [([1.0] * len(times), 1.0)]
        for tau in self._taus:
            rate = -speed / tau
            modes.append(([math.expm1(rate * t) for t in times], -1.0))
        for radians, damping in self._resonances:
            rate, turn = -speed * radians * damping, speed * radians * math.sqrt(1 - damping**2)
            modes.append(([math.exp(rate * t) * math.cos(turn * t) - 1 for t in times], -1.0))
            modes.append(([math.exp(rate * t) * math.sin(turn * t) for t in times], 0.0))
        return modes


def _sums(values: "list[float]", count: int) -> "list[float]":
    """Return the sum of the `count` values that end with each."""
    return (
        values[:]
        if count == 1
        else [sum(values[max(at - count, 0) : at]) for at in range(1, len(values) + 1)]
    )


def _dot(first: "list[float]", second: "list[float]") -> float:
    total = 0.0
    for index in range(len(first)):
        total += first[index] * second[index]
    return total


def _plus(whole: "list[float]", share: float, part: "list[float]") -> "list[float]":
    return [whole[index] + share * part[index] for index in range(len(whole))]


def _spread(taus_s: "list[float]") -> "list[float]":
    """Move apart sorted time constants that nearly coincide, and keep their sum."""
    spread: list[float] = []
    for tau_s in taus_s:
        spread.append(max(tau_s, spread[-1] * _APART) if spread else tau_s)
    return [tau_s * sum(taus_s) / sum(spread) for tau_s in spread]


def _read_design(path: str) -> "tuple[dict[str, str], list[dict[str, str]]]":
    """Read the top-level keys and the stages. MicroPython has no TOML reader."""
    settings: dict[str, str] = {}
    stages: list[dict[str, str]] = []
    table = settings
    with open(path) as file:
        for text in file:
            line = text.split("#")[0].strip()
            if line.startswith("["):
                table = {}
                if line == "[[stages]]":
                    stages.append(table)
            elif "=" in line:
                key, value = line.split("=", 1)
                table[key.strip()] = value.strip().strip("\"'")
    return settings, stages
