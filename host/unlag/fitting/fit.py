"""Fitting a plant to arrays."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from unlag.errors import InputError
from unlag.fitting.estimate import estimate
from unlag.fitting.prepare import Record, prepare, present
from unlag.fitting.remarks import notes_for, warnings_for
from unlag.fitting.samples import Samples
from unlag.fitting.search import MAX_REAL_POLES, search
from unlag.fitting.solver import CLOSE_MISFIT, POOR_MISFIT, Solution
from unlag.fitting.stimulus import RecordedInput
from unlag.fitting.unrecorded import Finding, Step, fit_unrecorded
from unlag.fitting.verdict import require_a_step
from unlag.linear.plant import Plant
from unlag.recording import Floats


@dataclass(frozen=True, eq=False)
class Fit:
    """A plant, and how well it matches the record.

    `time_s`, `measured` and `fitted` are the points that were fitted: the record without what `notes`
    and `warnings` say was left out, and averaged down if it was long. `edges_s` are the input's edges,
    if it was not recorded. `misfit` is the error beyond the noise, as a share of the response's swing.
    `steps` has the clearest first, and each took `ramp_s`.
    """

    plant: Plant
    time_s: Floats
    measured: Floats
    fitted: Floats
    edges_s: tuple[float, ...]
    residual_rms: float
    misfit: float
    warnings: tuple[str, ...]
    notes: tuple[str, ...]
    steps: tuple[Step, ...] = ()
    ramp_s: float = 0.0

    @property
    def is_poor(self) -> bool:
        return self.misfit > POOR_MISFIT


def fit_plant(
    time_s: ArrayLike, response: ArrayLike, drive: ArrayLike | None = None, *, poles: int | None = None
) -> Fit:
    """Fit the simplest plant that explains `response`, with 95% intervals.

    Without a `drive`, the input is taken to be steps, which are found from the response. Times may be
    uneven or repeated, and NaN is a missing sample. `poles` fixes the number of poles, of which a resonance
    is two. Raises `InputError` if there is no step in the record.
    """
    require_valid_poles(poles)
    times_s = np.asarray(time_s, dtype=float)
    if (
        times_s.ndim != 1
        or not times_s.size
        or not np.isfinite(times_s).all()
        or np.any(np.diff(times_s) < 0)
    ):
        raise InputError("The times are not a row of finite, rising numbers.", "Sort the samples by time.")
    # Small steps on a clock that counts from 1970 would drown in rounding.
    elapsed_s = times_s - times_s[0]
    prepared = prepare(elapsed_s, _signal(response, times_s, "response"), driven=drive is not None)
    if drive is None:
        found = fit_unrecorded(prepared.record, prepared.samples, poles)
    else:
        used = elapsed_s <= prepared.samples.time_s[-1]
        known = present(elapsed_s[used], _signal(drive, times_s, "input")[used], "input")
        solution = _search_driven(*known, prepared.samples, poles)
        require_a_step(solution)
        found = Finding(solution, solution)
    solution, origin_s = found.solution, float(times_s[0])
    samples, plant = solution.stimulus.samples, _plant(found, prepared.record)
    steps = tuple(step.later_by(origin_s) for step in found.steps)
    return Fit(
        plant=plant,
        time_s=samples.time_s + origin_s,
        measured=samples.values,
        fitted=solution.fitted,
        edges_s=tuple(sorted(step.edge_s for step in steps if step.used and not found.is_ring_down)),
        residual_rms=samples.swing * float(np.sqrt(solution.cost / len(samples))),
        misfit=solution.misfit,
        warnings=(*prepared.warnings, *warnings_for(found, plant, steps)),
        notes=(*prepared.notes, *prepared.cut_notes * found.is_whole, *notes_for(found, steps)),
        steps=steps,
        ramp_s=solution.model.ramp_s,
    )


def _plant(found: Finding, record: Record) -> Plant:
    plant = estimate(found.solution)
    if found.levels is not found.solution:
        levels = estimate(found.levels)
        assert plant.uncertainty is not None and levels.uncertainty is not None
        widths = replace(plant.uncertainty, gain=levels.uncertainty.gain, offset=levels.uncertainty.offset)
        plant = replace(plant, gain=levels.gain, offset=levels.offset, uncertainty=widths)
    return replace(plant, signal_range=(float(record.values.min()), float(record.values.max())))


def require_valid_poles(poles: int | None) -> None:
    if poles is not None and poles not in range(1, MAX_REAL_POLES + 1):
        raise InputError(
            f"--poles is {poles}.", f"Give 1 to {MAX_REAL_POLES}, or leave it out to let the data decide."
        )


def _signal(values: ArrayLike, time_s: Floats, name: str) -> Floats:
    signal = np.asarray(values, dtype=float)
    if signal.shape != time_s.shape:
        raise InputError(
            f"The {name} has {signal.size} samples for {time_s.size} times.", "Give one sample for each time."
        )
    return signal


def _search_driven(time_s: Floats, drive: Floats, samples: Samples, poles: int | None) -> Solution:
    """Fit to a recorded input. Skip the first dead time if that helps, since its input was not recorded."""
    best = search(RecordedInput(time_s, drive, samples), poles)
    dead_time_s = best.model.timing_s[0]
    rest = samples.after(time_s[0] + 1.2 * dead_time_s)
    if best.misfit > CLOSE_MISFIT and len(samples) / 2 < len(rest) < len(samples) - 2:
        rival = search(RecordedInput(time_s, drive, rest), poles)
        if rival.misfit < 0.3 * best.misfit:
            return rival
    return best
