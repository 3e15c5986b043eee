"""A thermistor's step from 20 °C to 80 °C, through the firmware: python benchmarks/thermistor.py"""

from dataclasses import replace

import numpy as np

import unlag

PICO = unlag.load_board("pico")
DIP_S = 20.0  # long enough for dither to settle
CASES = ((4.7e3, None), (10e3, None), (10e3, 14))  # the fixed resistor and the dither pin


def main() -> None:
    for fixed_ohm, dither_pin in CASES:
        probe = unlag.Plant((10.0,), curve=unlag.Curve.thermistor(10e3, 3950, fixed_ohm))
        specification = unlag.Specification(span=(0, 100), pins=replace(PICO.pins, dither=dither_pin))
        design = unlag.optimise(probe, PICO, specification)
        bench = unlag.Bench(probe, wave=((DIP_S, 20.0), (100.0, 80.0)))
        with unlag.connect("sim", bench=bench, scratch=True) as device:
            unlag.upload(design, device)
            taken = unlag.capture(device, round((DIP_S + 60) * design.rate_hz))
        # Each output is held from the end of its sample until the end of the next.
        held_until_s = taken.time_s + 2 * design.interval_s - DIP_S
        errors = np.abs(design.to_unit(taken.output_v) - 80)
        print(
            f"{fixed_ohm:g} Ω, dither pin {dither_pin}, settling {unlag.assess(design).settling_s:.2f} s: "
            f"off by at most {errors[held_until_s > 2].max():.2f} °C from 2 s on",
            flush=True,
        )


if __name__ == "__main__":
    main()
