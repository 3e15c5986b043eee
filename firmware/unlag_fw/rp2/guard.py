"""The guard: a small interrupt handler that parks the output when Python cannot.

A soft reset stops PWM slices 0-3, which can leave the pin high, and then frees the heap while the
ADC interrupt and DMA are still using it. Nothing written in Python runs in between, and a Ctrl-C
can keep even boot.py from running. The guard sees the stopped slice within a quarter of a
millisecond, while MicroPython is still sweeping the heap and before it reuses any. It then makes a
list of register writes, which stop sampling, park the output and remove the guard itself. It does
the same on a hard fault, or if other code takes over the ADC or the slice.

It also holds the output while the history is no good: after a change of design, and after
interrupts have been off for long, as they are during a flash write. A hold that gaps keep renewing
would freeze the output, so it ends in parking.

The guard runs below the kernel, so that it delays no sample. But a hold must begin before the kernel
runs again. So SysTick runs `calls.sentry`, which is short and has the kernel's priority: of the two,
the lower exception number goes first. The sentry begins any hold, and raises the guard's interrupt.
A sample that comes while the sentry runs waits for it.
"""

from array import array

import micropython
from machine import mem32
from micropython import const
from uctypes import addressof

from .. import state as at
from ..kernel import Kernel
from . import calls
from . import registers as reg
from .handlers import Trampoline, connecting, irq_write, vector_address

TYPE_CHECKING = False
if TYPE_CHECKING:
    from viper_types import ptr32

_PERIOD_US = const(250)
_MOST_RENEWALS = const(16)
_PRIORITY = const(0x40)  # below the kernel, above everything else

_IRQ = reg.SPARE_IRQ_0  # the SDK hands out spare interrupts from the other end

# The words of the guard's table. The first eight are the sentry's.
_TIMER = const(0)  # two words: its address, and its last reading
_GAP_US = const(2)
_SINK = const(3)  # the address of the kernel's SINK, or 0 while there is no kernel to look after
_SPARE = const(4)  # where SINK points while holding
_GAPPED = const(5)
_RAISE = const(6)  # two words: the write that raises the guard's interrupt
_ICSR = const(8)
_EXPECTED = const(9)  # the address of a list: address, mask, value, ..., 0
_WRITES = const(10)  # the address of a list: address, value, ..., 0
_LIVE = const(11)  # where SINK points otherwise
_COUNT = const(12)  # the address of the kernel's COUNT
_HOLD = const(13)  # how far COUNT must move in a hold
_RELEASE = const(14)  # the COUNT that ends this one
_RENEWALS = const(15)
_WORDS = const(16)

_SYSTICK_VECTOR, _FAULT_VECTOR = vector_address(reg.SYSTICK), vector_address(reg.HARDFAULT)
_STOCK_VECTORS = [(a, mem32[a]) for a in (_SYSTICK_VECTOR, _FAULT_VECTOR, vector_address(reg.IRQ_0 + _IRQ))]


class Guard:
    """Once `arming` is written, makes `writes` as soon as a register is not as `expected`."""

    def __init__(self, cpu_hz: int, expected: "list[int]", writes: "list[int]") -> None:
        # A tick that fell due meanwhile must not reach the stock handler, which is a breakpoint.
        removal = [reg.SYST_CSR, 0] + irq_write(reg.NVIC_ICER, _IRQ)
        for address, handler in _STOCK_VECTORS:
            removal += [address, handler]
        table = self._table = array("I", [0] * _WORDS + expected + [0] + writes + removal + [0])
        table[_TIMER], table[_GAP_US] = reg.TIMER_TIMERAWL, 0xFFFFFFFF
        table[_RAISE], table[_RAISE + 1] = irq_write(reg.NVIC_ISPR, _IRQ)
        table[_ICSR], table[_EXPECTED] = reg.ICSR, addressof(table) + 4 * _WORDS
        table[_WRITES] = table[_EXPECTED] + 4 * (len(expected) + 1)
        self._trampoline = Trampoline(_check, addressof(table))

        reload = cpu_hz // 1_000_000 * _PERIOD_US - 1
        sentry, entry = calls.sentry(), self._trampoline.entry
        self.arming = connecting(_IRQ, entry, _PRIORITY) + [_FAULT_VECTOR, entry]
        self.arming += [sentry + 6, addressof(table), _SYSTICK_VECTOR, sentry | 1]
        self.arming += [reg.SYST_RVR, reload, reg.SHPR3, mem32[reg.SHPR3] & 0xFFFFFF]
        if mem32[reg.SYST_CVR] & 0xFFFFFF > reload:
            self.arming += [reg.SYST_CVR, 0]
        self.arming += [reg.SYST_CSR, reg.SYST_CSR_ENABLE | reg.SYST_CSR_TICKINT | reg.SYST_CSR_CLKSOURCE]

    def watch(self, kernel: Kernel, output: int) -> None:
        """Also look after a kernel that is about to run, writing to `output` once it is not held."""
        table, config = self._table, kernel.config
        # The FIFO and the slots bridge a few ticks, and a gap that is short beside the stages' delays
        # does less harm than a hold would.
        harmless_us = config.tick_us * max(3, config.history * config.ticks // 16)
        table[_GAP_US] = min(max(4 * _PERIOD_US, harmless_us), 1 << 29)
        table[_COUNT], table[_SINK] = kernel.address_of(at.COUNT), kernel.address_of(at.SINK)
        table[_LIVE], table[_SPARE] = output, kernel.address_of(at.SPARE_OUT)
        table[_RELEASE] = 4 * config.settle_samples
        table[_HOLD] = table[_RELEASE] + 4  # one sample may straddle the gap


@micropython.viper
def _check(table: int) -> object:
    """Uses no globals and no objects, since it must outlive them."""
    t = ptr32(table)
    item = ptr32(t[_EXPECTED])
    while item[0] and not ptr32(item[0])[0] & item[1] ^ item[2]:
        item = ptr32(int(item) + 12)
    faulted = ptr32(t[_ICSR])[0] & 0x1FF == 3
    if faulted or item[0] or t[_RENEWALS] > _MOST_RENEWALS:
        item = ptr32(t[_WRITES])
        while item[0]:
            ptr32(item[0])[0] = item[1]
            item = ptr32(int(item) + 8)
        while faulted:  # there is nothing to return to; the watchdog, if it is on, restarts the board
            pass
    elif t[_SINK]:
        count = ptr32(t[_COUNT])[0]
        if t[_GAPPED]:
            t[_GAPPED] = 0
            t[_RELEASE] = count + t[_HOLD]
            t[_RENEWALS] = t[_RENEWALS] + 1
        elif count - t[_RELEASE] >= 0:
            ptr32(t[_SINK])[0] = t[_LIVE]
            t[_RENEWALS] = 0
    return None
