from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from unlag.atomic import require_writable
from unlag.jobs.capture import Capture
from unlag.recordings.writing import format_of


@contextmanager
def saving(path: Path | str, stimulated: bool = False) -> Iterator[Callable[[Capture], None]]:
    """Check `path` before a long capture, and yield a function that saves one there, `stimulated` or not."""
    format_of(path)
    require_writable(path)
    yield lambda captured: captured.save(path)
