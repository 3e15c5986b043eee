"""Fitting a response whose input was not recorded.

A tidy record is fitted whole, which uses every sample. Otherwise its parts are fitted too, and the fit with
the highest score is chosen. If that is one step, those like it are then fitted together with it.
"""

from dataclasses import dataclass, replace

import numpy as np

from unlag.fitting import thresholds
from unlag.fitting.edges import Echo, Edge, find_echo
from unlag.fitting.estimate import has_two_speeds
from unlag.fitting.model import Model
from unlag.fitting.prepare import Record
from unlag.fitting.result import Step
from unlag.fitting.samples import Samples
from unlag.fitting.sensor import is_plausible, rise_s, sensor_of
from unlag.fitting.solver import Solution, solve
from unlag.fitting.stimulus import InferredEdges
from unlag.fitting.verdict import clarity, is_random_walk, no_step, require_a_step
from unlag.fitting.windows import WindowFit, Windows, rank


@dataclass(frozen=True, eq=False)
class Selection:
    """What was fitted. `solution` gives the plant's dynamics, and `levels` its gain and offset.

    `steps` has the best first. `larger` is a move that dwarfs it, but is too unlike a step to be used.
    """

    solution: Solution
    levels: Solution
    steps: tuple[Step, ...] = ()
    echo: Echo | None = None
    is_whole: bool = True
    is_ring_down: bool = False
    larger: Edge | None = None


def fit_unrecorded(record: Record, poles: int | None) -> Selection:
    windows = Windows(record, poles)
    whole = quick = _best_whole(windows)
    # A fit that misses by far is seldom saved by more terms, and they would take seconds.
    if quick.solution.misfit < 2 * thresholds.POOR_MISFIT:
        whole = windows.fit(quick.window, quick)
    best, parts = whole, []
    if not _is_tidy(whole):
        # The best piece of a random walk can pass for a step, but not for a clear one.
        least = thresholds.CLEARER_THAN_CHANCE if is_random_walk(whole.solution) else 0.0
        parts = [fit for fit in windows.clean_parts() if fit.window.period_s or clarity(fit.solution) > least]
        resolved = [part for part in parts if part.is_resolved]
        rivals = (part for part in resolved[:2] if part.score > thresholds.NEARLY * resolved[0].score)
        best = max(map(windows.grown, rivals), key=rank, default=whole)
        # Enough edges follow any curve roughly, so the whole must also fit about as well as its best part.
        if not best.is_clean or (_fits_as_well(whole.solution, best) and not whole.is_staircase(parts)):
            best = max(whole, best, key=rank)
    if best is whole or not best.is_clean:
        whole = windows.fit(quick.window, quick) if whole is quick else whole
        require_a_step(whole.solution)
        return _from_whole(whole, windows)
    if best.window.period_s:
        samples = best.solution.samples
        height = float(np.median(samples.values) - samples.values[0])
        step = replace(best.steps[0], edge_s=best.window.start_s, height=height)
        return Selection(best.solution, best.solution, (step,), is_whole=False, is_ring_down=True)
    return _from_parts(windows, best, [part for part in parts if not part.window.period_s])


def _best_whole(windows: Windows) -> WindowFit:
    """Fit the whole record quickly, with each account of its edges until one is tidy."""
    fits = []
    for window in windows.whole():
        fits.append(windows.fit(window))
        if _is_tidy(fits[-1]):
            return fits[-1]
    if not fits:
        raise no_step("it has no clear edges")
    return max(fits, key=rank)


def _is_tidy(whole: WindowFit) -> bool:
    # One plain edge need not be seen to end, since no other window could show more of it.
    is_plain = len(whole.edges) == 1 and not whole.solution.model.resonances
    return whole.solution.misfit < thresholds.TIDY_MISFIT and (is_plain or whole.is_clean)


def _from_whole(whole: WindowFit, windows: Windows) -> Selection:
    # The best is the highest that is seen from its start and for long.
    first_s, long_s = whole.solution.samples.time_s[0], thresholds.SEEN_TAUS * rise_s(whole.solution)

    def worth(step: Step) -> float:
        return abs(step.height) * min(step.end_s - step.edge_s, long_s) / (2 if step.edge_s < first_s else 1)

    edges, steps = sorted(whole.edges, key=lambda e: e.time_s), sorted(whole.steps, key=worth, reverse=True)
    echo = find_echo(whole.main, edges if len(edges) > 1 else windows.edges.bursts)
    own = tuple(step for step in steps if not (echo and echo.covers(step.edge_s)))
    return Selection(whole.solution, whole.solution, own, echo)


