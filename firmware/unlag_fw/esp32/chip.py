"""What differs between the chips. The board files narrow these pins down to those that a module leaves free.

The pins are those of MicroPython's ports/esp32/machine_adc.c, machine_dac.c and machine_pin.h, and the
registers those of ESP-IDF's soc/rtc_io_reg.h.
"""

import sys

from ..config import chip_of

NAME = chip_of(sys.implementation._machine)

# ADC2 is left out, since it fails while Wi-Fi is on.
ADC1_PINS = {
    "esp32": range(32, 40),
    "esp32s2": range(1, 11),
    "esp32s3": range(1, 11),
    "esp32c3": range(5),
}.get(NAME, range(0))

# Never to be driven: the flash, the REPL's UART and USB, and pins that are inputs only.
RESERVED_PINS = {
    "esp32": [1, 3] + list(range(6, 12)) + list(range(34, 40)),
    "esp32s2": [19, 20, 43, 44, 46] + list(range(26, 33)),
    "esp32s3": [19, 20, 43, 44] + list(range(26, 33)),
    "esp32c3": list(range(11, 22)),
}.get(NAME, [])

# For each DAC pin: its RTC_IO_PAD_DACn_REG, and the lowest bit of the level in it.
DACS = {
    "esp32": {25: (0x3FF48484, 19), 26: (0x3FF48488, 19)},
    "esp32s2": {17: (0x3F4084C8, 3), 18: (0x3F4084CC, 3)},
}.get(NAME, {})
