"""log: an unbroken record of the board's input and output, of any length."""

from collections.abc import Callable, Generator, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, replace
from io import TextIOBase
from pathlib import Path
from threading import Event
from typing import IO, TYPE_CHECKING

import numpy as np

from unlag.arguments import checked, wrong_type
from unlag.errors import BoardError
from unlag.jobs.blocks import Block, plan_averaging, to_blocks
from unlag.jobs.connect import Port, connect
from unlag.jobs.control import running_design
from unlag.link.device import Device
from unlag.link.stream import streaming
from unlag.quantity import require_within
from unlag.recordings.appending import Append, appending_csv, appending_recording
from unlag.result import Brief
from unlag.virtual.bench import Bench

if TYPE_CHECKING:
    from unlag.plots.window import Window

_LONGEST_S = 1e9
_MOST_ROWS = 10**15


@dataclass(frozen=True)
class Logged(Brief):
    """What a log holds. `lost_s` is the length of all its `gaps`. `interrupted` means that Ctrl-C ended it.

    `clipped` counts the samples meanwhile whose output was at a limit, and `off_curve` those whose input
    was beyond the ends of the design's curve. `invalid` counts those outside its valid range.
    """

    rows: int = 0
    rate_hz: float = 0.0
    gaps: int = 0
    lost_s: float = 0.0
    clipped: int = 0
    off_curve: int = 0
    interrupted: bool = False
    notes: tuple[str, ...] = ()
    invalid: int = 0


@checked
def log_blocks(
    port: Port = None,
    *,
    duration_s: float | None = None,
    samples: int | None = None,
    rate_hz: float | None = None,
) -> Generator[Block, None, None]:
    """Yield the board's samples block by block, for `duration_s`, for `samples` rows, or until it is closed.

    `rate_hz` has the board average down. The output is not disturbed. A loop that takes too long over a block
    gets a gap, which the next block's `gap_s` shows.
    """
    _check(duration_s, samples, rate_hz)
    with connect(port) as device, _blocks(device, duration_s, samples, rate_hz) as blocks:
        yield from (block for block in blocks if len(block.row))


@checked
def log(
    output: "Path | str | IO[bytes]",
    port: Port = None,
    *,
    duration_s: float | None = None,
    samples: int | None = None,
    rate_hz: float | None = None,
    plot: bool = False,
    bench: Bench | None = None,
    progress: Callable[[Logged], None] = lambda _: None,
) -> Logged:
    """Write what `log_blocks` yields to a CSV, NPZ or NPY file, or as CSV to a binary stream.

    Ctrl-C ends the log and returns. However it ends, the rows so far are in a valid file. `plot` shows them
    in a window, and closing that ends the log too. `progress` is told the totals as they grow.
    """
    _check(duration_s, samples, rate_hz)
    totals = Logged()

    def write(block: Block) -> None:
        nonlocal totals
        grown = Logged(
            rows=totals.rows + len(block.row),
            rate_hz=block.rate_hz,
            gaps=totals.gaps + int(np.count_nonzero(block.gap_s)),
            lost_s=totals.lost_s + float(block.gap_s.sum()),
            notes=block.notes,
        )
        if len(block.row):
            append(block.columns())
        totals = grown
        progress(totals)

    with _appending(output) as append, _window(plot) as window, connect(port, bench=bench) as device:
        before = device.status()
        try:
            with _blocks(device, duration_s, samples, rate_hz) as blocks:
                if window:
                    _write_and_plot(blocks, write, window, controller=before.setpoint is not None)
                else:
                    for block in blocks:
                        write(block)
        except KeyboardInterrupt:
            totals = replace(totals, interrupted=True)
        except BoardError as error:
            if not (isinstance(output, Path | str) and totals.rows):
                raise
            kept = f"The {totals.rows:,} rows so far are in {output}."
            raise BoardError(f"{error.cause} {kept}", error.remedy) from error
        after = device.status()
    counts = ("clipped", "off_curve", "invalid")
    return replace(totals, **{name: getattr(after, name) - getattr(before, name) for name in counts})


def _check(duration_s: float | None, samples: int | None, rate_hz: float | None) -> None:
    require_within("duration_s", duration_s, 1e-6, _LONGEST_S, "s")
    require_within("samples", samples, 1, _MOST_ROWS)
    require_within("rate_hz", rate_hz, 1e-4, 1e9, "S/s")


@contextmanager
def _blocks(
    device: Device, duration_s: float | None, samples: int | None, rate_hz: float | None
) -> Iterator[Iterator[Block]]:
    design, config = running_design(device)
    averaging = plan_averaging(design, config, rate_hz)
    with streaming(device, config, averaging.ring_rows, averaging.dwell) as frames:
        blocks = to_blocks(frames, design, config, averaging)
        yield _until(blocks, duration_s or _LONGEST_S, samples or _MOST_ROWS)


def _until(blocks: Iterator[Block], duration_s: float, rows: int) -> Iterator[Block]:
    """End with the row that reaches `duration_s`, so that a gap across the end is marked too."""
    for block in blocks:
        before_end = int(np.searchsorted(block.time_s, duration_s - (1 + 1e-6) / block.rate_hz))
        kept = min(before_end + 1, rows)
        if kept <= len(block.row):
            yield block.head(kept)
            return
        rows -= len(block.row)
        yield block


def _appending(output: Path | str | IO[bytes]) -> AbstractContextManager[Append]:
    if isinstance(output, Path | str):
        return appending_recording(output)
    if isinstance(output, TextIOBase) or not hasattr(output, "write"):
        raise wrong_type("output", output, "a path, or a stream that takes bytes")
    return nullcontext(appending_csv(output))


def _window(wanted: bool) -> AbstractContextManager["Window | None"]:
    """Open a window if one is wanted. Only then is Matplotlib loaded, which takes long."""
    if not wanted:
        return nullcontext()
    from unlag.plots.window import open_window

    return open_window()


def _write_and_plot(
    blocks: Iterator[Block], write: Callable[[Block], None], window: "Window", controller: bool
) -> None:
    """Log in a second thread, so that a redraw makes no gap. The window stays open after the log ends."""
    from unlag.plots.log import StripChart

    chart, closed = StripChart(window.figure, controller), Event()

    def write_until_closed() -> None:
        for block in blocks:
            chart.add(block)
            write(block)
            if closed.is_set():
                return

    with ThreadPoolExecutor(1) as pool:
        writing = pool.submit(write_until_closed)
        try:
            window.run(lambda: chart.draw(_ending(writing.exception()) if writing.done() else ""))
        finally:
            closed.set()
            writing.result()


def _ending(failure: BaseException | None) -> str:
    return f"Stopped. {failure}" if failure else "Finished."
