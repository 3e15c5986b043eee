"""The widths of an ADC's codes, as far as the chips of one type share them.

A successive-approximation ADC compares its input with sums of capacitors, so a code's width depends
on which bits change at its upper edge. A shape gives one width for each such group of codes.

The figures are worked out from three RP2040s and three RP2350s, measured by kitanokitsune
(github.com/kitanokitsune/rp2040adc_correction). `benchmarks/adc.py` derives them and tests them.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from unlag.config import Ints
from unlag.recording import Floats
from unlag.resources import config_format

CODES = config_format.CODES

# A group is the codes (first, first + every, ...), less those of the groups after it.
GROUPS = (
    (0, 1),
    *((first, 8) for first in range(1, 7)),
    *(((1 << bit) - 1, 2 << bit) for bit in range(3, 8)),
    *((code, CODES) for code in range(255, CODES - 1, 256)),
    # The largest steps also change the codes on either side.
    *((code + side, CODES) for code in range(511, CODES - 1, 512) for side in (-1, 1)),
)
_EDGE_SCATTER = 0.05  # rms, in codes: what a chip's edges have that no group explains


@dataclass(frozen=True)
class Shape:
    """For each group, the mean width in codes, and its standard deviation from chip to chip."""

    widths: tuple[float, ...]
    spreads: tuple[float, ...]


# fmt: off
SHAPES = {
    "rp2040": Shape(
        widths=(
            1.124, 1.131, 1.057, 1.072, 1.078, 1.13, 1.002, 0.256, 0.446, 0.407, 0.352, 0.095, 0.633,
            10.322, 0.623, 0.629, 0.57, 9.388, 0.616, 0.0, 0.52, 9.014, 0.494, 0.215, 0.444, 10.064,
            0.477, 1.089, 1.182, 1.033, 1.209, 1.083, 1.229, 0.099, 1.414, 1.106, 1.374, 0.964, 1.315,
            0.98, 1.371,
        ),
        spreads=(
            0.04, 0.07, 0.07, 0.06, 0.05, 0.07, 0.11, 0.06, 0.08, 0.1, 0.04, 0.04, 0.44, 0.61, 0.45, 0.19,
            0.39, 0.25, 0.39, 0.0, 0.36, 0.27, 0.28, 0.11, 0.3, 0.85, 0.31, 0.05, 0.05, 0.06, 0.12, 0.15,
            0.06, 0.11, 0.03, 0.07, 0.13, 0.07, 0.12, 0.17, 0.12,
        ),
    ),
    "rp2350": Shape(
        widths=(
            1.055, 1.022, 1.019, 0.995, 1.021, 1.024, 1.013, 0.751, 0.964, 1.057, 0.956, 0.432, 1.724,
            0.598, 1.777, 1.043, 1.627, 0.0, 1.65, 0.07, 1.597, 0.0, 1.67, 0.508, 1.501, 0.425, 1.601,
            0.956, 1.132, 0.976, 1.169, 0.146, 1.202, 0.518, 1.212, 0.1, 1.252, 0.797, 1.232, 0.956,
            1.298,
        ),
        spreads=(
            0.0, 0.01, 0.01, 0.02, 0.01, 0.01, 0.01, 0.03, 0.03, 0.05, 0.07, 0.1, 0.48, 0.34, 0.57, 0.45,
            0.51, 0.0, 0.47, 0.1, 0.56, 0.0, 0.38, 0.52, 0.52, 0.22, 0.48, 0.09, 0.06, 0.17, 0.1, 0.15,
            0.02, 0.32, 0.08, 0.14, 0.02, 0.26, 0.06, 0.03, 0.08,
        ),
    ),
}
# fmt: on
EVEN = Shape((1.0,) * len(GROUPS), (0.0,) * len(GROUPS))


@cache
def group_of_codes() -> Ints:
    """Return the index in `GROUPS` of each code."""
    groups = np.zeros(CODES, np.int64)
    for index, (first, every) in enumerate(GROUPS):
        groups[first::every] = index
    return groups


def code_widths(group_widths: Floats | tuple[float, ...]) -> Floats:
    """Return the width of each code, scaled so that the first and the last have their ideal centres."""
    widths = np.asarray(group_widths)[group_of_codes()]
    return np.asarray(widths * (CODES - 1) / np.ptp(centres(widths)))


def centres(widths: Floats) -> Floats:
    """Return the middle of each code, from that of code 0."""
    return np.asarray(np.cumsum(widths) - (widths + widths[0]) / 2)


def measured_like_edges(chip: str, seed: int = 0) -> Floats:
    """Return the inputs, in ideal codes, at which a made-up chip goes from each code to the next.

    It differs from the shared shape as much as the measured chips do. Each `seed` gives another chip.
    A type of chip that has not been measured gets even codes.
    """
    if chip not in SHAPES:
        return np.arange(0.5, CODES - 1, dtype=float)
    rng = np.random.default_rng(seed)
    widths = code_widths(np.maximum(rng.normal(SHAPES[chip].widths, SHAPES[chip].spreads), 0))
    edges = (centres(widths) + widths / 2)[:-1]
    return np.maximum.accumulate(edges + rng.normal(0, _EDGE_SCATTER, len(edges)))
