"""Fitting a plant to a frequency response. docs/frequency-response.md describes the method."""

import cmath
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import ndimage, special

from unlag.errors import InputError
from unlag.fitting.fit import require_valid_poles
from unlag.fitting.intervals import allow_for_close_poles, as_shares, held_apart, influence_of
from unlag.fitting.transfer import Form, Sweep, Transfer, aligned, extensions, solve
from unlag.linear.plant import Plant, Resonance, Uncertainty
from unlag.quantity import format_quantity
from unlag.recording import Complexes, Floats

_MAX_ORDER, _MAX_ZEROS = 4, 3
_MIN_POINTS, _MAX_POINTS = 5, 1000
# The number of forms of each size that the search grows further.
_BEAM = 3
# Rms errors, as shares of the gain: too small to earn another term, worth a warning, and refused.
_NEGLIGIBLE, POOR_MISFIT, _USELESS_MISFIT = 0.003, 0.02, 0.06
_UNITS_REMEDY = "Check the columns and their units. To fit only a part of the sweep, give --band."


@dataclass(frozen=True, eq=False)
class FrequencyFit:
    """A plant, and how well it matches a frequency response.

    `measured` and `fitted` are the response's complex logarithm at `frequency_hz`, with the phase unwrapped.
    `residual_rms` is the error as a share of the gain, and `misfit` is the part of it that is not noise.
    """

    plant: Plant
    frequency_hz: Floats
    measured: Complexes
    fitted: Complexes
    has_phase: bool
    residual_rms: float
    misfit: float
    warnings: tuple[str, ...]
    notes: tuple[str, ...]

    @property
    def is_poor(self) -> bool:
        return self.misfit > POOR_MISFIT

    def curve(self, points: int = 1000) -> tuple[Floats, Complexes]:
        """Return frequencies across the sweep, and the logarithm of the plant's response at each."""
        lowest_hz, highest_hz = self.frequency_hz[[0, -1]]
        frequency_hz = np.union1d(np.geomspace(lowest_hz, highest_hz, points), self.frequency_hz)
        return frequency_hz, _logarithm(self.plant, 2 * np.pi * frequency_hz)


def fit_frequency_response(
    frequency_hz: ArrayLike, gain: ArrayLike, phase_rad: ArrayLike | None = None, *, poles: int | None = None
) -> FrequencyFit:
    """Fit the simplest plant that explains a frequency response, with 95% intervals.

    `gain` is a ratio, and the phase may be wrapped. The points may come in any order, and NaN marks a missing
    one. `poles` fixes the number of poles. Without it, `InputError` is raised if no plant fits.
    """
    require_valid_poles(poles)
    notes: list[str] = []
    sweep = _above_the_noise(_sweep(frequency_hz, gain, phase_rad, notes), notes)
    sweep, is_inverting = _with_usual_phase(sweep, notes)
    best = _search(sweep, poles)
    if (outliers := _outliers(best, sweep)).any():
        notes.append(f"Points left out for lying far from their neighbours: {outliers.sum()}.")
        sweep = sweep.only(~outliers)
        best = _search(sweep, poles)
    residual_rms, misfit = _errors_rms(best, sweep)
    if poles is None:
        _require_a_lag(best, sweep, misfit)
    plant = _plant(best, sweep, is_inverting)
    fitted = _logarithm(plant, sweep.omega)
    return FrequencyFit(
        plant=plant,
        frequency_hz=sweep.omega / (2 * np.pi),
        measured=fitted + best.errors(sweep),
        fitted=fitted,
        has_phase=sweep.has_phase,
        residual_rms=residual_rms,
        misfit=misfit,
        warnings=tuple(_warnings(plant, sweep, misfit)),
        notes=tuple(notes),
    )


