"""How long jobs report their progress without printing."""

from collections.abc import Callable

# Called with what is being done and the fraction of it that is finished.
Progress = Callable[[str, float], None]


def no_progress(task: str, fraction: float) -> None:
    """Report nothing."""
