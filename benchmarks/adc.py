"""Derives the ADC shapes from measured curves, and tests them on each chip that they were not made from.

    python benchmarks/adc.py FOLDER

FOLDER holds rp2040.csv and rp2350.csv. Each has a row for every code, and a column `width_N` for each
chip: how much of the input's range gave that code, in ideal codes. The widths can be counted from the
sweeps at github.com/kitanokitsune/rp2040adc_correction.

Exits with 1 if an error that the manual states a limit for is over it.
"""

import sys
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np

from unlag import Design, Plant, load_board, optimise
from unlag.adc import dither
from unlag.adc.shapes import CODES, SHAPES, Shape, group_of_codes
from unlag.cli.common import print_table
from unlag.compiler import integer_model
from unlag.compiler.build import compile_design
from unlag.compiler.fixed_point import output_range
from unlag.design.glitch import worst_glitch_v
from unlag.design.output_choice import filtered
from unlag.design.specification import Specification
from unlag.recording import Floats

BOARDS = {"rp2040": "pico", "rp2350": "pico2"}
TAUS_S = (2e-3, 300e-6)
SETTLING_S = 350e-6
STEPS_V = ((0.8, 2.3), (1.1, 1.3))
BEFORE_S, AFTER_S = 1e-3, 20e-3
NOISE_CODES = 1.0
RUNS = 10
LIMIT_V = 0.06
MEASURED = slice(24, CODES - 24)  # nearer the rails, the codes also hold what is beyond the range


def read_widths(path: Path) -> Floats:
    """A row for each chip."""
    table = np.genfromtxt(path, delimiter=",", names=True)
    return np.array([table[name] for name in table.dtype.names or () if name.startswith("width")])


def shared_shape(chips: Floats) -> Shape:
    """Find the shape that several chips share. Each row of `chips` has one chip's width for every code."""
    groups = group_of_codes()[MEASURED]
    widths = chips[:, MEASURED] / chips[:, MEASURED].mean(axis=1, keepdims=True)
    means = np.array([np.bincount(groups, chip) / np.bincount(groups) for chip in widths])
    return Shape(
        tuple(means.mean(axis=0).round(3).tolist()), tuple(means.std(axis=0, ddof=1).round(2).tolist())
    )


def edges_of(widths: Floats) -> Floats:
    """Where each code ends, without the gain and the offset of the board on which it was measured."""
    edges = np.cumsum(widths)[:-1]
    gain, offset = np.polyfit(np.arange(len(edges))[MEASURED] + 0.5, edges[MEASURED], 1)
    return np.asarray((edges - offset) / gain)


def variants(chip: str) -> dict[str, Design]:
    """The designs of `unlag design --tau 2ms --tau 300us --settling 350us`, with and without each remedy."""
    board = load_board(BOARDS[chip])
    specifications = {
        "neither": Specification(correct_adc=False),
        "table": Specification(),
        "table and dither": Specification(pins=replace(board.pins, dither=14)),
    }
    return {
        name: optimise(Plant(TAUS_S), board, specification, settling_s=SETTLING_S)
        for name, specification in specifications.items()
    }


def worst_error_v(design: Design, widths: Floats, start_v: float, end_v: float) -> float:
    """The worst error behind the filter in `RUNS` noisy steps, through a chip of these `widths`."""
    config, adc = compile_design(design), design.board.adc
    samples = round((BEFORE_S + AFTER_S) / design.interval_s)
    time_s = np.arange(samples * design.oversample) * design.interval_s / design.oversample - BEFORE_S
    slow, fast = TAUS_S
    after_s = np.maximum(time_s, 0)
    left = (slow * np.exp(-after_s / slow) - fast * np.exp(-after_s / fast)) / (slow - fast)
    input_v = end_v + (start_v - end_v) * left
    settled = time_s[design.oversample - 1 :: design.oversample] > SETTLING_S
    edges = edges_of(widths)
    rng, worst_v = np.random.default_rng(0), 0.0
    for _ in range(RUNS):
        pin_v = input_v
        if design.pins.dither is not None:
            phase = rng.random() + time_s * dither.dither_parts(design).frequency_hz
            pin_v = dither.SENSOR_SHARE * input_v + dither.added_v(phase, adc.full_scale_v)
        codes = np.searchsorted(edges, pin_v / adc.lsb_v + rng.normal(0, NOISE_CODES, len(pin_v)))
        outputs = integer_model.run(config, integer_model.samples_from(config, codes))
        output_v = filtered(design, outputs * output_range(design, config.levels).step_v)
        worst_v = max(worst_v, np.abs(output_v[settled] - end_v).max())
    return worst_v


def main(folder: Path) -> None:
    rows, passed = [], True
    for chip in BOARDS:
        chips, designs = read_widths(folder / f"{chip}.csv"), variants(chip)
        if (shape := shared_shape(chips)) != SHAPES[chip]:
            print(f"These curves give another shape for the {chip} than unlag/adc/shapes.py has:\n{shape}\n")
        for name, design in designs.items():
            errors_v = []
            for index, widths in enumerate(chips):
                with mock.patch.dict(SHAPES, {chip: shared_shape(np.delete(chips, index, axis=0))}):
                    errors_v.append([worst_error_v(design, widths, *step_v) for step_v in STEPS_V])
            large, small = np.transpose(errors_v)
            limited = {"table": large, "table and dither": [*large, *small]}.get(name, [0])
            passed &= max(limited) <= LIMIT_V
            cells = (", ".join(f"{1e3 * v:.0f}" for v in step) for step in (large, small))
            rows.append((chip, name, *cells, f"{1e3 * worst_glitch_v(design):.0f}"))
    print("The worst error after a step, in mV, on each chip when it is left out of the table:")
    print_table(rows, ("chip", "remedy", *(f"{a} V to {b} V" for a, b in STEPS_V), "worst glitch, predicted"))
    if not passed:
        sys.exit(f"An error is over {1e3 * LIMIT_V:.0f} mV.")


if __name__ == "__main__":
    main(Path(sys.argv[1])) if len(sys.argv) == 2 else sys.exit(__doc__)
