"""How much of a deconvolved signal's error comes from the plant's own uncertainty."""

import numpy as np

from unlag.linear.plant import Plant
from unlag.recording import Floats

NORMAL_95 = 1.96


def plant_variance(plant: Plant, time_s: Floats, recovered: Floats, speed: Floats) -> Floats:
    """Return the variance that the plant's 95% intervals and their correlations add to each value.

    A relative error in a time constant adds that share of what its section holds back, u − u/(1 + sτ).
    """
    known = plant.uncertainty
    if known is None or len(time_s) < 2:
        return np.zeros(len(time_s))
    clock_s = np.cumsum(np.diff(time_s, prepend=time_s[0]) * speed)

    def held_back(section: Plant) -> Floats:
        return recovered - section.respond(clock_s, recovered, held=False)

    def slope(values: Floats, at_s: Floats) -> Floats:
        return np.gradient(values) / np.gradient(at_s)

    poles = [held_back(Plant((tau_s,))) for tau_s in plant.taus_s]
    zeros = [-held_back(Plant((zero_s,))) for zero_s in plant.zeros_s]
    # The effect of each value's half-width, in the order of the correlations.
    effects = [each * width / tau_s for each, width, tau_s in zip(poles, known.taus_s, plant.taus_s)]  # noqa: B905
    for resonance, widths in zip(plant.resonances, known.resonances):  # noqa: B905
        whole = held_back(Plant(resonances=(resonance,)))
        # The part of that which is in proportion to ζ.
        damped = resonance.damping / (np.pi * resonance.frequency_hz) * slope(recovered - whole, clock_s)
        effects.append((damped - 2 * whole) * widths.frequency_hz / resonance.frequency_hz)
        effects.append(damped * widths.damping / resonance.damping)
    effects += [each * width / zero_s for each, width, zero_s in zip(zeros, known.zeros_s, plant.zeros_s)]  # noqa: B905
    effects.append(known.dead_time_s * slope(recovered, time_s))
    fits = len(known.correlations) == len(effects)
    correlations = np.array(known.correlations) if fits else np.eye(len(effects))
    squares = np.sum(effects * (correlations @ effects), axis=0).clip(min=0)
    if plant.tau_falling_s:
        falls = slope(recovered - sum(poles) - sum(zeros), time_s) < 0
        squares += falls * (sum(poles + zeros) * known.tau_falling_s / plant.tau_falling_s) ** 2
    return np.asarray(squares / NORMAL_95**2)
