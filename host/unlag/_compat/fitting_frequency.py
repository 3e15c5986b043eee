"""Old names of `unlag.fitting.frequency`."""

from unlag.fitting.thresholds import POOR_MISFIT  # noqa: F401
