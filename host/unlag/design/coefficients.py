"""A design's filter coefficients as NPZ or JSON, for SciPy and its kin."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from unlag.atomic import replacing
from unlag.design.export import second_order_sections, transfer_function
from unlag.errors import InputError
from unlag.model import Design


def write_coefficients(design: Design, path: Path | str) -> None:
    suffix = Path(path).suffix.lower()
    if suffix not in (".npz", ".json"):
        raise InputError(f"Cannot export to {path}: its format is not known.", "End it in .npz or .json.")
    b, a = transfer_function(design)
    values: dict[str, Any] = {
        "b": b.tolist(),
        "a": a.tolist(),
        "sos": second_order_sections(design).tolist(),
        "rate_hz": design.rate_hz,
        "oversample": design.oversample,
        "offset_v": design.offset_v,
        "limits_v": design.limits_v,
    }
    with replacing(path) as file:
        if suffix == ".npz":
            np.savez(file, **values)
        else:
            file.write(json.dumps(values).encode() + b"\n")
