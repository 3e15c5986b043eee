"""Fitting a plant to arrays."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from unlag.arguments import checked
from unlag.arrays import as_floats, as_signal, is_labelled
from unlag.errors import InputError
from unlag.fitting import thresholds
from unlag.fitting.check import accepted
from unlag.fitting.driven import fit_driven
from unlag.fitting.estimate import estimate, with_terms
from unlag.fitting.model import MAX_REAL_POLES
from unlag.fitting.prepare import cleaned, usable_record
from unlag.fitting.remarks import advising_for_arrays, notes_for, plant_summary, warnings_for
from unlag.fitting.result import Fit, Signals
from unlag.fitting.unrecorded import Selection, fit_unrecorded
from unlag.linear.plant import Plant
from unlag.recording import Floats


@checked
def fit_plant(
    time: ArrayLike,
    values: ArrayLike | None = None,
    drive: ArrayLike | None = None,
    *,
    poles: int | None = None,
    two_probes: bool = False,
    keep: tuple[int, ...] = (),
) -> Fit:
    """Fit the simplest plant that explains the response `values`, with 95% intervals, as `unlag fit` does.

    The times may be seconds or dates, uneven or repeated. A pandas Series may stand for the times and the
    response together. NaN is a missing sample. `drive` is the recorded input, or a fast reference of any
    shape. Without it, the input is taken to be steps, which are found from the response.

    `poles` fixes the number of poles, of which a resonance is two. `two_probes` says that `drive` comes from
    a lagging sensor too. `keep` names the time constants that are the sensor's, from 1 for the longest.

    Raises `InputError` if there is no step in the record, or, without `poles`, if the plant does not help.
    """
    signal = as_signal(time, values)
    labelled = (each for each in (time if values is None else values, drive) if is_labelled(each))
    indexes = [getattr(each, "index", None) for each in labelled]
    if len(indexes) == 2 and indexes[0] is not None and not indexes[0].equals(indexes[1]):
        raise InputError(
            "`drive` has another index than the response.", "Put the two on the same times first."
        )
    drive = None if drive is None else as_floats(drive, "drive", len(signal.time_s))
    arrays = (signal.time_s, signal.values, drive)
    fit = advising_for_arrays(lambda: accepted(best_fit(*arrays, poles, two_probes), poles))
    return keeping(replace(fit, plant=replace(fit.plant, column=signal.name)), keep)


def best_fit(
    time_s: Floats, response: Floats, drive: Floats | None, poles: int | None, two_probes: bool = False
) -> Fit:
    """Return the fit that explains the arrays best, whether or not its plant helps."""
    require_valid_poles(poles)
    if two_probes and drive is None:
        raise InputError("`two_probes` needs the second probe's signal.", "Give it as the input.")
    fits, errors = [], []
    for signals in cleaned(time_s, response, drive):
        try:
            fits.append(_fit_signals(signals, poles, two_probes))
        except InputError as error:
            errors.append(error)
    if not fits:
        raise errors[0]
    return fits[-1] if fits[-1].misfit < thresholds.NEARLY * fits[0].misfit else fits[0]


def _fit_signals(signals: Signals, poles: int | None, two_probes: bool) -> Fit:
    record, origin_s, match = usable_record(signals), float(signals.time_s[0]), None
    if signals.drive is None:
        found = fit_unrecorded(record, poles)
    else:
        solution, match = fit_driven(signals, record, poles, two_probes)
        found = Selection(solution, solution)
    solution, samples = found.solution, found.solution.samples
    steps = tuple(step.later_by(origin_s) for step in found.steps)
    found = replace(found, steps=steps)
    plant = match.plant if match else _plant(found)
    own = with_terms(plant, range(len(plant.taus_s)), ()) if two_probes else plant
    return Fit(
        plant=replace(own, signal_range=(float(record.values.min()), float(record.values.max()))),
        time_s=samples.time_s + origin_s,
        measured=samples.values,
        fitted=solution.fitted,
        edges_s=tuple(sorted(step.edge_s for step in steps if step.used and not found.is_ring_down)),
        residual_rms=float(np.sqrt(np.average(solution.error**2, weights=samples.counts))),
        misfit=solution.misfit,
        warnings=(*record.warnings, *warnings_for(found, plant)),
        notes=(*record.notes, *notes_for(found, own)),
        steps=steps,
        ramp_s=solution.model.ramp_s,
        match=match,
        reference_taus_s=plant.zeros_s if two_probes else (),
        signals=signals,
    )


def keeping(fit: Fit, keep: tuple[int, ...]) -> Fit:
    """Return `fit` with only the time constants that `keep` numbers, and the zeros nearest to them."""
    if not keep:
        return fit
    taus_s, found = fit.plant.taus_s, plant_summary(fit.plant)
    if not set(keep) <= set(range(1, len(taus_s) + 1)):
        raise InputError(
            f"`keep` names a time constant that the fit does not have: it found {found}.",
            "Count them from 1 for the longest. To fit more of them, give `poles`.",
        )
    taus = sorted({number - 1 for number in keep})
    nearest = [np.argmin(np.abs(np.log(np.divide(taus_s, zero_s)))) for zero_s in fit.plant.zeros_s]
    zeros = [zero for zero, tau in enumerate(nearest) if tau in taus][: len(taus)]
    kept = with_terms(fit.plant, taus, zeros)
    assert kept.uncertainty is not None
    # The gain, the delay and what suits the recovery of the input are of the whole chain.
    plant = replace(kept, gain=1.0, offset=0.0, dead_time_s=0.0, clock_offset_s=0.0, least_settling_s=0.0)
    plant = replace(plant, uncertainty=replace(kept.uncertainty, gain=0.0, offset=0.0, dead_time_s=0.0))
    note = f"Of the fit ({found}), the plant keeps only {plant_summary(plant)}."
    return replace(fit, plant=plant, notes=(*fit.notes, note))


def require_valid_poles(poles: int | None) -> None:
    if poles is not None and poles not in range(1, MAX_REAL_POLES + 1):
        raise InputError(
            f"`poles` is {poles}.", f"Give 1 to {MAX_REAL_POLES}, or leave it out to let the data decide."
        )


def _plant(found: Selection) -> Plant:
    plant = estimate(found.solution)
    if found.levels is found.solution:
        return plant
    levels = estimate(found.levels)
    assert plant.uncertainty is not None and levels.uncertainty is not None
    widths = replace(plant.uncertainty, gain=levels.uncertainty.gain, offset=levels.uncertainty.offset)
    return replace(plant, gain=levels.gain, offset=levels.offset, uncertainty=widths)
