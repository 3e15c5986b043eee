"""Long signals cut down to what a plot can show, in flat memory."""

import numpy as np

from unlag.recording import Floats

_COLUMNS = 3000


class Sketch:
    """Keeps the lowest and highest value of each run of rows, so that no peak is lost."""

    def __init__(self, rows: int) -> None:
        self._run = rows // _COLUMNS
        self._parts: list[Floats] = []

    def add(self, *columns: Floats) -> None:
        table = np.stack(columns)
        if self._run > 2:
            starts = np.arange(0, table.shape[1], self._run)
            extremes = (extreme.reduceat(table, starts, axis=1) for extreme in (np.minimum, np.maximum))
            table = np.stack(list(extremes), axis=-1).reshape(len(columns), -1)
        self._parts.append(table)

    def curves(self) -> Floats:
        """Return one row for each column that was added."""
        return np.hstack(self._parts)
