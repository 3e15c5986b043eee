"""Test vectors: inputs for a kernel that is not connected to the ADC.

A vector is a table of rows, as firmware/unlag_fw/config.py defines them. Its inputs are mean codes,
which need not be whole when several conversions make a sample.
"""

import numpy as np
from numpy.typing import ArrayLike

from unlag.compiler import integer_model
from unlag.compiler.inputs import stage_scale
from unlag.compiler.reference import impulse_response
from unlag.config import Config, Ints
from unlag.model import Design


def self_test(design: Design, config: Config) -> Ints:
    """Make the board's own short vector: mostly unclipped, so every tap shows, and ending on both rails."""
    top = design.board.adc.codes - 1
    centre, gentle = _operating_point(design, config)
    wobble = centre + gentle * np.array([0, 1, -1, 0.5, -0.7, 0.2, 1, -0.4])
    counts = [1, 1, 2, 1, 3, config.history, 2, 3, 2, 2]
    return rows(config, np.clip([*wobble, top, 0], 0, top), counts)


def standard(design: Design, config: Config, seed: int = 1) -> dict[str, Ints]:
    """Return the vectors of `verify`, by name. Each outlasts the history."""
    top = design.board.adc.codes - 1
    centre, gentle = _operating_point(design, config)
    hold = min(config.history + 8, 2000)
    shortest = min(row[1] for row in config.stages if row[1])
    flips = max(4, min(64, 2 * config.history // shortest + 4))
    noise = np.random.default_rng(seed).uniform(-1, 1, 96)
    steps = [centre, centre + gentle, centre - gentle, 0.1 * top, 0.9 * top]
    return {
        "steps": rows(config, np.clip(steps, 0, top), [2, hold, hold, hold, hold]),
        "full-scale alternation": rows(config, top * (np.arange(flips) % 2), min(shortest, 8000 // flips)),
        "noise": rows(config, np.clip(centre + gentle * noise, 0, top), 1 + config.history // 64),
    }


def rows(config: Config, mean_codes: ArrayLike, counts: ArrayLike = 1) -> Ints:
    codes, extra = np.divmod(np.round(np.asarray(mean_codes) * config.block).astype(np.int64), config.block)
    preload = _block_sums(config, codes, extra) * max(config.ticks - 2, 0) >> config.input_shift
    return np.column_stack(np.broadcast_arrays(np.asarray(counts), codes, extra, preload)).astype(np.int64)


def samples(config: Config, vector: Ints) -> Ints:
    """Return what reaches the stages when the board plays `vector`."""
    return integer_model.curved(config, samples_before_curve(config, vector))


def samples_before_curve(config: Config, vector: Ints) -> Ints:
    counts, codes, extra, preload = vector.T
    played = _block_sums(config, codes, extra) * min(config.ticks, 2)
    return np.repeat(preload + (played >> config.input_shift), counts)


def expected_words(config: Config, vector: Ints) -> Ints:
    return integer_model.register_words(config, integer_model.run(config, samples(config, vector)))


def _block_sums(config: Config, codes: Ints, extra: Ints) -> Ints:
    lower, upper = (integer_model.corrected(config, codes + step * (extra > 0)) for step in (0, 1))
    return (config.block - extra) * lower + extra * upper


def _operating_point(design: Design, config: Config) -> tuple[float, float]:
    """Return the code that puts the output half-way between its limits, and a gentle step about it.

    The step is the largest, in codes, that cannot clip the output; but it is at least one, so that it shows.
    """
    sums = integer_model.corrected(config, np.arange(design.board.adc.codes)) * design.oversample
    input_v = stage_scale(design, config).volts(integer_model.curved(config, sums >> config.input_shift))
    min_v, max_v = design.limits_v
    output_v = design.gain * input_v + design.offset_v - (min_v + max_v) / 2
    centre = int(np.abs(output_v).argmin())
    norm = np.abs(impulse_response(design.stages, design.interval_s, design.average)).sum()
    gentle_codes = np.count_nonzero(np.abs(output_v) < (max_v - min_v) / (2 * norm)) / 2
    return float(centre), max(gentle_codes, 1.0)
