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
    return rows(config, [*np.clip(wobble, *_valid_codes(design, config)), top, 0], counts)


def standard(design: Design, config: Config, seed: int = 1) -> dict[str, Ints]:
    """Return the vectors of `verify`, by name. Each outlasts the history."""
    top, (low, high) = design.board.adc.codes - 1, _valid_codes(design, config)
    centre, gentle = _operating_point(design, config)
    hold = min(config.history + 8, 2000)
    shortest = min(row[1] for row in config.stages if row[1])
    flips = max(4, min(64, 2 * config.history // shortest + 4))
    noise = np.random.default_rng(seed).uniform(-1, 1, 96)
    far = centre + gentle * np.array([-50, 50]) if design.controller else (0.1 * top, 0.9 * top)
    steps = [centre, centre + gentle, centre - gentle, *far]
    alternation = np.where(np.arange(flips) % 2, high, low)
    named = {
        "steps": rows(config, np.clip(steps, low, high), [2, hold, hold, hold, hold]),
        "full-scale alternation": rows(config, alternation, min(shortest, 8000 // flips)),
        "noise": rows(config, np.clip(centre + gentle * noise, low, high), 1 + config.history // 64),
    }
    if config.resume_samples:
        below, above = np.clip([centre - gentle, centre + gentle], low, high)
        wait = min(config.resume_samples + 4, 2000)
        codes = [0, below, above, top, above, below, 0, below, above]
        named["invalid readings"] = rows(config, codes, [1, wait, 4] * 3)
    return named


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


def _inputs_by_code(design: Design, config: Config) -> Ints:
    """Return the stages' input for each steady code."""
    sums = integer_model.corrected(config, np.arange(design.board.adc.codes)) * design.oversample
    return integer_model.curved(config, sums >> config.input_shift)


def _valid_codes(design: Design, config: Config) -> tuple[int, int]:
    """Return the least and the greatest code that do not park the output, or else the nearest to that."""
    if not config.resume_samples:
        return 0, design.board.adc.codes - 1
    inputs = _inputs_by_code(design, config)
    outside_by = np.abs(inputs - np.clip(inputs, config.valid_low, config.valid_high))
    codes = np.flatnonzero(outside_by == outside_by.min())
    return int(codes[0]), int(codes[-1])


def _operating_point(design: Design, config: Config) -> tuple[float, float]:
    """Return the code that puts the output half-way between its limits, and a gentle step about it.

    The step is the largest, in codes, that cannot clip the output; but it is at least one, so that it shows.
    For a controller, the code is that of the set point.
    """
    input_v = stage_scale(design, config).volts(_inputs_by_code(design, config))
    min_v, max_v = design.limits_v
    output_v = design.gain * input_v + design.offset_v - (min_v + max_v) / 2
    if pid := design.controller:
        gain = pid.kp + pid.ki * design.interval_s + pid.kd / (pid.derivative_tau_s + design.interval_s)
        output_v = gain * (design.reading(input_v) - pid.setpoint) / design.output_map.per_pin_v
    centre = int(np.abs(output_v).argmin())
    norm = np.abs(impulse_response(design.stages, design.interval_s, design.average)).sum()
    gentle_codes = np.count_nonzero(np.abs(output_v) < (max_v - min_v) / (2 * norm)) / 2
    return float(centre), max(gentle_codes, 1.0)
