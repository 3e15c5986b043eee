"""A user's own program on the board: main.py beside unlag, and the recovery of samples that it reads."""

import os
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import pico_rig
from flash_rig import device_on, unix_board
from helpers import PICO, design_for, needs_unix, unlag
from unlag import Bench, Plant, Resonance, connect, load_board, write_design
from unlag.design.planning import plan
from unlag.install import bundle
from unlag.jobs.control import config_for
from unlag.jobs.flash import flash
from unlag.link.repl import RemoteError
from unlag.virtual.memory import Memory, keep, recall

pytestmark = needs_unix

FIRMWARE = bundle.firmware_files("rp2", None)
EXAMPLE = Path(__file__).parents[1] / "examples" / "digital_sensor.py"
MINE = b"from unlag_fw import api\nwith open('/seen', 'w') as f: f.write(str(api.status()['running']))\n"


@pytest.fixture(scope="module")
def machine():
    with unix_board(FIRMWARE) as board:
        yield board


@pytest.fixture(scope="module")
def repl(machine):
    repl = device_on(machine).repl
    repl.run("from unlag_fw.recoverer import Recoverer")
    return repl


def recovered(repl, recoverer, time_s, values):
    pairs = list(zip(np.round(values, 9).tolist(), np.diff(time_s, prepend=0).round(9).tolist(), strict=True))
    repl.run(f"r = {recoverer}")
    parts = (pairs[start : start + 250] for start in range(0, len(pairs), 250))
    return np.concatenate([repl.evaluate(f"[r.update(*pair) for pair in {part}]") for part in parts])


def step_response(taus_s, time_s):
    """From 20 to 80 at t = 5 s."""
    t = np.maximum(time_s - 5, 0)
    if len(set(taus_s)) < len(taus_s):
        return 80 - 60 * (1 + t / taus_s[0]) * np.exp(-t / taus_s[0])
    weights = [np.prod([tau / (tau - other) for other in taus_s if other != tau]) for tau in taus_s]
    return 80 - 60 * sum(weight * np.exp(-t / tau) for weight, tau in zip(weights, taus_s, strict=True))


def uneven_times(mean_s, count):
    return np.cumsum(np.random.default_rng(1).uniform(0, 2 * mean_s, count)).round(6)


@pytest.mark.parametrize("mean_s", [0.25, 0.02])
@pytest.mark.parametrize("taus_s", [[10.0], [10.0, 2.0], [6.0, 6.0], [10.0, 3.0, 1.0], [10.0, 1e-4]])
def test_a_step_is_recovered_from_uneven_samples(repl, taus_s, mean_s):
    time_s = uneven_times(mean_s, round(10 / mean_s))
    values = recovered(repl, f"Recoverer({taus_s}, 2.0)", time_s, step_response(taus_s, time_s))
    assert values[time_s < 5] == pytest.approx(20)
    assert values[time_s > 7.1 + 2 * mean_s] == pytest.approx(80, abs=0.15)


def test_the_noise_is_the_least_that_the_settling_time_allows(repl):
    time_s = np.arange(1, 1500) * 0.1
    values = recovered(repl, "Recoverer(10, 1.99)", time_s, np.random.default_rng(2).normal(size=1499))
    modes = np.array([np.ones(21), np.exp(-np.arange(21) * 0.1 / 10)])
    assert values[21:].std() == pytest.approx(np.linalg.norm(np.linalg.pinv(modes)[:, 0]), rel=0.15)


@pytest.mark.parametrize("interval_s", [0.5, 0.092, 0.03])
@pytest.mark.parametrize("taus_s", [[10.0], [10.0, 2.0], [10.0, 3.0, 1.0]])
def test_a_step_is_recovered_from_even_samples_without_overshoot(repl, taus_s, interval_s):
    time_s = np.arange(1, 9 / interval_s) * interval_s
    values = recovered(repl, f"Recoverer({taus_s}, 2.0)", time_s, step_response(taus_s, time_s))
    assert values[time_s > 7 + max(2 * interval_s, 0.1)] == pytest.approx(80, abs=0.05)
    assert values.min() > 19.99 and values.max() < 80.05


def test_jitter_that_counts_as_even_leaves_little_error(repl):
    time_s = np.arange(1, 120) * 0.1 + np.random.default_rng(3).uniform(0, 2e-4, 119)
    values = recovered(repl, "Recoverer([10, 2], 2.0)", time_s, step_response([10.0, 2.0], time_s))
    assert values[time_s > 7.2] == pytest.approx(80, abs=0.003 * 60)
    assert repl.evaluate("r._window._even_gap > 0")


@pytest.mark.parametrize("time_s", [np.arange(1, 600) * 0.2, uneven_times(0.2, 600)], ids=["even", "uneven"])
@pytest.mark.parametrize(("taus_s", "falling_s"), [([4.0], 16.0), ([8.0, 2.0], 2.0)])
def test_both_speeds_are_recovered(repl, taus_s, falling_s, time_s):
    rise = step_response(taus_s, time_s)
    fall = 100 - step_response([tau_s * falling_s / taus_s[0] for tau_s in taus_s], time_s - 90)
    lagged = np.where(time_s < 95, rise, fall)
    values = recovered(repl, f"Recoverer({taus_s}, 2.0, tau_falling_s={falling_s})", time_s, lagged)
    assert values[(time_s > 7.5) & (time_s < 95)] == pytest.approx(80, abs=0.2)
    assert values[time_s > 97.5] == pytest.approx(20, abs=0.2)


