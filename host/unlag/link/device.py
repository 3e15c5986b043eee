"""A board with the unlag firmware on it: the host's side of firmware/unlag_fw/api.py."""

import base64
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np

from unlag.board import Board
from unlag.board_file import boards_with
from unlag.config import Config, Ints
from unlag.errors import BoardError
from unlag.link.repl import LINK, RemoteError, Repl
from unlag.resources import config_format
from unlag.result import Brief

_Answer = TypeVar("_Answer")
_QUIET_MS = 500
_FIRST_API_LEVEL = 1
_SAMPLES_AT_ONCE = 2048  # of test vectors, whose outputs the board holds until they have been fetched

FLASH_MARKER = "unlag.flashing"  # a file that is on the board only while `unlag flash` is changing it
FLASH_CUT_SHORT = "`unlag flash` was cut short; run it again"


@dataclass(frozen=True)
class Status(Brief):
    """A board's state. Counts are since the design started, and `pauses` for changes since the last reset.

    `running` is False while the output is parked. If that is for a reading outside the valid range,
    `sampling` is still True, and the output resumes by itself.

    A controller has a `measurement` and a `setpoint` in `unit`, and a `drive_v` in the output's volts.
    """

    running: bool
    problem: str
    kernel: str
    rate_hz: float
    samples: int
    missed: int
    late: int
    clipped: int
    cycles: int
    cpu_load: float
    pauses: int
    paused_s: float
    load_predicted: bool = False  # `cycles` and `cpu_load` come from the design, and were not measured
    out_of_range: int = 0  # conversions outside the ADC's linear range; only an ESP32 counts them
    soft_timer_hz: int = 0  # the most conversions a second, on an ESP32 that has no interrupt to sample from
    adc_calibrated: bool = True
    advice: str = ""  # something that would make a healthy board better
    off_curve: int = 0  # samples beyond the ends of the design's curve
    watchdog_s: float = 0.0  # the design's; 0 for none
    soft_timer_cause: str = ""  # why a soft timer paces the conversions
    sampling: bool = False
    invalid: int = 0  # samples outside the valid range
    measurement: float | None = None
    setpoint: float | None = None
    drive_v: float | None = None
    unit: str = ""
    warnings: tuple[str, ...] = ()  # from `upload`, if the design is of little use as it is


