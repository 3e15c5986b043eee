"""Least squares for one model, by variable projection.

The offset, the gain, the drift and the starting amplitudes enter linearly, so they are solved exactly for
any value of the rest. The optimiser sees only the poles, the zeros and the timing, and converges from far
worse guesses than it would with everything at once. Its Jacobian is Kaufman's: the derivative at fixed
linear coefficients, less the part of it that those coefficients can absorb.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from unlag.fitting import thresholds
from unlag.fitting.model import Model
from unlag.fitting.noise import NoiseSpectrum
from unlag.fitting.samples import Samples
from unlag.fitting.stimulus import Stimulus
from unlag.recording import Floats
from unlag.recovery.measures import white_noise

_NUDGE = float(np.finfo(float).eps) ** (1 / 3)  # for differences
_DAMPINGS = 2.0 ** np.arange(-np.finfo(float).nmant, 0)  # as shares of the largest curvature


@dataclass(frozen=True, eq=False)
class Solution:
    """A model with the best linear `coefficients` of its `basis`. `error` is measured minus fitted."""

    model: Model
    stimulus: Stimulus
    basis: Floats
    coefficients: Floats
    error: Floats = field(default_factory=lambda: np.empty(0))

    @property
    def samples(self) -> Samples:
        return self.stimulus.samples

    @cached_property
    def fitted(self) -> Floats:
        return self.samples.values - self.error

    @cached_property
    def residual(self) -> Floats:
        """The error, weighted so that white noise is the same size at every point."""
        return self.samples.weighted(self.error)

    @cached_property
    def cost(self) -> float:
        return float(self.residual @ self.residual)

    @cached_property
    def scatter(self) -> float:
        """The white noise of a raw sample, as a share of the swing."""
        return white_noise(self.error * self.samples.weights)

    @cached_property
    def misfit(self) -> float:
        """How far the fit is from the data, beyond white noise, as a share of the swing."""
        samples, margin, few = self.samples, thresholds.SIGNIFICANT, thresholds.FEW_SAMPLES
        excess = np.sum((self.error * samples.weights) ** 2)
        excess -= len(samples) * self.scatter**2 * (1 + 2 * margin / np.sqrt(len(samples)))
        # A miss at the edges alone, which a long record would dilute, is judged by its peak.
        error = ndimage.uniform_filter1d(self.error / samples.swing, few)
        variance = ndimage.uniform_filter1d(1 / samples.counts, few) / few
        peak = np.max(np.abs(error) - thresholds.NOISE_SPAN / 2 * self.scatter * np.sqrt(variance))
        return float(max(np.sqrt(max(excess, 0.0) / samples.counts.sum()), thresholds.PEAK_TO_RMS * peak))

    @cached_property
    def weighted_basis(self) -> Floats:
        return self.samples.weighted(self.basis)

    @cached_property
    def derivatives(self) -> Floats:
        """Of the weighted fit, by each of the model's logarithms and then by each of its times."""
        model, stimulus, logarithms = self.model, self.stimulus, self.model.logarithms()
        columns = []
        for nudge in _NUDGE * np.eye(len(logarithms)):
            basis, target = stimulus.equations(model.with_values(np.exp(logarithms - nudge)))
            columns.append((target - basis @ self.coefficients - self.error) / _NUDGE)
        by_timing = stimulus.by_timing(model, self.coefficients, _NUDGE * min(model.time_scales_s))
        return self.samples.weighted(np.column_stack([*columns, -by_timing]))

    @cached_property
    def jacobian(self) -> Floats:
        """`derivatives`, followed by the derivatives by each linear coefficient."""
        return np.hstack([self.derivatives, self.weighted_basis])

    @cached_property
    def noise(self) -> NoiseSpectrum:
        return NoiseSpectrum.of(self.residual, self.jacobian)


def evaluate(model: Model, stimulus: Stimulus) -> Solution:
    """Solve for the linear coefficients only."""
    basis, target = stimulus.equations(model)
    # Taking out the level first keeps a small step on a large offset accurate.
    level, weighted = target[0], stimulus.samples.weighted
    target = target - level * basis[:, 0]
    coefficients = regress(weighted(basis), weighted(target))
    error = target - basis @ coefficients
    coefficients[0] += level
    return Solution(model, stimulus, basis, coefficients, error)