def test_a_time_constant_for_each_update(repl):
    taus_s = np.geomspace(25, 5, 100)
    lagged = 80 - 60 * np.exp(-np.cumsum(0.25 / taus_s))
    repl.run("r = Recoverer(10, 2.0)")
    values = repl.evaluate(
        f"[r.update(v, 0.25, tau) for v, tau in {np.column_stack([lagged, taus_s]).tolist()}]"
    )
    assert values[9:] == pytest.approx([80] * 91, abs=0.3)


@pytest.mark.parametrize("interval_s", [0.75, 0.04])
@pytest.mark.parametrize("bad", [85, 0, -1e30, "nan"])
def test_a_lone_impossible_reading_leaves_no_trace(repl, bad, interval_s):
    time_s = np.arange(1, 15 / interval_s) * interval_s
    clean = (30 - 10 * np.exp(-np.maximum(time_s - 8, 0) / 8)).round(3)
    repl.run(f"clean = {clean.tolist()}")
    at = [0, round(4 / interval_s), round(4 / interval_s) + 3, round(11 / interval_s)]
    updates = "[r.update(float({!r}) if n in {} else v, {}) for n, v in enumerate(clean)]"
    runs = []
    for rows in ([], at):
        repl.run("r = Recoverer(8.0, 2.0)")
        runs.append(repl.evaluate(updates.format(bad, rows, interval_s) + "[1:]"))
    # A reading that is no number is skipped, so the points around a step are not the same ones.
    compared = (abs(time_s[1:] - 9.3) > 1.3) | (bad != "nan")
    assert np.array(runs[1])[compared] == pytest.approx(np.array(runs[0])[compared], abs=0.1)


@pytest.mark.parametrize(("end", "held"), [(80, 0), (2000, 1)])
def test_a_true_step_is_not_delayed(repl, end, held):
    time_s = np.arange(1, 40) * 0.25
    lagged = end - (end - 20) * np.exp(-np.maximum(time_s - 5, 0) / 8)
    weights = np.linalg.pinv([np.ones(8), np.exp(-np.arange(8) / 32)])[:, 0]
    wanted = np.convolve(lagged, weights[::-1], "valid")
    values = recovered(repl, "Recoverer(8.0, 1.75)", time_s, lagged)[7:]
    assert np.count_nonzero(abs(values - wanted) > 1e-3) == held


def test_a_design_file_gives_both_speeds(machine, repl):
    write_design(plan(Plant((3.0,), tau_falling_s=9.0), PICO), machine.root / "two.toml")
    time_s = np.arange(1, 100) * 0.1
    values = recovered(repl, "Recoverer.from_design('/two.toml')", time_s, 100 - step_response([9.0], time_s))
    assert values[-1] == pytest.approx(20, abs=0.05)


def test_a_design_file_gives_the_sensor_and_the_settling_time(machine, repl):
    design = design_for(3.0, resonances=(Resonance(0.5, 0.2),), delays_s=(0.5,), rate_hz=100)
    write_design(design, machine.root / "design.toml")
    time_s = uneven_times(0.05, 200)
    t = np.maximum(time_s - 5, 0)
    lagged = 1 - 0.7 * np.exp(-t / 3) - 0.3 * np.exp(-0.2 * np.pi * t) * np.cos(np.pi * 0.96**0.5 * t)
    values = recovered(repl, "Recoverer.from_design('/design.toml')", time_s, lagged)
    assert repl.evaluate("r.settling_s") == pytest.approx(1.5)
    assert values[time_s > 6.7] == pytest.approx(1, abs=0.01)


def test_a_design_that_cancels_a_zero_is_refused(machine, repl):
    write_design(plan(Plant((3.0, 1.0), zeros_s=(2.0,)), PICO), machine.root / "zero.toml")
    with pytest.raises(RemoteError, match="cancels a zero"):
        repl.run("Recoverer.from_design('/zero.toml')")


@pytest.mark.parametrize(
    "call",
    [
        "Recoverer([])",
        "Recoverer(-1)",
        "Recoverer(1, 0)",
        "Recoverer(1).update(0, -1)",
        "Recoverer(1).update(0, 1, 0)",
        "Recoverer(1, tau_falling_s=0)",
        "Recoverer.from_design('/boot.py')",
    ],
)
def test_nonsense_is_refused(repl, call):
    with pytest.raises(RemoteError, match="ValueError"):
        repl.run(call)


