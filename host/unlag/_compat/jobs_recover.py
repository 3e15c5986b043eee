"""Old names of `unlag.jobs.recover`."""

from unlag.recovery.live import MEMORY_TAUS  # noqa: F401
