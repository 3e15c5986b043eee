"""A board with the unlag firmware on it: the host's side of firmware/unlag_fw/__init__.py."""

import base64
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from unlag.board import Board
from unlag.config import Config, Ints
from unlag.errors import BoardError
from unlag.files.boards import board_names, load_board
from unlag.link.repl import RemoteError, Repl
from unlag.resources import config_format


@dataclass(frozen=True)
class Status:
    """Counts are since the design started. `pauses` are since power-up: one for each change of a running design."""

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


class Device:
    """`virtual` is the name of the virtual board that this is, or empty for a port."""

    def __init__(self, repl: Repl, board: Board | None = None, virtual: str = "") -> None:
        self.repl = repl
        self.virtual = virtual
        self._board = board
        self._greeted = False

    @property
    def board(self) -> Board | None:
        """Which of the built-in boards this is: the one that it names, or else the first with its chip."""
        if self._board is None:
            self.repl.run("import sys")
            machine = str(self.repl.evaluate("getattr(sys.implementation, '_machine', '')"))
            chip = machine.rpartition(" with ")[2].lower().replace("-", "")
            same_chip = [board for board in map(load_board, board_names()) if board.chip == chip]
            named = [board for board in same_chip if board.machine == machine]
            self._board = next(iter(named + same_chip), None)
        return self._board

    def call(self, expression: str) -> object:
        """The value of `unlag_fw.<expression>`."""
        self._greet()
        return self.repl.evaluate(f"unlag_fw.{expression}")

    def fetch(self, expression: str) -> bytes:
        """The bytes that `unlag_fw.<expression>` prints."""
        self._greet()
        return self.repl.fetch(f"unlag_fw.{expression}")

    def load(self, module: str) -> None:
        """Import one of the firmware's optional modules, so that `call` can reach it."""
        self._greet()
        self.repl.run(f"import unlag_fw.{module}")

    def restart(self) -> None:
        """A soft reset, after which the board runs the firmware files that it now has."""
        self._greeted = False
        self.repl.enter(soft_reset=True)

    def apply(self, config: Config, save: bool) -> None:
        self.call(f"apply({_base64(config.pack())}, {bool(save)})")

    def start(self) -> None:
        self.call("start()")

    def stop(self) -> None:
        self.call("stop()")

    def status(self) -> Status:
        raw = self.call("status()")
        assert isinstance(raw, dict)
        period_us, cpu_hz, paused_us = raw.pop("period_us"), raw.pop("cpu_hz"), raw.pop("paused_us")
        return Status(
            **raw,
            rate_hz=1e6 / period_us if period_us else 0.0,
            cpu_load=raw["cycles"] * 1e6 / (cpu_hz * period_us) if raw["running"] else 0.0,
            paused_s=paused_us / 1e6,
        )

    def config(self) -> Config | None:
        """The config that is running, or that `start` would run."""
        blob = self.fetch("send_config()")
        try:
            return Config.unpack(blob) if blob else None
        except config_format.Refused as error:
            raise BoardError(f"The board's config came back damaged: {error}.", "Upload the design again.") from error

    def play(self, vectors: Sequence[Ints]) -> Ints:
        """The output register after every sample of each vector, one vector after another."""
        arguments = ", ".join(_base64(vector.astype("<i4").tobytes()) for vector in vectors)
        return np.frombuffer(self.fetch(f"play({arguments})"), "<u4").astype(np.int64)

    def wait(self, seconds: float) -> None:
        """Let the board's own time pass, which on a virtual board is not the clock on the wall."""
        while seconds > 0:
            self.repl.run(f"import time; time.sleep_ms({max(1, round(min(seconds, 0.25) * 1000))})")
            seconds -= 0.25

    def _greet(self) -> None:
        if self._greeted:
            return
        try:
            self.repl.run("import unlag_fw")
            level = self.repl.evaluate("unlag_fw.API_LEVEL")
        except RemoteError as error:
            missing = error.kind == "ImportError" and "'unlag_fw'" in error.detail
            state = "has no unlag firmware" if missing else f"has firmware that does not load ({error.detail})"
            raise BoardError(f"The board on {self.repl.name} {state}.", "Run `unlag flash`.") from error
        if level != config_format.API_LEVEL:
            raise BoardError(
                f"The board's firmware has API level {level}, and this unlag has {config_format.API_LEVEL}.",
                "Run `unlag flash`.",
            )
        self._greeted = True


def _base64(data: bytes) -> str:
    """As a Python literal. Nothing but base64 is ever put into code that goes to a board."""
    return repr(base64.b64encode(data).decode())
