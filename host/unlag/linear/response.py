"""What a plant does to a signal.

The response is a sum of modes. With distinct poles p and residues r,

    H(s) = d + Σ r / (s − p)

and each mode x' = p·x + u has a closed-form solution over an interval in which the drive u is constant
or linear. So there is no integration error, on any time axis. `scipy.signal.lsim` would need even steps.
"""

import numpy as np

from unlag.linear.modes import Modes
from unlag.recording import Complexes, Floats


class Drive:
    """A signal known at all times: constant before its first sample and after its last."""

    def __init__(self, time_s: Floats, values: Floats, *, held: bool) -> None:
        self.time_s = time_s
        self.values = values
        self._steps_s = np.diff(time_s)
        changes = np.diff(values)
        ramps = np.zeros(len(changes), dtype=bool) if held else self._steps_s > 0
        self._jumps = np.where(ramps, 0.0, changes)
        self._slopes = np.zeros(len(values))
        np.divide(changes, self._steps_s, out=self._slopes[:-1], where=ramps)
        self._has_ramps = bool(ramps.any())

    def through(self, modes: Modes, at_s: Floats) -> Floats:
        """Return the response of `modes` at the times `at_s`, having settled at the first value.

        Each mode's state is how far it trails the drive, e = s·u / (s − p). That is zero when settled,
        so a large offset costs no precision.
        """
        index = np.maximum(np.searchsorted(self.time_s, at_s, side="right") - 1, 0)
        since_s = np.maximum(at_s - self.time_s[index], 0.0)
        slopes = self._slopes[index]
        output: Floats = self.values[index] + slopes * since_s
        for pole, weight in zip(modes.poles, modes.weights, strict=True):
            growth = np.expm1(pole * since_s)
            trail = self._trail_at_samples(pole)[index] * (growth + 1)
            if self._has_ramps:
                trail += slopes * growth / pole
            output -= (weight * trail).real
        return output

    def _trail_at_samples(self, pole: complex) -> Complexes:
        """Solve e[k+1] = exp(p·Δt)·e[k] + slope·(exp(p·Δt) − 1)/p + jump, from e[0] = 0.

        With uneven steps the coefficient varies, which `lfilter` cannot do. The recurrence is a
        bidiagonal system, though, and LAPACK's forward substitution runs it as fast.
        """
        from scipy.linalg import get_lapack_funcs

        growth = np.expm1(pole * self._steps_s)
        bands = np.zeros((2, len(self.values)), dtype=growth.dtype, order="F")
        bands[1, :-1] = -1 - growth
        forcing = np.zeros(len(self.values), dtype=growth.dtype)
        forcing[1:] = self._jumps + self._slopes[:-1] * growth / pole
        trail: Complexes
        trail, _ = get_lapack_funcs("tbtrs", (bands,))(bands, forcing, uplo="L", diag="U")
        return trail
