"""Checking a fit by using it: recover the recording as `unlag recover` would, and measure each step."""

from dataclasses import replace

import numpy as np

from unlag.errors import InputError
from unlag.fitting import thresholds
from unlag.fitting.model import MAX_REAL_POLES
from unlag.fitting.prepare import present
from unlag.fitting.reference import NOT_HELPING
from unlag.fitting.remarks import on_the_worst_edge, plant_summary
from unlag.fitting.result import Check, Fit, Step
from unlag.recording import Floats
from unlag.recovery.measures import detrended
from unlag.recovery.methods import Method, least_noise_method
from unlag.recovery.regridding import Piece, find_grid, regrid
from unlag.recovery.settling import JUDGED_LAGS, lag_s


def accepted(fit: Fit, poles: int | None) -> Fit:
    """Return `fit` with its check. Refuse a plant that does not help, or only warn if `poles` were given."""
    assert fit.signals is not None
    plant, signals, lag = fit.plant, fit.signals, lag_s(fit.plant.slower)
    known = [present(signals.time_s, signals.response, "response")]
    grid = find_grid(lambda: known, JUDGED_LAGS[1] * lag)
    pieces = list(regrid(known, grid))
    method = least_noise_method(pieces, grid.rows, plant, grid.interval_s)
    if signals.drive is None:
        checks = _of_each_step(fit, method, pieces, grid.rows)
    else:
        checks = [_against_the_input(fit, method, pieces, *present(signals.time_s, signals.drive, "input"))]
    best, worst = checks[0], max(checks, key=lambda check: check.error_after)
    warnings, is_fast = list(on_the_worst_edge(worst)), lag < 2 * grid.interval_s
    # A plant that ties an input to the response is sound, even if that input is too fast to recover.
    is_sound = signals.drive is not None and not fit.is_poor and not is_fast
    helps = lag > thresholds.LEAST_LAG * grid.interval_s and (best.helps or is_sound)
    if not (fit.match.helps if fit.match else helps):
        cause = (
            f"The best plant ({plant_summary(plant)}) does not help: the response is off by "
            f"{best.error_before:.1%} of the step as recorded, and by {best.error_after:.1%} once recovered."
        )
        cause, remedy = NOT_HELPING if fit.match else (cause, "Record a larger and cleaner step.")
        if poles is None:
            remedy = "The sensor settles within a few samples, so sample faster." if is_fast else remedy
            anyway = f"To keep a plant all the same, give `poles={min(plant.order, MAX_REAL_POLES)}`."
            raise InputError(cause, f"{remedy} {anyway}")
        warnings.append(cause)
    plant = replace(plant, least_settling_s=best.least_settling_s)
    return replace(fit, plant=plant, check=worst, warnings=(*fit.warnings, *warnings))


def _of_each_step(fit: Fit, method: Method, pieces: list[Piece], rows: int) -> list[Check]:
    """Check each step that is seen for long enough. Recover more slowly if that is much flatter."""
    usual_s, interval_s, lag = method.figures.settling_s, method.interval_s, lag_s(fit.plant.slower)

    def is_seen(step: Step) -> bool:
        return bool(fit.time_s[0] < step.edge_s < step.end_s - fit.ramp_s - max(2 * usual_s, step.tau_s))

    steps = [fit.steps[0], *filter(is_seen, fit.steps[1:])]
    nearby = [_between(pieces, step.start_s - 2 * JUDGED_LAGS[1] * lag, step.end_s) for step in steps]

    def checks_with(method: Method) -> tuple[list[Check], float]:
        pairs = zip(steps, nearby, strict=True)
        checks = [_against_the_level(fit, step, method, near, usual_s) for step, near in pairs]
        return checks, max(check.error_after for check, step in zip(checks, steps, strict=True) if step.used)

    best, error = checks_with(method)
    # A lag of a sample or two still leaves room for one more tap than the fewest.
    slowest_s = max(lag, (fit.plant.order + 1) * interval_s)
    for settling_s in slowest_s * np.geomspace(thresholds.DISTURBING, 1, thresholds.SETTLING_TRIES):
        is_slower = round((settling_s - best[0].figures.settling_s) / interval_s) > 0
        if is_slower and error > thresholds.POOR_MISFIT:
            method = least_noise_method(nearby[0], rows, fit.plant, interval_s, settling_s=settling_s)
            checks, slow_error = checks_with(method)
            if slow_error < thresholds.MUCH_FLATTER * error:
                best = [replace(check, least_settling_s=method.figures.settling_s) for check in checks]
                error = slow_error
    return best


