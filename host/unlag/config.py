"""A config: a design as the integers that the board executes."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from unlag.resources import config_format

Ints = NDArray[np.int64]
Row = tuple[int, int, int, int, int, int]  # a stage: (kind, m, a, b, c, shift)


@dataclass(frozen=True)
class Config:
    """The fields are those of firmware/unlag_fw/config.py, which says what each one means."""

    chip: int
    cpu_hz: int
    tick_us: int
    block: int
    ticks: int
    input_pin: int
    output_pin: int
    fine_pin: int
    stimulus_pin: int
    skip_pin: int
    led_pin: int
    dac: int
    levels: int
    lane: int
    fine_bits: int
    low: int
    high: int
    safe: int
    wide_lsb: int
    input_shift: int
    window: int
    invert: int
    gain: int
    gain_shift: int
    shaping: int
    assembler: int
    settle_samples: int
    watchdog_ms: int
    answer: int
    stages: tuple[Row, ...]
    vector: bytes = b""
    note: bytes = b""

    @property
    def history(self) -> int:
        return sum(map(config_format.reach, self.stages))

    def pack(self) -> bytes:
        blob: bytes = config_format.pack(vars(self), list(self.stages), self.vector, self.note)
        return blob

    @classmethod
    def unpack(cls, blob: bytes) -> "Config":
        """Raises `config_format.Refused` for anything that the board would refuse on sight."""
        parsed = config_format.Config(blob)
        values: dict[str, Any] = {field.name: getattr(parsed, field.name, None) for field in fields(cls)}
        values |= {"stages": tuple(parsed.stages), "note": blob[len(blob) - 4 - parsed.note_bytes : -4]}
        return cls(**values)