def test_the_example_reads_a_dipped_tmp117_in_two_seconds(repl):
    """The mock follows the datasheet's registers. It is dipped at 5 s, and fails to answer now and then."""
    repl.run(f"""
import machine, math, struct, time
class I2C:
    def __init__(self, *_, **pins): self.start, self.reads = time.ticks_ms(), 0
    def writeto_mem(self, *_): pass
    def readfrom_mem(self, address, register, size):
        assert (address, size) == (0x48, 2)
        t = time.ticks_diff(time.ticks_ms(), self.start) // 250 / 4
        if register == 1: return bytes([0x20 * (t > self.reads / 4), 0])
        self.reads += 1
        if t > 12: raise EOFError
        if self.reads % 7 == 3: raise OSError(5)
        print(t, end=",")
        return struct.pack(">h", round(128 * (80 - 60 * math.exp(-max(t - 5, 0) / 8))))
machine.I2C = I2C
example = {EXAMPLE.read_text()!r}
""")
    printed = repl.run("try: exec(example, {})\nexcept EOFError: pass").decode()
    time_s, read, values = np.loadtxt(printed.splitlines()[1:], delimiter=",").T
    assert values[time_s <= 5] == pytest.approx(20) and read[-1] < 60
    assert values[time_s >= 7.25] == pytest.approx(80, abs=0.1)


@pytest.mark.parametrize("name", ["pico", "esp32"])
def test_flash_keeps_main_py_and_the_design_starts_ahead_of_it(name):
    board = load_board(name)
    stored = {bundle.CONFIG_FILE: config_for(design_for(1.0, board=board)).pack()}
    with unix_board(stored | {"main.py": MINE}, board) as machine:
        changes = flash(device_on(machine, board), keep_main=True).changes
        assert (changes.kept, changes.copies) == (("main.py",), ())
        machine.power_cycle()
        assert (machine.files()["main.py"], machine.files()["seen"]) == (MINE, b"True")
        assert flash(device_on(machine, board), keep_main=True).changes.written == ()


@pytest.mark.parametrize(("name", "gain"), [("pico", 1.0), ("pico", -8.0), ("esp32", 0.5)])
def test_read_gives_the_input_and_the_recovered_value(name, gain):
    board, bench = load_board(name), Bench(Plant((1.0,)), ((0.5, 1.0), (100.0, 2.0)))
    with connect("sim", board=board, bench=bench, scratch=True) as device:
        with pytest.raises(RemoteError, match="parked"):
            device.call("api.read()")
        device.apply(
            config_for(design_for(1.0, board=board, gain=gain, ratios=(0.3,), rate_hz=20, oversample=100)),
            save=False,
        )
        assert device.call("api.read()") == pytest.approx((1.0, 1.0), abs=0.01)
        now_s = device.repl.evaluate("__import__('time').ticks_ms()") / 1000  # commands take time too
        device.wait(1.05 - now_s)
        lagging, recovered = device.call("api.read()")
        assert (lagging, recovered) == (pytest.approx(1.4, abs=0.05), pytest.approx(2.0, abs=0.03))
        assert device.call("api.unit()") == "V"


def test_flash_offers_to_keep_main_py():
    keep("sim", Memory(files={"main.py": MINE}))
    assert "--keep-main" in unlag("flash", "--port", "sim", status=2).stderr
    keep("sim", Memory(files={"main.py": MINE}))
    keyboard, terminal = os.openpty()
    os.write(keyboard, b"k\n")
    command = [sys.executable, "-m", "unlag", "flash", "--port", "sim"]
    done = subprocess.run(command, stdin=terminal, capture_output=True, text=True, timeout=60)
    os.close(keyboard)
    os.close(terminal)
    assert done.returncode == 0 and "runs beside unlag" in done.stdout
    assert "main.before-unlag.py" not in recall("sim").files


@pytest.mark.emulator
def test_on_the_pico_the_design_runs_beside_main_py_whose_floats_have_32_bits():
    time_s = uneven_times(0.4, 25)
    pairs = list(
        zip(step_response([6.0, 6.0], time_s).tolist(), np.diff(time_s, prepend=0).tolist(), strict=True)
    )
    program = f"""
from unlag_fw import api
from unlag_fw.recoverer import Recoverer
sample = api.read()
probe = Recoverer([6.0, 6.0], 2.0)
values = [probe.update(*pair) for pair in {pairs}]
"""
    design = design_for(0.1, board=PICO, rate_hz=1000, oversample=1)
    pico, device = pico_rig.power_up(pico_rig.steady(1.0), design, {"main.py": program.encode()})
    assert pico_rig.run_until(pico, lambda: b">>>" in pico.from_board, 3.0)
    assert device.repl.evaluate("sample") == pytest.approx((1.0, 1.0), abs=0.01)
    assert device.repl.evaluate("values[-3:]") == pytest.approx([80] * 3, abs=0.1)


@pytest.mark.emulator
def test_on_the_pico_an_update_of_two_poles_takes_at_most_half_a_millisecond():
    benchmark = runpy.run_path(str(EXAMPLE.parents[1] / "benchmarks" / "recoverer.py"))
    _, device = pico_rig.power_up(pico_rig.steady(1.0))
    device.repl.enter()
    times_us, _ = benchmark["update_times_us"](device.repl, *benchmark["CASES"][benchmark["SLOWEST"]])
    assert max(times_us) * 125 <= 62_500  # cycles
