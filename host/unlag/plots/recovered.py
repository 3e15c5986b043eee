"""A recording before and after `unlag recover`."""

from matplotlib.figure import Figure

from unlag.plots.figure import new_figure
from unlag.plots.recovery import draw_recovery
from unlag.quantity import format_quantity
from unlag.recording import Floats
from unlag.recovery.methods import Figures


def plot_recovered(curves: Floats, name: str, unit: str, figures: Figures) -> Figure:
    """Plot a recovery. The rows of `curves` are the times, the recording and the recovered signal."""
    figure = new_figure()
    axes = figure.subplots()
    draw_recovery(axes, *curves)
    # A column's name is not mathtext, whatever dollar signs it holds.
    axes.set_ylabel(f"{name} ({unit})" if unit else name, parse_math=False)
    before, after = (format_quantity(s, "s", 3) for s in (figures.delay_before_s, figures.delay_after_s))
    noise = f"{figures.noise_before:.2g} → {figures.noise_after:.2g} {unit}".strip()
    axes.set_title(
        f"delay {before} → {after};  noise {noise} rms", loc="left", fontsize="medium", parse_math=False
    )
    axes.legend(loc="best")
    return figure
