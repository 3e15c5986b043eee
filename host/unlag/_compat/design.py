"""Old names of `unlag.design`."""

# ruff: noqa: F401
from unlag.limits import MAX_TAU_S, MIN_SMOOTHING_S, MIN_TAU_S
from unlag.model.design import MAX_POLES
from unlag.model.options import KERNELS, MAX_OVERSAMPLE, MAX_PERIOD_US
from unlag.stages.resonator import MAX_DAMPING, MAX_RESONANCE_HZ, MIN_DAMPING, check_resonance
from unlag.stages.smoother import MAX_SMOOTHING_SAMPLES
