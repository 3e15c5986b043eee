"""bench: how fast the board runs the stages, measured by the board itself."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice

from unlag.arguments import checked
from unlag.board import Board
from unlag.compiler.build import compile_design
from unlag.compiler.timing import schedule, wait_for_wrap_s
from unlag.errors import BoardError
from unlag.jobs.connect import Port, connect
from unlag.jobs.control import as_paced, attached_board
from unlag.jobs.probing import sampling_design
from unlag.jobs.safeguards import own_design, own_specification
from unlag.limits import MIN_TAU_S
from unlag.link.device import Device
from unlag.link.repl import RemoteError
from unlag.model.design import MAX_POLES, Design, Impossible
from unlag.progress import Progress, no_progress
from unlag.quantity import require_within
from unlag.result import Brief
from unlag.stages import Pole

POLE_COUNTS = (1, 2, 4, 8)
DELAYS = (30, 15, 9, 6, 5, 4, 3, 2)  # in samples, each at a T/τ of:
RATIO = 0.3
TIMED_SAMPLES = 500
MOST_TRIES = 4


@dataclass(frozen=True)
class Measurement(Brief):
    """One kernel's speed. `rate_hz` is the highest that missed nothing and left USB its share of the CPU.

    `cycles` includes 30 for exception entry and return on RP2. `latency_s` is the median time from the
    start of a conversion to the end of the handler, and `jitter_s` is that time's whole spread.
    `pin_latency_s` goes on to the PWM's next wrap, at which the new duty reaches the pin.
    """

    poles: int
    kernel: str
    cycles: int
    predicted_cycles: float
    rate_hz: float
    cpu_load: float
    clean_samples: int
    latency_s: float
    jitter_s: float
    pin_latency_s: float = 0.0


@checked
def bench(
    port: Port = None, pole_counts: Sequence[int] = POLE_COUNTS, progress: Progress = no_progress
) -> list[Measurement]:
    """Time each kernel on the board, for each number of poles.

    The output is at its safe level meanwhile. Afterwards the board goes back to what it was doing.
    """
    for poles in pole_counts:
        require_within("pole_counts", poles, 1, MAX_POLES)
    with connect(port) as device:
        own = own_design(device)
        board = as_paced(device, own.board if own else attached_board(device))
        parked = sampling_design(board, own_specification(own), 1.0)
        cases = [(poles, kernel) for poles in pole_counts for kernel in kernels_of(device, parked.board)]
        results = []
        with device.lease():
            for done, (poles, kernel) in enumerate(cases):
                progress(f"{poles} poles, {kernel}", done / len(cases))
                results.append(measure_kernel(device, parked, poles, kernel))
    return results


def kernels_of(device: Device, board: Board) -> tuple[str, ...]:
    """Return the kernels that the board can run. The unix port only stands in for the assembler one."""
    return ("viper", "assembler") if board.assembler and device.virtual != "sim" else ("viper",)


def bench_designs(parked: Design, poles: int, kernel: str) -> Iterator[Design]:
    """Yield the designs with this many poles that the board should hold, fastest first."""
    period_us = round(1e6 / parked.board.adc.max_rate_hz)
    while period_us < 1e6 / parked.board.adc.min_rate_hz:
        stages = tuple(Pole(max(m * period_us / 1e6 / RATIO, MIN_TAU_S), m) for m in DELAYS[:poles])
        design = replace(
            parked, period_us=period_us, oversample=1, stages=stages, kernel=kernel, offset_v=0.0
        )
        with suppress(Impossible):
            schedule(design)
            yield design
        period_us += 1 + period_us // 5


def measure_kernel(device: Device, parked: Design, poles: int, kernel: str) -> Measurement:
    """Run the fastest design that the board takes, muted. The device must be under a lease."""
    reason = "no rate is slow enough"
    for design in islice(bench_designs(parked, poles, kernel), MOST_TRIES):
        try:
            device.apply_temporary(compile_design(design), muted=True)
        except RemoteError as refusal:
            reason = refusal.detail
            continue
        least, median, most = device.latency_cycles(TIMED_SAMPLES)
        state = device.status()
        if state.running and not device.unprovoked_misses(0, state):
            cycle_s = 1 / design.board.cpu_hz
            return Measurement(
                poles=poles,
                kernel=state.kernel,
                cycles=state.cycles,
                predicted_cycles=schedule(design).cycles,
                rate_hz=state.rate_hz,
                cpu_load=state.cpu_load,
                clean_samples=state.samples,
                latency_s=median * cycle_s,
                jitter_s=(most - least) * cycle_s,
                pin_latency_s=median * cycle_s + wait_for_wrap_s(design, state.cycles, median),
            )
        reason = state.problem or f"{state.missed} samples were missed"
    raise BoardError(
        f"{poles} poles did not run cleanly: {reason}.", "Stop any other code that runs on the board."
    )
