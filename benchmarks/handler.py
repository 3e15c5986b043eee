"""`unlag bench` on the emulated Pico, beside a plain MicroPython loop and the same cascade in C.

Needs arm-none-eabi-gcc. Exits with 1 if the assembler kernel takes more cycles than the C.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from unlag.board_file import load_board
from unlag.cli.bench import print_measurements
from unlag.cli.common import print_table, progress_bar
from unlag.compiler.build import compile_design
from unlag.config import Config
from unlag.design.specification import Specification
from unlag.jobs.bench import POLE_COUNTS, Measurement, bench, bench_designs
from unlag.jobs.connect import connect
from unlag.jobs.probing import sampling_design
from unlag.link.device import Device
from unlag.model import Design
from unlag.stages import Pole
from unlag.virtual.probes import ENTRY_CYCLES, tracing

HERE = Path(__file__).parent
PICO = load_board("pico")
STATE_WORDS = ("SOURCE", "SINK", "COUNT", "CLIPPED", "ORIGIN", "OFFSET", "RESIDUE")
HIGH_REGISTERS_OFF = [f"-ffixed-r{n}" for n in range(8, 12)]  # saving them costs more than they gain

# Runs on the board. `step` does for the C what the kernels do for themselves at their first sample.
TAKE_THE_KERNELS_PLACE = """
import uctypes
from unlag_fw.rp2 import calls
def step():
    if k.words[state.ORIGIN] == state.NO_ORIGIN:
        x = k.words[state.ORIGIN] = k.table[k.words[state.SPARE_IN]] >> k.config.input_shift
        for _, _, a, b, _, shift in k.config.stages:
            x = x * (a + b) >> shift
        k.words[state.OFFSET] = k.config.offset - x & 0xFFFFFFFF
    calls.call(k.entry)
k.entry, k.step = uctypes.addressof(code) | 1, step
k.self_test(int)
k.offer(2048)
k.step()
"""


def design_of(poles: int) -> Design:
    return next(bench_designs(sampling_design(PICO, Specification(), 1.0), poles, "assembler"))


def compile_c(config: Config, defines: dict[str, int]) -> bytes:
    stages = " ".join(f"X({m}, {a}, ({b}), {shift})" for _, m, a, b, _, shift in config.stages)
    scale = {"GAIN": config.gain, "GAIN_SHIFT": config.gain_shift, "TOP": config.high << config.gain_shift}
    values = defines | scale | {"INPUT_SHIFT": config.input_shift, "STAGES(X)": stages}
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "design.h").write_text(
            "".join(f"#define {name} {value}\n" for name, value in values.items())
        )
        flags = [
            "-O2",
            *HIGH_REGISTERS_OFF,
            "-mcpu=cortex-m0plus",
            "-mthumb",
            "-ffreestanding",
            "-I.",
            "-c",
            "-o",
            "cascade.o",
        ]
        subprocess.run(["arm-none-eabi-gcc", *flags, HERE.resolve() / "cascade.c"], cwd=folder, check=True)
        subprocess.run(
            ["arm-none-eabi-objcopy", "-Obinary", "-j.text", "cascade.o", "code"], cwd=folder, check=True
        )
        return Path(folder, "code").read_bytes()


def c_cycles(device: Device, design: Design) -> int:
    """The C takes a kernel's place, passes that kernel's self-test, and is timed just as the kernel is."""
    config, repl = compile_design(design), device.repl
    device.apply(config, save=False)
    repl.run("from unlag_fw import api, state; k = api.device.kernel; api.stop()")
    places = f"[k.address, k.addresses()[2], state.ring_bytes({config.history})]"
    values = repl.evaluate(f"{places} + [getattr(state, name) for name in {STATE_WORDS}]")
    code = compile_c(config, dict(zip(("STATE", "TABLE", "RING", *STATE_WORDS), values, strict=True)))
    repl.run(f"code = bytearray({code!r})\n{TAKE_THE_KERNELS_PLACE}")
    return int(repl.evaluate("api.device._typical(k, True)"))


def plain_cycles(device: Device, design: Design) -> int:
    poles = [stage for stage in design.stages if isinstance(stage, Pole)]
    gammas, delays = [pole.gamma(design.interval_s) for pole in poles], [pole.delay_samples for pole in poles]
    device.repl.run("import gc; gc.collect()")
    return round(device.repl.evaluate(f"microseconds_per_sample({gammas}, {delays}, 50)") * PICO.cpu_hz / 1e6)


def latencies_us(device: Device, design: Design, samples: int) -> tuple[np.ndarray, np.ndarray]:
    """To the write and to the pin, seen from outside the chip, while the host keeps asking for the status."""
    pico = device.repl.transport.serial.pico
    device.stop()
    with tracing(pico) as trace:
        device.apply(compile_design(design), save=False)
        while len(trace.writes) < samples:
            device.status()
    if len(trace.conversions) - len(trace.writes) > 2 or device.status().missed:
        sys.exit("samples were lost")
    return trace.latencies_s() * 1e6, trace.pin_latencies_s() * 1e6


def main() -> None:
    with progress_bar() as progress, connect("sim-pico", scratch=True) as device:
        results = bench(device, progress=progress)
        in_c = {poles: c_cycles(device, design_of(poles)) for poles in POLE_COUNTS}
        to_write_us, to_pin_us = latencies_us(device, design_of(4), 100_000)
        device.stop()
        device.repl.run((HERE / "plain_loop.py").read_text())
        plain = {poles: plain_cycles(device, design_of(poles)) for poles in POLE_COUNTS}

    print("Stock MicroPython 1.25.0 on an emulated Pico at 125 MHz. Nothing here was measured on silicon.")
    print(f"Handlers are charged {ENTRY_CYCLES} cycles for exception entry and return; latencies are not.\n")
    print_measurements(results)
    ours: dict[tuple[int, str], Measurement] = {(result.poles, result.kernel): result for result in results}
    ratios = {poles: ours[poles, "assembler"].cycles / in_c[poles] for poles in POLE_COUNTS}
    print("\nCycles for each sample:")
    print_table(
        [
            (
                *map(
                    "{:,}".format,
                    (n, plain[n], ours[n, "viper"].cycles, ours[n, "assembler"].cycles, in_c[n]),
                ),
                f"{ratios[n]:.2f}",
            )
            for n in POLE_COUNTS
        ],
        ("poles", "plain loop", "viper", "assembler", "C, -O2", "assembler / C"),
    )
    print(f"\nFour poles at 500 kS/s, at the pins: {len(to_pin_us):,} samples, none lost.")
    for end, times_us in (("the PWM write", to_write_us), ("the pin", to_pin_us)):
        median, rare, worst = np.percentile(times_us, [50, 99.9, 100])
        print(
            f"From a conversion to {end}: median {median:.2f} µs, 99.9% {rare:.2f} µs, worst {worst:.2f} µs."
        )
    print(f"{np.mean(to_pin_us > np.median(to_pin_us) + 0.1):.2%} of the writes missed their wrap.")
    if max(ratios.values()) > 1:
        sys.exit("The assembler kernel is slower than the C.")


if __name__ == "__main__":
    main()
