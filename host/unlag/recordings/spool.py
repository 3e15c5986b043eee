"""One column of a recording in a scratch file, so that it can be gone through often and parsed only once."""

from collections.abc import Iterator
from tempfile import TemporaryFile

import numpy as np

from unlag.errors import InputError
from unlag.recording import Floats
from unlag.recovery.regridding import Block


class Spool:
    """Keeps the rows that have a value, and counts those that are `missing` one."""

    def __init__(self) -> None:
        self.missing = 0
        self._count = 0
        self._scratch = TemporaryFile()  # noqa: SIM115 (`close` closes it)

    def append(self, time_s: Floats, values: Floats) -> None:
        known = np.isfinite(values)
        self.missing += int(np.count_nonzero(~known))
        if not known.any():
            return
        try:
            np.save(self._scratch, np.stack([time_s[known], values[known]]))
        except OSError as error:
            raise InputError(
                f"Cannot write to the temporary folder: {error.strerror or error}.",
                "Make room, or set TMPDIR.",
            ) from error
        self._count += 1

    def blocks(self) -> Iterator[Block]:
        self._scratch.seek(0)
        for _ in range(self._count):
            time_s, values = np.load(self._scratch)
            yield time_s, values

    def close(self) -> None:
        self._scratch.close()
