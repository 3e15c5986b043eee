"""Making kernels into raw interrupt handlers, and calling and timing them from Python."""

from array import array

from machine import mem16, mem32
from uctypes import addressof

from ..config import Config, require
from ..kernel import Kernel
from . import calls, encode
from . import registers as reg

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Sequence

    from .registers import Writes

_CODE_POINTER_AT = 12  # bytes into a function object
_VIPER_PUSH = encode.push("r1", "r2", "r3", "r4", "r5", "r6", "r7", "lr")  # how viper code starts,
_OPTIONAL = encode.push("r2", "r3")  # with or without these
_TIMING_OVERHEAD = 4  # the blx and one of the two reads in `calls.timed`


class Trampoline:
    """Calls a viper function as MicroPython would, from a vector. `entry` is its Thumb address.

    The layout of a function object is private to MicroPython (py/objfun.h), so it is checked here.
    """

    def __init__(self, function: object, argument: "int | None" = None) -> None:
        code = mem32[id(function) + _CODE_POINTER_AT]
        require(
            _in_ram(code) and code % 4 == 0 and mem16[code] | _OPTIONAL == _VIPER_PUSH | _OPTIONAL,
            "this MicroPython lays out viper functions differently; use a release that unlag lists",
        )
        self._function = function
        self._arguments = array("I", [(argument or 0) << 1 | 1])  # as a small-int object
        # The call is (function, number of arguments, number of keywords, arguments), in r0 to r3.
        if argument is None:
            literals = [("r0", id(function)), ("r3", code | reg.THUMB)]
            rest = [encode.movs("r1", 0), encode.movs("r2", 0), encode.bx("r3")]
        else:
            literals = [("r0", id(function)), ("r2", code | reg.THUMB), ("r3", addressof(self._arguments))]
            rest = [encode.mov("r12", "r2"), encode.movs("r1", 1), encode.movs("r2", 0), encode.bx("r12")]
        self._code = encode.with_literals(literals, rest)
        self.entry: int = addressof(self._code) | reg.THUMB


class Handler(Kernel):
    """A kernel with an `entry` that can go into the vector table."""

    def __init__(self, config: Config) -> None:
        if config.assembler:
            self.name = "assembler"
        super().__init__(config)
        if config.assembler:
            entry = self.entry = self.function() | reg.THUMB
            self.step = lambda: calls.call(entry)
        else:
            self._trampoline = Trampoline(self.function)
            self.entry = self._trampoline.entry

    def source(self) -> str:
        if self.config.assembler:
            from .thumb import source
        else:
            from ..viper import source  # not through `super`, which would take one more call's stack
        return source(self.config, *self.addresses())

    def timed_step(self) -> int:
        """Return the cycles of one run, not counting exception entry and return. SysTick must be counting."""
        cycles: int = calls.timed(self.entry, reg.SYST_CVR) % (mem32[reg.SYST_RVR] + 1)
        return cycles - _TIMING_OVERHEAD


def _in_ram(address: int) -> bool:
    return reg.SRAM_BASE <= address < reg.SRAM_END


def vector_address(exception: int) -> int:
    table: int = mem32[reg.VTOR]
    require(_in_ram(table), "the vector table is not in RAM")
    return table + 4 * exception


def irq_write(register: int, irq: int) -> "tuple[int, int]":
    """Return the write of an interrupt's bit to one of the NVIC's set or clear registers."""
    word, bit = divmod(irq, 32)
    return register + 4 * word, 1 << bit


def connecting(irq: int, entry: int, priority: int) -> "Writes":
    """Return the writes that give an interrupt to a handler. Priority 0 is the highest."""
    word, byte = divmod(irq, 4)
    address, shift = reg.NVIC_IPR + 4 * word, 8 * byte
    others = 0xFFFFFFFF ^ reg.NVIC_IPR_PRIORITY << shift  # `mem32` is signed, and `array("I")` is not
    return [
        (vector_address(reg.IRQ_0 + irq), entry),
        (address, mem32[address] & others | priority << shift),
        irq_write(reg.NVIC_ICPR, irq),
        irq_write(reg.NVIC_ISER, irq),
    ]


def write_at_once(writes: "Writes") -> int:
    """Make register writes with no interrupt between them.

    Returns the low 28 bits of the microsecond timer, just after the last.
    """
    now_us: int = calls.write(array("I", flatten(writes + [(0, reg.TIMER_TIMERAWL)])))
    return now_us


def flatten(rows: "Sequence[tuple[int, ...]]") -> "list[int]":
    """Return the rows' words one after another, as machine code reads them."""
    return [word for row in rows for word in row]
