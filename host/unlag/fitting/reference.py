"""Judging a plant by how well the deconvolved signal matches a fast reference."""

from dataclasses import dataclass, replace

import numpy as np

from unlag.arrays import as_signal
from unlag.errors import InputError
from unlag.fitting import thresholds
from unlag.linear.plant import Plant
from unlag.quantity import to_digits
from unlag.recording import Floats
from unlag.recovery.deconvolution import Deconvolution, Deconvolver
from unlag.recovery.inputs import Input, recordings_of
from unlag.recovery.settling import lag_s
from unlag.recovery.smoothing import FINEST, Smoothing, least_of

NOT_HELPING = (
    "No plant brings the signal closer to the reference than it already is.",
    "Record a stretch in which the signal moves faster than the sensor can follow, or check `input_column`.",
)


@dataclass(frozen=True, eq=False)
class ReferenceMatch:
    """`plant` has the smoothing that did best, and the scale at which the band covers the reference.

    `error_share` is the rms distance from the reference, as a share of the raw signal's. Gain and offset do
    not count in either.
    """

    plant: Plant
    error_share: float
    deconvolved: Deconvolution

    @property
    def helps(self) -> bool:
        return self.error_share < thresholds.ANY_CLOSER


def match_reference(time_s: Floats, values: Floats, reference: Floats, plant: Plant) -> ReferenceMatch:
    """Deconvolve `values`, which are in the plant's own unit, and compare. Either signal may have NaN."""
    bare, lag = replace(plant, curve=None, band_scale=1.0), lag_s(plant.slower)
    interval_s = float(np.ptp(time_s)) / len(time_s)
    late_s = time_s + plant.dead_time_s + plant.clock_offset_s
    raw = _between_readings(time_s, values)
    judged = np.isfinite(raw + reference) & (late_s >= time_s[0]) & (late_s <= time_s[-1])
    if judged.sum() < thresholds.FEWEST_SAMPLES:
        raise InputError("The response and the input hardly overlap in time.", "Record the two together.")
    rows = max(thresholds.SMOOTHING_ROWS, int(thresholds.REACH * lag / interval_s))
    part = _liveliest(np.where(judged, reference, np.nan), rows)

    with _deconvolver(time_s[part], values[part], replace(bare, uncertainty=None)) as deconvolver:

        def error(smoothing_s: float) -> float:
            recovered = deconvolver.estimate(Smoothing(smoothing_s), time_s[part])[0]
            return float(_misses(recovered[judged[part]], reference[part][judged[part]])[0].std())

        least, most = thresholds.SMOOTHING_LAGS
        best_s = least_of(error, max(FINEST * interval_s, least * lag), most * max(lag, interval_s))
    with _deconvolver(time_s, values, replace(bare, smoothing_s=best_s)) as deconvolver:
        done = deconvolver.run(None)
    misses, gain = _misses(done.recovered[judged], reference[judged])
    half = done.high - done.recovered
    scale = to_digits(np.quantile(np.abs(misses) / (gain * half[judged]), thresholds.COVERED), 3) or 1.0
    return ReferenceMatch(
        replace(plant, smoothing_s=to_digits(done.smoothing_s, 3), band_scale=scale),
        float(misses.std() / _misses(raw[judged], reference[judged])[0].std()),
        replace(done, low=done.recovered - scale * half, high=done.recovered + scale * half),
    )


def _between_readings(time_s: Floats, values: Floats) -> Floats:
    """Fill in the rows near a reading, since two instruments need not share any row. Gaps stay NaN."""
    known = np.isfinite(values)
    read_s = np.unique(time_s[known])
    usual_s = np.median(np.diff(read_s))
    is_near = np.searchsorted(read_s, time_s - usual_s, "right") < np.searchsorted(read_s, time_s + usual_s)
    return np.where(is_near & ~known, np.interp(time_s, time_s[known], values[known]), values)


def _deconvolver(time_s: Floats, values: Floats, plant: Plant) -> Deconvolver:
    return Deconvolver(Input(recordings_of(as_signal(time_s, values)), plant))


def _misses(estimate: Floats, reference: Floats) -> tuple[Floats, float]:
    """Return what no gain and offset of `estimate` explain of `reference`, and the size of that gain."""
    estimate, reference = estimate - estimate.mean(), reference - reference.mean()
    gain = float(estimate @ reference / (estimate @ estimate or 1.0))
    return reference - gain * estimate, abs(gain) or 1.0


def _liveliest(values: Floats, rows: int) -> slice:
    """Return the stretch of `rows` in which `values` has the largest swing."""
    parts = [slice(start, start + rows) for start in range(0, max(len(values) - rows // 2, 1), rows // 2)]
    return max(
        parts, key=lambda part: np.ptp(known) if len(known := values[part][np.isfinite(values[part])]) else 0
    )
