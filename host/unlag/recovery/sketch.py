"""Long signals cut down to what a plot can show."""

import math

import numpy as np

from unlag.recording import Floats

_COLUMNS = 3000


def sketch(rows: int, time_s: Floats, *signals: Floats) -> Floats:
    """Return a table of the times and `signals`, which are some or all of a record's `rows`.

    It keeps the lowest and highest value of each run of rows, so that no peak is lost.
    """
    table, run = np.stack([time_s, *signals]), rows // _COLUMNS
    if run > 2:
        # Evenly spaced rows stay so, and a gap stays one long step.
        halves = np.linspace(0, len(time_s), 2 * math.ceil(len(time_s) / run), endpoint=False).astype(int)
        extremes = [extreme.reduceat(table, halves[::2], axis=1) for extreme in (np.fmin, np.fmax)]
        table = np.stack(extremes, axis=-1).reshape(len(table), -1)
        table[0] = time_s[halves]
    return table
