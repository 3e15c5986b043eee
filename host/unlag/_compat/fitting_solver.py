"""Old names of `unlag.fitting.solver`."""

from unlag.fitting.thresholds import POOR_MISFIT  # noqa: F401
