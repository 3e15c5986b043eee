"""After any reset an ESP32 drives only its design's pins, although the chip itself resets none."""

import io
from contextlib import suppress
from dataclasses import replace

import pytest

from esp32_stand_in import INTERRUPT, SOFT, driven, esp32_design, on_board, running
from helpers import SOAK, needs_unix
from unlag.errors import BoardError
from unlag.install.backup import always
from unlag.jobs.bench import bench
from unlag.jobs.calibrate import calibrate
from unlag.jobs.capture import capture
from unlag.jobs.control import upload
from unlag.jobs.flash import flash
from unlag.jobs.log import log
from unlag.jobs.selftest import selftest
from unlag.jobs.tuner import tuning
from unlag.jobs.verify import verify
from unlag.link.device import Device
from unlag.link.repl import Repl

pytestmark = needs_unix

RESETS = {
    "soft": "machine.soft_reset",
    "machine.reset or a panic": "machine.reset",
    "watchdog": "lambda: resets.reset(machine.WDT_RESET)",
}
OWN = esp32_design()
OUTPUT, LED, STIMULUS = OWN.pins.output, OWN.pins.led, OWN.pins.stimulus
ELSEWHERE = esp32_design(pins=replace(OWN.pins, output=13, stimulus=19, led=4))


class UntilReset:
    """A cable that stays broken after the board has reset, so that no host can tidy up."""

    def __init__(self, serial):
        self._serial, self.broken, self.timeout = serial, False, 0

    def __getattr__(self, name):
        def call(*arguments):
            if self.broken:
                raise OSError("the cable is broken")
            self.broken, self._serial.timeout = True, self.timeout
            result = getattr(self._serial, name)(*arguments)
            self.broken = False
            return result

        return call


def reconnected(device, serial=None):
    return Device(Repl(serial or device.repl.transport.serial, "sim", 60), device.board, "sim")


def reset(device, kind):
    with pytest.raises(BoardError, match="was lost"):
        on_board(device, f"({RESETS[kind]})()")
    return reconnected(device)


def elsewhere(device):
    upload(ELSEWHERE, device, save=False)
    capture(device, 50, average=2)


def on_the_dac(device):
    upload(esp32_design(kind="dac"), device, save=False)
    device.wait(0.2)


def tune(device):
    with tuning(device, esp32_design(gain=0.9), "never-saved.toml") as tuner:
        tuner.step()


JOBS = {
    "upload on other pins": elsewhere,
    "upload on the DAC": on_the_dac,
    "capture": lambda device: capture(device, 100, average=2),
    "log": lambda device: log(io.BytesIO(), device, samples=200),
    "verify": verify,
    "bench": bench,
    "calibrate": lambda device: calibrate(device, period_s=0.4, repeats=2, save=False),
    "tune": tune,
    "selftest": lambda device: selftest(device, confirm=always),
    "flash": flash,
}


@pytest.mark.parametrize("job", JOBS)
@pytest.mark.parametrize("kind", RESETS)
def test_after_a_reset_in_the_middle_of_a_job_only_the_designs_pins_are_driven(job, kind):
    """The reset comes after some time, or else as soon as a stimulus pin is high."""
    resets = 0
    for after_s in [0.02 * 1.5**power for power in range(14)] if SOAK else [0.2 if job != "flash" else 0.03]:
        with running(OWN, slow_commands=True) as device:
            on_board(
                device,
                f"reset = {RESETS[kind]}; clock.Task({round(after_s * 1e6)}, reset)\n"
                f"if not {SOAK}: wiring.drive_pin = lambda pin, high: pin in (18, 19) and high and reset()",
            )
            cable = UntilReset(device.repl.transport.serial)
            with suppress(BoardError):
                JOBS[job](reconnected(device, cable))
            if cable.broken:
                resets += 1
                assert driven(reconnected(device)).keys() == {OUTPUT, LED}
    assert resets


@pytest.mark.parametrize("kind", RESETS)
def test_the_pins_outlast_the_reset_and_are_released_before_the_firmware_loads(kind):
    with running(OWN) as device:
        boot = device.repl.transport.serial.root / "boot.py"
        spy = (
            "import machine, unlag_fw\nmachine.seen = [machine.driven()]\nload = unlag_fw.load\n"
            "unlag_fw.load = lambda start: (machine.seen.append(machine.driven()), load(start))\n"
        )
        boot.write_text(spy + boot.read_text())
        on_board(device, f"api.device.driver.drive_stimulus({STIMULUS}); machine.Pin({STIMULUS}).value(1)")
        before, after = reset(device, kind).repl.evaluate("__import__('machine').seen[:2]")
    assert before[STIMULUS] == before[LED] == 3.3 and (before[OUTPUT] > 1) == (kind != "soft")
    assert after == {}


@pytest.mark.parametrize(
    ("name", "release"), [("esp32", SOFT), ("esp32", INTERRUPT), ("esp32-s2", INTERRUPT)]
)
@pytest.mark.parametrize("earlier", ["an unsaved design", "another program"])
def test_a_pin_that_had_the_pwms_channel_before_a_soft_reset_does_not_carry_the_output(
    name, release, earlier
):
    design = esp32_design(name)
    with running(design, release=release) as device:
        if earlier == "an unsaved design":
            upload(esp32_design(name, pins=replace(design.pins, output=13)), device, save=False)
        else:
            on_board(device, "api.stop(); api.device.driver._output.close(); machine.PWM(machine.Pin(13))")
        device.restart()
        device.start()
        device.wait(0.02)
        pins = driven(device)
    assert 13 not in pins and pins[design.pins.output] == pytest.approx(1.2, abs=0.02)


@pytest.mark.parametrize("kind", RESETS)
def test_a_dac_is_released_on_a_board_that_has_no_design_and_can_be_taken_again(kind):
    design = esp32_design(kind="dac")
    with running(design) as device:
        for path in device.repl.transport.serial.root.glob("unlag.*"):
            path.unlink()
        device = reset(device, kind)
        assert driven(device) == {}
        upload(design, device)
        device.wait(0.02)
        assert driven(device)[design.pins.output] == pytest.approx(1.2, abs=0.02)
        assert device.repl.evaluate("__import__('esp32_chip').errors") == []


def test_a_new_design_releases_the_old_ones_pins_and_may_swap_them():
    with running(ELSEWHERE) as device:
        upload(esp32_design(pins=replace(OWN.pins, output=4, led=13)), device)
        device.wait(0.02)
        assert driven(device) == pytest.approx({4: 1.2, 13: 3.3}, abs=0.02)
        upload(OWN, device)
        assert driven(device).keys() == {OUTPUT, LED}
