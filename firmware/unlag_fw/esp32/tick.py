"""The work around the kernel at each tick, as viper functions over one array of words.

The timer's interrupt runs

    acquire(words, bus)
    while advance(words, bus):
        kernel(...)

and the soft timer's callback does the same, with Python in place of `acquire`. An interrupt may
allocate nothing and look nothing up, so these functions read only their arguments. A word that names a
register holds its offset from `bus`, and 0 for none. The table of calibration.py follows the words.

A stage multiplies a timing error by about τ/T, so ticks that were held up are not simply dropped. Each
gets a point on the line from the conversion before it to the one after. A gap too long to bridge in this
way loses its ticks, and the output is held until the history has been replaced, as the RP2 guard does.
"""

import micropython
from micropython import const

TYPE_CHECKING = False
if TYPE_CHECKING:
    from viper_types import ptr16, ptr32, uint

# Where the kernel reads and writes.
INPUT = const(0)  # in millivolts
RESULT = const(1)  # NOTHING until the kernel completes a sample
TOGGLED = const(2)  # the stimulus pin's bit, when the kernel asks for an edge

DUE = const(3)  # ticks still to run
VALUE = const(4)  # the next one's input, in 1/65536 mV,
SLOPE = const(5)  # and the step to the one after it
LAST = const(6)  # the latest conversion, in millivolts; NOTHING before the first
HELD = const(7)  # samples for which the output still stays where it is
LEVEL = const(8)  # the latest that was not held
UNWRITTEN = const(9)  # 1 while LEVEL has not reached the output
EDGE = const(10)  # the stimulus pin's bit, while an edge has not reached the pin

# Counts of ticks, which wrap.
MADE = const(11)
LOST = const(12)
LATE = const(13)
OUTSIDE = const(14)  # of the linear range
TIMEOUTS = const(15)  # of the ADC
LATENESS = const(16)  # of the latest interrupt or callback, in the timer's counts

LOWEST = const(17)  # of the linear range, in millivolts
SPAN = const(18)
BRIDGED = const(19)  # the most ticks that are interpolated
HARMLESS = const(20)  # the most lost ticks that do not hold the output
SETTLE = const(21)  # samples to hold it for
KERNEL_WAIT = const(22)  # where two of the kernel's words are: their distance from these, plus FAR
KERNEL_INVALID = const(23)

TIMER = const(24)  # TIMG_TnCONFIG_REG
PERIOD = const(25)  # in the timer's counts; 0 while stopped

ADC_CONTROL = const(26)
ADC_MASK = const(27)  # the bits of that register that are compared
ADC_IDLE = const(28)
ADC_GO = const(29)
ADC_PAUSE = const(30)  # reads to make between writing those two
ADC_BUSY = const(31)  # the register with MEAS_STATUS, which must be 0 before a start
ADC_STATUS = const(32)
ADC_DONE = const(33)
ADC_CLEAR = const(34)
ADC_DATA = const(35)
AHEAD = const(36)  # 1 if each tick starts the next one's conversion, and so never waits for the ADC

GPIO_OUT = const(37)  # of the stimulus pin's bank
OUTPUT = const(38)  # LEDC_CHn_DUTY_REG, or a DAC's pad
OUTPUT_SHIFT = const(39)
OUTPUT_BITS = const(40)  # the register's other bits
PWM_START = const(41)  # for LEDC_CHn_CONF1_REG; 0 with a DAC
PWM_BUSY = const(42)  # the bit of that register which forbids a new duty, if this chip has one
PWM_UPDATE = const(43)  # for LEDC_CHn_CONF0_REG

WORDS = const(44)

NOTHING = const(1 << 29)
FAR = const(1 << 29)  # more than any distance in the heap, so that no word is negative

# A timer's registers, in words from its TIMG_TnCONFIG_REG.
TIMG_LO = const(1)
TIMG_UPDATE = const(3)
TIMG_ALARMLO = const(4)
TIMG_ALARMHI = const(5)
TIMG_LOADLO = const(6)
TIMG_LOAD = const(8)
TIMG_ALARM_EN = const(1 << 10)

_ALARM_MARGIN = const(30)  # 3 µs in counts: an alarm as near as this might pass before it is enabled
_MEAS_STATUS = const(0xFF << 22)
_POLLS = const(1000)  # many times what a conversion takes, so that dead hardware cannot hang the chip