def _between(pieces: list[Piece], first_s: float, last_s: float) -> list[Piece]:
    kept = [slice(np.searchsorted(t, first_s), np.searchsorted(t, last_s, "right")) for t, _, _ in pieces]
    return [(t[k], values[k], gap) for (t, values, gap), k in zip(pieces, kept, strict=True) if len(t[k])]


def _judged_s(fit: Fit, step: Step, settling_s: float) -> tuple[float, float]:
    """Return the span to judge: from when recovery should settle, until the sensor has or the step ends."""
    plant = fit.plant.at_speed(fit.plant.falling_speed if step.height < 0 else 1.0)
    lag, edge_s = max(lag_s(plant), step.tau_s), max(step.edge_s + fit.ramp_s, step.start_s)
    since_s = lag * np.geomspace(JUDGED_LAGS[1], thresholds.REACH**2, thresholds.WINDOW_POINTS)
    unsettled_s = since_s[np.abs(1 - plant.modes().step_response(since_s)) > thresholds.SMALLEST_MOVE]
    wait_s = max(JUDGED_LAGS[0] * lag, settling_s)
    end_s = min(edge_s + unsettled_s.max(initial=max(since_s[0], 2 * wait_s)), step.end_s)
    return edge_s + min(wait_s, thresholds.NEARLY * (end_s - edge_s)), end_s


def _against_the_level(fit: Fit, step: Step, method: Method, pieces: list[Piece], settling_s: float) -> Check:
    """Compare each signal with the level after the step. Under a long ringing, that level may drift."""
    time_s, measured, recovered = np.hstack(list(map(np.stack, method.run(pieces))))
    judged_s = _judged_s(fit, step, settling_s)
    edge, first, after = np.searchsorted(time_s[:-1], [step.edge_s, *judged_s])
    judged = slice(first, max(after, first + 1))
    rows, degree = np.arange(len(time_s)), int(after - first > thresholds.FEW_SAMPLES)
    line = np.polyval(np.polyfit(rows[judged], recovered[judged], degree), rows)
    # Neither a level that leaks away nor one that is still approached is an overshoot.
    last = np.median(recovered[(first + judged.stop) // 2 : judged.stop][-thresholds.FEW_SAMPLES :])
    beyond = np.minimum((recovered - line) / step.height, (recovered - last) / step.height)
    peak = beyond[min(edge, first) : judged.stop].max()
    noise = thresholds.NOISE_SPAN / 2 * method.figures.noise_after / abs(step.height)
    overshoot = max(float(peak) - noise, 0.0) if fit.edges_s else 0.0
    level = line[judged] if fit.plant.resonances else np.median(recovered[judged])
    off = np.stack([measured[judged], recovered[judged]]) - level
    before, now = (np.sqrt(np.mean(off**2, axis=1)) / abs(step.height)).tolist()
    error = max(now, overshoot)
    return Check(time_s, measured, recovered, *judged_s, before, error, method.figures, 0.0, overshoot, step)


def _against_the_input(
    fit: Fit, method: Method, pieces: list[Piece], drive_s: Floats, drive: Floats
) -> Check:
    """Compare each signal with the input, delayed as much as itself. Offset and drift do not count."""
    nearby = _between(pieces, *fit.time_s[[0, -1]])
    time_s, measured, recovered = np.hstack(list(map(np.stack, method.run(nearby))))
    figures = method.figures
    first = min(round(figures.settling_s / method.interval_s), len(time_s) // 2)

    def error(values: Floats, delay_s: float) -> float:
        expected = fit.plant.gain * np.interp(time_s - delay_s - fit.plant.clock_offset_s, drive_s, drive)
        swing = max(np.ptp(expected), np.ptp(fit.measured) / 2)
        return float(np.std(detrended((values - expected)[first:], 1)) / swing)

    before, now = error(measured, figures.delay_before_s), error(recovered, figures.delay_after_s)
    return Check(time_s, measured, recovered, float(time_s[first]), float(time_s[-1]), before, now, figures)
