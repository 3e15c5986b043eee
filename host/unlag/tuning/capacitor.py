"""Telling a sensor from the speed-up capacitor of the input circuit behind it."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import OptimizeResult, least_squares

from unlag.circuits.input import InputCircuit
from unlag.errors import BoardError
from unlag.fitting import Fit
from unlag.limits import MIN_TAU_S
from unlag.linear.plant import Plant, Resonance
from unlag.quantity import format_quantity, to_digits
from unlag.recording import Floats

_NEAR = math.log(1.5)  # how far off a capacitor may be, and still be the one that was meant
_MOST_POLES = 4
_STARTS = (4, 1 / 4, 1 / 16)  # for a further time constant, in multiples of the capacitor's zero
_WORTH_A_TERM = 0.8  # the share of the squared error that may be left. A real ADC's bends explain less


def separated(
    fit: Fit, edges_s: tuple[float, float], high_v: float, circuit: InputCircuit, poles: int | None
) -> tuple[Fit, InputCircuit]:
    """Return the sensor's fit, and `circuit` with its capacitor as measured. `fit` is of both.

    The stimulus falls from `high_v` at the first of `edges_s`, and rises at the second. The capacitor's zero
    nearly cancels one of the sensor's poles, so `fit` may have neither. But the capacitor also sets a pole,
    which gives its value, and the slow tail that is left then gives the sensor's.
    """
    seen, (zero_s,) = fit.plant, circuit.zeros_s
    step = _Step(fit, edges_s, circuit)
    best = step.search(poles)
    # What `fit` has beyond poles may be the sensor's own, or only its way to mimic the capacitor.
    zeros_s = tuple(each_s for each_s in seen.zeros_s if abs(math.log(each_s / zero_s)) > _NEAR)
    if seen.resonances or zeros_s:
        richer = replace(step, resonances=seen.resonances, zeros_s=zeros_s)
        if (rival := richer.search(poles)).cost < _WORTH_A_TERM * best.cost:
            step, best = richer, rival
    if abs(best.x[0]) > 0.99 * _NEAR:
        raise BoardError(
            f"The step shows no speed-up capacitor near {format_quantity(circuit.speed_up_f, 'F', 3)}.",
            "Check its value. If it is not fitted, say so with `speed_up`.",
        )
    (sensor, found), (errors, (height, low)) = step.parts(best.x), step.regress(best.x)
    sensor = replace(sensor, gain=height / high_v, offset=low, dead_time_s=round(sensor.dead_time_s, 9))
    kept = {name: getattr(seen, name) for name in ("unit", "curve", "signal_range", "measured_noise_v")}
    swing, rms = np.ptp(fit.measured), float(np.std(errors))
    fit = replace(fit, plant=replace(sensor, **kept), fitted=fit.measured - swing * errors)
    fit = replace(fit, residual_rms=swing * rms, misfit=min(fit.misfit, rms))
    # Other warnings are about the poles of the two together, which the user never sees.
    fit = replace(fit, warnings=fit.warnings if fit.is_poor else ())
    return fit, replace(found, speed_up_f=to_digits(found.speed_up_f, 5))


@dataclass(frozen=True)
class _Step:
    """A model of the step.

    Its `values` are the log of the capacitor's scale, the dead time over the capacitor's zero, and the logs
    of the sensor's zeros and time constants.
    """

    fit: Fit
    edges_s: tuple[float, float]
    circuit: InputCircuit
    resonances: tuple[Resonance, ...] = ()
    zeros_s: tuple[float, ...] = ()

    def search(self, poles: int | None) -> OptimizeResult:
        """Start from the pole that the capacitor is for, and add more for as long as they are worth it."""
        zero_s, interval_s = self.circuit.zeros_s[0], np.median(np.diff(self.fit.time_s))
        best = self.solve(*np.log([*self.zeros_s, zero_s]))
        for _ in range((poles or _MOST_POLES) - 2 * len(self.resonances) - 1):
            tries = (self.solve(*best.x[2:], math.log(share * zero_s)) for share in _STARTS)
            more = min(tries, key=lambda found: found.cost)
            resolved = math.exp(min(more.x[2 + len(self.zeros_s) :])) >= max(MIN_TAU_S, interval_s)
            if not (poles or (resolved and more.cost < _WORTH_A_TERM * best.cost)):
                break
            best = more
        return best

    def solve(self, *start: float) -> OptimizeResult:
        bounds = [-_NEAR, 0, *np.subtract(start, 4)], [_NEAR, np.inf, *np.add(start, 4)]
        return least_squares(
            lambda values: self.regress(values)[0], (0.01, 0, *start), bounds=bounds, max_nfev=50
        )

    def parts(self, values: Floats) -> tuple[Plant, InputCircuit]:
        circuit, (zeros_s, taus_s) = self.circuit, np.split(np.exp(values[2:]), [len(self.zeros_s)])
        sensor = Plant(np.sort(taus_s)[::-1].tolist(), self.resonances, zeros_s[: len(taus_s)].tolist())
        sensor = replace(sensor, dead_time_s=circuit.zeros_s[0] * values[1])
        return sensor, replace(circuit, speed_up_f=circuit.speed_up_f * math.exp(values[0]))

    def regress(self, values: Floats) -> tuple[Floats, Floats]:
        """Return the errors, and the levels that make them least: the step's height, and where it starts."""
        (sensor, circuit), time_s, measured = self.parts(values), self.fit.time_s, self.fit.measured
        both = sensor.then(circuit.plant)
        shape = both.step(time_s - self.edges_s[1]) + 1 - both.step(time_s - self.edges_s[0])
        basis = np.column_stack([shape, np.ones(len(shape))])
        levels = np.linalg.lstsq(basis, measured, rcond=None)[0]
        return (measured - basis @ levels) / np.ptp(measured), levels


def ahead_of(circuit: InputCircuit, values: Floats, interval_s: float) -> Floats:
    """Undo the capacitor's speed-up in one period of a signal, to give what the sensor put out."""
    lead = Plant(circuit.taus_s[:1], zeros_s=circuit.zeros_s)
    response = lead.frequency_response(np.fft.rfftfreq(len(values), interval_s))
    return np.fft.irfft(np.fft.rfft(values) / response, len(values))
