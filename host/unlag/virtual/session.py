"""Powering up a virtual board for one command."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import replace
from typing import Any

from unlag.board import Board
from unlag.board_file import load_board
from unlag.circuits.output_filter import LOOPBACK_TAU_S
from unlag.config import Config
from unlag.design.output_choice import filter_of
from unlag.errors import BoardError
from unlag.install import bundle
from unlag.install.stock import stock_image
from unlag.link.device import Device
from unlag.link.repl import Repl
from unlag.model import Design
from unlag.resources import config_format
from unlag.virtual import unix
from unlag.virtual.bench import Bench, fitted
from unlag.virtual.device import VirtualDevice, design_in
from unlag.virtual.lock import exclusive
from unlag.virtual.memory import Memory, keep, recall

Files = dict[str, bytes]

_TIMEOUT_S = 600
# A real board has been running for a while by the time it is asked. This much is cheap to simulate.
_WARM_UP_SAMPLES = 100
_LONGEST_WARM_UP_S = {"sim": 1.0, "sim-pico": 0.005}


@contextmanager
def virtual_device(
    name: str, board: Board | None = None, bench: Bench | None = None, scratch: bool = False
) -> Iterator[Device]:
    """Power up a virtual board. `sim` becomes any `board` given. A `scratch` one is blank and not kept."""
    if name == "sim" and not unix.available():
        name = "sim-pico"
    with nullcontext() if scratch else exclusive(name), _powered(name, board, bench, scratch) as device:
        yield device


@contextmanager
def _powered(name: str, board: Board | None, bench: Bench | None, scratch: bool) -> Iterator[Device]:
    memory = Memory() if scratch else recall(name)
    if name == "sim" and board and board != memory.board:
        memory = (
            replace(memory, board=board) if board.chip == memory.board.chip else Memory(board, memory.bench)
        )
    if bench:
        memory = replace(memory, bench=bench.spec())

    firmware = bundle.firmware_files(memory.board.family, None if name == "sim" else memory.board.arch)
    files = firmware | memory.files
    config = _config_in(memory)
    design = design_in(config) if config else None
    device, stored_files = _power_up(name, memory.board, files, _wired(memory, design), design)
    try:
        if config:
            device.fit_parts(config)
        _restore(device, memory)
        if (status := device.status()).running:
            device.wait(min(_WARM_UP_SAMPLES / status.rate_hz, _LONGEST_WARM_UP_S[name]))
        try:
            yield device
        finally:
            if not scratch:
                with suppress(BoardError):
                    keep(name, _remembered(device, memory, stored_files))
    finally:
        device.repl.close()


def _config_in(memory: Memory) -> Config | None:
    with suppress(config_format.Refused):  # the board will say what is wrong with it
        return Config.unpack(memory.live or memory.files.get(bundle.CONFIG_FILE, b""))
    return None


def _wired(memory: Memory, design: Design | None) -> dict[str, Any]:
    """Return the bench's spec. A loopback keeps one filter, so that it can be tested with other designs."""
    spec = memory.bench
    if spec["loopback"] and spec["filter_taus_s"] is None:
        usual = [LOOPBACK_TAU_S[memory.board.family]]
        return spec | {"filter_taus_s": list(filter_of(design).taus_s) if design else usual}
    return spec


def _power_up(
    name: str, board: Board, files: Files, bench: dict[str, Any], design: Design | None
) -> tuple[VirtualDevice, Callable[[], Files]]:
    """Start the board with the design's parts. Return it, and a way to read its files from outside."""
    spec = fitted(bench, design) if design else bench
    if name == "sim":
        process = unix.UnixBoard(board, files, spec)
        return VirtualDevice(Repl(process, name, _TIMEOUT_S), board, bench, spec, None), process.files
    from unlag.virtual.pico import Pico, PicoSerial

    pico = Pico(stock_image(load_board("pico")), files, spec)
    return VirtualDevice(Repl(PicoSerial(pico), name, _TIMEOUT_S), board, bench, spec, pico), pico.files


def _remembered(device: VirtualDevice, memory: Memory, stored_files: Callable[[], Files]) -> Memory:
    live, status = device.config(), device.status()
    files = {path: contents for path, contents in stored_files().items() if not _is_firmware(path)}
    bench = memory.bench | {"speed_up_f": device.spec["speed_up_f"]}
    if not device.spec["process"]:  # a sensor that was not chosen for a loop gives way to a controller's
        bench["open_sensor"] = True
    packed, ran_away = live.pack() if live else b"", status.problem.startswith("fault: runaway")
    return Memory(memory.board, bench, files, packed, status.sampling, status.setpoint, ran_away)


def _restore(device: Device, memory: Memory) -> None:
    """Put back a design that was applied but not stored, and its set point. Park a board that was parked."""
    if memory.live and memory.live != memory.files.get(bundle.CONFIG_FILE):
        device.stop()
        device.apply(Config.unpack(memory.live), save=False)
    if memory.setpoint is not None:
        device.set_setpoint(memory.setpoint)
    if memory.ran_away:
        device.call("api.device.park_runaway()")
    elif memory.live and not memory.running:
        device.stop()


def _is_firmware(path: str) -> bool:
    return path in bundle.STARTUP_FILES or path.startswith(f"{bundle.PACKAGE}/")
