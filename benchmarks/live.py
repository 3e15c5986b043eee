"""Start-up, noise, load, heap and pauses, watched at the emulated Pico's pins: python benchmarks/live.py"""

import numpy as np

from unlag import Bench, Design, Plant, Specification, assess, load_board, plan
from unlag.install import bundle
from unlag.install.stock import stock_image
from unlag.jobs.control import config_for
from unlag.link.device import Device
from unlag.link.repl import Repl
from unlag.virtual.pico import Pico, PicoSerial
from unlag.virtual.probes import handler_cycles, tracing

PICO = load_board("pico")
STEADY = Bench(Plant(), ((1e6, 1.6502),), noise_codes=1.0)
NOISE_SAMPLES = 2000


def design_for(taus_s: tuple[float, ...], rate_hz: float, oversample: int, ratio: float) -> Design:
    return plan(Plant(taus_s), PICO, Specification(rate_hz=rate_hz, oversample=oversample, ratios=(ratio,)))


def start(device: Device, design: Design) -> None:
    device.stop()
    device.apply(config_for(design), save=False)


def main() -> None:
    two_poles = design_for((1e-3, 3e-4), 100e3, 1, 0.1)
    files = bundle.firmware_files("rp2", PICO.arch) | {bundle.CONFIG_FILE: config_for(two_poles).pack()}
    pico = Pico(stock_image(PICO), files, STEADY.spec())
    with tracing(pico) as trace:
        while not trace.conversions:
            pico.run(1e-3)
    print(f"after power-up: parked at {trace.writes[0][0]:.2f} s, running at {trace.conversions[0][0]:.2f} s")

    device = Device(Repl(PicoSerial(pico), "the emulator", timeout_s=600))
    for save in (False, True):
        with tracing(pico) as trace:
            device.apply(config_for(design_for((2e-3, 3e-4), 100e3, 1, 0.1)), save)
        gap_s = np.diff([time_s for time_s, _ in trace.conversions]).max()
        print(f"gap in the conversions for a new design, save={save}: {1e3 * gap_s:.0f} ms")

    for oversample, rate_hz in ((1, 50e3), (16, 25e3), (256, 1953.125)):
        design = design_for((20 / rate_hz, 5 / rate_hz), rate_hz, oversample, 0.2)
        start(device, design)
        with tracing(pico) as trace:
            pico.run(NOISE_SAMPLES / rate_hz)
        noise_lsb = np.std(trace.words) * 4096 / config_for(design).levels
        print(f"noise, Ns = {oversample}: {noise_lsb:.3g} LSB; predicted {assess(design).noise_lsb:.3g}")

    start(device, design_for((1e-3,), 50e3, 10, 0.1))
    load = np.mean(handler_cycles(pico, 50)) * 50e3 / PICO.cpu_hz
    print(f"one pole at 50 kS/s with Ns = 10: the handler takes {load:.1%} of the CPU")

    start(device, design_for((4e-4, 2e-4, 1e-4, 6e-5, 4e-5, 3e-5, 2e-5, 1e-5), 125e3, 1, 0.8))
    print(f"eight poles in viper: {device.call('api.free_bytes()'):,} bytes of heap free")


if __name__ == "__main__":
    main()