@micropython.viper
def acquire(words: ptr32, bus: int) -> object:
    """Enable the next alarm, convert, and say which ticks are due."""
    period = words[PERIOD]
    if not period:
        return None

    # The counter restarted at the alarm, and no other alarm comes until this one has been served.
    timer = ptr32(bus + words[TIMER])
    timer[TIMG_UPDATE] = -1
    polls = 8
    while polls and timer[TIMG_UPDATE]:
        polls -= 1
    count = timer[TIMG_LO]
    words[LATENESS] = count
    skipped = 0
    if count + _ALARM_MARGIN >= period:
        skipped = (count + _ALARM_MARGIN) // period
        count = count - skipped * period if count > skipped * period else 0
        timer[TIMG_LOADLO] = count
        timer[TIMG_LOAD] = 1
        timer[TIMG_LOADLO] = 0
    timer[0] = timer[0] | TIMG_ALARM_EN

    # A conversion that was started ahead is of no use after a gap, or if other code has used the ADC.
    control = ptr32(bus + words[ADC_CONTROL])
    if skipped:
        control[0] = words[ADC_IDLE]
    code = -1
    while code < 0 or words[AHEAD]:
        if (control[0] ^ words[ADC_GO]) & words[ADC_MASK]:
            polls = _POLLS
            while words[ADC_BUSY] and ptr32(bus + words[ADC_BUSY])[0] & _MEAS_STATUS:
                polls -= 1
                if not polls:
                    words[TIMEOUTS] = words[TIMEOUTS] + 1
                    words[PERIOD] = 0
                    return None
            control[0] = words[ADC_IDLE]
            if words[ADC_CLEAR]:
                ptr32(bus + words[ADC_CLEAR])[0] = words[ADC_DONE]
            polls = words[ADC_PAUSE]
            while polls:
                _ = control[0]
                polls -= 1
            control[0] = words[ADC_GO]
        if code >= 0:
            break
        polls = _POLLS
        while not ptr32(bus + words[ADC_STATUS])[0] & words[ADC_DONE]:
            polls -= 1
            if not polls:
                words[TIMEOUTS] = words[TIMEOUTS] + 1
                words[PERIOD] = 0
                return None
        code = ptr16(int(words) + 4 * WORDS + ((ptr32(bus + words[ADC_DATA])[0] & 0xFFF) << 1))[0]
        control[0] = words[ADC_IDLE]
    if not words[AHEAD]:
        timer[TIMG_UPDATE] = -1  # the latched count shows how long that took

    # The conversion came this many sixteenths of a tick late. With short ticks, that does no harm.
    part = 0 if words[AHEAD] else (count << 4) // period
    if skipped > words[BRIDGED] or words[LAST] == NOTHING:
        words[LOST] = words[LOST] + skipped
        if skipped > words[HARMLESS]:
            words[HELD] = words[SETTLE]
        skipped = part = 0
    value = code << 16
    step = 0
    if skipped or part:
        words[LATE] = words[LATE] + skipped + (part >> 3)
        step = (code - words[LAST] << 16) // ((skipped + 1 << 4) + part)
        value -= step * part
    words[VALUE] = value - (step << 4) * skipped
    words[SLOPE] = step << 4
    words[LAST] = value + 0x8000 >> 16
    words[DUE] = skipped + 1
    return None


@micropython.viper
def advance(words: ptr32, bus: int) -> int:
    """Take the kernel's result, and set its next input. With no tick left, write the pins and return 0."""
    value = words[RESULT]
    if value != NOTHING:
        words[RESULT] = NOTHING
        words[EDGE] = words[EDGE] ^ words[TOGGLED]
        words[TOGGLED] = 0
        held = words[HELD]
        if held:
            words[HELD] = held - 1
            base = int(words) - FAR
            if ptr32(base + words[KERNEL_WAIT])[0] and ptr32(base + words[KERNEL_INVALID])[0]:
                held = 0  # the kernel is parking for an invalid reading, which must not wait
        if not held:
            words[LEVEL] = value
            words[UNWRITTEN] = 1

    if words[DUE]:
        words[DUE] = words[DUE] - 1
        words[MADE] = words[MADE] + 1
        value = words[VALUE] + 0x8000 >> 16
        words[VALUE] = words[VALUE] + words[SLOPE] & 0xFFFFFFF
        words[INPUT] = value
        if uint(value - words[LOWEST]) > uint(words[SPAN]):
            words[OUTSIDE] = words[OUTSIDE] + 1
        return 1

    if words[UNWRITTEN] and words[OUTPUT]:
        value = bus + words[OUTPUT]
        if not (words[PWM_BUSY] and ptr32(value + 4)[0] & words[PWM_BUSY]):
            words[UNWRITTEN] = 0
            ptr32(value)[0] = words[LEVEL] << words[OUTPUT_SHIFT] | words[OUTPUT_BITS]
            if words[PWM_START]:
                ptr32(value + 4)[0] = words[PWM_START]
                ptr32(value - 8)[0] = ptr32(value - 8)[0] | words[PWM_UPDATE]
    if words[EDGE] and words[GPIO_OUT]:
        value = bus + words[GPIO_OUT]  # followed by its W1TS and W1TC registers
        ptr32(value + (8 if ptr32(value)[0] & words[EDGE] else 4))[0] = words[EDGE]
        words[EDGE] = 0
    return 0
