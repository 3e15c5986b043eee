"""selftest: an acceptance test of a board, and of the analog chain if that is looped back."""

import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial

from unlag.arguments import checked
from unlag.board import Board
from unlag.board_file import BoardLike, as_board
from unlag.circuits.output_filter import LOOPBACK_TAU_S, OutputFilter
from unlag.design.output_choice import parts_of
from unlag.errors import BoardError, InputError
from unlag.install.backup import Confirm, never
from unlag.install.images import dotted
from unlag.jobs.bench import kernels_of
from unlag.jobs.connect import Port, connect
from unlag.jobs.control import as_paced, attached_board, config_for
from unlag.jobs.probing import sampling_design
from unlag.jobs.safeguards import own_design, own_specification
from unlag.jobs.selftest import loopback, unwired
from unlag.jobs.selftest.outcome import Outcome, SelfTest, judged, skipped
from unlag.link.repl import RemoteError
from unlag.model import Design
from unlag.progress import Progress, no_progress
from unlag.quantity import format_quantity

__all__ = ["Outcome", "SelfTest", "selftest"]

_STANDARD_CARRIER_HZ = 1e6  # where the PWM is locked to the ADC, and no design names one
_Check = Callable[[], Outcome | Iterable[Outcome]]


@checked
def selftest(
    port: Port = None,
    *,
    board: BoardLike | None = None,
    wired: OutputFilter | None = None,
    confirm: Confirm = never,
    progress: Progress = no_progress,
) -> SelfTest:
    """Check a board. Its output is at the safe level meanwhile, and afterwards it goes back to its design.

    `confirm` is asked whether the output is looped back and may be driven. If it agrees, the analog chain
    is measured too, within the limits of the board's design. `wired` is the filter in that loop: by default
    the design's own, or else the standard one.
    """
    board = as_board(board) if board else None
    with connect(port, board=board) as device:
        own, problem = own_design(device), device.status().problem
        board = board or (own.board if own else attached_board(device))
        parked = _parked(as_paced(device, board), own)
        wired = wired or _usual_filter(board, own)
        refusal = _refusal_to_drive(parked, wired, confirm)
        started_s = time.monotonic()
        micropython = dotted(device.repl.evaluate("__import__('sys').implementation.version[:3]"))
        device.load("selftest")

        kernels = kernels_of(device, board)
        looped = _with_standard_carrier(parked) if parked.output.slow else parked  # no filter smooths that
        leased: dict[str, _Check] = {
            "firmware": partial(unwired.firmware, device, board),
            "storage": partial(unwired.storage, device),
            **{f"{name} kernel": partial(unwired.kernel, device, parked, name) for name in kernels},
            "timing": partial(unwired.timing, device, parked, kernels[-1]),
            "missed samples": partial(unwired.missed_samples, device),
            "loopback": partial(loopback.measure, device, looped, wired),
        }
        if refusal:
            leased["loopback"] = partial(skipped, "loopback", refusal)
        outcomes: list[Outcome] = []
        try:
            with device.lease():
                device.apply_temporary(config_for(parked), muted=True)  # slow enough for a flash write
                for done, (name, check) in enumerate(leased.items()):
                    progress(f"Checking: {name}", done / (len(leased) + 1))
                    outcomes += _outcomes(name, check)
            progress("Checking: soft reset", len(leased) / (len(leased) + 1))
            outcomes += _outcomes("soft reset", partial(unwired.soft_reset, device, parked))
        except BoardError as error:  # the report matters most when the board has stopped answering
            outcomes.append(judged("connection", "", str(error)))
        duration_s = time.monotonic() - started_s
        return SelfTest(device.repl.name, board, micropython, own, problem, tuple(outcomes), duration_s)


def _parked(board: Board, own: Design | None) -> Design:
    """Return a light design with the user's output, pins and watchdog, from which the others are made.

    It speaks of the pins' own volts, since the loopback leaves the input and output circuits out.
    """
    design = sampling_design(board, own_specification(own), 10.0)
    design = replace(design, input_circuit=None, output_circuit=None)
    return design if own else _with_standard_carrier(design)


def _with_standard_carrier(design: Design) -> Design:
    carrier_hz = _STANDARD_CARRIER_HZ if design.board.adc.clock_hz else None
    return replace(design, output=replace(design.output, carrier_hz=carrier_hz))


def _usual_filter(board: Board, own: Design | None) -> OutputFilter:
    if own and ((parts := parts_of(own)).sections or own.output.kind == "dac"):
        return parts
    return OutputFilter.with_time_constant(LOOPBACK_TAU_S[board.family])


def _refusal_to_drive(parked: Design, wired: OutputFilter, confirm: Confirm) -> str:
    """Return why the loopback is not measured, or "" if the user agrees to it."""
    source, sink = map(parked.board.pin_name, (parked.pins.output, parked.pins.input))
    wiring = f"{source} through the filter ({wired}) to {sink}"
    try:
        low, high = (format_quantity(volts, "V", 3) for volts in loopback.levels_v(parked))
    except InputError as error:
        return error.cause
    question = (
        f"To measure the analog chain, disconnect the sensor and whatever the output drives. Then wire "
        f"{wiring}. The output will swing between {low} and {high}."
    )
    if confirm(question):
        return ""
    return f"To measure the analog chain, wire {wiring} and agree to the loopback."


def _outcomes(name: str, check: _Check) -> Iterator[Outcome]:
    """Run a check. One that the board refuses has failed, and the others still run."""
    try:
        found = check()
        yield from [found] if isinstance(found, Outcome) else found
    except (RemoteError, InputError) as error:
        yield judged(name, "", str(error))
