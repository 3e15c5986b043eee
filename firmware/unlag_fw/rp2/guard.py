"""The guard: a small SysTick handler that parks the output when Python cannot.

A soft reset stops PWM slices 0-3, which can leave the pin high, and then frees the heap while the
ADC interrupt and DMA are still using it. Nothing written in Python runs in between, and a Ctrl-C
can keep even boot.py from running. The guard sees the stopped slice within a quarter of a
millisecond, while MicroPython is still sweeping the heap and before it reuses any. It then makes a
list of register writes, which stop sampling, park the output and remove the guard itself. It does
the same on a hard fault, or if other code takes over the ADC.

It also holds the output while the history is no good: after a change of design, and after
interrupts have been off for long, as they are during a flash write.
"""

from array import array

import micropython
from machine import mem32
from micropython import const
from uctypes import addressof

from .. import state as at
from ..kernel import Kernel
from . import registers as reg
from .handlers import Trampoline, vector_address

TYPE_CHECKING = False
if TYPE_CHECKING:
    from viper_types import ptr32

_PERIOD_US = const(250)
_PRIORITY = const(0x40)  # below the kernel, above everything else

# The words of the guard's table.
_ICSR = const(0)
_SLICE_CSR = const(1)
_ADC_CS = const(2)
_ADC_MASK = const(3)
_ADC_EXPECTED = const(4)
_TIMER = const(5)
_THEN_US = const(6)
_GAP_US = const(7)
_COUNT = const(8)  # the address of the kernel's COUNT,
_SINK = const(9)  # and of its SINK, which is pointed
_LIVE = const(10)  # here,
_SPARE = const(11)  # or here while holding
_HOLD = const(12)  # how far COUNT must move in a hold
_RELEASE = const(13)  # the COUNT that ends this one
_WRITES = const(14)  # address, value, ..., 0

_STOCK_VECTORS = [(vector_address(n), mem32[vector_address(n)]) for n in (reg.SYSTICK, reg.HARDFAULT)]


class Guard:
    """Once `arming` is written, makes `writes` if the PWM slice whose CSR is at `slice_csr` stops."""

    def __init__(self, cpu_hz: int, slice_csr: int, writes: "list[int]") -> None:
        removal = [reg.SYST_CSR, 0]
        for address, handler in _STOCK_VECTORS:
            removal += [address, handler]
        table = self._table = array("I", [0] * _WRITES + writes + removal + [0])
        table[_ICSR], table[_SLICE_CSR], table[_ADC_CS] = reg.ICSR, slice_csr, slice_csr
        self._trampoline = Trampoline(_check, addressof(table))

        reload = cpu_hz // 1_000_000 * _PERIOD_US - 1
        self.arming = [reg.SYST_RVR, reload, reg.SHPR3, mem32[reg.SHPR3] & 0xFFFFFF | _PRIORITY << 24]
        for address, _ in _STOCK_VECTORS:
            self.arming += [address, self._trampoline.entry]
        if mem32[reg.SYST_CVR] & 0xFFFFFF > reload:
            self.arming += [reg.SYST_CVR, 0]
        self.arming += [reg.SYST_CSR, reg.SYST_CSR_ENABLE | reg.SYST_CSR_TICKINT | reg.SYST_CSR_CLKSOURCE]

    def watch(self, kernel: Kernel, output: int, adc_cs: int) -> None:
        """Also look after a kernel that is about to run, writing to `output` once it is not held."""
        table, config = self._table, kernel.config
        table[_ADC_CS], table[_ADC_EXPECTED] = reg.ADC_CS, adc_cs
        table[_ADC_MASK] = reg.ADC_CS_AINSEL | reg.ADC_CS_START_MANY | reg.ADC_CS_EN
        table[_TIMER] = reg.TIMER_TIMERAWL
        # The FIFO and the slots bridge a few ticks, and a gap that is short beside the stages' delays
        # does less harm than a hold would.
        harmless_us = config.tick_us * max(3, config.history * config.ticks // 16)
        table[_GAP_US] = min(max(4 * _PERIOD_US, harmless_us), 1 << 29)
        table[_COUNT], table[_SINK] = kernel.address_of(at.COUNT), kernel.address_of(at.SINK)
        table[_LIVE], table[_SPARE] = output, kernel.address_of(at.SPARE_OUT)
        table[_HOLD] = table[_RELEASE] = 4 * config.settle_samples


@micropython.viper
def _check(table: int) -> object:
    """Uses no globals and no objects, since it must outlive them."""
    t = ptr32(table)
    faulted = ptr32(t[_ICSR])[0] & 0x1FF == 3
    adc_changed = ptr32(t[_ADC_CS])[0] & t[_ADC_MASK] != t[_ADC_EXPECTED]
    if faulted or adc_changed or not ptr32(t[_SLICE_CSR])[0] & 1:
        t = ptr32(table + 4 * _WRITES)
        while t[0]:
            ptr32(t[0])[0] = t[1]
            t = ptr32(int(t) + 8)
        while faulted:  # there is nothing to return to; the watchdog, if it is on, restarts the board
            pass
    elif t[_TIMER]:
        now_us = ptr32(t[_TIMER])[0]
        count = ptr32(t[_COUNT])[0]
        if t[_THEN_US] and now_us - t[_THEN_US] > t[_GAP_US]:
            ptr32(t[_SINK])[0] = t[_SPARE]
            t[_RELEASE] = count + t[_HOLD]
        elif count - t[_RELEASE] >= 0:
            ptr32(t[_SINK])[0] = t[_LIVE]
        t[_THEN_US] = now_us
    return None
