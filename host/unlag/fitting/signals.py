"""The outline of a raw signal: its shape, clear of its noise."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from unlag.fitting import thresholds
from unlag.recording import Floats
from unlag.recovery.measures import block_means, white_noise


@dataclass(frozen=True, eq=False)
class Outline:
    """A signal averaged over `width` samples: just enough for its shape to stand clear of its noise."""

    values: Floats
    noise: float
    width: int

    @classmethod
    def of(cls, values: Floats) -> "Outline":
        noise = white_noise(values)
        outline, widest = cls(values, noise, 1), len(values) / thresholds.REACH
        while outline.noise > thresholds.POOR_MISFIT * outline.swing and outline.width < widest:
            width = 2 * outline.width + 1
            outline = cls(ndimage.uniform_filter1d(values, width), noise / width**0.5, width)
        return outline

    @property
    def swing(self) -> float:
        return float(np.ptp(self.values))

    @property
    def is_only_noise(self) -> bool:
        return self.swing <= thresholds.NOISE_SPAN * self.noise


def whitening_width(values: Floats) -> int:
    """Return how many samples to average so that noise that has been through a low-pass becomes white.

    Differences between samples miss nearly all of such noise, so each of its bumps looks like a clean step.
    Its density, as measured from the means of ever longer runs, rises until the runs outlast the bumps. The
    result is 1 if the noise is white already, or if averaging would blur an edge.
    """
    widths, noises, means = [1], [white_noise(values)], values
    while len(means) >= 2 * thresholds.QUICK_POINTS:
        means = block_means(means, 2)
        widths.append(2 * widths[-1])
        noises.append(white_noise(means))
    # Longer means have less noise. Beyond the last width at which they do, the signal's curvature shows.
    last = max((k for k in range(1, len(noises)) if noises[k] < noises[k - 1]), default=0)
    densities = (np.sqrt(widths) * noises)[: last + 1]
    if densities[-1] <= thresholds.CORRELATED * densities[0]:
        return 1
    width = widths[int(np.argmax(densities > thresholds.NEARLY * densities[-1]))]
    while width > 2 and not _loses_only_noise(values, width):
        width //= 2
    return width if width > 2 else 1


def _loses_only_noise(values: Floats, width: int) -> bool:
    """Return whether what averaging takes away is small, and no larger in any one place than noise is."""
    means = block_means(values, width)
    rows = np.arange(width // 2, len(means) * width - width // 2)
    lost = np.abs(values[rows] - np.interp(rows, width * np.arange(len(means)) + (width - 1) / 2, means))
    rms, swing = np.sqrt(np.mean(lost**2)), np.ptp(means)
    largest = 2 * thresholds.SIGNIFICANT * rms + thresholds.SMALLEST_MOVE * swing
    return bool(rms < thresholds.DISTURBING * swing and lost.max() < largest)
