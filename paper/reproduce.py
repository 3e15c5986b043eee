"""Reproduce the paper's results on the firmware: python paper/reproduce.py FOLDER

Writes the pictures of docs/paper.md to FOLDER, and prints its tables.
"""

import argparse
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import experiments
import figures
import numpy as np
from experiments import Noise, Run

from unlag import Design
from unlag.design.computed import adc_noise_v, settling_s
from unlag.plots.figure import save_figure


@dataclass(frozen=True)
class Results:
    waveforms: dict[tuple[str, str], Run]
    noise: list[Noise]
    steps: list[Run]
    orders: list[Run]
    cascade_noise: list[Noise]
    averaging: dict[int, Run]


def reproduce(folder: Path) -> Results:
    folder.mkdir(parents=True, exist_ok=True)
    results = Results(
        experiments.waveforms(),
        experiments.noise_against_ratio(),
        *experiments.cascade(),
        experiments.noise_of_cascades(),
        experiments.averaging(),
    )
    save_figure(figures.waveforms(results.waveforms), folder / "paper-waveforms.png")
    save_figure(figures.noise(results.noise), folder / "paper-noise.png")
    save_figure(figures.cascade(results.steps, results.orders), folder / "paper-cascade.png")
    save_figure(figures.averaging(results.averaging), folder / "paper-averaging.png")
    print_tables(results)
    return results


def print_tables(results: Results) -> None:
    _table(
        ("wave", "the sensor", *experiments.COMPENSATIONS),
        (
            (name, _mv(runs[0].error_v(runs[0].sensor_v)), *(_mv(run.error_v(run.output_v)) for run in runs))
            for name in experiments.WAVES
            for runs in [[results.waveforms[name, key] for key in experiments.COMPENSATIONS]]
        ),
    )
    _table(
        ("T/τ", "Ns", "measured", "Eq. 10 ÷ √Ns"),
        ((f"{n.ratio:g}", n.design.oversample, f"{n.measured:.3g}", f"{n.paper:.3g}") for n in results.noise),
    )
    _table(
        (
            "order of τ (ms)",
            f"rms error from {1e3 * settling_s(results.orders[0].design):.1f} ms",
            "most from the first",
        ),
        (
            (
                _taus_ms(run.design),
                _mv(run.error_v(run.output_v)),
                _mv(np.abs(run.output_v - results.orders[0].output_v).max()),
            )
            for run in results.orders
        ),
    )
    _table(
        ("τ (ms)", "Ns", "measured", "`unlag design`", "the paper", "measured ÷ the paper"),
        (
            (
                _taus_ms(n.design),
                n.design.oversample,
                *(f"{gain:.4g}" for gain in (n.measured, n.predicted, n.paper)),
                f"{n.measured / n.paper:.2f}",
            )
            for n in results.cascade_noise
        ),
    )
    _table(
        ("N", "measured", "one sweep's predicted noise ÷ √N"),
        (
            (repeats, _mv(run.error_v(run.output_v)), _mv(adc_noise_v(run.design) / repeats**0.5))
            for repeats, run in results.averaging.items()
        ),
    )


def _table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    for row in (header, ["---"] * len(header), *rows):
        print("|", " | ".join(map(str, row)), "|")
    print()


def _mv(volts: float) -> str:
    return f"{1e3 * volts:.1f} mV"


def _taus_ms(design: Design) -> str:
    return ", ".join(f"{1e3 * stage.tau_s:g}" for stage in design.stages)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Reproduce the paper's results on the firmware.")
    parser.add_argument("folder", type=Path, help="where to write the pictures")
    reproduce(parser.parse_args().folder)
