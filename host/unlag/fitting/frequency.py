"""Fitting a plant to a frequency response. docs/methods.md describes the method."""

import cmath
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from unlag.arguments import checked
from unlag.arrays import as_floats
from unlag.errors import InputError
from unlag.fitting import thresholds
from unlag.fitting.estimate import estimate
from unlag.fitting.fit import require_valid_poles
from unlag.fitting.remarks import advising_for_arrays, hertz, terms_of
from unlag.fitting.search import search
from unlag.fitting.sweep import Sweep
from unlag.linear.plant import Plant
from unlag.recording import Complexes, Floats, Mask
from unlag.result import Plottable

_UNITS_REMEDY = "Check the columns and their units. To fit only a part of the sweep, give `band_hz`."


@dataclass(frozen=True, eq=False)
class FrequencyFit(Plottable):
    """A plant, and how well it matches a frequency response.

    `measured` and `fitted` are the response's complex logarithm at `frequency_hz`, with the phase unwrapped.
    `residual_rms` is the error as a share of the gain, and `misfit` is the part of it that is not noise.
    """

    drawn_by = "bode.plot_bode"

    plant: Plant
    frequency_hz: Floats = field(repr=False)
    measured: Complexes = field(repr=False)
    fitted: Complexes = field(repr=False)
    has_phase: bool
    residual_rms: float
    misfit: float
    warnings: tuple[str, ...]
    notes: tuple[str, ...]

    @property
    def is_poor(self) -> bool:
        return self.misfit > thresholds.POOR_SWEEP_MISFIT

    def curve(self, points: int = thresholds.MOST_FREQUENCIES) -> tuple[Floats, Complexes]:
        """Return frequencies across the sweep, and the logarithm of the plant's response at each."""
        even_hz = np.geomspace(self.frequency_hz[0], self.frequency_hz[-1], points)
        frequency_hz = np.union1d(even_hz, self.frequency_hz)
        return frequency_hz, _logarithm(self.plant, frequency_hz)


@checked
def fit_frequency_response(
    frequency_hz: ArrayLike, gain: ArrayLike, phase_rad: ArrayLike | None = None, *, poles: int | None = None
) -> FrequencyFit:
    """Fit the simplest plant that explains a frequency response, with 95% intervals.

    `gain` is a ratio, and the phase may be wrapped. A complex `gain` holds its own phase. The points may come
    in any order, and NaN marks a missing one. `poles` fixes the number of poles. Without it, `InputError` is
    raised if no plant fits.
    """
    require_valid_poles(poles)
    return advising_for_arrays(lambda: fit_sweep(frequency_hz, gain, phase_rad, poles))


def fit_sweep(
    frequency_hz: ArrayLike, gain: ArrayLike, phase_rad: ArrayLike | None, poles: int | None
) -> FrequencyFit:
    """Do the work of `fit_frequency_response`, with the advice that suits a file."""
    notes: list[str] = []
    sweep = _above_the_noise(_sweep(frequency_hz, gain, phase_rad, notes), notes)
    sweep, is_inverting = _with_usual_phase(sweep, notes)
    if poles and poles >= len(sweep.samples) - 2:
        raise InputError(f"There are too few points to fit {poles} poles.", "Measure more, or fit fewer.")
    best = search(sweep, poles)
    if (outliers := _outliers(sweep.as_complex(best.error) * sweep.weights)).any():
        notes.append(f"Points left out for lying far from their neighbours: {outliers.sum()}.")
        best = search(sweep := sweep.only(~outliers), poles)
    plant, errors = estimate(best), sweep.as_complex(best.error)
    plant = replace(plant, gain=-plant.gain) if is_inverting else plant
    # What neighbouring points share of the error is not noise.
    weighted, total = errors * sweep.weights, np.sum(sweep.weights**2)
    residual_rms = float(np.linalg.norm(weighted) / np.sqrt(total))
    misfit = float(np.sqrt(max(float(np.vdot(weighted[1:], weighted[:-1]).real), 0.0) / total))
    fitted = _logarithm(plant, sweep.frequency_hz)
    fit = FrequencyFit(
        plant=plant,
        frequency_hz=sweep.frequency_hz,
        measured=fitted + errors,
        fitted=fitted,
        has_phase=sweep.has_phase,
        residual_rms=residual_rms,
        misfit=misfit,
        warnings=tuple(_warnings(plant, sweep, misfit)),
        notes=tuple(notes),
    )
    if poles is None:
        _require_a_lag(fit)
    return fit


