"""Old names of `unlag.stages.smoother`."""

from unlag.limits import MIN_SMOOTHING_S  # noqa: F401
