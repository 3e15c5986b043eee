"""How fast `Recoverer` is beside `lfilter`, and what `recover` and `deconvolve` cost and achieve.

Run it from the project's root: python benchmarks/recover.py
"""

import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.signal import lfilter

from unlag.compiler.reference import impulse_response
from unlag.linear.plant import Plant
from unlag.recording import Complexes, Floats
from unlag.recordings import read_blocks, read_recording, writing_recording
from unlag.recovery.recoverer import Recoverer
from unlag.stages import Pole

SAMPLES = 2_000_000
INTERVAL_S = 2e-6
TAUS_S = (200e-6, 100e-6, 60e-6, 40e-6)
SENSOR, NOISE = Plant((50.0,)), 0.01
WAVES_HZ = 1 / np.array([97.0, 230.0, 710.0, 3100.0])
# The peak of a child of this process would start from this one's, so a small process in between measures it.
MEASURE = """
import resource, subprocess, sys
subprocess.run([sys.executable, "-m", "unlag", *sys.argv[1:]], check=True, capture_output=True)
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(used.ru_maxrss * (1 if sys.platform == "darwin" else 1024), used.ru_utime + used.ru_stime)
"""


def ns_per_sample(run: Callable[[], object]) -> float:
    """The least processor time of several runs."""
    times_s = []
    for _ in range(9):
        started = time.process_time()
        run()
        times_s.append(time.process_time() - started)
    return 1e9 * min(times_s) / SAMPLES


def compare_speed(delays: tuple[int, ...]) -> None:
    stages = [Pole(tau_s, m) for tau_s, m in zip(TAUS_S, delays, strict=True)]
    taps = impulse_response(stages, INTERVAL_S)
    x = np.append(0, np.random.default_rng(0).normal(size=SAMPLES - 1))
    np.testing.assert_allclose(Recoverer(stages, INTERVAL_S).process(x), lfilter(taps, 1, x), atol=1e-6)
    ours = ns_per_sample(lambda: Recoverer(stages, INTERVAL_S).process(x))
    theirs = ns_per_sample(lambda: lfilter(taps, 1, x))
    print(f"Four poles, m = {delays}: Recoverer {ours:.2f} ns a sample, lfilter {theirs:.2f} ns")


def write_record(path: Path, rows: int, jitter: float) -> None:
    """Write what `SENSOR` reads of `truth`, with noise. Rows are 1 s apart, give or take `jitter` / 2."""
    generator = np.random.default_rng(0)
    responses = SENSOR.frequency_response(WAVES_HZ)
    with writing_recording(path, ["signal"]) as write:
        for start in range(0, rows, 100_000):
            time_s = start + np.arange(100_000) + generator.uniform(0, jitter, 100_000)
            write(time_s, [truth(time_s, responses) + generator.normal(0, NOISE, 100_000)])


def truth(time_s: Floats, responses: Complexes | float = 1.0) -> Floats:
    return np.imag(np.exp(2j * np.pi * time_s[:, None] * WAVES_HZ) * responses).sum(axis=1)


def error_share(time_s: Floats, recovered: Floats) -> float:
    """The rms error, as a share of the sensor's own."""
    wanted = truth(time_s)
    return float(
        np.std(recovered - wanted) / np.std(truth(time_s, SENSOR.frequency_response(WAVES_HZ)) - wanted)
    )


def one_step_inverse(time_s: Floats, values: Floats, window: int) -> tuple[Floats, Floats]:
    """The correction that ocean scientists use (Bittig and others, 2014), after a moving average."""
    values = uniform_filter1d(values, window)
    middle_s = (time_s[1:] + time_s[:-1]) / 2
    return middle_s, (values[1:] + values[:-1]) / 2 + SENSOR.taus_s[0] * np.diff(values) / np.diff(time_s)


def compare_commands(folder: Path, suffix: str, rows: int, jitter: float) -> None:
    source, output = folder / f"in{suffix}", folder / f"out{suffix}"
    write_record(source, rows, jitter)
    print(f"{rows:,} {'uneven' if jitter else 'even'} rows of {suffix}:")
    for name in ("recover", "deconvolve"):
        command = [name, source, "-o", output, f"--tau={SENSOR.taus_s[0]}"]
        peak_bytes, used_s = map(
            float, subprocess.check_output([sys.executable, "-c", MEASURE, *command]).split()
        )
        result = next(read_blocks(output))
        share = error_share(result.time_s, result["recovered"])
        print(f"  unlag {name:10} {used_s:5.1f} s, {peak_bytes / 1e6:3.0f} MB at most, error {share:.3f}")
    if rows <= 1_000_000:
        started, whole = time.process_time(), read_recording(source)
        one_step_inverse(whole.time_s, whole["signal"], 9)
        used_s, first = time.process_time() - started, next(read_blocks(source))
        share = min(error_share(*one_step_inverse(first.time_s, first["signal"], n)) for n in range(1, 40, 2))
        print(
            f"  one-step inverse {used_s:5.1f} s with no file written, error {share:.3f} at its best window"
        )


def main() -> None:
    for delays in ((1, 1, 1, 1), (10, 5, 3, 2), (30, 15, 9, 6)):
        compare_speed(delays)
    with tempfile.TemporaryDirectory() as folder:
        for suffix in (".npy", ".csv"):
            for rows, jitter in ((1_000_000, 0.0), (1_000_000, 0.8), (10_000_000, 0.0)):
                compare_commands(Path(folder), suffix, rows, jitter)


if __name__ == "__main__":
    main()
