"""Checking a fit by using it: recover the recording as `unlag recover` would, and measure the step."""

from dataclasses import replace

import numpy as np

from unlag.errors import InputError
from unlag.fitting import thresholds
from unlag.fitting.prepare import present
from unlag.fitting.remarks import plant_summary
from unlag.fitting.result import Check, Fit
from unlag.fitting.search import MAX_REAL_POLES
from unlag.recording import Floats
from unlag.recovery.methods import Method, least_noise_method
from unlag.recovery.regridding import Piece, find_grid, regrid
from unlag.recovery.settling import JUDGED_LAGS, lag_s


def accepted(fit: Fit, time_s: Floats, response: Floats, drive: Floats | None, poles: int | None) -> Fit:
    """Return `fit` with its check. Refuse a plant that does not help, or only warn if `poles` were given."""
    check, plant = check_fit(fit, time_s, response, drive), fit.plant
    steps_s = np.diff(time_s)
    lag = lag_s(plant) / np.median(steps_s[steps_s > 0])  # in samples
    # A plant that ties an input to the response is sound, even if that input is too fast to recover.
    is_sound = drive is not None and not fit.is_poor and lag > 2
    if lag < thresholds.LEAST_LAG or not (check.helps or is_sound):
        cause = (
            f"The best plant ({plant_summary(plant)}) does not help: the response is off by "
            f"{check.error_before:.1%} of the step as recorded, and by {check.error_after:.1%} once recovered."
        )
        if poles is None:
            remedy = "Record a larger and cleaner step."
            remedy = remedy if lag > 2 else "The sensor settles within a few samples, so sample faster."
            anyway = f"To keep a plant all the same, give `poles={min(plant.order, MAX_REAL_POLES)}`."
            raise InputError(cause, f"{remedy} {anyway}")
        fit = replace(fit, warnings=(*fit.warnings, cause))
    return replace(fit, plant=replace(plant, least_settling_s=check.least_settling_s), check=check)


def check_fit(fit: Fit, time_s: Floats, response: Floats, drive: Floats | None) -> Check:
    """Recover the arrays that `fit` came from, around its clearest step or wherever it followed `drive`."""
    known, lag = [present(time_s, response, "response")], lag_s(fit.plant)
    grid = find_grid(lambda: known, JUDGED_LAGS[1] * lag)
    pieces = list(regrid(known, grid))
    method = least_noise_method(pieces, grid.rows, fit.plant, grid.interval_s)
    if drive is not None:
        nearby = _between(pieces, *fit.time_s[[0, -1]])
        return _against_the_input(fit, method, nearby, *present(time_s, drive, "input"))
    step, usual_s = fit.steps[0], method.figures.settling_s
    nearby = _between(pieces, step.start_s - 2 * JUDGED_LAGS[1] * lag, step.end_s)
    judged_s = _judged_s(fit, usual_s)
    best = _against_the_level(fit, method, nearby, judged_s)
    # A lag of a sample or two still leaves room for one more tap than the fewest.
    slowest_s = max(lag, (fit.plant.order + 1) * grid.interval_s)
    for settling_s in slowest_s * np.geomspace(thresholds.DISTURBING, 1, thresholds.SETTLING_TRIES):
        is_slower = round((settling_s - best.figures.settling_s) / grid.interval_s) > 0
        if best.error_after > thresholds.POOR_MISFIT and is_slower:
            method = least_noise_method(nearby, grid.rows, fit.plant, grid.interval_s, settling_s=settling_s)
            slower = _against_the_level(fit, method, nearby, judged_s)
            if slower.error_after < thresholds.MUCH_FLATTER * best.error_after:
                best = replace(slower, least_settling_s=method.figures.settling_s)
    return best


def _between(pieces: list[Piece], first_s: float, last_s: float) -> list[Piece]:
    kept = [(time_s >= first_s) & (time_s <= last_s) for time_s, _, _ in pieces]
    return [(t[k], values[k], gap) for (t, values, gap), k in zip(pieces, kept, strict=True) if k.any()]


def _judged_s(fit: Fit, settling_s: float) -> tuple[float, float]:
    """Return the span to judge: from when recovery should settle, until the sensor has or the step ends."""
    step, plant = fit.steps[0], fit.plant
    lag, edge_s = lag_s(plant), max(step.edge_s + fit.ramp_s, step.start_s)
    since_s = lag * np.geomspace(JUDGED_LAGS[1], thresholds.REACH**2, thresholds.WINDOW_POINTS)
    error = np.abs(1 - plant.modes().step_response(since_s))
    wait_s = max(JUDGED_LAGS[0] * lag, settling_s)
    end_s = min(
        edge_s + since_s[error > thresholds.SMALLEST_MOVE].max(initial=max(since_s[0], 2 * wait_s)),
        step.end_s,
    )
    return min(edge_s + wait_s, edge_s + thresholds.NEARLY * (end_s - edge_s)), end_s


def _against_the_level(fit: Fit, method: Method, pieces: list[Piece], judged_s: tuple[float, float]) -> Check:
    """Compare each signal with the level after the step. Free ringing has no step, so its level may drift."""
    time_s, measured, recovered = np.hstack(list(map(np.stack, method.run(pieces))))
    first, after = np.searchsorted(time_s[:-1], judged_s)
    judged = slice(first, max(after, first + 1))
    off = np.stack([measured[judged], recovered[judged]]) - np.median(recovered[judged])
    if not fit.edges_s and off.shape[1] > 2:
        line = np.linspace(-1, 1, off.shape[1])
        off -= np.polyval(np.polyfit(line, off[1], 1), line)
    before, now = (np.sqrt(np.mean(off**2, axis=1)) / abs(fit.steps[0].height)).tolist()
    return Check(time_s, measured, recovered, *judged_s, before, now, method.figures)


def _against_the_input(
    fit: Fit, method: Method, pieces: list[Piece], drive_s: Floats, drive: Floats
) -> Check:
    """Compare each signal with the input, delayed as much as itself. Offset and drift do not count."""
    time_s, measured, recovered = np.hstack(list(map(np.stack, method.run(pieces))))
    figures = method.figures
    first = min(round(figures.settling_s / method.interval_s), len(time_s) // 2)

    def error(values: Floats, delay_s: float) -> float:
        expected = fit.plant.gain * np.interp(time_s - delay_s, drive_s, drive)
        swing = max(np.ptp(expected), np.ptp(fit.measured) / 2)
        off, line = (values - expected)[first:], np.linspace(-1, 1, len(time_s) - first)
        return float(np.std(off - line * (line @ off) / (line @ line)) / swing)

    before, now = error(measured, figures.delay_before_s), error(recovered, figures.delay_after_s)
    return Check(time_s, measured, recovered, float(time_s[first]), float(time_s[-1]), before, now, figures)
