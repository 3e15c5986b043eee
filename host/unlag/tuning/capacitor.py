"""Telling a sensor from the speed-up capacitor of the input circuit behind it."""

import math
from dataclasses import replace

import numpy as np
from scipy.optimize import OptimizeResult, least_squares

from unlag.circuits.input import InputCircuit
from unlag.fitting import Fit
from unlag.limits import MIN_TAU_S
from unlag.linear.plant import Plant
from unlag.recording import Floats

CAPACITOR_RANGE = 1.5  # the factor by which a capacitor may be off, and still be the one that was meant
_MOST_POLES = 4
_STARTS = (4, 1 / 4, 1 / 16)  # for a further time constant, in multiples of the capacitor's zero
_WORTH_A_POLE = 0.8  # the share of the squared error that may be left. A real ADC's bends explain less


def separated(
    fit: Fit, edges_s: tuple[float, float], high_v: float, circuit: InputCircuit, poles: int | None
) -> tuple[Plant, InputCircuit]:
    """Return the sensor, and `circuit` with its capacitor as measured. `fit` is of the two together.

    The stimulus falls from `high_v` at the first of `edges_s`, and rises at the second. The capacitor's zero
    nearly cancels one of the sensor's poles, so `fit` may have neither. But the capacitor also sets a pole,
    which gives its value, and the slow tail that is left then gives the sensor's.
    """
    seen, (zero_s,) = fit.plant, circuit.zeros_s
    zeros_s = tuple(
        each_s for each_s in seen.zeros_s if not 1 / CAPACITOR_RANGE < each_s / zero_s < CAPACITOR_RANGE
    )

    def parts(values: Floats) -> tuple[Plant, InputCircuit]:
        """`values` are the capacitor and the dead time as shares, and then the logarithms of the τ."""
        taus_s = tuple(sorted(np.exp(values[2:]), reverse=True))
        sensor = Plant(taus_s, seen.resonances, zeros_s[: len(taus_s)], dead_time_s=zero_s * values[1])
        return sensor, replace(circuit, speed_up_f=circuit.speed_up_f * values[0])

    def regress(values: Floats) -> tuple[Floats, Floats]:
        """Return the errors, and the levels that make them least: the step's height, and where it starts."""
        sensor, trial = parts(values)
        both = sensor.then(Plant(trial.taus_s, zeros_s=trial.zeros_s))
        shape = both.step(fit.time_s - edges_s[1]) + 1 - both.step(fit.time_s - edges_s[0])
        basis = np.column_stack([shape, np.ones(len(shape))])
        levels = np.linalg.lstsq(basis, fit.measured, rcond=None)[0]
        return (fit.measured - basis @ levels) / np.ptp(fit.measured), levels

    def solve(*start: float) -> OptimizeResult:
        logarithms = np.array(start[2:])
        bounds = [1 / CAPACITOR_RANGE, 0, *(logarithms - 4)], [CAPACITOR_RANGE, np.inf, *(logarithms + 4)]
        return least_squares(lambda values: regress(values)[0], start, bounds=bounds, max_nfev=50)

    best, shortest_s = solve(1, 0, math.log(zero_s)), max(MIN_TAU_S, np.median(np.diff(fit.time_s)))
    for _ in range((poles or _MOST_POLES) - 2 * len(seen.resonances) - 1):
        tries = (solve(1, 0, *best.x[2:], math.log(share * zero_s)) for share in _STARTS)
        more = min(tries, key=lambda found: found.cost)
        if not poles and (more.cost > _WORTH_A_POLE * best.cost or min(parts(more.x)[0].taus_s) < shortest_s):
            break
        best = more
    (sensor, found), (height, low) = parts(best.x), regress(best.x)[1]
    sensor = replace(
        seen,
        taus_s=sensor.taus_s,
        zeros_s=sensor.zeros_s,
        gain=height / high_v,
        offset=low,
        dead_time_s=round(sensor.dead_time_s, 9),
        uncertainty=None,
    )
    return sensor, replace(found, speed_up_f=float(f"{found.speed_up_f:.5g}"))


def ahead_of(circuit: InputCircuit, values: Floats, interval_s: float) -> Floats:
    """Undo the capacitor's speed-up in one period of a signal, to give what the sensor put out."""
    lead = Plant(circuit.taus_s[:1], zeros_s=circuit.zeros_s)
    response = lead.frequency_response(np.fft.rfftfreq(len(values), interval_s))
    return np.fft.irfft(np.fft.rfft(values) / response, len(values))
