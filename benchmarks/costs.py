"""Measures the [cycles] tables of boards/pico.toml on the emulator: python benchmarks/costs.py

Each design adds one part to a plain one, and least squares shares the cycles out among the parts.
Each is timed on its quickest path and on its slowest, so the tables give the middle.
`recording` is what a capture of the quickest path takes beyond that.
It also prints the costs that compiler/timing.py counts in poles, since board files have no entries for them.
"""

import base64
from dataclasses import fields, replace

import numpy as np
from scipy.optimize import nnls

from unlag.board import Cycles
from unlag.board_file import load_board
from unlag.compiler.build import compile_design
from unlag.compiler.timing import cycles_per_sample
from unlag.curve import Curve
from unlag.jobs.connect import connect
from unlag.linear.plant import Plant
from unlag.link.device import Device
from unlag.loop.controller import Controller
from unlag.model import Design, Output
from unlag.stages import Pole, Resonator, Smoother

PICO = load_board("pico")
PARTS = [field.name for field in fields(Cycles) if field.name != "recording"]


def designs(kernel: str) -> list[Design]:
    poles = tuple(Pole(m * 1e-3 / 0.27, m) for m in (70, 15, 9, 6, 5, 4, 3, 2))
    plain = Design(PICO, PICO.pins, 1000, poles[1:3], kernel=kernel)
    blocks = [
        replace(plain, oversample=count) for count in ((4, 16) if kernel == "assembler" else (10, 100, 500))
    ]
    several_blocks = [
        replace(blocks[-1], period_us=4000, oversample=2000),
        replace(plain, period_us=5210, oversample=521),
    ]
    quick = [
        *(replace(plain, stages=poles[:count]) for count in (1, 4, 8)),
        plain,
        replace(plain, stages=(*plain.stages, Resonator(30, 0.2, 2))),
        replace(plain, stages=(*plain.stages, Smoother(3e-3))),
        replace(plain, average=5),
        replace(plain, output=Output(shaping=False)),
        replace(plain, pins=replace(PICO.pins, fine=17)),
        replace(plain, curve=Curve.thermistor(10e3, 3950)),
        *blocks,
        *(replace(design, correct_adc=True) for design in (plain, *blocks[:2])),
        *(several_blocks if kernel == "viper" else []),
    ]
    return quick + [on_the_slow_path(design) for design in quick]


def additions(kernel: str) -> dict[str, Design]:
    """Each design adds one thing to the one before."""
    plain = Design(PICO, PICO.pins, 1000, (Pole(0.03, 9),), kernel=kernel)
    switched = replace(plain, stages=(Pole(0.03, 9, tau_falling_s=0.06),))
    valid = replace(switched, valid=(0.1, 3.2))
    pi = Controller(1.65, 2, 30, process=Plant(0.1))
    return {
        "": plain,
        "a second speed": switched,
        "a valid range": valid,
        "a controller": replace(valid, controller=pi),
        "a derivative": replace(valid, controller=replace(pi, kd=0.01, derivative_tau_s=0.003)),
    }


def on_the_slow_path(design: Design) -> Design:
    """With what the tables have no entry for: a lower limit, clamping to it, and a PWM's second channel."""
    pins = replace(design.pins, output=17, fine=design.pins.fine and 16)
    output = replace(design.output, min_v=2.0)
    return replace(design, pins=pins, output=output, span=design.curve and (50, 100))


def measure(device: Device, design: Design) -> tuple[int, int]:
    """The cycles of a sample, and what recording adds to them."""
    blob = base64.b64encode(compile_design(design).pack())
    device.repl.run(f"k = None; k = d.build(unlag_fw.config.Config(a2b_base64({blob!r})))")
    idle, cycles = device.repl.evaluate("d._measure(k)")
    device.repl.run("k.record_into(bytearray(160), 10, 1000)")
    return cycles, device.repl.evaluate("d._typical(k, True)") - idle


def amounts(design: Design) -> list[float]:
    """How many of each part a sample has."""
    config, nothing = compile_design(design), Cycles(*[0.0] * len(fields(Cycles)))
    return [
        cycles_per_sample(design, replace(nothing, **{part: 1.0}), config.block, config.ticks)
        for part in PARTS
    ]


def main() -> None:
    with connect("sim-pico", scratch=True) as device:
        device.apply(compile_design(designs("viper")[0]), save=False)
        device.stop()  # parked, so SysTick is counting and nothing else runs
        device.repl.run("from binascii import a2b_base64; d = unlag_fw.api.device")
        for kernel in ("viper", "assembler"):
            cases = designs(kernel)
            cycles, recording = np.array([measure(device, design) for design in cases]).T
            shares = np.array([amounts(design) for design in cases]) / cycles[:, None]
            costs = nnls(shares, np.ones(len(cases)))[0]
            print(f"[cycles.{kernel}]  # at worst {np.abs(shares @ costs - 1).max():.1%} out")
            print(*(f"{part} = {cost:.3g}" for part, cost in zip(PARTS, costs, strict=True)), sep="\n")
            quick, slow = np.split(cycles, 2)
            print(f"recording = {np.max(recording[: len(quick)] - (slow - quick) / 2):.3g}")
            added = additions(kernel)
            extras = np.diff([measure(device, design) for design in added.values()], axis=0)
            for name, (extra, recorded) in zip(list(added)[1:], extras, strict=True):
                poles = extra / costs[PARTS.index("pole")]
                print(f"# {name}: {extra} cycles, or {poles:.2g} poles, and {recorded} more for recording")
            print()


if __name__ == "__main__":
    main()
