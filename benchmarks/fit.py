"""How fast `unlag fit` is, and how often its order, its intervals and its recovery are right.

Run it from the project's root: python benchmarks/fit.py
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

import untidy
from test_fit_speeds import second_speeds
from test_fit_statistics import survey
from unlag.linear.plant import Plant

ROWS = 1_000_000
PLANTS = RECORDINGS = 200
SENSORS = 100


def time_command(folder: Path, name: str, drive: np.ndarray, *, with_input: bool) -> None:
    time_s = np.arange(ROWS) * 1e-6
    noise = np.random.default_rng(0).normal(0, 0.01, ROWS)
    response = Plant((0.01, 0.002)).respond(time_s, drive) + noise
    columns = {"time": time_s, "out": response} | ({"in": drive} if with_input else {})
    path = folder / "long.csv"
    np.savetxt(
        path, np.column_stack(list(columns.values())), "%.6f", ",", header=",".join(columns), comments=""
    )
    started = time.perf_counter()
    subprocess.run([sys.executable, "-m", "unlag", "fit", path], cwd=folder, check=True, capture_output=True)
    print(f"unlag fit on {ROWS:,} rows, {name}: {time.perf_counter() - started:.2f} s")


def score_untidy(folder: Path) -> None:
    outcomes = [untidy.outcome(seed, folder) for seed in range(RECORDINGS)]
    possible = [each for each in outcomes if each.best <= untidy.GOAL]
    print(
        f"{RECORDINGS} untidy recordings: the true values score {untidy.GOAL:.0%} on {len(possible)}, and "
        f"unlag does on {sum(each.score <= untidy.GOAL for each in possible)}; worse than as recorded: "
        f"{sum(each.score > each.raw for each in outcomes)}"
    )


def main() -> None:
    row = np.arange(ROWS)
    with tempfile.TemporaryDirectory() as folder:
        time_command(Path(folder), "one edge", row >= ROWS // 10, with_input=False)
        time_command(Path(folder), "square wave", row // 50_000 % 2, with_input=False)
        time_command(Path(folder), "square wave and its input", row // 50_000 % 2, with_input=True)
        score_untidy(Path(folder))
    print(f"{SENSORS} sensors with one speed: {second_speeds(range(SENSORS))} got a second")
    for name, driven in (("response alone", False), ("driven", True)):
        result = survey(range(PLANTS), lambda seed, driven=driven: driven)
        print(
            f"{PLANTS} random plants, {name}: order right in {result.order_right:.1%}; the 95% intervals "
            f"hold {result.taus_held:.1%} of time constants and {result.gains_held:.1%} of gains"
        )


if __name__ == "__main__":
    main()
