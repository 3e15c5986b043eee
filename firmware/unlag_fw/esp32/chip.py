"""What differs between the chips. The board files narrow these pins down to those that a module leaves free.

The pins are those of MicroPython's ports/esp32/machine_adc.c, machine_dac.c and machine_pin.h. The
registers are those of ESP-IDF 5.5's components/soc, given here as offsets from `BUS`.
"""

import sys

from machine import mem32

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

LINEAR_MV = {"esp32": (150, 2450), "esp32s3": (0, 3100)}.get(NAME, (0, 2500))  # at 11 dB
SHORTEST_CALLBACK_US = 400 if NAME == "esp32c3" else 250  # what a soft timer can be trusted with

# The classic also has its registers from 0x3FF40000. Reads there are speculative unless a MEMW comes first
# (erratum CPU-3.16), and neither viper nor `mem32` has one. At this address they need none (CPU-3.18).
BUS = 0x3F400000 if NAME == "esp32s2" else 0x60000000

# TIMG_TnCONFIG_REG for each `Timer` id
TIMERS = (0x1F000, 0x20000) if NAME == "esp32c3" else (0x1F000, 0x1F024, 0x20000, 0x20024)

# RTC_IO_PAD_DACn_REG for each DAC pin
DACS = {"esp32": {25: 0x8484, 26: 0x8488}, "esp32s2": {17: 0x84C8, 18: 0x84CC}}.get(NAME, {})
# In that register: the level's lowest bit, XPD_DAC, DAC_XPD_FORCE, MUX_SEL and RDE.
DAC_SHIFT, DAC_POWER, DAC_FORCE, DAC_MUX = (
    (19, 1 << 18, 1 << 10, 1 << 17) if NAME == "esp32" else (3, 1 << 11, 1 << 12, 1 << 19)
)
DAC_PULL_DOWN = 1 << 28

EFUSE = {"esp32": 0x1A000, "esp32s3": 0x7000, "esp32c3": 0x8800}.get(NAME, 0)
GPIO, LEDC = 0x4000, 0x19000
GPIO_COUNT = {"esp32": 40, "esp32s2": 47, "esp32s3": 49}.get(NAME, 22)
GPIO_FUNC0_OUT_SEL_CFG = GPIO + (0x530 if NAME == "esp32" else 0x554)
# The GPIO matrix's signal for each PWM channel. The classic's eight high-speed channels come first.
LEDC_SIGNALS = {"esp32": range(71, 87), "esp32s2": range(79, 87), "esp32s3": range(73, 81)}.get(
    NAME, range(45, 51)
)
LEDC_HIGH_SPEED_CHANNELS = 8 if NAME == "esp32" else 0
LEDC_TIMER0_CONF, LEDC_DUTY_RES = (LEDC + 0x140, 0x1F) if NAME == "esp32" else (LEDC + 0xA0, 0xF)


class SensAdc:
    """One conversion by ADC1's RTC controller: SENS_SAR_MEAS_START1_REG or SENS_SAR_MEAS1_CTRL2_REG."""

    CONTROL = STATUS = DATA = 0x8854 if NAME == "esp32" else 0x880C
    BUSY = 0x883C if NAME == "esp32" else 0x8840  # SENS_SAR_SLAVE_ADDR1_REG, which has MEAS_STATUS
    CLEAR = 0  # starting clears DONE
    CHANNEL = 0xFFF << 19  # SAR1_EN_PAD
    ENABLE = 1 << 31 | 1 << 18  # SAR1_EN_PAD_FORCE and MEAS1_START_FORCE
    START = 1 << 17
    DONE = 1 << 16
    PAUSE_READS = 0


class ApbAdc:
    """One conversion by the C3's digital controller: APB_SARADC_ONETIME_SAMPLE_REG and its companions."""

    CONTROL, DATA, STATUS, CLEAR = 0x40020, 0x4002C, 0x40044, 0x4004C
    BUSY = 0
    CHANNEL = 0x3F << 23  # with the attenuation
    ENABLE = 1 << 31
    START = 1 << 29
    DONE = 1 << 31
    PAUSE_READS = 24  # START must be low for 48 clocks of the bus, and a read takes at least two


# For sampling from an interrupt, which the S2 does not do: its ADC has 13 bits.
ADC: "type[SensAdc | ApbAdc] | None" = None if NAME == "esp32s2" else ApbAdc if NAME == "esp32c3" else SensAdc


def read(register: int) -> int:
    return int(mem32[BUS + register]) & 0xFFFFFFFF


def write(register: int, word: int) -> None:
    mem32[BUS + register] = word
