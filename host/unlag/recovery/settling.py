"""Choosing how fast to recover a recording: as fast as its noise allows."""

from collections.abc import Callable

import numpy as np

from unlag.errors import InputError
from unlag.linear.plant import Plant
from unlag.quantity import format_quantity
from unlag.recovery.least_noise import LeastNoiseFilter, least_noise_filter
from unlag.recovery.recoverer import MAX_HISTORY
from unlag.recovery.survey import Survey

CLEAN = 0.005  # rms noise, as a share of the swing
# When a recovered step is judged, in lags after its edge. Unaided, one pole is then 47% to 2% short.
JUDGED_LAGS = (0.75, 4.0)
# One converter step comes out as a pulse. A run of them has about this rms, as a share of that pulse.
_PULSES_RMS = 0.2


def lag_s(plant: Plant) -> float:
    """Return how long the sensor takes to stay within 1/e of a step: τ, for one pole.

    Ringing can take many cycles to do that, so at most one of them counts.
    """
    periods_s = [1 / resonance.frequency_hz for resonance in plant.resonances]
    scales_s = [*plant.taus_s, *periods_s]
    time_s = np.geomspace(min(scales_s) / 100, 10 * sum(scales_s), 2000)
    error = np.abs(1 - plant.modes().step_response(time_s))
    outside = error >= min(error.max(), 1.0) / np.e
    first_s, last_s = time_s[np.argmin(outside)], time_s[outside][-1]
    return float(min(last_s, first_s + max(periods_s, default=np.inf)))


def noise_after(chosen: LeastNoiseFilter, found: Survey) -> float:
    """Return the rms noise that `chosen` leaves in the surveyed recording."""
    noise = found.density(chosen.length) * chosen.noise_gain
    if found.code:
        peak = np.abs(np.cumsum(chosen.taps)).max()
        if chosen.smoothers:
            peak = min(peak, chosen.noise_gain * chosen.length**0.5 / 2)
        noise = max(noise, _PULSES_RMS * found.code * float(peak - 1))
    return noise


def choose_filter(
    plant: Plant,
    interval_s: float,
    found: Survey,
    max_noise: float | None = None,
    settling_s: float | None = None,
) -> LeastNoiseFilter:
    """Choose the fastest filter within `max_noise`, or else the quietest within `settling_s`.

    With neither, it is the fastest that is `CLEAN`, and that the plant allows. If that would be about as slow
    as the sensor, it is the one that leaves the least error after a step, lag and noise together.
    """
    shortest, longest = plant.order + 1, MAX_HISTORY // 2
    if settling_s is not None:
        if (wanted := int(settling_s / interval_s * (1 + 1e-6)) + 1) <= plant.order:
            least = format_quantity(1.001 * plant.order * interval_s, "s")
            raise InputError(
                "`settling_s` is too short: each pole takes at least one sample.",
                f"Give `settling_s={least.replace(' ', '')}`.",
            )
        longest = min(longest, wanted)
        if max_noise is None:
            return least_noise_filter(plant, interval_s, wanted)
    if max_noise is None:
        max_noise = CLEAN * found.swing
        shortest = max(shortest, round(min(plant.least_settling_s / interval_s, longest)) + 1)
        longest = _least_error_length(plant, interval_s, found)
    elif (least_noise := noise_after(least_noise_filter(plant, interval_s, longest), found)) > max_noise:
        within = format_quantity((longest - 1) * interval_s, "s")
        slower_too = ", or a longer `settling_s`" if settling_s else ""
        raise InputError(
            f"`max_noise` cannot be met by a filter that settles within {within}.",
            f"Give `max_noise={1.06 * least_noise:.2g}`{slower_too}.",
        )

    def is_quiet(length: int) -> bool:
        return noise_after(least_noise_filter(plant, interval_s, length), found) <= max_noise

    return least_noise_filter(plant, interval_s, _shortest(is_quiet, shortest, longest))


def _shortest(suffices: Callable[[int], bool], length: int, longest: int) -> int:
    """Find the first length that suffices, to within 2%, or `longest`. Hum makes a plain bisection unsafe."""
    too_short = length - 1
    while length < longest and not suffices(length):
        too_short, length = length, min(int(1.5 * length), longest)
    while length - too_short > max(1, 0.02 * length):
        middle = (too_short + length) // 2
        too_short, length = (too_short, middle) if suffices(middle) else (middle, length)
    return length


def _least_error_length(plant: Plant, interval_s: float, found: Survey) -> int:
    judged = np.linspace(*JUDGED_LAGS, 100) * max(lag_s(plant) / interval_s, 1)

    def squared_error(length: int) -> float:
        candidate = least_noise_filter(plant, interval_s, length)
        ends = candidate.average * np.arange(1, len(candidate.rise) + 1) + plant.order * candidate.average / 2
        shortfall = 1 - np.interp(judged + 0.5, [0, *ends], [0, *candidate.rise])
        return float(np.mean((shortfall * found.swing) ** 2)) + noise_after(candidate, found) ** 2

    lengths = {max(round(length), plant.order + 1) for length in np.geomspace(judged[0], judged[-1] / 2, 12)}
    return min(sorted(lengths), key=squared_error)
