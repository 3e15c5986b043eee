"""A signal before and after recovery, by a board, by `unlag recover` or by `unlag deconvolve`."""

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from unlag.plots.figure import LAGGED, RECOVERED, SOURCE, broken_at_gaps, new_figure, time_unit
from unlag.quantity import format_quantity
from unlag.recording import Floats
from unlag.recovery.deconvolution import Deconvolution
from unlag.recovery.live import Recovery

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
    _draw_both(axes, (time_s * factor, lagged_v), (time_s * factor, recovered_v), label)
    axes.set_xlabel(f"time ({unit})")
    axes.set_ylabel(quantity, parse_math=False)


def _draw_both(
    axes: Axes, lagged: tuple[Floats, Floats], recovered: tuple[Floats, Floats], label: str
) -> None:
    axes.plot(*lagged, color=LAGGED, lw=2, label="sensor (lagged)")
    axes.plot(*recovered, color=RECOVERED, lw=1, label=label)
    axes.margins(x=0)


def board_figure(
    title: str, time_s: Floats, lagged: Floats, recovered: Floats, source: Floats | None, quantity: str
) -> Figure:
    """Draw a board's input, its output behind the filter, and any source."""
    figure = new_figure(9.5, 4.2)
    draw_recovery(figure.subplots(), time_s, lagged, recovered, source, FILTERED_LABEL, quantity)
    figure.suptitle(title)
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    return figure


def recovery_figure(done: Recovery) -> Figure:
    figures = done.figures
    assert figures
    before, after = (format_quantity(s, "s", 3) for s in (figures.delay_before_s, figures.delay_after_s))
    noise = f"{figures.noise_before:.2g} → {figures.noise_after:.2g} {done.unit}".strip()
    return _figure(done, f"delay {before} → {after};  noise {noise} rms", "unlag (recovered)")


def deconvolution_figure(done: Deconvolution) -> Figure:
    band = f"{done.band:.2g} {done.unit}".strip()
    title = f"smoothing {format_quantity(done.smoothing_s, 's', 3)};  95% band usually ±{band}"
    return _figure(done, title, "unlag (deconvolved)")


def _figure(done: Recovery | Deconvolution, title: str, label: str) -> Figure:
    """No line crosses a gap in the readings. A band does, where there are rows."""
    read_s, readings = broken_at_gaps(*done.sketches[0])
    time_s, recovered, *band = broken_at_gaps(*done.sketches[1])
    recovered[np.isnan(np.interp(time_s, read_s, readings, left=np.nan, right=np.nan))] = np.nan
    factor, unit = time_unit(float(time_s[-1] - time_s[0]))
    figure = new_figure()
    axes = figure.subplots()
    axes.set_xlabel(f"time ({unit})")
    read_at, at = read_s * factor, time_s * factor
    if done.start is not None and unit == "s":  # a date cannot hold a much finer time
        zone = getattr(done.start, "tzinfo", None)
        first_day = dates.date2num(done.start)  # type: ignore[no-untyped-call]
        read_at, at = (first_day + each_s / dates.SEC_PER_DAY for each_s in (read_s, time_s))
        axes.xaxis_date(zone)
        labels = dates.ConciseDateFormatter(axes.xaxis.get_major_locator(), zone)  # type: ignore[no-untyped-call]
        axes.xaxis.set_major_formatter(labels)
        axes.set_xlabel(f"time ({zone})" if zone else "time")
    _draw_both(axes, (read_at, readings), (at, recovered), label)
    if band:
        # A band that flares in a gap must not squash the signal.
        (bottom, top), room = axes.get_ylim(), 1.5 * np.nanmedian(band[1] - band[0])
        axes.fill_between(at, band[0], band[1], color=RECOVERED, alpha=0.2, lw=0, label="95% band")
        axes.set_ylim(*np.clip(axes.get_ylim(), bottom - room, top + room))
    name = done.column or "signal"
    # A column's name is not mathtext, whatever dollar signs it holds.
    axes.set_ylabel(f"{name} ({done.unit})" if done.unit else name, parse_math=False)
    axes.set_title(title, loc="left", fontsize="medium", parse_math=False)
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    return figure