def _sweep(frequency_hz: ArrayLike, gain: ArrayLike, phase_rad: ArrayLike | None, notes: list[str]) -> Sweep:
    """Return the usable points in order, with repeats and the points of a dense sweep averaged."""
    if np.iscomplexobj(gain):
        if phase_rad is not None:
            raise InputError("`gain` is complex, so it holds a phase already.", "Leave out `phase_rad`.")
        gain, phase_rad = np.abs(gain), np.angle(np.asarray(gain))
    frequencies, gains = as_floats(frequency_hz, "frequency_hz"), as_floats(gain, "gain")
    phases = np.zeros_like(gains) if phase_rad is None else as_floats(phase_rad, "phase_rad")
    if not len(frequencies) == len(gains) == len(phases):
        raise InputError("The frequencies, gains and phases differ in number.", "Give one of each per point.")
    lowest_hz, highest_hz = thresholds.REAL_FREQUENCIES_HZ
    is_real = (frequencies > lowest_hz) & (frequencies < highest_hz)
    usable = is_real & (gains > 0) & np.isfinite(gains + phases)
    if unusable := np.sum(~usable):
        notes.append(f"Points left out for a missing value, or a frequency or gain of 0: {unusable:,}.")
    frequencies, gains, phases = frequencies[usable], gains[usable], phases[usable]
    distinct, groups = np.unique(frequencies, return_inverse=True)
    if len(distinct) < thresholds.FEWEST_FREQUENCIES:
        raise InputError(
            f"The frequency response has {len(distinct)} usable points.",
            f"Measure at least {thresholds.FEWEST_FREQUENCIES}, from well below the corner to above it.",
        )
    if len(distinct) < len(frequencies):
        notes.append("Points at the same frequency were averaged.")
    if len(distinct) > thresholds.MOST_FREQUENCIES:
        position = np.log(frequencies / distinct[0]) / np.log(distinct[-1] / distinct[0])
        groups = np.unique(np.rint(position * thresholds.MOST_FREQUENCIES), return_inverse=True)[1]

    def mean(values: Floats) -> Floats:
        return np.bincount(groups, values) / np.bincount(groups)

    logarithm = mean(np.log(gains)) + 1j * np.arctan2(mean(np.sin(phases)), mean(np.cos(phases)))
    return Sweep(mean(frequencies), logarithm, phase_rad is not None)


def _above_the_noise(sweep: Sweep, notes: list[str]) -> Sweep:
    """Cut the sweep where the gain has fallen into noise, which would look like a zero."""
    level = sweep.logarithm.real
    bends = np.abs(np.diff(level, 2, prepend=level[0], append=level[-1]))
    is_lost = ndimage.median_filter(bends, thresholds.FEW_SAMPLES + 2) > thresholds.LOST_SCATTER
    is_lost &= (level < level.max() - thresholds.LOST_GAIN) & (np.arange(len(level)) > np.argmax(level))
    if (end := int(np.argmax(is_lost))) < 2 * thresholds.FEWEST_FREQUENCIES:
        return sweep
    lost = hertz(sweep.frequency_hz[end])
    notes.append(f"Left out the sweep from {lost} up, where the gain is lost in noise.")
    return sweep.only(slice(end))


def _with_usual_phase(sweep: Sweep, notes: list[str]) -> tuple[Sweep, bool]:
    """Return the sweep with a phase that starts at 0 and falls for a lag, and whether the plant inverts."""
    level, phase = sweep.logarithm.real, sweep.logarithm.imag
    is_inverting = bool(np.cos(phase[: thresholds.FIRST_POINTS]).mean() < -1 / 2)
    phase = phase - np.pi * is_inverting
    # Poles make the gain fall and the phase lag. No plant's phase leads where its gain has dropped.
    dropped = phase[level < sweep.first_gain + np.log(thresholds.NEARLY)]
    first = dropped[: max(int(thresholds.MINOR * len(dropped)), thresholds.FIRST_POINTS)]
    if np.sin(first).sum() > 0 and np.mean(np.unwrap(phase)) > phase[0]:
        notes.append("The phase rises as the gain falls, so it was taken as a lag.")
        phase = -phase
    return Sweep(sweep.frequency_hz, level + 1j * phase, sweep.has_phase), is_inverting