def _from_parts(windows: Windows, best: WindowFit, parts: list[WindowFit]) -> Selection:
    """Measure the speed of the other `parts`, and fit those that agree with the `best` together with it."""
    bursts = windows.edges.bursts
    echo = find_echo(best.main, [burst for burst in bursts if burst.end_s > best.window.end_s])
    others: list[WindowFit] = []
    for part in parts:
        (edge,) = part.window.edges
        spans_s = [(fit.window.edges[0].time_s, fit.window.end_s - fit.rise_s) for fit in (best, *others)]
        is_taken = any(first_s < edge.end_s and edge.time_s < last_s for first_s, last_s in spans_s)
        if not is_taken and not (echo and echo.covers(edge.time_s)):
            others.append(part)
    fits = _alike(windows, best, others)
    if two_speeds := _at_two_speeds(windows, fits):
        solution, fits, used = two_speeds
    else:
        used = [fit for fit in fits if _agrees(fit, best)]
        solution = _together(used, best.solution.model) if len(used) > 1 else best.solution
        if sensor_of(solution).order != sensor_of(best.solution).order or not _fits_as_well(solution, best):
            solution, used = best.solution, [best]
    largest = max(bursts, key=lambda burst: abs(burst.height), default=best.main)
    larger = largest if abs(best.main.height) < thresholds.SMALL * abs(largest.height) else None
    steps = tuple(replace(fit.steps[0], used=fit in used) for fit in fits)
    return Selection(solution, fits[0].solution, steps, echo, is_whole=False, larger=larger)


def _alike(windows: Windows, best: WindowFit, parts: list[WindowFit]) -> list[WindowFit]:
    """Return `best`, and then each of `parts`, with the shape of `best` wherever that fits."""
    fits = [best]
    for part in parts:
        fit = windows.at_own_speed(part, best)
        fits.append(fit if fit.is_clean and _fits_as_well(fit.solution, best) else part)
    return fits


def _at_two_speeds(
    windows: Windows, fits: list[WindowFit]
) -> tuple[Solution, list[WindowFit], list[WindowFit]] | None:
    """Fit one shape at two speeds, if the best rise and fall differ and that explains them.

    Also return `fits` with that shape, and those of them that were used.
    """
    best = fits[0]
    opposite = next((fit for fit in fits if fit.main.height / best.main.height < -thresholds.SMALL), None)
    if opposite is None or _agrees(opposite, best, thresholds.DIFFERENT_SPEEDS):
        return None
    slow = best
    if opposite.rise_s > best.rise_s:  # the slower way shows more of the shape
        slow = windows.grown(windows.fit(windows.around(opposite.window.edges[0])))
        fits = _alike(windows, slow, [fit for fit in fits if fit is not opposite])
    quick_ones = [fit for fit in fits if fit.solution.model.quick_way * slow.main.height < 0]
    # A step that is only a part of a slower move tells of the surroundings.
    edge = slow.main
    legs = [leg for leg in windows.edges.legs if leg.time_s < edge.end_s and edge.time_s < leg.end_s]
    if not quick_ones or any(thresholds.MOST_OF * leg.height / edge.height > 1 for leg in legs):
        return None
    # Of all ways to be wrong, too slow a plant is the worst, since recovery then overshoots.
    quick = max(quick_ones, key=lambda fit: fit.main.worth())
    used = [fit for fit in fits if _agrees(fit, quick if fit in quick_ones else slow)]
    model, own = slow.solution.model, quick.solution.model
    solution = _together(used, replace(model, quick_way=own.quick_way, speedup=own.speedup))
    is_better = is_plausible(solution) and has_two_speeds(solution)
    return (solution, fits, used) if is_better and _fits_as_well(solution, slow) else None


def _fits_as_well(solution: Solution, best: WindowFit) -> bool:
    return solution.misfit < 2 * max(best.solution.misfit, thresholds.HARMLESS_MISFIT)


def _agrees(fit: WindowFit, best: WindowFit, factor: float = thresholds.AGREEMENT) -> bool:
    return fit.rise_s < factor * best.rise_s and best.rise_s < factor * fit.rise_s


def _together(fits: list[WindowFit], model: Model) -> Solution:
    """Fit one plant to all of `fits`. Each keeps its own level, height and drift."""
    fits = sorted(fits, key=lambda fit: fit.main.time_s)
    samples = Samples.joined([fit.solution.samples for fit in fits])
    stimulus = InferredEdges([fit.main for fit in fits], samples)
    guess = replace(
        model,
        timing_s=stimulus.timing_s,
        unequal=True,
        unsettled=any(fit.solution.model.unsettled for fit in fits),
        drifting=max(fit.solution.model.drifting for fit in fits),
    )
    return solve(guess, stimulus)
