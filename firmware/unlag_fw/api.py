"""The host calls these functions over the raw REPL, and so can you.

    >>> from unlag_fw import api
    >>> api.status()

A request that the board will not act on raises `config.Refused`, with the reason.
"""

import gc
import time
from binascii import a2b_base64, b2a_base64

import micropython

import unlag_fw

from . import state as at
from .amplifier import Amplifier
from .config import Config, Refused, require
from .driver import Driver
from .lease import USUAL_MS

_CATCH_UP_MS = 25  # in which a soft timer counts what it has just missed


class CriticalSection:
    """Keeps Ctrl-C and the monitor's timer out of a change, so that it is never left half made."""

    def __enter__(self) -> None:
        device.require_own_core()
        micropython.kbd_intr(-1)
        unlag_fw.foreground = True
        device.monitor.busy = True
        try:
            device.wake()
        except BaseException:
            self.__exit__()
            raise

    def __exit__(self, *_: object) -> None:
        device.monitor.busy = False
        micropython.kbd_intr(3)


Undisturbed = CriticalSection  # its name in release 0.1


def wake() -> None:
    """Take charge of the output after a reset. Every other call does this first."""
    with CriticalSection():
        pass


def power_up() -> None:
    with CriticalSection():
        device.power_up()


def start() -> None:
    with CriticalSection():
        device.start()


def stop() -> None:
    """Park the output at the safe level."""
    with CriticalSection():
        device.stop()
        device.problem = ""


def apply(config_base64: str, save: bool) -> None:
    with CriticalSection():
        device.apply(_config(config_base64), save)
        device.fallback = ""


def lease() -> None:
    """Open a lease. When it ends or runs out, the board goes back to what it is doing now."""
    with CriticalSection():
        device.begin_lease()


def renew(duration_ms: int = USUAL_MS) -> None:
    require(device.lease, "it has gone back to its own design, as it was stopped or the computer fell silent")
    _keep_lease(duration_ms)


def release() -> None:
    """End the lease, if there is one."""
    with CriticalSection():
        device.end_lease()


def apply_temporary(config_base64: str, muted: bool) -> None:
    """Run a config until the lease ends. If `muted`, the output stays at the safe level."""
    with CriticalSection():
        device.apply_temporary(_config(config_base64), muted)


