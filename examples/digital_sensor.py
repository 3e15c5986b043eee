"""A program for the board: read a TMP117 thermometer over I2C, and remove the lag of its housing.

Copy it to a board that has unlag on it: mpremote resume cp digital_sensor.py :main.py + reset
"""

import struct
import time

from machine import I2C, Pin

from unlag_fw.recoverer import Recoverer

# From the TMP117's datasheet.
ADDRESS, RESULT, CONFIGURATION = 0x48, 0x00, 0x01
MEASURE_EVERY_250_MS = b"\x01\x20"  # each result is the mean of 8 conversions
DATA_READY = 0x20  # in the first byte of CONFIGURATION
DEGC_PER_COUNT = 1 / 128

bus = I2C(0, sda=Pin(4), scl=Pin(5))
bus.writeto_mem(ADDRESS, CONFIGURATION, MEASURE_EVERY_250_MS)
probe = Recoverer([8.0], settling_s=2.0)  # `unlag fit` finds the time constant of your own probe

print("read (C),recovered (C)")
while True:
    time.sleep_ms(5)
    try:
        # Take each result as it comes: an old one would look like a change of temperature.
        if not bus.readfrom_mem(ADDRESS, CONFIGURATION, 2)[0] & DATA_READY:
            continue
        (counts,) = struct.unpack(">h", bus.readfrom_mem(ADDRESS, RESULT, 2))
    except OSError:
        continue  # the recoverer times its samples, so a lost one does no harm, and nor does a lone wild one
    degc = counts * DEGC_PER_COUNT
    print(f"{degc:.2f},{probe.update(degc):.2f}")
