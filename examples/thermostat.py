"""A thermistor of 10 s and a heater hold a block of 120 s at 50 °C, until the thermistor's wire breaks."""

import numpy as np

import unlag

probe = unlag.Plant(10.0, curve=unlag.Curve.thermistor(10e3, 3950))
block = unlag.Plant(120.0, gain=20.0, offset=20.0)  # 20 °C with the heater off, and 86 °C with it on at 3.3 V

# The pin drives the heater's switch directly, with a slow PWM and no filter.
switch = unlag.Output(carrier_hz=10, filter=unlag.OutputFilter())
design = unlag.optimise(
    probe, "pico", unlag.Specification(setpoint=50, process=block, valid=(0, 70), output=switch)
)

# A virtual board takes the probe and the block from the design, and can tell the block's true temperature.
errors = []
with unlag.connect("sim", scratch=True) as device:
    unlag.upload(design, device)
    for second in range(230):
        if second == 200:
            device.set_load(-0.5)  # a draught, which takes as much heat as 15% of the heater gives
        device.wait(1)
        errors.append(device.process_value() - 50)
    device.set_fault("open")
    device.wait(1)
    status = unlag.status(device)

start, draught = np.split(errors, [200])
settled_s = np.flatnonzero(abs(start) > 0.1)[-1] + 2
print(f"start: within 0.1 °C after {settled_s} s, with {max(start.max(), 0):.2f} °C of overshoot")
print(f"draught: dips by {-draught.min():.2f} °C")
print(f"broken wire: the drive is {status.drive_v:g} V, and running is {status.running}")