def solve(
    guess: Model, stimulus: Stimulus, rival_cost: float = np.inf, *, same_shape: bool = False
) -> Solution:
    """Find the nearest optimum with the structure of `guess`; only roughly if far above `rival_cost`.

    With `same_shape`, the poles and zeros stay as they are.

    This is Levenberg and Marquardt's method. Most models that are tried are wrong and converge slowly, so
    it stops as soon as the gain in sight could not matter, which `scipy.optimize` cannot be told to do.
    """
    shape = len(guess.logarithms())
    lowest, highest = _bounds(guess, stimulus)
    # A move of 1 is large for every parameter.
    scale = np.ones(len(lowest))
    scale[: guess.terms] = not same_shape
    scale[shape:] = max(min(guess.time_scales_s), stimulus.samples.interval_s)

    def at(values: Floats) -> Solution:
        return evaluate(replace(guess.with_values(np.exp(values[:shape])), timing_s=values[shape:]), stimulus)

    values = np.clip(np.concatenate([guess.logarithms(), guess.timing_s]), lowest, highest)
    best, radius, jacobian = at(values), 1.0, None
    for _ in range(thresholds.MOST_EVALUATIONS):
        if jacobian is None:
            basis, derivatives = best.weighted_basis, best.derivatives
            jacobian = (derivatives - basis @ regress(basis, derivatives)) * scale
            downhill = best.residual @ jacobian
            jacobian[:, np.where(downhill > 0, values >= highest, values <= lowest)] = 0.0
        move, promised = _damped_move(jacobian, best.residual, radius)
        tolerance = thresholds.ROUGH_TOLERANCE * max(best.cost - rival_cost, 0.0)
        if promised <= tolerance + thresholds.FINE_TOLERANCE * best.cost / len(best.error):
            break
        trial = at(moved := np.clip(values + scale * move, lowest, highest))
        gained = best.cost - trial.cost
        if 2 * gained > promised:
            radius = min(2 * radius, 1.0)
        else:
            radius = float(np.linalg.norm(move)) / (4 if gained < 0 else 2)
        if gained > 0:
            best, values, jacobian = trial, moved, None
        elif guess.jumps and scale[shape:].any() and best.cost < thresholds.NEARLY * trial.cost:
            # The response jumps, and has been moved past a sample. No derivative shows that, so it stays.
            scale[shape:], radius, jacobian = 0.0, 1.0, None
    return best


def _damped_move(jacobian: Floats, residual: Floats, radius: float) -> tuple[Floats, float]:
    """Return the best move that is no longer than about `radius`, and the fall in cost that it promises."""
    curvatures, directions = np.linalg.eigh(jacobian.T @ jacobian)
    slopes = residual @ jacobian @ directions
    dampings = (curvatures[-1] + np.finfo(float).tiny) * _DAMPINGS
    dampings = np.append(dampings, np.linalg.norm(slopes) / radius + dampings[-1])
    moves = slopes / (np.abs(curvatures) + dampings[:, None])
    move = moves[np.argmax(np.einsum("ij,ij->i", moves, moves) <= radius**2)]
    return directions @ move, float(move @ (2 * slopes - curvatures * move))


def regress(columns: Floats, target: Floats) -> Floats:
    """Solve linear least squares, for columns of any scale, some of which may be redundant."""
    norms = np.sqrt(np.einsum("ij,ij->j", columns, columns))
    norms[norms == 0] = 1.0
    scaled, *_ = np.linalg.lstsq(columns / norms, target, rcond=thresholds.SINGULAR)
    coefficients: Floats = (scaled.T / norms).T
    return coefficients


def _bounds(model: Model, stimulus: Stimulus) -> tuple[Floats, Floats]:
    """Return limits beyond which a value makes no difference that the data could show."""
    interval_s, duration_s = stimulus.samples.interval_s, stimulus.samples.duration_s
    time_constant_s = (interval_s / thresholds.REACH, duration_s * thresholds.REACH)
    frequency_hz = (1 / (2 * np.pi * time_constant_s[1]), thresholds.NEARLY / (2 * interval_s))
    shape = np.log(
        [time_constant_s] * len(model.taus_s)
        + [frequency_hz, thresholds.DAMPINGS] * len(model.resonances)
        + [time_constant_s] * len(model.zeros_s)
        + [(1 / thresholds.REACH, thresholds.REACH)] * abs(model.quick_way)
        + [(interval_s / 2, duration_s)] * bool(model.ramp_s)
    )
    lowest, highest = np.array([*shape, *[stimulus.timing_range_s(model)] * len(model.timing_s)]).T
    return lowest, highest
