"""How fast `Recoverer` is beside `scipy.signal.lfilter`, and how much memory `unlag recover` takes.

Run it from the project's root: python benchmarks/recover.py
"""

import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy.signal import lfilter

from unlag.compiler.reference import impulse_response
from unlag.recordings import writing_recording
from unlag.recovery.recoverer import Recoverer
from unlag.stages import Pole

SAMPLES = 2_000_000
INTERVAL_S = 2e-6
TAUS_S = (200e-6, 100e-6, 60e-6, 40e-6)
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


def measure_memory(folder: Path, suffix: str, rows: int) -> None:
    source, output = folder / f"in{suffix}", folder / f"out{suffix}"
    generator = np.random.default_rng(0)
    with writing_recording(source, ["signal"]) as write:
        for start in range(0, rows, 100_000):
            write(np.arange(start, start + 100_000) * INTERVAL_S, [generator.integers(0, 4096, 100_000)])
    command = ["recover", source, "-o", output, *(f"--tau={tau_s}" for tau_s in TAUS_S)]
    peak_bytes, used_s = map(
        float, subprocess.check_output([sys.executable, "-c", MEASURE, *command]).split()
    )
    print(f"unlag recover on {rows:,} rows of {suffix}: {peak_bytes / 1e6:.0f} MB at most, {used_s:.1f} s")


def main() -> None:
    for delays in ((1, 1, 1, 1), (10, 5, 3, 2), (30, 15, 9, 6)):
        compare_speed(delays)
    with tempfile.TemporaryDirectory() as folder:
        for suffix in (".npy", ".csv"):
            for rows in (1_000_000, 10_000_000):
                measure_memory(Path(folder), suffix, rows)


if __name__ == "__main__":
    main()
