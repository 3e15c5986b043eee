"""The spectrum of a residual, and from it how far noise can move any linear statistic.

Textbook least squares takes residuals to be independent, so a million samples pin every value to a
thousandth of the noise. Real residuals wander, and a wander looks much like a slow pole. Here the noise
has its own variance in each octave of the cosine transform. A statistic d·noise then has the variance
Σ D[k]²·S[k], where D is the transform of d: it is judged against the noise at its own frequencies.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage, special

from unlag.fitting import thresholds
from unlag.recording import Floats

_DECIMALS = 6


@dataclass(frozen=True, eq=False)
class NoiseSpectrum:
    """`variances` are of the cosine coefficients, and `freedom` is the degrees of freedom behind the least
    certain of them. `envelope` is how much louder than usual the noise is around each point.
    """

    variances: Floats
    envelope: Floats
    freedom: float
    is_white: bool

    @classmethod
    def of(cls, residual: Floats, jacobian: Floats) -> "NoiseSpectrum":
        count = len(residual)
        orthonormal, _ = np.linalg.qr(jacobian)
        # The share of each coefficient's noise that the fit could not absorb.
        surviving = 1 - np.sum(_transform(orthonormal) ** 2, axis=1)
        octaves = int(np.log2(max(count / thresholds.LOWEST_BAND, 1)))
        starts = np.array([0, *(thresholds.LOWEST_BAND * 2**octave for octave in range(octaves))])
        power = np.add.reduceat(_transform(residual) ** 2, starts)
        freedom = np.maximum(np.add.reduceat(surviving, starts), 1.0)
        overall = max(power.sum() / freedom.sum(), np.finfo(float).eps ** 2)
        if np.all(power / overall < special.chdtri(freedom, special.ndtr(-thresholds.SIGNIFICANT))):
            return cls(np.full(count, overall), _envelope(residual), float(freedom.sum()), is_white=True)
        # A slower band is taken to be no quieter than the next: it is measured from fewer coefficients.
        bands = power / freedom
        bands[:-1] = np.maximum(bands[:-1], bands[1:])
        variances = np.repeat(bands, np.diff(starts, append=count))
        return cls(variances, _envelope(residual), float(freedom[0]), is_white=False)

    @property
    def significant_ratio(self) -> float:
        """How many times its variance the square of a statistic must be, to be more than chance."""
        return float(special.stdtrit(self.freedom, special.ndtr(thresholds.SIGNIFICANT)) ** 2)

    def variance_of(self, statistics: Floats) -> Floats:
        """Return the variance of column · noise, for each column of `statistics`."""
        return self.variances @ _transform((statistics.T * self.envelope).T) ** 2

    def correlations_of(self, statistics: Floats) -> tuple[tuple[float, ...], ...]:
        """Return the correlations between the same products."""
        spread = _transform(statistics * self.envelope[:, None]) * np.sqrt(self.variances)[:, None]
        spread /= np.maximum(np.linalg.norm(spread, axis=0), np.finfo(float).tiny)
        correlations = np.clip(spread.T @ spread, -1, 1)
        np.fill_diagonal(correlations, 1.0)
        return tuple(map(tuple, np.round((correlations + correlations.T) / 2, _DECIMALS).tolist()))


def _envelope(residual: Floats) -> Floats:
    """Return the residual's local loudness. A model's error gathers at the edges, where it matters most."""
    local_power = ndimage.uniform_filter1d(residual**2, 1 + len(residual) // thresholds.LOWEST_BAND)
    envelope: Floats = np.sqrt(np.maximum(local_power / max(local_power.mean(), np.finfo(float).tiny), 1.0))
    return envelope


def _transform(columns: Floats) -> Floats:
    coefficients: Floats = fft.dct(columns, norm="ortho", axis=0)
    return coefficients
