"""Finding the simplest model that the data supports, for a step and a frequency response alike.

The search solves one pole, then every model one term away from the best so far, until that best stays
the same.
"""

from collections.abc import Iterable
from itertools import count

import numpy as np

from unlag.fitting import thresholds
from unlag.fitting.guesses import first_guesses, neighbours
from unlag.fitting.model import MAX_REAL_POLES, Model
from unlag.fitting.sensor import is_only_a_droop, is_plausible, is_resolved, sensor_of
from unlag.fitting.solver import Solution, evaluate, solve
from unlag.fitting.stimulus import Stimulus


def search(
    stimulus: Stimulus, poles: int | None, earlier: Solution | None = None, *, quick: bool = False
) -> Solution:
    """Find the best model for `stimulus`, whose sensor has exactly `poles` poles if that is given.

    The plant of an `earlier` solution, of other samples, is one of the first guesses.
    A `quick` search tries two poles and a zero at most, for two rounds.
    """
    solved: dict[tuple[int, ...], Solution] = {}
    explored: set[Solution] = set()
    guesses = first_guesses(stimulus, earlier)
    for done in count():
        allowed = (model for model in guesses if _is_allowed(model, stimulus, poles, quick))
        for guess in _most_promising(allowed, stimulus):
            known = solved.get(guess.model.structure)
            # A structure is solved again only from a start that could lead somewhere better.
            if known is None or thresholds.NEARLY * guess.cost < known.cost:
                lowest_cost = min((each.cost for each in solved.values()), default=np.inf)
                solution = solve(guess.model, stimulus, lowest_cost)
                if known is None or solution.cost < known.cost * (1 - 1 / len(stimulus.samples)):
                    solved[guess.model.structure] = solution
        eligible = _eligible(list(solved.values()), poles)
        best, closest = simplest_supported(eligible), min(eligible, key=lambda solution: solution.cost)
        # Two terms may help where neither does alone, so a much closer fit is explored as well.
        ratio = thresholds.NEARLY if best.misfit > thresholds.TIDY_MISFIT else 1 / 2
        is_promising = best.misfit > thresholds.EXACT and all(closest.cost < ratio * s.cost for s in explored)
        lead = closest if best in explored and is_promising else best
        if lead in explored or (quick and done == 2):
            break
        explored.add(lead)
        guesses = neighbours(lead)
    return best


def _is_allowed(model: Model, stimulus: Stimulus, poles: int | None, quick: bool) -> bool:
    most_order, most_zeros = (2, 1) if quick else (stimulus.most_order, MAX_REAL_POLES - 1)
    if poles is not None:  # one pole more may be a leak, which is no part of the sensor
        most_order = poles + bool(model.zeros_s)
    taus, zeros = len(model.taus_s), len(model.zeros_s)
    return 1 <= model.order <= most_order and taus <= MAX_REAL_POLES and zeros <= min(taus or 1, most_zeros)


def simplest_supported(solutions: Iterable[Solution]) -> Solution:
    """Return the solution with the least sum of its parameters and of those that its shortfall is worth."""
    closest, *others = sorted(solutions, key=lambda solution: solution.cost)
    scores = {closest: closest.model.complexity}
    scores |= {other: other.model.complexity + _shortfall(other, closest) for other in others}
    return min(scores, key=scores.__getitem__)


def _shortfall(solution: Solution, closest: Solution) -> float:
    """Return how many parameters it is worth to go from `solution` to the `closest` fit.

    The gain must be significant against the noise at its own frequencies, so that a wander buys no poles. It
    must also be large enough to matter, since no sensor is linear and steady beyond some point.
    """
    change, noise = solution.residual - closest.residual, closest.noise
    if not change.any():
        return 0.0
    variance = noise.variance_of(change) / (change @ change)
    significance = (solution.cost - closest.cost) / (variance * noise.significant_ratio)
    tolerance = thresholds.EXACT + min(closest.scatter / 2, thresholds.SLIGHT_EFFECT)
    tolerance += min(thresholds.FLAW_TO_EFFECT * closest.misfit, thresholds.HARMLESS_MISFIT)
    return min(float(significance), (_effect(solution, closest) / tolerance) ** 2)


def _effect(one: Solution, other: Solution) -> float:
    """Return how far apart two fits come, as a share of the swing. A faint point counts for less."""
    samples = one.samples
    return float(np.max(np.abs(one.error - other.error) * np.minimum(samples.weights, 1 / samples.swing)))


def _eligible(solutions: list[Solution], poles: int | None) -> list[Solution]:
    """Keep the plausible solutions and, if `poles` is given, those that come closest to it from below."""
    plausible = [each for each in solutions if is_plausible(each) and (poles or is_resolved(each))]
    solutions = plausible or solutions
    # A model with no lag that the samples could show is only the last resort.
    close_cost = min(each.cost for each in solutions) / thresholds.NEARLY
    least_s = thresholds.LEAST_LAG * solutions[0].samples.interval_s
    solutions = [each for each in solutions if each.model.slowest_s > least_s or each.cost <= close_cost]
    sudden = [each for each in solutions if not each.model.ramp_s]
    ramped = (each for each in solutions if each.model.ramp_s)
    solutions = sudden + [r for r in ramped if all(_effect(r, s) > thresholds.RAMP_EFFECT for s in sudden)]
    if poles is None:
        return solutions
    orders = [0 if is_only_a_droop(each) else sensor_of(each).order for each in solutions]
    highest = max((order for order in orders if order <= poles), default=min(orders))
    return [each for each, order in zip(solutions, orders, strict=True) if order == highest]


def _most_promising(guesses: Iterable[Model], stimulus: Stimulus) -> list[Solution]:
    """Return the best guess for each structure, the best of all first."""
    trials = sorted((evaluate(guess, stimulus) for guess in guesses), key=lambda trial: -trial.cost)
    return sorted({trial.model.structure: trial for trial in trials}.values(), key=lambda trial: trial.cost)
