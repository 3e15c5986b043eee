"""Functions of earlier releases that unlag itself no longer uses. `paths` has their old modules."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from unlag.atomic import require_writable
from unlag.board import Board
from unlag.cli.design_options import noise_v, specification_from
from unlag.compiler.inputs import sum_scale
from unlag.config import Config
from unlag.design.specification import Specification
from unlag.fitting import remarks
from unlag.fitting.edges import Edge, find_edges
from unlag.fitting.prepare import usable_record
from unlag.fitting.result import Signals
from unlag.fitting.samples import Samples
from unlag.fitting.signals import Outline
from unlag.fitting.solver import Solution
from unlag.fitting.unrecorded import Selection
from unlag.jobs.capture import Capture
from unlag.jobs.probing import sampling_design
from unlag.linear.plant import Plant
from unlag.link.device import Device, undone_on_failure
from unlag.model import Design
from unlag.model.options import OPTIONS
from unlag.recording import Complexes, Floats
from unlag.recordings.writing import format_of
from unlag.stages import Stage


def board_wishes(board: Board, **flags: str | int | None) -> tuple[Specification, list[str]]:
    """Do as `specification_from`, with a keyword for each flag."""
    rows = {row.flag.split("/")[0][2:].replace("-", "_"): row for row in OPTIONS}
    typed = {
        rows[name].field: True if value is True else [str(value)]
        for name, value in flags.items()
        if value is not None and value is not False
    }
    specification, _, notes = specification_from(typed, board)
    return specification, notes


def noise_budget_v(text: str | None, board: Board) -> float | None:
    """Read a noise budget in volts."""
    return None if text is None else noise_v("--max-noise", text.strip(), board.output.full_scale_v)


def conversion_range(design: Design) -> tuple[int, float]:
    """Return the largest value of one conversion as the kernel adds it up, and the volts of one count."""
    scale = sum_scale(design)
    return int(scale.top) // design.oversample, scale.step_v * design.oversample


def ratio(design: Design, stage: Stage) -> float:
    return stage.ratio(design.interval_s)


def readings(samples: Samples) -> list[tuple[Edge, ...]]:
    return find_edges(samples).accounts()


def unfinished_edge(outline: Outline) -> int:
    rows = len(outline.values)
    edges = find_edges(Samples.binned(np.arange(float(rows)), outline.values, np.arange(rows)))
    return int(min(edges.unfinished_s(edges.legs[-1], rows - 1), rows))


class Prepared(NamedTuple):
    samples: Samples
    warnings: tuple[str, ...]
    notes: tuple[str, ...]


def prepare(time_s: Floats, response: Floats, *, driven: bool) -> Prepared:
    record = usable_record(Signals(time_s, response, response if driven else None))
    return Prepared(
        replace(record, time_s=record.time_s + time_s[0]).samples(), record.warnings, record.notes
    )


def warnings_for(solution: Solution, plant: Plant) -> Iterator[str]:
    return remarks.warnings_for(Selection(solution, solution), plant)


@contextmanager
def saving(path: Path | str, stimulated: bool = False) -> Iterator[Callable[[Capture], None]]:
    """Check `path` before a long capture, and yield a function that saves one there, `stimulated` or not."""
    format_of(path)
    require_writable(path)
    yield lambda captured: captured.save(path)


def restored_on_failure(device: Device) -> AbstractContextManager[None]:
    """If the block fails, put back what the board is doing now. `Device.lease` needs no host for that."""
    config, running = device.config(), device.status().sampling
    return undone_on_failure(lambda: restore(device, config, running))


def restore(device: Device, config: Config | None, running: bool) -> None:
    """Put back `config`. A parked board is restarted, so that it forgets the design that it had meanwhile."""
    if config and running:
        device.apply(config, save=False)
    else:
        device.stop()
        device.restart()


def parked_design(board: Board, wishes: Specification, period_s: float) -> Design:
    """Make a `sampling_design` to run unmuted: a far-out offset clamps the output at the safe level."""
    design, safe_v = sampling_design(board, wishes, period_s), wishes.output.safe_v
    if safe_v > board.output.full_scale_v / 2:
        return replace(design, offset_v=100.0, output=replace(design.output, min_v=0.0, max_v=safe_v))
    return replace(design, offset_v=-100.0, output=replace(design.output, min_v=safe_v, max_v=None))


def frequency_response(plant: Plant, frequency_hz: ArrayLike) -> Complexes:
    return plant.frequency_response(frequency_hz)


def respond(plant: Plant, time_s: ArrayLike, drive: ArrayLike, *, held: bool = True) -> Floats:
    return plant.respond(time_s, drive, held=held)
