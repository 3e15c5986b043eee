"""A capture, and a strip chart of a log while it is being written."""

from collections import deque
from collections.abc import Sequence
from threading import Lock
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from unlag.plots.figure import ACCENT, LAGGED, RECOVERED, SOURCE, new_figure
from unlag.recording import Floats

_SHOWN_ROWS = 4000
_Capture = Any  # a capture or a block of a log, which jobs/ defines


def capture_figure(capture: _Capture) -> Figure:
    figure = new_figure()
    _Chart(figure, controller=capture.setpoint is not None).show([capture], "")
    return figure


class _Chart:
    """The input and the recovered signal, broken at each gap. A controller's drive has axes below them."""

    def __init__(self, figure: Figure, controller: bool) -> None:
        figure.set_layout_engine("constrained")
        heights = (2, 1) if controller else (1,)
        grid = figure.add_gridspec(len(heights), 1, height_ratios=heights)
        self._figure, self._axes = figure, figure.add_subplot(grid[0])
        self._lines = self._axes.plot([], [], color=LAGGED, label="input", zorder=3)
        self._lines += self._axes.plot([], [], color=RECOVERED, label="recovered")
        if controller:
            below = figure.add_subplot(grid[1], sharex=self._axes, ylabel="drive (V)")
            self._lines[1].set_label("measurement")
            self._lines += self._axes.plot([], [], "--", color=SOURCE, label="set point", zorder=4)
            self._lines += below.plot([], [], color=ACCENT, label="drive")
        figure.axes[-1].set_xlabel("time (s)")
        figure.legend(loc="outside upper right", ncols=len(self._lines), frameon=False)

    def show(self, captures: Sequence[_Capture], title: str) -> None:
        rows = np.hstack([_traces(capture) for capture in captures])
        _, time_s, *signals = np.insert(rows, np.flatnonzero(rows[0]), np.nan, axis=1)
        for line, signal in zip(self._lines, signals, strict=True):
            line.set_data(time_s, signal)
        self._axes.set_ylabel(captures[-1].unit, parse_math=False)
        self._axes.set_title(title, loc="left", fontsize="medium", wrap=True, parse_math=False)
        for axes in self._figure.axes:
            axes.ticklabel_format(useOffset=False)
            axes.grid(alpha=0.3)
            axes.relim()
            axes.autoscale_view()


class StripChart(_Chart):
    """Shows the latest rows. One thread may `add` while another draws."""

    def __init__(self, figure: Figure, controller: bool = False) -> None:
        super().__init__(figure, controller)
        self._blocks: deque[_Capture] = deque()
        self._rows = self._gaps = 0
        self._drawn: object = None
        self._lock = Lock()

    def add(self, block: _Capture) -> None:
        if not len(block.row):
            return
        with self._lock:
            self._blocks.append(block)
            self._rows += len(block.row)
            self._gaps += int(np.count_nonzero(block.gap_s))
            while self._rows - len(self._blocks[0].row) >= _SHOWN_ROWS:
                self._rows -= len(self._blocks.popleft().row)

    def draw(self, message: str) -> None:
        with self._lock:
            blocks, gaps = list(self._blocks), self._gaps
        if not blocks or self._drawn == (blocks[-1], message):
            return
        self._drawn = (blocks[-1], message)
        self.show(blocks, f"Gaps: {gaps}. {message}")
        self._figure.canvas.draw_idle()


def _traces(capture: _Capture) -> tuple[Floats, ...]:
    """Return the gap before each row, the times, and then the signals."""
    leading = getattr(capture, "gap_s", np.zeros(len(capture.time_s))), capture.time_s
    if capture.recovered is None:
        return *leading, capture.input_v, capture.output_v
    control = () if capture.setpoint is None else (capture.setpoint, capture.drive_v)
    return *leading, capture.input, capture.recovered, *control
