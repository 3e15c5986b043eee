"""Reading the linear systems of SciPy and python-control."""

from typing import Any

import numpy as np

from unlag.errors import InputError
from unlag.linear.modes import Resonance

# Rounding splits equal poles into pairs whose damping is just below 1. Eight equal poles give 0.99995.
_CRITICAL_DAMPING = 0.9999
# Rounding also gives a state space false zeros, this many times faster than its fastest pole, or more.
_FALSE_ZERO = 1e6


def is_system(value: object) -> bool:
    return hasattr(value, "poles") and hasattr(value, "dt")


def terms_of(system: Any) -> dict[str, Any]:
    """Return the `taus_s`, `resonances`, `zeros_s` and `gain` of a stable system in continuous time."""
    if system.dt:
        raise InputError("The system is in discrete time.", "Give one in continuous time.")
    scipy = not callable(system.poles)
    if ((system.inputs, system.outputs) if scipy else (system.ninputs, system.noutputs)) != (1, 1):
        raise InputError("The system has several inputs or outputs.", "Give one with one of each.")
    poles, zeros = (system.poles, system.zeros) if scipy else (system.poles(), system.zeros())
    poles, zeros = np.asarray(poles, complex), np.asarray(zeros, complex)
    if hasattr(system, "A"):
        zeros = zeros[abs(zeros) < _FALSE_ZERO * abs(poles).max(initial=0)]
    if (poles.real >= 0).any():
        raise InputError(
            "The system is unstable, or integrates.", "Give one whose poles all lie in the left half-plane."
        )
    (taus_s, resonances), (zeros_s, complex_zeros) = _sections(poles), _sections(zeros[zeros.real < 0])
    if complex_zeros or (zeros.real >= 0).any():
        raise InputError(
            "The system has a zero that unlag cannot cancel.", "Give one whose zeros are real and negative."
        )
    gain = system.freqresp([0.0])[1][0] if scipy else system.dcgain()
    return {"taus_s": taus_s, "resonances": resonances, "zeros_s": zeros_s, "gain": float(np.real(gain))}


def _sections(roots: Any) -> tuple[tuple[float, ...], tuple[Resonance, ...]]:
    damping = -roots.real / abs(roots)
    real = damping > _CRITICAL_DAMPING
    upper = ~real & (roots.imag > 0)
    pairs = zip(abs(roots[upper]) / (2 * np.pi), damping[upper], strict=True)
    return tuple(sorted((-1 / roots[real]).real.tolist(), reverse=True)), tuple(Resonance(*p) for p in pairs)
