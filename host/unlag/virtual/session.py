"""Powering up a virtual board for one command."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from dataclasses import replace

import filelock

from unlag.board import Board
from unlag.config import Config
from unlag.errors import BoardError
from unlag.install import bundle
from unlag.link.device import Device
from unlag.virtual import unix
from unlag.virtual.bench import Bench
from unlag.virtual.device import VirtualDevice
from unlag.virtual.memory import Memory, keep, made_state_dir, recall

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
    with ExitStack() as at_end:
        memory = Memory()
        if not scratch:
            at_end.enter_context(exclusive(name))
            memory = recall(name)
        if name == "sim" and board:
            same_chip = board.chip == memory.board.chip
            memory = replace(memory, board=board) if same_chip else Memory(board, memory.bench)
        if bench:
            memory = replace(memory, bench=bench.spec())

        device = VirtualDevice(name, memory)
        at_end.callback(device.repl.close)
        _restore(device, memory)
        if (status := device.status()).running:
            device.wait(min(_WARM_UP_SAMPLES / status.rate_hz, _LONGEST_WARM_UP_S[name]))
        if not scratch:
            at_end.callback(_remember, device, memory)
        yield device


def exclusive(name: str) -> AbstractContextManager[object]:
    """Allow one command at a time. Each stores its own copy of the board, and would undo the other's work."""
    try:
        return filelock.FileLock(made_state_dir() / f"{name}.lock").acquire(blocking=False)
    except filelock.Timeout as error:
        raise BoardError(
            f"{name} is in use by another command.",
            "Let that one end, or set UNLAG_STATE_DIR to another folder for a second board.",
        ) from error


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


def _remember(device: VirtualDevice, before: Memory) -> None:
    """Store the board's state, if it still answers."""
    with suppress(BoardError):
        live, status = device.config(), device.status()
        files = {path: contents for path, contents in device.files().items() if not _is_firmware(path)}
        bench = before.bench | {"speed_up_f": device.spec["speed_up_f"]}
        if not device.spec["process"]:  # a sensor that was not chosen for a loop gives way to a controller's
            bench["open_sensor"] = True
        packed, ran_away = live.pack() if live else b"", status.problem.startswith("fault: runaway")
        memory = Memory(before.board, bench, files, packed, status.sampling, status.setpoint, ran_away)
        keep(device.virtual, memory)


def _is_firmware(path: str) -> bool:
    return path in bundle.STARTUP_FILES or path.startswith(f"{bundle.PACKAGE}/")
