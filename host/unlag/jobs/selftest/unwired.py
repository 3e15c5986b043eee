"""The checks that need no wiring. Every design here runs muted, so the output stays at its safe level.

All but `soft_reset` need the device to be under a lease.
"""

from dataclasses import replace

from unlag.board import Board
from unlag.compiler.timing import schedule
from unlag.install import bundle
from unlag.install.board_files import BoardFiles
from unlag.jobs.bench import bench_designs, measure_kernel
from unlag.jobs.control import config_for
from unlag.jobs.selftest.outcome import Outcome, judged, skipped
from unlag.jobs.verify import verify
from unlag.link.device import Device
from unlag.link.repl import RemoteError
from unlag.model import Design
from unlag.quantity import format_quantity
from unlag.resources import config_format
from unlag.stages import Pole, Resonator, Smoother

_TIMED_POLES = 4
_LOADED_S = 2.0  # how long a real board runs at its highest rate
_LOADED_SAMPLES = 2000  # an emulator is slow, so it runs for only this many
_POLLS = 8


def firmware(device: Device, board: Board) -> Outcome:
    """Check that every file of the firmware is the one that this unlag installs."""
    device.allow_pause()  # compiling the files can be slow, and looking at the board's renews no lease
    files = BoardFiles(device.repl)
    present = files.listing(bundle.PACKAGE)
    compiled = any(path.endswith(".mpy") for path in present if path.startswith(bundle.PACKAGE))
    if compiled and not bundle.compiler_release():
        return skipped("firmware", "It is compiled, and this computer has no mpy-cross to compare it with.")
    wanted = bundle.firmware_files(board.family, board.arch if compiled else None)
    del wanted["main.py"]  # which may be the user's own
    wrong = sorted(wanted.keys() - files.holding({path: wanted[path] for path in wanted.keys() & present}))
    cause = f"{', '.join(wrong[:3])} is missing or not this release's. Run `unlag flash`." if wrong else ""
    return judged("firmware", f"{len(wanted) - len(wrong)} of {len(wanted)} files match", cause)


def storage(device: Device) -> Outcome:
    """Check that the flash keeps a file, and has room for a design."""
    try:
        free_bytes = device.ask("selftest.storage()", int)
    except RemoteError as error:
        return judged("storage", "", f"The flash is full or damaged ({error.detail}). Delete some files.")
    cramped = free_bytes < 2 * config_format.MAX_BYTES
    cause = "There may be no room to store a design. Delete some of the board's files." if cramped else ""
    return judged("storage", f"a file reads back; {free_bytes // 1024:,} kB free", cause)


def kernel(device: Device, parked: Design, name: str) -> Outcome:
    """Check that a kernel with every kind of stage equals the integer model, on test vectors and live."""
    device.apply_temporary(config_for(_every_stage(parked, name)), muted=True)
    verdict = verify(device)
    samples = sum(check.samples for check in verdict.checks)
    advice = "This MicroPython compiles the kernel wrongly. Install a release that unlag lists."
    cause = "" if verdict.passed else " ".join(verdict.problems) or advice
    return judged(f"{name} kernel", f"{verdict.mismatches} of {samples:,} samples differ", cause)


def timing(device: Device, parked: Design, kernel_name: str) -> Outcome:
    """Check that the board takes the fastest design that unlag would make. That design is left running."""
    fastest = next(bench_designs(parked, _TIMED_POLES, kernel_name))
    if device.virtual == "sim":
        device.apply_temporary(config_for(fastest), muted=True)
        return skipped("timing", "`sim` has no timing. `sim-pico` has.")
    found, cycles = measure_kernel(device, parked, _TIMED_POLES, kernel_name), schedule(fastest).cycles
    cause = ""
    if found.rate_hz < 0.999 * fastest.rate_hz:
        cause = "The board is slower than its board file says. Stop any other code on it, or use lower rates."
    measured = f"{found.cycles:,} cycles, {format_quantity(found.rate_hz, 'S/s', 3)}"
    predicted = f"{cycles:,.0f} cycles, {format_quantity(fastest.rate_hz, 'S/s', 3)}"
    return judged("timing", measured, cause, predicted, found.cycles, cycles)


def missed_samples(device: Device) -> Outcome:
    """Check that the running design loses no sample while the computer keeps asking for the status."""
    before = state = device.status()
    if not before.running:
        return skipped("missed samples", "No design was running to count them.")
    emulated = device.virtual or "://" in device.repl.name
    duration_s = min(_LOADED_SAMPLES / before.rate_hz, _LOADED_S) if emulated else _LOADED_S
    polls = 1 if emulated else _POLLS
    for _ in range(polls):
        device.wait(duration_s / polls)
        state = device.status()
    made, missed = state.samples - before.samples, device.unprovoked_misses(before.missed, state)
    cause = state.problem
    if not cause and (missed or made < duration_s * before.rate_hz / 2):
        cause = "Something holds up the sampling. Stop any other code on the board, and turn Wi-Fi off."
    return judged("missed samples", f"{missed:,} in {made:,}", cause)


def soft_reset(device: Device, parked: Design) -> Outcome:
    """Check that the board gets over a soft reset in mid-run, and goes back to the user's design."""
    try:
        stored = device.ask("selftest.design_is_stored()", bool)
    except RemoteError as error:
        return judged("soft reset", "", f"The stored design is damaged: {error.detail}. Upload it again.")
    if not stored:
        return skipped("soft reset", "The design on the board is not stored, and a reset would lose it.")
    config, running = device.config(), device.status().running
    with device.lease():
        device.apply_temporary(config_for(parked), muted=True)
        device.restart()
    state = device.status()
    if state.running == running and device.config() == config:
        return judged("soft reset", "the design resumed" if running else "the output stayed parked")
    if config and running:
        device.apply(config, save=False)
    cause = state.problem or "The board did not come back as it was. Check boot.py, or run `unlag flash`."
    return judged("soft reset", "running" if state.running else "parked", cause)


def _every_stage(parked: Design, kernel_name: str) -> Design:
    """Return a design with each kind of stage, whose gain fits the ADC's whole range between the limits."""
    adc = parked.board.adc
    oversample = 4
    period_us = round(1e6 * oversample / min(adc.max_rate_hz / 2, 40e3))
    interval_s = period_us / 1e6
    low_v, high_v = parked.limits_v
    return replace(
        parked,
        period_us=period_us,
        oversample=oversample,
        average=3,
        stages=(Pole(10 * interval_s, 4), Resonator(0.03 / interval_s, 0.2, 5), Smoother(2 * interval_s)),
        gain=max((high_v - low_v) / adc.full_scale_v, 1e-3),
        offset_v=low_v,
        kernel=kernel_name,
    )
