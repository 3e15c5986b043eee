"""The errors that users see. Each states a cause and a remedy."""

from collections.abc import Iterator
from contextlib import contextmanager


class UnlagError(Exception):
    """Something the user can act on. `exit_status` is what the command line exits with."""

    exit_status = 1

    def __init__(self, cause: str, remedy: str) -> None:
        super().__init__(cause, remedy)
        self.cause = cause
        self.remedy = remedy

    def __str__(self) -> str:
        return f"{self.cause} {self.remedy}"


class InputError(UnlagError, ValueError):
    """A value, a file or a request that cannot be used."""

    exit_status = 2


class FileError(InputError):
    """A fault in a file. The names in its message are the file's keys, and not arguments."""


class BoardError(UnlagError):
    """The board is missing, silent, or refused what it was asked."""


@contextmanager
def on_os_error(failure: str, remedy: str) -> Iterator[None]:
    """Turn an `OSError` in the block into an `InputError`, with the system's reason after the `failure`."""
    try:
        yield
    except OSError as error:
        raise InputError(f"{failure}: {error.strerror or error}.", remedy) from error
