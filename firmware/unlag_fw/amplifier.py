"""The amplifier is either running one kernel or parked. Every change between the two is made here."""

import gc
import struct
import time

from machine import Pin
from micropython import const

from . import state as at
from . import store
from .config import NO_PIN, Config, Refused, digest, require
from .driver import Driver
from .kernel import Kernel
from .lease import Lease
from .monitor import Monitor

# The last defence for USB, in percent of the CPU. The host plans well inside these.
_MAX_LOAD = const(85)
_MAX_LOAD_RECORDING = const(97)

_DESIGNS = (store.CURRENT, store.PREVIOUS)
_FAULT = "fault: "
_FALLBACK = "this is the previous design"
_RUNAWAY = (
    "runaway: the output stayed at a limit, and the reading did not answer; "
    "check that the sensor is in place and that the set point can be reached, then start it again"
)
_RUNAWAY_TOKEN = const(2)  # a design's is odd
_CUT_SHORT = "the last upload was cut short, so upload the design again"


class Amplifier:
    def __init__(self, driver: Driver) -> None:
        self.driver = driver
        self.monitor = Monitor(driver, self._fault, self.park_runaway, self._end_expired_lease)
        self.config: Config | None = None  # the one that says how to park; it may have no stages
        self.kernel: Kernel | None = None  # None while parked
        self.lease: Lease | None = None
        self.muted = False  # the kernel runs, but the output stays at the safe level
        self.problem = ""  # why it is parked
        self.fallback = ""  # why `config` is the previous one
        self._cut_short = False  # the last upload
        self._setpoint: int | None = None  # for the user's design, if it has been changed
        self._is_stored = True  # the user's design
        self.cycles = 0  # for each sample
        self.pauses = self.paused_us = 0
        self._tick_cycles = self._watchdog_ms = 0
        self.awake = False

    def trouble(self) -> str:
        """Say why the output is parked, or why this is not the design that was last uploaded."""
        reasons = [self.problem or self.fallback, _CUT_SHORT if self._cut_short else ""]
        if (kernel := self.kernel) and self.monitor.reading_is_invalid():
            from .latest import why_invalid

            reasons.insert(0, _FAULT + why_invalid(kernel))
        return "; ".join(reason for reason in reasons if reason)

    def setpoint(self) -> int:
        """Return the controller's set point, or the one that it would start with."""
        assert self.config
        if kernel := self.kernel:
            return kernel.words[at.SETPOINT]
        return self.config.setpoint if self._setpoint is None else self._setpoint

    def change_setpoint(self, counts: int) -> None:
        """Change the set point, with one write. That of a temporary design ends with it."""
        if kernel := self.kernel:
            kernel.words[at.SETPOINT] = counts
        if not (self.lease and self.lease.used):
            self._keep_setpoint(counts)

    def wake(self) -> None:
        """Park as the stored config says. If a soft reset interrupted a stored config, resume that one."""
        if self.awake:
            return
        self.awake = True
        for path in (store.CURRENT, store.PREVIOUS, store.PARKING):
            try:
                config = store.read(path)
                if config:
                    self.driver.check(config)
                    self._park(config)
                    self.fallback = _FALLBACK if path == store.PREVIOUS else ""
                    break
            except (Refused, ValueError):
                pass
        self._cut_short = store.was_cut_short()
        token, self._setpoint = self.driver.recall(), self.driver.recall_setpoint()
        for path in _DESIGNS if token else ():
            config = store.intact(path)
            if config and _resume_token(config) == token:
                if not self._is_skipped():
                    self._start_stored((path,))
                break
        if token == _RUNAWAY_TOKEN:
            self.park_runaway()
        elif not self.kernel:
            self._halt()

    def power_up(self) -> None:
        if not (self.kernel or self.monitor.ran_away or self._is_skipped()):
            self._start_stored(_DESIGNS)

    def start(self) -> None:
        self.end_lease()
        if self.config and self.config.cold_side and self.monitor.reading_is_invalid():
            self._halt()  # the process may have come to rest outside the range, which only a start allows
        if self.kernel:
            return
        if self.config and self.config.stages:
            self._resume(self.config)
        else:
            self._start_stored(_DESIGNS)
            require(self.kernel, self.trouble())

    def stop(self) -> None:
        self.end_lease(resume=False)
        self._halt()
        self.monitor.ran_away = False

    def apply(self, config: Config, save: bool) -> None:
        """Make `config` the user's design, at its own set point. If it is refused, the old one carries on."""
        self._resume(config, save, config.setpoint)
        self._is_stored, self._cut_short = save, self._cut_short and not save
        self._keep_setpoint(None)

    def park_runaway(self) -> None:
        """Park until the next start. The watchdog goes off, since a restart would drive the output again."""
        self._halt()
        self.driver.remember(_RUNAWAY_TOKEN)
        self.problem, self.monitor.ran_away = _FAULT + _RUNAWAY, True

    def begin_lease(self) -> Lease:
        """Note what the board is doing, so that it can go back to that. A lease that is open is kept."""
        self.lease = self.lease or Lease(self.config, bool(self.kernel), self.problem, self.fallback)
        return self.lease

    def apply_temporary(self, config: Config, muted: bool) -> None:
        """Run `config` until the lease ends. A soft reset still resumes the user's design."""
        lease = self.begin_lease()
        own_ms = lease.config.watchdog_ms if lease.config else 0
        try:
            self._change(self.build(config), False, config.watchdog_ms or own_ms, muted, config.setpoint)
            lease.used = True
        finally:
            lease.renew()

    def end_lease(self, resume: bool = True) -> None:
        """Stop the stimulus and go back to the user's design. After a fault that design stays parked.

        This can run in a timer's callback, where it must not read a file: littlefs cannot be entered
        twice. The user's design has run before, so every module that it needs is loaded.
        """
        lease, temporary = self.lease, self.config
        if not lease:
            return
        self.end_sweep()
        self.lease = None
        # On a blank board, even a temporary design that was refused has said how to park.
        if not temporary or (lease.config and not lease.used):
            return
        own = lease.config or Config(temporary.parking_only())
        self.fallback = lease.fallback
        if resume and lease.running and self.kernel:
            try:
                self._resume(own)
                return
            except BaseException as error:
                lease.problem = _FAULT + "the design could not be put back: " + repr(error)
        self._park(own)
        if not (lease.used and self.problem.startswith(_FAULT)):
            self._halt()
            self.problem = lease.problem

    def build(self, config: Config) -> Kernel:
        """Check a config and compile it. That takes long under load, so the watchdog is fed before and after.

        It also takes half of an RP2's stack, so keep the chain of calls that leads here short.
        """
        self.require_own_core()
        require(config.stages, "the config has no stages")
        self.driver.check(config)
        if config.resume_samples:  # now, since reading the flash can hold up the sampling
            from . import runaway  # noqa: F401
        self.monitor.count()
        try:
            return self.driver.build(config)
        except (MemoryError, SyntaxError, RuntimeError) as error:
            raise Refused("the kernel could not be built: " + repr(error))  # noqa: B904 (no chaining here)
        finally:
            self.monitor.count()

    def require_own_core(self) -> None:
        require(
            self.driver.on_own_core(), "a thread on the second core may read the board, but not change it"
        )

    def end_sweep(self) -> None:
        """Stop the scope, and let go of the stimulus pin if it was being driven."""
        if not self.kernel:
            return
        words = self.kernel.words
        words[at.CURSOR] = words[at.TAKE] = 0
        words[at.BUFFER] = 0  # the collector takes any word for a pointer, and would keep the buffer
        self.kernel.buffer = bytearray()
        if words[at.TOGGLE_BITS]:
            words[at.TOGGLE_BITS] = 0
            self.driver.release_stimulus(self.kernel.config.stimulus_pin)

    def _end_expired_lease(self) -> None:
        if self.lease and self.lease.expired():
            self.end_lease()

    def _halt(self) -> None:
        """Park the output, and keep it parked through a soft reset."""
        self.monitor.count()
        if self.config:
            self._park(self.config)
        self.driver.set_watchdog(0)
        self.driver.remember(0)

    def _is_skipped(self) -> bool:
        skipped = (
            self.config is not None and self.config.skip_pin != NO_PIN and _held_low(self.config.skip_pin)
        )
        if skipped:
            self.problem = "the skip pin was held at power-up"
        return skipped

    def _keep_setpoint(self, counts: "int | None") -> None:
        self._setpoint = counts
        self.driver.remember_setpoint(counts if self._is_stored else None)

    def _resume(self, config: Config, save: bool = False, setpoint: "int | None" = None) -> None:
        """Run the user's design, by default at the set point that it last had."""
        if setpoint is None:
            setpoint = config.setpoint if self._setpoint is None else self._setpoint
            setpoint = min(max(setpoint, config.setpoint_low), config.setpoint_high)
        self._change(self.build(config), save, config.watchdog_ms, False, setpoint)
        self.driver.remember(_resume_token(config))
        if self.lease:
            self.lease = Lease(config, True)

    def _change(self, kernel: Kernel, save: bool, watchdog_ms: int, muted: bool, setpoint: int) -> None:
        """Test, time and run `kernel`. If it is refused, whatever was running carries on."""
        config = kernel.config
        kernel.self_test(self.monitor.count)
        files = store.changes(config) if save else {}
        gc.collect()  # here, since it takes longer than all of the pause

        before = self.kernel
        if not self.config:
            self._park(config)
        self.monitor.count()
        self.driver.hold()
        paused_at = time.ticks_us()
        self.end_sweep()
        replaced = False
        try:
            cycles = self._measure(kernel)
            if not self.driver.passes_trial(kernel):
                cycles = self._measure(kernel)
            replaced = save and store.save(files)
            self._run(kernel, cycles, before, watchdog_ms, muted, setpoint)
            self.problem = ""
        except Exception:
            if replaced:
                store.revert()
            if before:
                cycles = self._tick_cycles, self.cycles
                self._run(before, cycles, before, self._watchdog_ms, self.muted, self.setpoint())
            else:
                self._halt()
            raise
        finally:
            if before:
                self.pauses += 1
                self.paused_us += time.ticks_diff(time.ticks_us(), paused_at)

    def _start_stored(self, paths: "tuple[str, ...]") -> None:
        """Run the first of these configs that the board accepts."""
        problem = ""
        for path in paths:
            try:
                config = store.read(path)
                if config:
                    if not (self.config and self.config.blob == config.blob):
                        self._keep_setpoint(None)
                    self._resume(config)
                    self._is_stored = True
                    self.fallback = (problem and problem + "; ") + _FALLBACK if path == store.PREVIOUS else ""
                    return
            except Exception as error:
                problem = "the stored design was refused: " + str(error)
        self.problem = problem or ("" if self._cut_short else "no design is stored")

    def _measure(self, kernel: Kernel) -> "tuple[int, int]":
        """Count the cycles of a sample's last tick, and of all its ticks. Refuse a load that starves USB."""
        config = kernel.config
        last, others = self._typical(kernel, True), self._typical(kernel, False) if config.ticks > 1 else 0
        row = bytearray(at.row_bytes(config))
        kernel.record_into(row, 1, 1 << 20)
        recording = self._typical(kernel, True)
        kernel.reset()
        available = config.cpu_hz // 1000 * config.tick_us // 1000
        require(
            100 * last <= _MAX_LOAD * available and 100 * recording <= _MAX_LOAD_RECORDING * available,
            f"the design is too heavy: it takes {last} of the {available} cycles that there are",
        )
        return last, last + others * (config.ticks - 1)

    def _typical(self, kernel: Kernel, last: bool) -> int:
        """Time a tick: the median of three runs, after one that fills the caches and takes a sample."""
        config, cycles = kernel.config, []
        for step in (0, 0, 1, 0):
            code = 2048 + step
            if config.resume_samples:  # a reading that is not valid would take a shorter way
                _, code, _, preload = struct.unpack_from("<4i", config.vector)
                kernel.words[at.WAIT] = 0
                if last and config.ticks > 1:
                    kernel.offer(code, False)
                    kernel.words[at.PARTIAL] = preload
                    kernel.step()
            kernel.offer(code, last)
            cycles.append(self.driver.cycles(kernel))
        return sorted(cycles[1:])[1]

    def _run(
        self,
        kernel: Kernel,
        cycles: "tuple[int, int]",
        before: "Kernel | None",
        watchdog_ms: int,
        muted: bool,
        setpoint: int,
    ) -> None:
        config = kernel.config
        kernel.reset()
        if config.reading_top:
            kernel.words[at.SETPOINT] = setpoint
        self.driver.set_watchdog(watchdog_ms)
        seamless = before is not None and before.config.output_pin == config.output_pin
        self.driver.run(kernel, cycles[0], seamless, muted)
        self.config, self.kernel, self._watchdog_ms, self.muted = config, kernel, watchdog_ms, muted
        self._tick_cycles, self.cycles = cycles
        self.monitor.watch(config, kernel)
        if config.reading_top and config.runaway_ms and not muted:
            from .runaway import Runaway

            self.monitor.runaway = Runaway(kernel)

    def _park(self, config: Config) -> None:
        self.driver.park(config)
        self.end_sweep()
        self.config, self.kernel = config, None
        self.monitor.watch(config, None)

    def _fault(self, reason: str) -> None:
        """Park the output after a fault. The watchdog is no longer fed, so it restarts the board."""
        assert self.config
        self._park(self.config)
        self.driver.remember(0)
        self.problem = _FAULT + reason


def _resume_token(config: Config) -> int:
    return digest(config.blob[:-4]) | 1


def _held_low(number: int) -> bool:
    pin = Pin(number, Pin.IN, Pin.PULL_UP)
    time.sleep_us(200)
    return not pin.value()
