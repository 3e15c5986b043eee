"""The board's own controller holds 1.8 V against a load, with the sensor raw and then recovered.

set point ─▶ controller ─▶ output filter ─▶ load ─▶ process ─▶ sensor ─▶ recovery ─┐
                 ▲─────────────────────────────────────────────────────────────────┘
"""

from dataclasses import replace

import unlag

SENSOR, PROCESS = unlag.Plant(5e-3), unlag.Plant(20e-3, gain=0.9)
SETPOINT_V, LOAD_V = 1.8, -0.5

specification = unlag.Specification(setpoint=SETPOINT_V, process=PROCESS, rate_hz=20e3)
recovering = unlag.optimise(SENSOR, "pico", specification)
loop = unlag.assess(recovering).loop

# With a τ far below T, the stage passes the raw sensor through. The report has the best gains for that.
passing = replace(
    recovering,
    stages=(recovering.stages[0].changed(tau_s=10e-6, delay_samples=1),),
    average=1,
    controller=replace(loop.raw.controller, setpoint=SETPOINT_V, process=PROCESS),
)

for name, design, figures in (("raw", passing, loop.raw), ("recovered", recovering, loop.recovered)):
    with unlag.connect("sim", bench=unlag.Bench(SENSOR, process=PROCESS), scratch=True) as device:
        unlag.upload(design, device)
        device.wait(0.3)
        device.set_load(LOAD_V)
        dip_v = 0.0
        for _ in range(40):
            device.wait(1e-3)
            dip_v = max(dip_v, SETPOINT_V - device.process_value())  # only a virtual board knows the truth
    predicted_v, margins = abs(LOAD_V) * figures.load_peak, figures.margins
    print(
        f"{name}: dips by {1e3 * dip_v:.0f} mV (predicted {1e3 * predicted_v:.0f} mV), "
        f"with {margins.phase_deg:.0f}° of margin at {margins.crossover_hz:.0f} Hz"
    )