def _outliers(errors: Complexes) -> Mask:
    """Find lone points far off the curve, as mains hum or a slip of the pen leaves them."""
    usual = ndimage.median_filter(np.abs(errors), 2 * thresholds.FEW_SAMPLES - 1, mode="mirror")
    is_far = np.abs(errors) > np.maximum(2 * thresholds.SIGNIFICANT * usual, thresholds.DISTURBING)
    is_lone: Mask = is_far & ~np.roll(is_far, 1) & ~np.roll(is_far, -1)
    return is_lone & (len(errors) >= 2 * thresholds.FEWEST_FREQUENCIES)


def _require_a_lag(fit: FrequencyFit) -> None:
    """Refuse a response that no plant fits, or that has no lag which unlag could remove."""
    level, position, plant = fit.measured.real, np.log(fit.frequency_hz), fit.plant
    lowest_hz, highest_hz = fit.frequency_hz[[0, -1]]
    is_useless, peak = fit.misfit > thresholds.USELESS_MISFIT, int(np.argmax(level))
    climb = level[peak] - level[0]
    early_climb = np.interp(position[[0, peak]].mean(), position, level) - level[0]
    rises_at_first = climb > thresholds.FAINT_GAIN and early_climb > (1 - thresholds.MOST_OF) * climb
    if rises_at_first and (is_useless or 2 * max(plant.zeros_s, default=0) > 1 / (2 * np.pi * lowest_hz)):
        raise InputError(
            "The gain falls towards low frequencies. That is a high-pass, which unlag cannot remove.",
            "Couple the sensor at DC. To fit only a roll-off above the flat part, give `band_hz`.",
        )
    if is_useless:
        raise InputError(
            f"No plant fits the frequency response: the best misses by {fit.misfit:.0%}, beyond the noise.",
            _UNITS_REMEDY,
        )
    if np.ptp(fit.fitted.real) < max(fit.residual_rms, thresholds.SLIGHT_EFFECT):
        raise InputError(
            f"The gain is flat up to {hertz(highest_hz)}, so the sweep shows no lag to remove.",
            "Sweep to higher frequencies, or choose another `column`.",
        )
    if 1 / np.abs(plant.poles).min() > thresholds.BEYOND_THE_SWEEP / (2 * np.pi * lowest_hz):
        raise InputError(
            f"The gain is already falling at {hertz(lowest_hz)}, so the sweep misses the first corner.",
            "Start the sweep below the corner, where the gain is flat.",
        )


def _logarithm(plant: Plant, frequency_hz: Floats) -> Complexes:
    """Return the logarithm of the response, with its phase unwrapped: the sum of those of its terms."""
    s = 2j * np.pi * frequency_hz
    zeros = sum(np.log(1 + s * zero_s) for zero_s in plant.zeros_s)
    poles = sum(np.log(1 - s / pole) for pole in plant.poles)
    return np.asarray(cmath.log(plant.gain) - s * plant.dead_time_s + zeros - poles)


def _warnings(plant: Plant, sweep: Sweep, misfit: float) -> Iterator[str]:
    if misfit > thresholds.POOR_SWEEP_MISFIT:
        yield f"The fit is poor: it misses the data by {misfit:.1%}, beyond the noise. {_UNITS_REMEDY}"
    for name, scale_s, is_uncertain in terms_of(plant):
        if not sweep.frequency_hz[0] <= (corner_hz := 1 / (2 * np.pi * scale_s)) <= sweep.frequency_hz[-1]:
            yield f"{name} lies outside the sweep, so it is an extrapolation. Sweep past {hertz(corner_hz)}."
        elif is_uncertain:
            yield f"{name} is uncertain by more than half. Measure more points, or with a larger signal."
