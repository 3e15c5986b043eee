"""verify: is the board computing what its design says?"""

from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from unlag.arguments import checked
from unlag.compiler import integer_model, vectors
from unlag.compiler.build import compile_design, recompile
from unlag.compiler.verification import Check, compare, compare_vector
from unlag.config import Config
from unlag.design.file import as_design
from unlag.design.report import serious_warnings
from unlag.errors import InputError
from unlag.jobs.connect import Port, connect
from unlag.jobs.control import loaded_design
from unlag.link.device import Device
from unlag.link.scope import most_rows, single_sweep, within_memory
from unlag.model import Design, Impossible
from unlag.progress import Progress, no_progress
from unlag.result import Brief

LIVE_SAMPLES = 1000
LIVE_S = 1.0  # slow designs get fewer samples, down to:
FEWEST_LIVE_SAMPLES = 8


@dataclass(frozen=True)
class Verdict(Brief):
    """The result of `verify`.

    `problems` are the reasons for a failure that no check shows. `warnings` say why the design is of no use
    even if the board computes it correctly.
    """

    checks: tuple[Check, ...]
    problems: tuple[str, ...]
    warnings: tuple[str, ...] = ()

    @property
    def passed(self) -> bool:
        return not self.problems and all(check.passed for check in self.checks)

    @property
    def mismatches(self) -> int:
        return sum(check.mismatches for check in self.checks)

    @property
    def max_error_lsb(self) -> float:
        return max(check.max_error_lsb for check in self.checks)


@checked
def verify(
    port: Port = None, design: Design | str | Path | None = None, progress: Progress = no_progress
) -> Verdict:
    """Play test vectors through the board's kernel, and check a live capture.

    The output is not disturbed. The references come from `design`, or else from the design that the board
    says it has, but never from the board's coefficients: those are what is being checked.
    """
    given = None if design is None else as_design(design)
    with connect(port) as device:
        stored, on_board = loaded_design(device)
        design = given or stored
        config = _expected_config(design, stored, on_board)
        problems = []
        if on_board != config:
            problems.append("The board's integers are not those of the design. Upload it again.")
        if (on_board.block, on_board.ticks) != (config.block, config.ticks):
            raise InputError(
                "The board is running another design.", "Upload this one, or leave `design` out."
            )

        progress("Playing test vectors", 0.0)
        checks = _play_vectors(device, design, config)
        before = device.status()
        if before.sampling:
            checks.append(_capture_live(device, design, config, on_board, progress))
            if missed := device.unprovoked_misses(before.missed, device.status()):
                problems.append(f"{missed} samples were missed during the capture. Lower the rate.")
        else:
            problems.append("The board is parked, so there was nothing live to check. Run `unlag start`.")
    return Verdict(tuple(checks), tuple(problems), serious_warnings(design))


def _expected_config(design: Design, stored: Design, on_board: Config) -> Config:
    """Compile what the board should have, keeping the free choices of whichever release configured it."""
    period_us, oversample = on_board.tick_us * on_board.ticks, on_board.block * on_board.ticks
    if design == stored and (period_us, oversample) == (design.period_us, design.oversample):
        with suppress(Impossible):
            return recompile(design, on_board)
    return compile_design(design, on_board.embedded_design)


def _play_vectors(device: Device, design: Design, config: Config) -> list[Check]:
    named = vectors.standard(design, config)
    outputs = integer_model.output_values(config, device.play(list(named.values())))
    parts = np.split(outputs, np.cumsum([vector[:, 0].sum() for vector in named.values()])[:-1])
    played = zip(named.items(), parts, strict=True)
    return [compare_vector(name, design, config, vector, part) for (name, vector), part in played]


def _capture_live(
    device: Device, design: Design, config: Config, on_board: Config, progress: Progress
) -> Check:
    room = most_rows(design.board, on_board) - config.history
    rows = config.history + max(min(round(LIVE_S * design.rate_hz), LIVE_SAMPLES, room), FEWEST_LIVE_SAMPLES)
    take = partial(single_sweep, device, on_board, progress=progress, snapshot_at=config.history)
    sweep = within_memory(take, rows, config.history + FEWEST_LIVE_SAMPLES)
    return compare("live capture", design, config, sweep.inputs, sweep.outputs, sweep.snapshot)
