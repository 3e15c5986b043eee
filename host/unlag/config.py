"""A config: a design as the integers that the board executes."""

from dataclasses import dataclass, field, fields, make_dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from unlag.resources import config_format

Ints = NDArray[np.int64]
Row = tuple[int, int, int, int, int, int]  # a stage: (kind, m, a, b, c, shift)

if TYPE_CHECKING:
    from unlag_fw.config import Fields
else:
    # The fields of later versions are optional, so that those of version 1 keep their positions.
    _FIRST = config_format.LAYOUTS[1][0]
    _LATER = list(zip(config_format.FIELDS, config_format.DEFAULTS, strict=True))[len(_FIRST) :]
    Fields = make_dataclass(
        "Fields",
        [(name, int) for name, _, _ in _FIRST]
        + [(name, int, field(default=default, kw_only=True)) for (name, _, _), default in _LATER],
        frozen=True,
    )


@dataclass(frozen=True)
class Config(Fields):
    """The fields and the parts are those of firmware/unlag_fw/config.py, which says what each one means."""

    stages: tuple[Row, ...] = ()
    vector: bytes = b""
    embedded_design: bytes = b""
    widths: tuple[tuple[int, int, int], ...] = ()
    knots: tuple[int, ...] = ()
    scales: bytes = b""
    version: int = 2  # so that older firmware runs it, unless it uses something newer
    drive_scale: bytes = b""

    @property
    def history(self) -> int:
        return sum(map(config_format.reach, self.stages))

    @property
    def top_count(self) -> int:
        """The most that one conversion adds to a sample."""
        return config_format.top_count(self.wide_lsb, bool(self.widths))

    def pack(self) -> bytes:
        parts = {name: getattr(self, name) for name, _, _ in config_format.PARTS}
        packed = {
            name: part if isinstance(part, bytes) else np.array(part, "<i4").tobytes()
            for name, part in parts.items()
        }
        return config_format.pack(self, packed, self.version)

    @classmethod
    def unpack(cls, blob: bytes) -> "Config":
        """Raises `config_format.Refused` for anything that the board would refuse on sight."""
        parsed = config_format.Config(blob)
        values: dict[str, Any] = {field.name: getattr(parsed, field.name) for field in fields(cls)}
        values |= {"stages": tuple(parsed.stages), "widths": tuple(parsed.widths)}
        values["knots"] = tuple(np.frombuffer(parsed.knots, "<i4").tolist())
        return cls(**values)
