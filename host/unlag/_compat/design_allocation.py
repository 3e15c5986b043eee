"""Old names of `unlag.design.allocation`."""

from unlag.design.allocation import SMOOTHING_PENALTY, FreeParameters

Freedom, SMOOTHING_TOLL = FreeParameters, SMOOTHING_PENALTY
