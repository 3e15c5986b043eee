"""A 10 kΩ thermistor with τ = 10 s is moved from 20 °C to 80 °C, and logged in °C."""

import numpy as np

import unlag

# 4.7 kΩ above it suits this range, and keeps 80 °C clear of the RP2040's wide ADC code at 0.41 V.
probe = unlag.Plant(taus_s=(10.0,), curve=unlag.Curve.thermistor(10e3, 3950, fixed_ohm=4.7e3))
DIP_S, HOT_DEGC = 3.0, 80.0

# The output runs from 0 V at 0 °C to 3.3 V at 100 °C.
design = unlag.optimise(probe, unlag.load_board("pico"), unlag.Specification(span=(0, 100)))

bench = unlag.Bench(probe, wave=((DIP_S, 20.0), (100.0, HOT_DEGC)))
with unlag.connect("sim", bench=bench, scratch=True) as device:
    unlag.upload(design, device)
    unlag.log("thermistor.csv", device, duration_s=60)

log = unlag.read_recording("thermistor.csv")
since_dip_s = log.time_s + design.interval_s - DIP_S
for name in ("input", "recovered"):
    degc = log.signals[log.names.index(name)]
    last_wrong = np.flatnonzero(abs(degc - HOT_DEGC) > 1)[-1]
    print(f"{name}: stays within 1 °C after {since_dip_s[last_wrong + 1]:.1f} s")
