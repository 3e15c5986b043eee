"""upload, start, stop, status and setpoint."""

from dataclasses import replace
from pathlib import Path

from unlag.arguments import checked
from unlag.board import Board
from unlag.compiler.build import compile_design
from unlag.compiler.timing import schedule
from unlag.config import Config
from unlag.design.file import as_design, pack_design, unpack_design
from unlag.design.report import serious_warnings
from unlag.errors import BoardError, InputError
from unlag.jobs.connect import Port, connect
from unlag.jobs.safeguards import own_design
from unlag.link.device import FLASH_CUT_SHORT, Device, Status
from unlag.model import Design
from unlag.resources import config_format


@checked
def upload(design: Design | str | Path, port: Port = None, *, save: bool = True) -> Status:
    """Run `design` on the board. With `save`, it also starts at every power-up.

    The status has `warnings` if the design is of little use as it is.
    """
    design = as_design(design)
    config, warnings = config_for(design), serious_warnings(design)
    with connect(port, board=design.board) as device:
        require_board(device, design)
        device.apply(config, save)
        return replace(_status(device), warnings=warnings)


@checked
def start(port: Port = None) -> Status:
    """Run the design that was last uploaded."""
    with connect(port) as device:
        if device.config() is None:
            raise _no_design(device)
        device.start()
        return _status(device)


@checked
def stop(port: Port = None) -> Status:
    """Park the output at its safe level. The stored design still starts at the next power-up."""
    with connect(port) as device:
        device.stop()
        return _status(device)


@checked
def status(port: Port = None) -> Status:
    with connect(port) as device:
        return _status(device)


@checked
def setpoint(value: float, port: Port = None) -> Status:
    """Change the controller's set point, in the design's unit, with no pause.

    It lasts until the next upload or power-up, which bring back the design's own.
    """
    with connect(port) as device:
        design = loaded_controller(device)
        assert design.valid
        low, high = design.valid
        if not low < value < high:
            raise InputError(
                f"The set point is {value:g} {design.unit}.",
                f"It must be inside the valid range, {low:g} to {high:g} {design.unit}.",
            )
        device.set_setpoint(value)
        return _status(device)


def loaded_controller(device: Device) -> Design:
    design, _ = loaded_design(device)
    if not design.controller:
        raise InputError(
            "The board's design has no controller.", "Make one with a `setpoint`, and upload it."
        )
    return design


def config_for(design: Design) -> Config:
    """Return the config that `upload` sends: the design's integers, with the design itself embedded."""
    return compile_design(design, pack_design(design))


def loaded_design(device: Device) -> tuple[Design, Config]:
    """Return the design that the board is running, or would start, and its config."""
    config = device.config()
    if config is None:
        raise _no_design(device)
    return unpack_design(config.embedded_design), config


def running_design(device: Device) -> tuple[Design, Config]:
    loaded = loaded_design(device)
    state = device.status()
    if not state.sampling:
        raise BoardError(f"The board is parked{state.problem and ': '}{state.problem}.", "Run `unlag start`.")
    return loaded


def attached_board(device: Device) -> Board:
    if device.board is None:
        raise BoardError(
            f"unlag does not know the board {device.machine!r}.", "Give its board file as `board`."
        )
    return device.board


def as_paced(device: Device, board: Board) -> Board:
    """Return `board`, with no more conversions than the device can make if it samples from a soft timer."""
    most_hz = min(device.status().soft_timer_hz or board.adc.max_rate_hz, board.adc.max_rate_hz)
    return replace(board, adc=replace(board.adc, max_rate_hz=most_hz))


def require_board(device: Device, design: Design) -> None:
    attached, wanted = device.board, design.board
    if not attached and " with " in device.machine:
        raise no_driver(device)
    if attached and not device.could_be(wanted) and (attached.name, wanted.name) != ("pico2-w", "pico2"):
        raise InputError(
            f"The design is for a {wanted.title}, and the board on {device.repl.name} is a {attached.title}.",
            f"Make it again with `board={attached.name}`.",
        )


def no_driver(device: Device) -> BoardError:
    return BoardError(
        f"The board on {device.repl.name} is a {device.machine!r}, and unlag has no driver for its chip.",
        "`unlag boards` lists the ones that it supports. An RP2350 needs MicroPython's Arm build.",
    )


def _status(device: Device) -> Status:
    """Read the status, and add any advice. `sim` can only time this computer, so its load is predicted."""
    config = device.config()
    watchdog_s = config.watchdog_ms / 1000 if config else 0.0
    state = replace(device.status(), advice=_advice(device, config), watchdog_s=watchdog_s)
    # Reading its flash would hold up an ESP32's sampling.
    sampling_esp32 = state.sampling and config and config_format.CHIPS[config.chip].startswith("esp32")
    if not sampling_esp32 and device.flash_was_cut_short():
        state = replace(state, problem="; ".join(filter(None, (f"fault: {FLASH_CUT_SHORT}", state.problem))))
    if device.virtual != "sim" or not state.sampling:
        return state
    design = own_design(device)
    cycles = round(schedule(design).cycles) if design else 0
    load = cycles * design.rate_hz / design.board.cpu_hz if design else 0.0
    return replace(state, cycles=cycles, cpu_load=load, load_predicted=True)


def _advice(device: Device, config: Config | None) -> str:
    if device.is_outdated:
        return "The board has the firmware of release 0.1. Run `unlag flash`, then upload the design again."
    if not device.is_current:
        return "The board has the firmware of release 0.2. Run `unlag flash`; it keeps the design."
    if config and config.wide_lsb:
        return (
            "This design has the first release's ADC correction, which is one code off and leaves glitches. "
            "Upload the design again to get the ADC table."
        )
    return ""


def _no_design(device: Device) -> BoardError:
    problem = device.status().problem or "no design is stored"
    return BoardError(f"The board has nothing to run: {problem}.", "Run `unlag upload DESIGN`.")
