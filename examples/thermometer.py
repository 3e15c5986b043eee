"""A thermometer in a steel sheath is moved from water at 20 °C to water at 80 °C. When can it be read?"""

import numpy as np

import unlag

# The probe gives 0.5 V + 10 mV/°C. Heat soaks through the sheath, then into the bead.
probe = unlag.Plant(taus_s=(6.0, 1.2), gain=0.01, offset=0.5)
DIP_S, HOT_DEGC = 2.0, 80.0

# The output has 25 mV/°C, with 0 °C at 0 V.
wishes = unlag.Wishes(rate_hz=10, oversample=10_000, ratios=(0.25,), gain=2.5, offset_v=-1.25)
design = unlag.plan(probe, unlag.load_board("pico"), wishes)

bench = unlag.Bench(probe, wave=((DIP_S, 20.0), (60.0, HOT_DEGC)))
with unlag.connect("sim", bench=bench, scratch=True) as device:
    unlag.upload(design, device)
    taken = unlag.capture(device, 320)

since_dip_s = taken.time_s + design.interval_s - DIP_S
readings_degc = {"probe": (taken.input_v - 0.5) / 0.01, "recovered": taken.output_v / 0.025}
for name, degc in readings_degc.items():
    last_wrong = np.flatnonzero(abs(degc - HOT_DEGC) > 1)[-1]
    print(
        f"{name}: within 1 °C after {since_dip_s[last_wrong + 1]:.1f} s, "
        f"with {degc[since_dip_s < 0].std():.3f} °C rms of noise"
    )
