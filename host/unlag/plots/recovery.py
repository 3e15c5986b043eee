"""A signal before and after recovery."""

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from unlag.plots.figure import LAGGED, RECOVERED, SOURCE, new_figure, time_unit
from unlag.recording import Floats

FILTERED_LABEL = "unlag, behind its output filter (computed)"


def draw_recovery(
    axes: Axes,
    time_s: Floats,
    lagged_v: Floats,
    recovered_v: Floats,
    source_v: Floats | None = None,
    label: str = "unlag (recovered)",
    quantity: str = "volts",
) -> None:
    factor, unit = time_unit(float(time_s[-1] - time_s[0]))
    if source_v is not None:
        axes.step(time_s * factor, source_v, "--", where="post", color=SOURCE, lw=1, label="source", zorder=4)
    axes.plot(time_s * factor, lagged_v, color=LAGGED, lw=2, label="sensor (lagged)")
    axes.plot(time_s * factor, recovered_v, color=RECOVERED, lw=1, label=label)
    axes.set_xlabel(f"time ({unit})")
    axes.set_ylabel(quantity, parse_math=False)
    axes.margins(x=0)
    axes.grid(alpha=0.25)


def board_figure(
    title: str, time_s: Floats, lagged: Floats, recovered: Floats, source: Floats | None, quantity: str
) -> Figure:
    """Draw a board's input, its output behind the filter, and any source."""
    figure = new_figure(9.5, 4.2)
    draw_recovery(figure.subplots(), time_s, lagged, recovered, source, FILTERED_LABEL, quantity)
    figure.suptitle(title)
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    return figure