def _sweep(frequency_hz: ArrayLike, gain: ArrayLike, phase_rad: ArrayLike | None, notes: list[str]) -> Sweep:
    """Return the usable points in order, with repeats and the points of a dense sweep averaged."""
    frequencies, gains = np.asarray(frequency_hz, dtype=float), np.asarray(gain, dtype=float)
    phases = np.zeros_like(gains) if phase_rad is None else np.asarray(phase_rad, dtype=float)
    if frequencies.ndim != 1 or not frequencies.shape == gains.shape == phases.shape:
        raise InputError("The frequencies, gains and phases differ in number.", "Give one of each per point.")
    usable = (
        (frequencies > 1e-9) & (frequencies < 1e15) & (gains > 0) & np.isfinite(gains) & np.isfinite(phases)
    )
    if not usable.all():
        notes.append(
            f"Points left out for a missing value, or a frequency or gain of 0: {np.sum(~usable):,}."
        )
    frequencies, gains, phases = frequencies[usable], gains[usable], phases[usable]
    distinct, groups = np.unique(frequencies, return_inverse=True)
    if len(distinct) < _MIN_POINTS:
        raise InputError(
            f"The frequency response has {len(distinct)} usable points.",
            f"Measure at least {_MIN_POINTS}, from well below the corner to above it.",
        )
    if len(distinct) < len(frequencies):
        notes.append("Points at the same frequency were averaged.")
    if len(distinct) > _MAX_POINTS:
        position = np.log(frequencies / distinct[0]) / np.log(distinct[-1] / distinct[0])
        groups = np.unique(np.rint(position * _MAX_POINTS), return_inverse=True)[1]

    def mean(values: Floats) -> Floats:
        return np.bincount(groups, values) / np.bincount(groups)

    logarithm = mean(np.log(gains)) + 1j * np.arctan2(mean(np.sin(phases)), mean(np.cos(phases)))
    return Sweep(2 * np.pi * mean(frequencies), logarithm, phase_rad is not None)


def _above_the_noise(sweep: Sweep, notes: list[str]) -> Sweep:
    """Cut the sweep where the gain has fallen into noise, which would look like a zero."""
    level = sweep.logarithm.real
    scatter = ndimage.median_filter(np.abs(np.diff(level, 2, prepend=level[0], append=level[-1])), 7)
    is_lost = (scatter > 0.3) & (level < level.max() - 3) & (np.arange(len(sweep)) > np.argmax(level))
    end = int(np.argmax(is_lost))
    if end < 2 * _MIN_POINTS:
        return sweep
    notes.append(f"Left out the sweep from {_hertz(sweep.omega[end])} up, where the gain is lost in noise.")
    return sweep.only(slice(end))


