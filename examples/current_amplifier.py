"""From a current amplifier's datasheet to nanoamperes at ±10 V, many times faster."""

import math

import numpy as np

import unlag

# The datasheet: 1 GΩ, which is 1 V/nA, with a bandwidth of 530 Hz, and an output stage of 8 kHz.
taus_s = [1 / (2 * math.pi * corner_hz) for corner_hz in (530, 8000)]
amplifier = unlag.Plant(taus_s, curve=unlag.Curve.linear(1.0, "nA"))

# ±10 V in and out, with at most 10 mV of noise at the output. That is 10 pA.
signals = unlag.Specification(input_volts=(-10, 10), output_volts=(-10, 10))
design = unlag.optimise(amplifier, "pico", signals, max_noise_v=10e-3)
print(f"speed-up capacitor: {design.input_circuit.speed_up_f * 1e9:g} nF")

# What a feedback loop will see.
for name, response in (
    ("amplifier", amplifier.frequency_response(1e3)),
    ("chain", unlag.chain_response(design, 1e3)),
):
    print(f"{name} at 1 kHz: a gain of {abs(response):.2f}, and {-np.angle(response, deg=True):.0f}° of lag")

# A pulse of 5 nA for 200 µs, on a virtual board that has both circuits.
bench = unlag.Bench(amplifier, wave=((4e-3, 0.0), (200e-6, 5.0), (1.0, 0.0)))
with unlag.connect("sim", bench=bench, scratch=True) as device:
    unlag.upload(design, device)
    taken = unlag.capture(device, 3000)

noise_pa = 1e3 * taken.filtered_v[(taken.time_s > 1e-3) & (taken.time_s < 3e-3)].std()
print(f"the pulse: {taken.filtered_v.max():.2f} nA high, with {noise_pa:.0f} pA rms of noise")
