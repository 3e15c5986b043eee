"""Long signals cut down to what a plot can show, in flat memory."""

from collections.abc import Iterable

import numpy as np

from unlag.recording import Floats

_COLUMNS = 3000


class Sketch:
    """Keeps the lowest and highest value of each run of rows, so that no peak is lost."""

    def __init__(self, rows: int) -> None:
        self._run = rows // _COLUMNS
        self._parts: list[Floats] = []

    def add(self, time_s: Floats, *signals: Floats) -> None:
        table = np.stack([time_s, *signals])
        if self._run > 2:
            # Evenly spaced rows stay so, and a gap stays one long step.
            halves = np.linspace(0, len(time_s), 2 * -(-len(time_s) // self._run), endpoint=False).astype(int)
            extremes = [extreme.reduceat(table, halves[::2], axis=1) for extreme in (np.fmin, np.fmax)]
            table = np.stack(extremes, axis=-1).reshape(len(table), -1)
            table[0] = time_s[halves]
        self._parts.append(table)

    def curves(self) -> Floats:
        """Return one row for each column that was added."""
        return np.hstack(self._parts)


def sketched(blocks: Iterable[tuple[Floats, ...]], rows: int) -> Floats:
    """Return the times and the values of about `rows` rows, cut down."""
    sketch = Sketch(rows)
    for time_s, values, *_ in blocks:
        sketch.add(time_s, values)
    return sketch.curves()
