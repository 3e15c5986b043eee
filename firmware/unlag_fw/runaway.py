"""Protection against a runaway: the output stays at a limit, and the reading does not answer.

That is what a sensor does once it has fallen off, and a heater that is dead or too weak for the set point.
As in Marlin and Klipper, the reading must make a set movement in each window of time. Close to the
set point it has longer, since a heavy load can hold the output at a limit there for a while.
"""

import time

from micropython import const

from . import latest
from . import state as at
from .kernel import Kernel

_NEAR_LIMIT_BITS = const(6)  # within 1/64 of the output's span counts as at a limit
_LONGER = const(8)  # times the window, close to the set point. Time is counted in this share of a millisecond


class Runaway:
    """Watches a controller that has just started."""

    def __init__(self, kernel: Kernel) -> None:
        config = self._config = kernel.config
        self._words, self._ring = kernel.words, at.ring_bytes(config.history)
        self._near = max(config.high - config.low >> _NEAR_LIMIT_BITS, 1)
        _, input_step, _, step, _ = latest.scales(config)
        self._close = int(abs(config.runaway_move * input_step / step))  # in the set point's counts
        # A heater that is off need not cool, and parking would change nothing.
        self._harmless = self._side(config.safe)
        self._looked_ms = time.ticks_ms()
        self._limit = self._waited = self._start = 0
        self._turned = False

    def is_seen(self) -> bool:
        """Look once more, and return whether the window has run out. Allocates nothing."""
        config, words, now_ms = self._config, self._words, time.ticks_ms()
        elapsed_ms, self._looked_ms = time.ticks_diff(now_ms, self._looked_ms), now_ms
        side = self._side(words[at.LEVEL])
        if not side or side == self._harmless or words[at.WAIT]:
            # Noise takes the output off its limit now and then, so this only winds the time back.
            self._waited -= _LONGER * elapsed_ms
            if self._waited <= 0:
                self._limit = self._waited = 0
            return False

        reading = latest.newest_input(words, self._ring) * (side if config.runaway_move > 0 else -side)
        if side != self._limit:
            self._limit, self._waited, self._start, self._turned = side, 0, reading, False
        elif reading - self._start >= abs(config.runaway_move):
            self._waited, self._start, self._turned = 0, reading, True
        else:
            close = abs(words[at.SETPOINT] - words[at.LATEST]) <= self._close
            self._waited += elapsed_ms if close else _LONGER * elapsed_ms
            # A load may first take the reading the wrong way. Later, that allowance would let noise pass.
            if not self._turned:
                self._start = min(self._start, reading)
        return self._waited // _LONGER >= config.runaway_ms

    def _side(self, level: int) -> int:
        """Return 1 at the upper limit, −1 at the lower one, and 0 between them."""
        return (level >= self._config.high - self._near) - (level <= self._config.low + self._near)
