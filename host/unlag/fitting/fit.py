"""Fitting a plant to arrays."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from unlag.arguments import checked
from unlag.arrays import as_floats, as_signal
from unlag.errors import InputError
from unlag.fitting import thresholds
from unlag.fitting.check import accepted
from unlag.fitting.estimate import estimate
from unlag.fitting.prepare import Record, prepare, present
from unlag.fitting.remarks import notes_for, warnings_for
from unlag.fitting.result import Fit
from unlag.fitting.samples import Samples
from unlag.fitting.search import MAX_REAL_POLES, search
from unlag.fitting.solver import Solution
from unlag.fitting.stimulus import RecordedInput
from unlag.fitting.unrecorded import Selection, fit_unrecorded
from unlag.fitting.verdict import require_a_step
from unlag.linear.plant import Plant
from unlag.recording import Floats


@checked
def fit_plant(
    time: ArrayLike,
    values: ArrayLike | None = None,
    drive: ArrayLike | None = None,
    *,
    poles: int | None = None,
) -> Fit:
    """Fit the simplest plant that explains the response `values`, with 95% intervals, as `unlag fit` does.

    The times may be seconds or dates, uneven or repeated. A pandas Series may stand for the times and the
    response together. NaN is a missing sample. Without a `drive`, the input is taken to be steps, which are
    found from the response. `poles` fixes the number of poles, of which a resonance is two.

    Raises `InputError` if there is no step in the record, or, without `poles`, if the plant does not help.
    """
    signal = as_signal(time, values)
    drive = None if drive is None else as_floats(drive, "drive", len(signal.time_s))
    fit = accepted(
        best_fit(signal.time_s, signal.values, drive, poles), signal.time_s, signal.values, drive, poles
    )
    return replace(fit, plant=replace(fit.plant, column=signal.name))


def best_fit(time_s: Floats, response: Floats, drive: Floats | None, poles: int | None) -> Fit:
    """Return the fit that explains the arrays best, whether or not its plant helps."""
    require_valid_poles(poles)
    # Small steps on a clock that counts from 1970 would drown in rounding.
    origin_s = float(time_s[0]) if len(time_s) else 0.0
    elapsed_s = time_s - origin_s
    prepared = prepare(elapsed_s, response, driven=drive is not None)
    if drive is None:
        found = fit_unrecorded(prepared.record, poles)
    else:
        used = elapsed_s <= prepared.record.time_s[-1]
        solution = _search_driven(*present(elapsed_s[used], drive[used], "input"), prepared.samples, poles)
        require_a_step(solution)
        found = Selection(solution, solution)
    solution, plant = found.solution, _plant(found, prepared.record)
    samples, steps = solution.samples, tuple(step.later_by(origin_s) for step in found.steps)
    return Fit(
        plant=plant,
        time_s=samples.time_s + origin_s,
        measured=samples.values,
        fitted=solution.fitted,
        edges_s=tuple(sorted(step.edge_s for step in steps if step.used and not found.is_ring_down)),
        residual_rms=float(np.sqrt(np.average(solution.error**2, weights=samples.counts))),
        misfit=solution.misfit,
        warnings=(*prepared.warnings, *warnings_for(found, plant, steps)),
        notes=(*prepared.notes, *notes_for(found, steps)),
        steps=steps,
        ramp_s=solution.model.ramp_s,
    )


def require_valid_poles(poles: int | None) -> None:
    if poles is not None and poles not in range(1, MAX_REAL_POLES + 1):
        raise InputError(
            f"`poles` is {poles}.", f"Give 1 to {MAX_REAL_POLES}, or leave it out to let the data decide."
        )


def _plant(found: Selection, record: Record) -> Plant:
    plant = estimate(found.solution)
    if found.levels is not found.solution:
        levels = estimate(found.levels)
        assert plant.uncertainty is not None and levels.uncertainty is not None
        widths = replace(plant.uncertainty, gain=levels.uncertainty.gain, offset=levels.uncertainty.offset)
        plant = replace(plant, gain=levels.gain, offset=levels.offset, uncertainty=widths)
    return replace(plant, signal_range=(float(record.values.min()), float(record.values.max())))


def _search_driven(time_s: Floats, drive: Floats, samples: Samples, poles: int | None) -> Solution:
    """Fit to a recorded input. Skip the first dead time if that helps, since its input was not recorded."""
    best = search(RecordedInput(time_s, drive, samples), poles)
    rest = samples.after(time_s[0] + best.model.timing_s[0] / thresholds.NEARLY)
    if best.misfit > thresholds.TIDY_MISFIT and len(samples) / 2 < len(rest) < len(samples) - 2:
        rival = search(RecordedInput(time_s, drive, rest), poles)
        if rival.misfit < best.misfit / 2:
            return rival
    return best
