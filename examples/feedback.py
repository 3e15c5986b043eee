"""A control loop that rings because its sensor is slow, and settles once the sensor's lag is removed.

    set point ─▶ controller ─▶ process ─▶ sensor ─▶ board ─┐
                     ▲─────────────────────────────────────┘

The stimulus pin steps the set point, and each phase margin is worked out from the captured response.
"""

import numpy as np

import unlag

PROCESS_S, SENSOR_S, LOOP_GAIN = 100e-3, 20e-3, 40
STEP_V = (1.4, 1.9)
ROWS = 1200

# The bench lags by both time constants. The board removes only the sensor's.
bench = unlag.Bench(
    unlag.Plant((PROCESS_S, SENSOR_S)), wave=((1.0, STEP_V[0]),), stimulus_v=STEP_V, feedback=LOOP_GAIN
)
wishes = unlag.Wishes(rate_hz=2e3, oversample=8, delays_s=(1e-3,))

# A τ far below T makes γ zero, so that the board passes the raw sensor through.
for name, tau_s in (("raw", 10e-6), ("recovered", SENSOR_S)):
    design = unlag.plan(unlag.Plant((tau_s,)), unlag.load_board("pico"), wishes)
    with unlag.connect("sim", bench=bench, scratch=True) as device:
        unlag.upload(design, device)
        taken = unlag.capture(device, ROWS, average=4)

    # From the last sample before the set point rises, as a share of the step.
    step = (taken.output_v[ROWS // 2 - 1 :] - STEP_V[0]) / (STEP_V[1] - STEP_V[0])
    time_s = np.arange(len(step)) * design.interval_s
    settling_s = time_s[np.flatnonzero(abs(step - 1) > 0.05)[-1] + 1]

    # The closed loop's response is the spectrum of the step's changes. The bench feeds the set point
    # forward as well, which scales it by (1 + gain)/gain.
    frequency_hz = np.geomspace(5, 200, 1000)
    spectrum = np.exp(-2j * np.pi * np.outer(frequency_hz, time_s[1:])) @ np.diff(step)
    closed_loop = spectrum * LOOP_GAIN / (1 + LOOP_GAIN)
    open_loop = closed_loop / (1 - closed_loop)
    crossover = np.argmax(abs(open_loop) < 1)
    print(
        f"{name}: overshoot {step.max() - 1:.0%}, within 5% after {1e3 * settling_s:.1f} ms, phase margin "
        f"{np.angle(-open_loop[crossover], deg=True):.0f}° at {frequency_hz[crossover]:.0f} Hz"
    )