def status() -> "dict[str, object]":
    """Return the board's state. Counts are since the design started, and stand still once it is parked.

    Ctrl-C is left on, or a loop around this call could not be stopped. MicroPython raises it only
    at a jump, and no count is updated across one.

    A thread gets the counts of up to 100 ms ago if it is on the second core, or has interrupted a change.
    """
    if not device.awake:
        wake()
    monitor = device.monitor
    checking = device.driver.on_own_core() and not monitor.busy
    try:
        if checking:
            monitor.busy = True
            monitor.check()
        config, kernel = device.config, device.kernel
        ticks = config.ticks if config else 1
        return _control() | {
            "running": kernel is not None and not monitor.reading_is_invalid(),
            "sampling": kernel is not None,
            "problem": device.trouble(),
            "kernel": kernel.name if kernel else "",
            "period_us": config.tick_us * ticks if config and config.stages else 0,
            "cpu_hz": config.cpu_hz if config else 0,
            "cycles": device.cycles if kernel else 0,
            "samples": monitor.ticks.value() // ticks,
            "missed": -(-monitor.lost.value() // ticks),
            "late": monitor.late.value(),
            "clipped": monitor.clipped.value(),
            "off_curve": monitor.off_curve.value(),
            "invalid": monitor.invalid.value(),
            "out_of_range": monitor.out_of_range.value(),
            "soft_timer_hz": device.driver.soft_timer_hz(),
            "soft_timer_cause": device.driver.soft_timer_cause(),
            "adc_calibrated": device.driver.adc_calibrated(),
            "pauses": device.pauses,
            "paused_us": device.paused_us,
        }
    finally:
        if checking:
            monitor.busy = False


def missed_during(duration_ms: int) -> int:
    """Wait, and return how many samples were missed meanwhile, while no command was being compiled."""
    gc.collect()
    time.sleep_ms(_CATCH_UP_MS)
    before = status()["missed"]
    time.sleep_ms(duration_ms)
    return status()["missed"] - before  # type: ignore[operator, no-any-return]


def read() -> "tuple[float, float]":
    """Return the latest input and recovered value, in the design's unit. The output's limits do not apply.

    With a controller, the pair also has the attributes `measurement`, `setpoint` and `drive`.
    """
    from . import latest

    while True:
        if not device.awake:
            wake()
        if not (kernel := device.kernel) or device.monitor.reading_is_invalid():
            raise Refused("the output is parked: " + (device.trouble() or "it was stopped"))
        if sample := latest.read(kernel):
            return sample
        time.sleep_ms(1)


def setpoint(value: float) -> None:
    """Change a controller's set point, in the design's unit. Sampling does not pause.

    It lasts through `stop`, `start` and a soft reset. An upload or a power cut brings back the design's own.
    """
    from . import latest

    if not device.awake:
        wake()
    config = device.config
    require(config and config.stages and config.reading_top, "the design has no controller")
    assert config
    device.change_setpoint(latest.setpoint_counts(config, value))


def unit() -> str:
    """Return the unit of `read`: that of the design's curve, or else "V"."""
    from . import latest

    if not device.awake:
        wake()
    require(device.config and device.config.stages, "no design is loaded")
    assert device.config
    return latest.unit(device.config)


def free_bytes() -> int:
    gc.collect()
    return gc.mem_free()


def latency(count: int) -> "tuple[int, int, int]":
    """Measure the least, median and most cycles from a conversion to the output, over `count` samples."""
    with CriticalSection():
        kernel = device.kernel
        require(
            kernel and kernel.config.block == kernel.config.ticks == 1,
            "latency needs one conversion a sample",
        )
        assert kernel
        cycles = sorted(device.driver.latencies(kernel, device.cycles, count))
    return cycles[0], cycles[len(cycles) // 2], cycles[-1]


def send_config() -> None:
    """Print the config that is running, or that `start` would run."""
    print_bytes(device.config.blob if device.config and device.config.stages else b"")


def play(*vectors_base64: str) -> None:
    """Print the outputs for test vectors, from a twin of the kernel, so that the live one is left alone."""
    require(device.config and device.config.stages, "no design is loaded")
    assert device.config
    twin = device.build(device.config)
    for vector in vectors_base64:
        print_bytes(twin.play(a2b_base64(vector), _keep_lease))


def print_bytes(data: "bytes | bytearray") -> None:
    """Print `data` as lines of base64, which the raw REPL carries unchanged."""
    view = memoryview(data)
    for start in range(0, len(view), 768):
        device.driver.send(b2a_base64(view[start : start + 768]))  # type: ignore[arg-type]
        _keep_lease()


def reply(text: str) -> None:
    """Print a line without holding up the sampling."""
    device.driver.send(text + "\n")


def _control() -> "dict[str, object]":
    """Return a controller's part of the status, or nothing for another design."""
    config, kernel = device.config, device.kernel
    if not (config and config.stages and config.reading_top):
        return {}
    from . import latest

    sample = latest.read(kernel) if kernel else None
    driving = kernel and not device.muted
    return {
        "measurement": sample[1] if sample and not device.monitor.reading_is_invalid() else None,
        "setpoint": latest.setpoint(config, device.setpoint()),
        "drive_v": latest.drive(config, kernel.words[at.LEVEL] if kernel and driving else config.safe),
        "unit": latest.unit(config),
    }


def _keep_lease(duration_ms: int = USUAL_MS) -> None:
    """Renew any lease. The host cannot do so while it waits for a long answer."""
    if device.lease:
        device.lease.renew(duration_ms)


def _config(config_base64: str) -> Config:
    gc.collect()  # so that the config, which lasts, lands low in the heap
    try:
        blob = a2b_base64(config_base64)
    except (TypeError, ValueError):
        raise Refused("this is not a config")  # noqa: B904 (MicroPython does not chain exceptions)
    return Config(blob)


def _driver() -> Driver:
    if unlag_fw.on_rp2():
        from .rp2.driver import Rp2

        return Rp2()
    from . import link  # noqa: F401 (reading it from the flash later would hold up the sampling)
    from .esp32.driver import Esp32

    return Esp32()


device = Amplifier(
    _driver()
)  # last, since its presence tells the background loader that this module is ready