class Device:
    """A board with the firmware on it. `virtual` is a virtual board's name, or empty for a port."""

    def __init__(self, repl: Repl, board: Board | None = None, virtual: str = "") -> None:
        self.repl = repl
        self.virtual = virtual
        self._known_board = board
        self._leased = False
        self._api_level = 0  # until the firmware has been greeted

    @cached_property
    def machine(self) -> str:
        """What MicroPython calls the board, such as "Raspberry Pi Pico with RP2040"."""
        if self._known_board:
            return self._known_board.machine
        return str(self.repl.evaluate("getattr(__import__('sys').implementation, '_machine', '')"))

    @cached_property
    def board(self) -> Board | None:
        """The built-in board that this is, or else the first one with its chip."""
        same_chip = boards_with(config_format.chip_of(self.machine))
        return self._known_board or max(same_chip, key=self.is_exactly, default=None)

    def is_exactly(self, board: Board) -> bool:
        """Return whether this is that very board. Releases write either ESP32S3 or ESP32-S3."""
        return self.machine.replace("-", "") == board.machine.replace("-", "")

    def could_be(self, board: Board) -> bool:
        """Return whether this may be `board`. Pins differ between boards, so a known one must match."""
        found = self.board
        if found is None:
            return True
        return found.chip == board.chip and (self.is_exactly(board) or not self.is_exactly(found))

    @property
    def is_outdated(self) -> bool:
        """Whether the firmware is release 0.1's. That takes no new design, lease or log."""
        return self._greet() == _FIRST_API_LEVEL

    @property
    def is_current(self) -> bool:
        """Whether the firmware has all that this release's has."""
        return self._greet() == config_format.API_LEVEL

    def flash_was_cut_short(self) -> bool:
        return bool(self.repl.evaluate(f"{FLASH_MARKER!r} in __import__('os').listdir('/')"))

    def call(self, expression: str) -> object:
        """Evaluate `unlag_fw.<expression>` on the board, and return its value."""
        self._greet()
        return self.repl.evaluate(f"{self._renewal}unlag_fw.{expression}")

    def ask(self, expression: str, kind: type[_Answer]) -> _Answer:
        """Call, and check the answer's type."""
        answer = self.call(expression)
        if not isinstance(answer, kind):
            raise BoardError(f"The board gave a wrong answer to {expression}.", "Run `unlag flash`.")
        return answer

    def fetch(self, expression: str) -> bytes:
        """Return the bytes that `unlag_fw.<expression>` would print with `print_bytes`."""
        self._greet()
        printing = f"{LINK}.printed(unlag_fw.{expression.partition('.')[0]}, lambda: unlag_fw.{expression})"
        renewal = "unlag_fw.api.device.lease and unlag_fw.api.renew()" if self._leased else "None"
        return self.repl.evaluate_bytes(self._renewal + printing, renewal)

    def load(self, module: str) -> None:
        """Import one of the firmware's optional modules, so that `call` can reach it."""
        self._require_level(1 if module == "scope" else 2)
        name = f"unlag_fw.{module}"
        # After a collection, a new module lands low in the heap.
        self.repl.run(f"{name!r} in __import__('sys').modules or __import__('gc').collect(); import {name}")

    @contextmanager
    def recording(self, module: str, arguments: str) -> Iterator[None]:
        """Run the firmware's `scope` or `stream` until the block ends. `arguments` go to its `begin`."""
        self.load(module)
        try:
            self.call(f"{module}.begin({arguments})")
            yield
        finally:
            with suppress(BoardError):  # if the board has gone, the first error is the one to report
                self.call(f"{module}.end()")

    def restart(self) -> None:
        """Soft-reset the board, so that it runs the firmware files that it now has. This ends a lease."""
        self._api_level, self._leased = 0, False
        self.repl.enter(soft_reset=True)

    def apply(self, config: Config, save: bool) -> None:
        self._require_level(max(config.version, 2))
        self.call(f"api.apply({_base64(config.pack())}, {bool(save)})")

    @contextmanager
    def lease(self) -> Iterator[None]:
        """Hold a lease. When it ends, the board goes back to what it is doing now, or to a later `apply`.

        It also does so by itself after ten seconds without a command. A lease within a lease is part of it.
        """
        if self._leased:
            yield
            return
        self._require_level(2)
        with undone_on_failure(self._release):
            self.call("api.lease()")
            self._leased = True
            yield
        self._release()

    def apply_temporary(self, config: Config, muted: bool = False) -> None:
        """Run `config` until the lease ends. If `muted`, the output stays at the safe level."""
        self._require_level(max(config.version, 2))
        self.call(f"api.apply_temporary({_base64(config.pack())}, {bool(muted)})")

    def allow_pause(self, seconds: float = 120) -> None:
        """Keep the lease although the next command may be this far off. Two minutes is the most."""
        self.call(f"api.renew({round(seconds * 1000)})")

    def start(self) -> None:
        self.call("api.start()")

    def stop(self) -> None:
        self.call("api.stop()")

    def set_setpoint(self, value: float) -> None:
        """Change the controller's set point, in the design's unit."""
        self._require_level(3)
        self.call(f"api.setpoint({float(value)!r})")

    def status(self) -> Status:
        raw = self.ask("api.status()", dict)
        period_us, cpu_hz, paused_us = raw.pop("period_us"), raw.pop("cpu_hz"), raw.pop("paused_us")
        raw.setdefault("sampling", raw["running"])
        return Status(
            **raw,
            rate_hz=1e6 / period_us if period_us else 0.0,
            cpu_load=raw["cycles"] * 1e6 / (cpu_hz * period_us) if raw["sampling"] else 0.0,
            paused_s=paused_us / 1e6,
        )

    def unprovoked_misses(self, missed_before: int, now: Status) -> int:
        """Count the samples missed since an earlier status, unless the commands themselves were to blame.

        Compiling a command holds a soft timer up. So there, misses are counted again within one command.
        """
        missed = now.missed - missed_before
        return self.ask(f"api.missed_during({_QUIET_MS})", int) if missed and now.soft_timer_hz else missed

    def config(self) -> Config | None:
        """Return the config that is running, or that `start` would run."""
        blob = self.fetch("api.send_config()")
        return Config.unpack(blob) if blob else None

    def play(self, vectors: Sequence[Ints]) -> Ints:
        """Play test vectors in turn, and return the output register after every sample."""
        texts = [_base64(vector.astype("<i4").tobytes()) for vector in vectors]
        if sum(vector[:, 0].sum() for vector in vectors) <= _SAMPLES_AT_ONCE:
            texts = [", ".join(texts)]
        outputs = b"".join(self.fetch(f"api.play({arguments})") for arguments in texts)
        return np.frombuffer(outputs, "<u4").astype(np.int64)

    def latency_cycles(self, samples: int) -> tuple[int, ...]:
        """Measure the least, median and most cycles from the start of a conversion to the handler's end."""
        return self.ask(f"api.latency({samples:d})", tuple)

    def wait(self, seconds: float) -> None:
        """Let the board's own time pass, which on a virtual board is not the clock on the wall."""
        while seconds > 0:
            step_ms = max(1, round(min(seconds, 0.25) * 1000))
            self.repl.run(f"import time; {self._renewal}time.sleep_ms({step_ms})")
            seconds -= 0.25

    @property
    def _renewal(self) -> str:
        return "unlag_fw.api.renew() or " if self._leased else ""

    def _require_level(self, api_level: int) -> None:
        """Refuse firmware that is too old. A config's version is the API level that it needs."""
        if (level := self._greet()) < api_level:
            raise BoardError(
                f"The board on {self.repl.name} has the firmware of release 0.{level}, which cannot do this.",
                "Run `unlag flash`. It keeps the stored design.",
            )

    def _release(self) -> None:
        self._leased = False
        self.call("api.release()")

    def _greet(self) -> int:
        """Check and load the firmware, once, and return its API level.

        A lease that is open was left by a host that has gone, so it ends.
        """
        if self._api_level:
            return self._api_level
        known = range(_FIRST_API_LEVEL, config_format.API_LEVEL + 1)
        try:
            self.repl.run("import unlag_fw; unlag_fw.foreground = True; import unlag_fw.config")
            level = self.repl.evaluate("unlag_fw.config.API_LEVEL")
            if level == _FIRST_API_LEVEL:
                self.repl.run("unlag_fw.load()")
            elif level in known:
                self.repl.run("import unlag_fw.api; unlag_fw.api.release()")
        except RemoteError as error:
            missing = error.kind == "ImportError" and "'unlag_fw'" in error.detail
            firmware = "no unlag firmware" if missing else f"firmware that does not load ({error.detail})"
            remedy = FLASH_CUT_SHORT if self.flash_was_cut_short() else "Run `unlag flash`"
            raise BoardError(f"The board on {self.repl.name} has {firmware}.", f"{remedy}.") from error
        if level not in known:
            raise BoardError(
                f"The board's firmware has API level {level}, and this unlag has {config_format.API_LEVEL}.",
                "Run `unlag flash`.",
            )
        self._api_level = int(level)
        return self._api_level


@contextmanager
def undone_on_failure(undo: Callable[[], object]) -> Iterator[None]:
    """Call `undo` if the block raises, or Ctrl-C ends it."""
    try:
        yield
    except BaseException:
        with suppress(BoardError):  # if the board has gone, the first error is the one to report
            undo()
        raise


def _base64(data: bytes) -> str:
    """Encode `data` as a Python literal. Nothing but base64 is ever put into code that goes to a board."""
    return repr(base64.b64encode(data).decode())
