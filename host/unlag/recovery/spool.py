"""Points in a scratch file, so that a record of any length can be gone through often in flat memory."""

from collections.abc import Iterable, Iterator
from tempfile import SpooledTemporaryFile

import numpy as np

from unlag.errors import on_os_error
from unlag.recording import Floats, Indices
from unlag.recovery.regridding import Block
from unlag.recovery.smoother import Points

STRIDE = 64  # points between two entries of the index
_UNSPOOLED_BYTES = 1 << 23
_POINT_BYTES = 8 * len(Points._fields)
_BLOCK = 65536


class Spool:
    def __init__(self, blocks: Iterable[Block]) -> None:
        self.count = 0
        self._scratch = SpooledTemporaryFile(_UNSPOOLED_BYTES)  # noqa: SIM115 (`close` closes it)
        index_s = [np.empty(0)]
        for block in blocks:
            index_s.append(block[0][-self.count % STRIDE :: STRIDE].copy())
            self.count += len(block[0])
            with on_os_error("Cannot write to the temporary folder", "Make room, or set TMPDIR."):
                self._scratch.write(np.column_stack(block).tobytes())
        self._index_s = np.concatenate(index_s)

    def read(self, start: int, stop: int) -> Points:
        start = max(start, 0)
        self._scratch.seek(start * _POINT_BYTES)
        table = np.frombuffer(self._scratch.read((stop - start) * _POINT_BYTES))
        return Points(*table.reshape(-1, len(Points._fields)).T.copy())

    def blocks(self, size: int = _BLOCK) -> Iterator[Points]:
        return (self.read(start, start + size) for start in range(0, self.count, size))

    def locate(self, time_s: Floats) -> Indices:
        """Return, for each time, a number of points that is at most `STRIDE` above those ahead of it."""
        return STRIDE * np.searchsorted(self._index_s, time_s)

    def close(self) -> None:
        self._scratch.close()
