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
runs again. So SysTick runs a sentry, which is short and has the kernel's priority: of the two,
the lower exception number goes first. The sentry begins any hold, and raises the guard's interrupt.
A sample that comes while the sentry runs waits for it.
"""

from array import array

from machine import mem32
from micropython import const
from uctypes import addressof

from .. import state as at
from ..kernel import Kernel
from . import guard_code as code
from . import registers as reg
from .handlers import Trampoline, connecting, flatten, irq_write, vector_address

TYPE_CHECKING = False
if TYPE_CHECKING:
    from .registers import Expectations, Writes

_PERIOD_US = const(250)
_PRIORITY = const(1 << 6)  # below the kernel, above everything else
_LONGEST_GAP_US = const(1 << 29)
_NEVER_US = (1 << 32) - 1

_IRQ = reg.SPARE_IRQ_0  # the SDK hands out spare interrupts from the other end

_SYSTICK_VECTOR, _FAULT_VECTOR = vector_address(reg.SYSTICK), vector_address(reg.HARDFAULT)
_STOCK_VECTORS = [(a, mem32[a]) for a in (_SYSTICK_VECTOR, _FAULT_VECTOR, vector_address(reg.IRQ_0 + _IRQ))]


class Guard:
    """An interrupt that, once `arming` is written, makes `writes` if a register is not as `expected`."""

    def __init__(self, cpu_hz: int, expected: "Expectations", writes: "Writes") -> None:
        # A tick that fell due meanwhile must not reach the stock handler, which is a breakpoint.
        removal = [(reg.SYST_CSR, 0), irq_write(reg.NVIC_ICER, _IRQ)] + _STOCK_VECTORS
        expectations = flatten(expected) + [0]
        table = self._table = array("I", [0] * code.WORDS + expectations + flatten(writes + removal) + [0])
        table[code.TIMER], table[code.GAP_US], table[code.ICSR] = reg.TIMER_TIMERAWL, _NEVER_US, reg.ICSR
        table[code.RAISE], table[code.RAISE_BITS] = irq_write(reg.NVIC_ISPR, _IRQ)
        table[code.EXPECTED] = addressof(table) + 4 * code.WORDS
        table[code.WRITES] = table[code.EXPECTED] + 4 * len(expectations)
        self._trampoline = Trampoline(code.check, addressof(table))

        reload = cpu_hz // 1_000_000 * _PERIOD_US - 1
        sentry, entry = code.sentry(), self._trampoline.entry
        self.arming = connecting(_IRQ, entry, _PRIORITY) + [
            (_FAULT_VECTOR, entry),
            (sentry + code.TABLE_ADDRESS_AT, addressof(table)),
            (_SYSTICK_VECTOR, sentry | reg.THUMB),
            (reg.SYST_RVR, reload),
            (reg.SHPR3, mem32[reg.SHPR3] & reg.SHPR3_BELOW_SYSTICK),
        ]
        if mem32[reg.SYST_CVR] & reg.SYST_CVR_CURRENT > reload:
            self.arming.append((reg.SYST_CVR, 0))
        counting = reg.SYST_CSR_ENABLE | reg.SYST_CSR_TICKINT | reg.SYST_CSR_CLKSOURCE
        self.arming.append((reg.SYST_CSR, counting))

    def watch(self, kernel: Kernel, output: int) -> None:
        """Also look after a kernel that is about to run, writing to `output` once it is not held."""
        table, config = self._table, kernel.config
        # The FIFO and the slots bridge a few ticks, and a gap that is short beside the stages' delays
        # does less harm than a hold would.
        harmless_us = config.tick_us * max(3, config.history * config.ticks // 16)
        table[code.GAP_US] = min(max(4 * _PERIOD_US, harmless_us), _LONGEST_GAP_US)
        table[code.COUNT], table[code.SINK] = kernel.address_of(at.COUNT), kernel.address_of(at.SINK)
        table[code.LIVE], table[code.SPARE] = output, kernel.address_of(at.SPARE_OUT)
        table[code.WAIT], table[code.INVALID] = kernel.address_of(at.WAIT), kernel.address_of(at.INVALID)
        table[code.RELEASE] = 4 * config.settle_samples
        table[code.HOLD] = table[code.RELEASE] + 4  # one sample may straddle the gap
