"""What all figures share: colours, a time axis with a sensible unit, and saving."""

import io
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from unlag.arguments import checked
from unlag.atomic import replacing
from unlag.errors import InputError
from unlag.recording import Floats

# From the Okabe-Ito palette, which colour-blind readers can tell apart.
SOURCE = "#555555"
LAGGED = "#E69F00"
RECOVERED = "#0072B2"
ACCENT = "#D55E00"

_GAP_IN_INTERVALS = 5


class _Figure(Figure):
    """A figure that a notebook or a script can show, though pyplot does not know it. Axes get a grid."""

    def add_subplot(self, *place: Any, **settings: Any) -> Any:
        axes = super().add_subplot(*place, **settings)
        axes.grid(alpha=0.25)
        return axes

    def _repr_png_(self) -> bytes:
        self.savefig(file := io.BytesIO(), format="png")
        return file.getvalue()

    def show(self, warn: bool = True) -> None:
        from matplotlib import pyplot

        canvas = pyplot.figure(figsize=tuple(self.get_size_inches()), dpi=self.dpi).canvas
        canvas.figure = self
        self.set_canvas(canvas)
        pyplot.show()


def new_figure(width_in: float = 9.0, height_in: float = 5.5) -> Figure:
    """Make a figure that needs no display and leaves pyplot's global state alone."""
    return _Figure(figsize=(width_in, height_in), dpi=110, layout="constrained")


def time_unit(span_s: float) -> tuple[float, str]:
    """Return the factor from seconds to the unit that suits an axis `span_s` long, and the unit's name."""
    for factor, name in ((1.0, "s"), (1e3, "ms"), (1e6, "µs")):
        if span_s * factor >= 2:
            return factor, name
    return 1e9, "ns"


def broken_at_gaps(time_s: Floats, *signals: Floats) -> tuple[Floats, ...]:
    """Return the times and the signals with NaN in each gap, so that no line is drawn across it.

    A gap is an interval several times as long as the usual one on either side of it.
    """
    from scipy.ndimage import median_filter

    steps_s = np.diff(time_s)
    (moving,) = np.nonzero(steps_s > 0)
    usual_s = median_filter(steps_s[moving], 9, mode="mirror")
    after = moving[steps_s[moving] > _GAP_IN_INTERVALS * usual_s] + 1
    broken = (np.insert(np.asarray(signal, float), after, np.nan) for signal in signals)
    return np.insert(time_s, after, time_s[after]), *broken


@checked
def save_figure(figure: Figure, path: Path | str) -> None:
    kind = Path(path).suffix.lower().lstrip(".")
    if kind == "pgf" or kind not in FigureCanvasAgg.get_supported_filetypes():  # PGF would need TeX
        raise InputError(f"Cannot save a plot as {path}.", "End the name with .png, .svg or .pdf.")
    with replacing(path) as file:
        figure.savefig(file, format=kind)
