"""A design as a linear filter, in the forms that `scipy.signal` takes.

All of them include the moving average and the gain. The oversampling comes before the filter, and the
offset and the limits after it. SciPy starts from a history of zeros, and unlag from the first sample.
"""

import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from unlag.atomic import replacing
from unlag.compiler.reference import impulse_response
from unlag.errors import InputError
from unlag.model import Design
from unlag.recording import Complexes, Floats


def transfer_function(design: Design) -> tuple[Floats, Floats]:
    """Return (b, a) for `scipy.signal.lfilter`."""
    tapped = [stage for stage in design.stages if stage.order]
    b, a = design.gain * impulse_response(tapped, design.interval_s, design.average), np.ones(1)
    for decay in _decays(design):
        b, a = b * (1 - decay), np.convolve(a, [1, -decay])
    return b, a


def second_order_sections(design: Design) -> Floats:
    """Return the sections for `scipy.signal.sosfilt`. A stage's zeros are known, so none is searched for."""
    parts = []
    if design.average > 1:
        nulls = [math.pi * (2 * k / design.average) for k in range(1, design.average // 2 + 1)]
        parts.append(_sections(1.0, nulls, 1 / design.average))
    for stage in design.stages:
        if stage.order:
            scale = stage.taps(design.interval_s)[0]
            parts.append(_sections(*stage.zeros(design.interval_s), scale, pairs_only=stage.order == 2))
    parts += [np.array([[1 - decay, 0, 0, 1, -decay, 0]]) for decay in _decays(design)]
    sections = np.concatenate(parts)
    sections[0, :3] *= design.gain
    return sections


def frequency_response(design: Design, frequency_hz: ArrayLike) -> Complexes:
    """Return H(j·2π·f) from the input pin to the computed output, with oversampling but without gain."""
    cycles = np.asarray(frequency_hz, dtype=float) * design.interval_s
    # The conversions of the moving average's samples make up one long mean.
    conversions = design.average * design.oversample
    response: Complexes = np.exp(-1j * np.pi * cycles * (conversions - 1) / design.oversample)
    response *= np.sinc(cycles * design.average) / np.sinc(cycles / design.oversample)
    for stage in design.stages:
        delay = np.exp(-2j * np.pi * cycles * stage.delay_samples)
        response *= np.polyval(stage.taps(design.interval_s)[::-1], delay)
        response /= 1 - stage.feedback(design.interval_s) * np.exp(-2j * np.pi * cycles)
    return response


def write_coefficients(design: Design, path: Path | str) -> None:
    """Write both forms, and what the board does around them, as NPZ or JSON."""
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


def _decays(design: Design) -> list[float]:
    return [stage.gamma(design.interval_s) for stage in design.stages if not stage.order]


def _sections(radius: float, angles: Sequence[float], scale: float, pairs_only: bool = False) -> Floats:
    """Make a section for each zero radius·exp(±j·angle). One at 0 or π is single, unless `pairs_only`."""
    sections = np.array(
        [
            [1, -2 * radius * math.cos(angle), radius**2, 1, 0, 0]
            if pairs_only or 0 < angle < math.pi
            else [1, -radius * math.cos(angle), 0, 1, 0, 0]
            for angle in _leja_ordered(angles)
        ],
        dtype=float,
    )
    sections[0, :3] *= scale
    return sections


def _leja_ordered(angles: Sequence[float]) -> list[float]:
    """Order the zeros so that each is as far as can be from those before it.

    In their natural order, a hundred zeros make signals between the sections too large for float64.
    """
    cosines, distances = np.cos(angles), np.zeros(len(angles))
    ordered = []
    for _ in angles:
        index = int(np.argmax(distances))
        ordered.append(angles[index])
        distances += np.log(np.abs(cosines - cosines[index]) + 1e-300)
        distances[index] = -np.inf
    return ordered
