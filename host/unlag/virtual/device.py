"""The host's end of a virtual board. It fits the parts that each design calls for, as a user would."""

import math
from contextlib import suppress
from typing import Any

from unlag.arguments import checked
from unlag.circuits.output_filter import LOOPBACK_TAU_S
from unlag.config import Config
from unlag.design.file import unpack_design
from unlag.design.output_choice import filter_of
from unlag.errors import InputError
from unlag.install import bundle
from unlag.install.stock import stock_image
from unlag.link.device import Device
from unlag.link.repl import Repl
from unlag.model import Design
from unlag.quantity import require_within
from unlag.resources import config_format
from unlag.virtual.bench import fitted, require_fault
from unlag.virtual.memory import Memory
from unlag.virtual.unix import UnixBoard

_TIMEOUT_S = 600


class VirtualDevice(Device):
    """The virtual board `name`, powered up with the files and the bench in its `memory`.

    `spec` is the bench with the parts that are fitted now. `files()` reads the board's files from outside.
    """

    def __init__(self, name: str, memory: Memory) -> None:
        board, config = memory.board, _config_in(memory)
        design = _design_in(config)
        self._bench = bench = dict(memory.bench)
        if bench["loopback"] and bench["filter_taus_s"] is None:  # it keeps this one, to test other designs
            bench["filter_taus_s"] = filter_of(design).taus_s if design else [LOOPBACK_TAU_S[board.family]]
        self.spec = fitted(bench, design)

        files = bundle.firmware_files(board.family, None if name == "sim" else board.arch) | memory.files
        if name == "sim":
            serial: Any = UnixBoard(board, files, self.spec)
            self._pico, self.files = None, serial.files
        else:
            from unlag.virtual.pico import Pico, PicoSerial

            self._pico = Pico(stock_image(board), files, self.spec)
            serial, self.files = PicoSerial(self._pico), self._pico.files
        super().__init__(Repl(serial, name, _TIMEOUT_S), board, virtual=name)
        if config:
            self._move_wires(config)

    def apply(self, config: Config, save: bool) -> None:
        self._fit_parts(config)
        super().apply(config, save)

    def apply_temporary(self, config: Config, muted: bool = False) -> None:
        self._fit_parts(config, temporary=True)
        super().apply_temporary(config, muted)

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

    def _fit_parts(self, config: Config, temporary: bool = False) -> None:
        """Fit the design's parts. A `temporary` one measures the process or is tried on it, so that stays."""
        self._move_wires(config)
        if design := _design_in(config):
            before, bench = self.spec, self._bench | {"speed_up_f": self.spec["speed_up_f"]}
            self.spec = fitted(before | {"open_process": False} if temporary else bench, design)
            if changed := {key: value for key, value in self.spec.items() if value != before[key]}:
                self._call_sensor("refit", changed)

    def _move_wires(self, config: Config) -> None:
        """Move the output filter and the dither's parts to the config's pins. On `sim` they follow anyway."""
        if self._pico:
            self._pico.output_pin = config.output_pin
            if config.dither_pin != config_format.NO_PIN:
                self._pico.dither_pin = config.dither_pin

    def _call_sensor(self, method: str, *arguments: object) -> Any:
        if self._pico:
            return getattr(self._pico.sensor, method)(self._pico.bench_s, *arguments)
        return self.repl.evaluate(f"__import__('wiring').call_sensor(*{(method, *arguments)!r})")


def _config_in(memory: Memory) -> Config | None:
    with suppress(config_format.Refused):  # the board will say what is wrong with it
        return Config.unpack(memory.live or memory.files.get(bundle.CONFIG_FILE, b""))
    return None


def _design_in(config: Config | None) -> Design | None:
    with suppress(InputError):  # a config need not carry a design, and the board runs it all the same
        return unpack_design(config.embedded_design) if config and config.embedded_design else None
    return None