def _with_usual_phase(sweep: Sweep, notes: list[str]) -> tuple[Sweep, bool]:
    """Return the sweep with a phase that starts at 0 and falls for a lag, and whether the plant inverts."""
    level, phase = sweep.logarithm.real, sweep.logarithm.imag
    is_inverting = bool(np.cos(phase[:3]).mean() < -0.5)
    phase = phase - np.pi * is_inverting
    # Poles make the gain fall and the phase lag. No plant's phase leads where its gain has dropped.
    has_dropped = level < np.median(level[:3]) - 0.2
    is_leading = np.mean(np.unwrap(phase)) > phase[0]
    if np.sum(np.sin(phase[has_dropped][: max(has_dropped.sum() // 4, 3)])) > 0 and is_leading:
        notes.append("The phase rises as the gain falls, so it was taken as a lag.")
        phase = -phase
    return replace(sweep, logarithm=level + 1j * phase), is_inverting


def _search(sweep: Sweep, order: int | None) -> Transfer:
    """Grow forms one term at a time, each from the best of its parents, until larger ones stop helping."""
    flat = aligned(Transfer(), sweep)
    solved = {flat.form: flat}
    best = None if order else flat
    values = len(sweep) * (1 + sweep.has_phase)
    for size in range(1, min(_MAX_ORDER + _MAX_ZEROS + 3, values - 1)):
        peers = [transfer for form, transfer in solved.items() if form.size == size]
        # Two real poles win a near tie with a resonance.
        peers.sort(key=lambda transfer: transfer.cost(sweep) * 1.1 ** len(transfer.resonances))
        for rival in peers:
            if order in (None, rival.form.order) and (best is None or _is_better(rival, best, sweep)):
                best = rival
        if best and size >= best.form.size + _terms_to_try(best, sweep):
            break
        for parent in peers[:_BEAM]:
            for guesses in extensions(parent, sweep):
                form = guesses[0].form
                if _is_allowed(form, order or _MAX_ORDER):
                    start = min((aligned(guess, sweep) for guess in guesses), key=lambda t: t.cost(sweep))
                    rivals = [solve(start, sweep), *([solved[form]] if form in solved else [])]
                    solved[form] = min(rivals, key=lambda t: t.cost(sweep))
    if best is None:
        raise InputError(f"There are too few points to fit {order} poles.", "Measure more, or fit fewer.")
    return best


def _terms_to_try(best: Transfer, sweep: Sweep) -> int:
    """Return how far to search beyond `best`: less if what it leaves is small, or looks like noise."""
    rms, misfit = _errors_rms(best, sweep)
    return 0 if rms < _NEGLIGIBLE else 1 if misfit < rms / 2 else 3


def _is_allowed(form: Form, max_order: int) -> bool:
    return form.order <= max_order and form.zeros <= min(form.order, _MAX_ZEROS) and form.delays <= 1


def _is_better(rival: Transfer, best: Transfer, sweep: Sweep) -> bool:
    """Return whether `rival` fits so much better than `best` that it earns its extra terms."""
    best_rms, (rival_rms, rival_misfit) = _errors_rms(best, sweep)[0], _errors_rms(rival, sweep)
    # Where the data have flaws that no plant explains, a term is less to be trusted.
    least_change = _NEGLIGIBLE if rival_misfit < _NEGLIGIBLE / 5 or rival_misfit < rival_rms / 2 else 0.01
    if best_rms**2 - rival_rms**2 < least_change**2 or not _is_determined(rival, sweep):
        return False
    independent = _independent_values(rival, sweep)
    evidence = 2 * independent * np.log(best_rms / (rival_rms + 1e-12))
    return bool(evidence > (rival.form.size - best.form.size) * (np.log(independent) + 5))


def _is_determined(transfer: Transfer, sweep: Sweep) -> bool:
    """Return whether the sweep places each zero and resonance. Real poles may be equal, so are exempt."""
    shares = _relative_widths(transfer, sweep)
    rings = all(damping < 0.99 for _, damping in transfer.resonances)
    return rings and max([*shares.zeros, *(omega for omega, _ in shares.resonances)], default=0) < 0.5


def _independent_values(transfer: Transfer, sweep: Sweep) -> float:
    """Return the residual's degrees of freedom. Errors that run on from point to point count as fewer."""
    residual = sweep.weighted(transfer.errors(sweep))
    correlation = max(float(residual[1:] @ residual[:-1] / (residual @ residual + 1e-300)), 0.0)
    freedom = len(residual) - transfer.form.size
    return float(min(freedom, max(freedom * (1 - correlation) / (1 + correlation), 8)))


def _errors_rms(transfer: Transfer, sweep: Sweep) -> tuple[float, float]:
    """Return the rms error, and the part that neighbouring points share, which noise does not explain."""
    errors = transfer.errors(sweep) * sweep.weights
    total = np.sum(sweep.weights**2)
    shared = max(float(np.vdot(errors[1:], errors[:-1]).real), 0.0)
    return float(np.sqrt(np.vdot(errors, errors).real / total)), float(np.sqrt(shared / total))


def _outliers(transfer: Transfer, sweep: Sweep) -> NDArray[np.bool_]:
    """Find lone points far off the curve, as mains hum or a slip of the pen leaves them."""
    errors = np.abs(transfer.errors(sweep)) * sweep.weights
    is_far = errors > np.maximum(6 * ndimage.median_filter(errors, 9, mode="mirror"), 0.1)
    is_lone: NDArray[np.bool_] = is_far & ~np.roll(is_far, 1) & ~np.roll(is_far, -1)
    return is_lone & (len(sweep) >= 2 * _MIN_POINTS)


def _require_a_lag(transfer: Transfer, sweep: Sweep, misfit: float) -> None:
    """Refuse a response that no plant fits, or that has no lag which unlag could remove."""
    lowest, highest = sweep.omega[[0, -1]]
    start = transfer.logarithm(lowest * np.array([1.0, 1.01])).real
    slope = (start[1] - start[0]) / np.log(1.01)
    has_low_zero = min(transfer.zeros, default=np.inf) < 2 * lowest
    if (has_low_zero or misfit > _USELESS_MISFIT) and _rises_at_first(sweep):
        raise InputError(
            "The gain falls towards low frequencies. That is a high-pass, which unlag cannot remove.",
            "Couple the sensor at DC. To fit only a roll-off above the flat part, give --band.",
        )
    if misfit > _USELESS_MISFIT:
        raise InputError(
            f"No plant fits the frequency response: the best misses it by {misfit:.0%}, beyond the noise.",
            _UNITS_REMEDY,
        )
    if not transfer.form.order:
        raise InputError(
            f"The gain is flat up to {_hertz(highest)}, so the sweep shows no lag to remove.",
            "Sweep to higher frequencies, or choose another --column.",
        )
    if slope < -0.9:
        raise InputError(
            f"The gain is already falling at {_hertz(lowest)}, so the sweep misses the first corner.",
            "Start the sweep below the corner, where the gain is flat.",
        )


def _rises_at_first(sweep: Sweep) -> bool:
    """Return whether the gain climbs over the lowest frequencies at least as fast as it does after them."""
    level, position = sweep.logarithm.real, np.log(sweep.omega)
    peak = int(np.argmax(level))
    climb = level[peak] - level[0]
    return bool(
        climb > 0.15 and np.interp(position[[0, peak]].mean(), position, level) - level[0] > 0.35 * climb
    )


def _plant(transfer: Transfer, sweep: Sweep, is_inverting: bool) -> Plant:
    transfer = replace(
        transfer,
        poles=tuple(sorted(transfer.poles)),
        resonances=tuple(sorted(transfer.resonances)),
        zeros=tuple(sorted(transfer.zeros)),
    )
    shares = _relative_widths(transfer, sweep)
    gain = float(np.exp(transfer.log_gain))
    resonances = [Resonance(omega / (2 * np.pi), damping) for omega, damping in transfer.resonances]
    return Plant(
        taus_s=tuple(1 / pole for pole in transfer.poles),
        resonances=tuple(resonances),
        zeros_s=tuple(1 / zero for zero in transfer.zeros),
        gain=-gain if is_inverting else gain,
        dead_time_s=sum(transfer.delays_s, 0.0),
        uncertainty=Uncertainty(
            taus_s=tuple(share / pole for share, pole in zip(shares.poles, transfer.poles, strict=True)),
            resonances=tuple(
                Resonance(found.frequency_hz * frequency, found.damping * damping)
                for found, (frequency, damping) in zip(resonances, shares.resonances, strict=True)
            ),
            zeros_s=tuple(share / zero for share, zero in zip(shares.zeros, transfer.zeros, strict=True)),
            gain=gain * float(np.exp(shares.log_gain)),
            dead_time_s=sum(shares.delays_s, 0.0),
        ),
    )


def _logarithm(plant: Plant, omega: Floats) -> Complexes:
    transfer = Transfer(
        poles=tuple(1 / tau_s for tau_s in plant.taus_s),
        resonances=tuple((2 * np.pi * found.frequency_hz, found.damping) for found in plant.resonances),
        zeros=tuple(1 / zero_s for zero_s in plant.zeros_s),
        delays_s=(plant.dead_time_s,),
    )
    return transfer.logarithm(omega) + cmath.log(plant.gain)


def _relative_widths(transfer: Transfer, sweep: Sweep) -> Transfer:
    """Return the half-widths of the 95% intervals, as shares of each value but the delay."""
    apart_s = held_apart(tuple(1 / pole for pole in sorted(transfer.poles)))
    apart = replace(transfer, poles=tuple(1 / tau_s for tau_s in apart_s))
    influence = influence_of(sweep.weighted(apart.derivatives(sweep.omega)))
    residual = sweep.weighted(transfer.errors(sweep))
    local = ndimage.uniform_filter1d(residual**2, 15).clip(0)
    independent = _independent_values(transfer, sweep)
    variances = local @ influence**2 * len(residual) / independent
    widths = special.stdtrit(min(independent, 30), 0.975) * np.sqrt(variances)
    widths[1 : 1 + len(apart_s)] = allow_for_close_poles(widths[1:], apart_s)
    logarithms = slice(len(widths) - transfer.form.delays)
    widths[logarithms] = np.log(as_shares(widths[logarithms]) + 1e-15)
    return transfer.with_parameters(widths)


def _warnings(plant: Plant, sweep: Sweep, misfit: float) -> Iterator[str]:
    if misfit > POOR_MISFIT:
        yield f"The fit is poor: it misses the data by {misfit:.1%}, beyond the noise. {_UNITS_REMEDY}"
    widths = plant.uncertainty
    assert widths is not None
    times_s = [
        *(("time constant", *pair) for pair in zip(plant.taus_s, widths.taus_s, strict=True)),
        *(("zero", *pair) for pair in zip(plant.zeros_s, widths.zeros_s, strict=True)),
    ]
    terms = [
        (f"{kind} of {format_quantity(t_s, 's', 3)}", 1 / t_s, width / t_s) for kind, t_s, width in times_s
    ]
    for found, width in zip(plant.resonances, widths.resonances, strict=True):
        omega = 2 * np.pi * found.frequency_hz
        share = max(width.frequency_hz / found.frequency_hz, width.damping / found.damping)
        terms.append((f"resonance at {_hertz(omega)}", omega, share))
    for name, omega, share in terms:
        if not sweep.omega[0] <= omega <= sweep.omega[-1]:
            yield f"The {name} lies outside the sweep, so it is an extrapolation. Sweep past {_hertz(omega)}."
        elif share > 0.5:
            yield f"The {name} is uncertain by more than half. Measure more points, or with a larger signal."


def _hertz(omega: float) -> str:
    return format_quantity(omega / (2 * np.pi), "Hz", 3)
