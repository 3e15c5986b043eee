"""The host's end of a virtual board. It fits the parts that each design calls for, as a user would."""

import math
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from unlag.arguments import checked
from unlag.board import Board
from unlag.config import Config
from unlag.design.file import unpack_design
from unlag.errors import InputError
from unlag.link.device import Device
from unlag.link.repl import Repl
from unlag.model import Design
from unlag.quantity import require_within
from unlag.resources import config_format
from unlag.virtual.bench import Spec, fitted, require_fault

if TYPE_CHECKING:
    from unlag.virtual.pico import Pico


class VirtualDevice(Device):
    """A virtual board on the user's `bench`. `spec` is that with the parts that are fitted now.

    `pico` is the emulator, or None for the unix port.
    """

    def __init__(self, repl: Repl, board: Board, bench: Spec, spec: Spec, pico: "Pico | None") -> None:
        super().__init__(repl, board, virtual=repl.name)
        self._bench, self.spec, self._pico = bench, spec, pico

    def apply(self, config: Config, save: bool) -> None:
        self.fit_parts(config)
        super().apply(config, save)

    def apply_temporary(self, config: Config, muted: bool = False) -> None:
        self.fit_parts(config, temporary=True)
        super().apply_temporary(config, muted)

    def fit_parts(self, config: Config, temporary: bool = False) -> None:
        """Move the output filter and the dither's parts to the config's pins, and fit its design's parts.

        A `temporary` design is there to measure the process or to be tried on it, so that stays as it is.
        """
        if self._pico:
            self._pico.output_pin = config.output_pin
            if config.dither_pin != config_format.NO_PIN:
                self._pico.dither_pin = config.dither_pin
        if design := design_in(config):
            before, bench = self.spec, self._bench | {"speed_up_f": self.spec["speed_up_f"]}
            self.spec = fitted(before | {"open_process": False} if temporary else bench, design)
            if changed := {key: value for key, value in self.spec.items() if value != before[key]}:
                self._call_sensor("refit", changed)

    @checked
    def set_load(self, load_v: float) -> None:
        """From now on, add `load_v` to the volts that drive the process."""
        require_within("load_v", load_v, -1e9, 1e9, "V")
        self._call_sensor("set_load", float(load_v))

    def set_fault(self, fault: str | None) -> None:
        """Make the sensor "open", "short" or "detached" from its process. None mends it."""
        require_fault(fault)
        self._call_sensor("set_fault", fault)

    def process_value(self) -> float:
        """Return the true quantity now, which the sensor is there to measure. NaN with no process."""
        return float(self._call_sensor("process_value")) if self.spec["process"] else math.nan

    def _call_sensor(self, method: str, *arguments: object) -> Any:
        if self._pico:
            return getattr(self._pico.sensor, method)(self._pico.bench_s, *arguments)
        return self.repl.evaluate(f"__import__('wiring').call_sensor(*{(method, *arguments)!r})")


def design_in(config: Config) -> Design | None:
    with suppress(InputError):  # a config need not carry a design, and the board runs it all the same
        return unpack_design(config.embedded_design) if config.embedded_design else None
    return None
