"""Seeded recordings with the faults of real ones, and a score for how well each is recovered.

The signals come from `scipy.signal.lsim` and the yardstick from a plain least-norm solution, so neither
shares any code with unlag.
"""

from dataclasses import dataclass

import numpy as np
from scipy import signal

from unlag.errors import InputError
from unlag.jobs.fit import fit
from unlag.jobs.recover import recover

GOAL = 0.05
FINE = 4  # simulated points in a sample


@dataclass(frozen=True, eq=False)
class Untidy:
    """Times are in samples. `window` is from one to four lags after the main step, where `level` is true."""

    values: np.ndarray
    interval_s: float
    poles: np.ndarray
    window: slice
    level: np.ndarray
    height: float
    faults: tuple[str, ...]

    def score(self, values):
        return float(np.sqrt(np.mean((values[self.window] - self.level) ** 2)) / self.height)

    def best_score(self):
        """That of the least-noise filter for the true poles, at its best length."""
        scores = []
        for length in np.unique(np.geomspace(len(self.poles) + 1, len(self.level) / 2, 12).astype(int)):
            modes = np.exp(-np.outer(self.poles, np.arange(length)))
            equations = np.vstack([np.ones(length), modes.real, modes.imag])
            taps = np.linalg.lstsq(equations, np.eye(len(equations))[0], rcond=1e-12)[0]
            scores.append(self.score(signal.lfilter(taps, 1, self.values - self.values[0]) + self.values[0]))
        return min(scores)


@dataclass(frozen=True)
class Outcome:
    raw: float
    best: float
    score: float


def random_sensor(rng, lag):
    """Poles and zeros, per sample, for a sensor that takes about `lag` samples."""
    kind = rng.choice(["one pole", "two poles", "tail", "resonance"], p=[0.4, 0.3, 0.15, 0.15])
    if kind == "resonance":
        damping = 10 ** rng.uniform(-1.7, -0.6)
        pole = 2 * np.pi / lag * 1.3 * complex(-damping, np.sqrt(1 - damping**2))
        return kind, [pole, pole.conjugate()], []
    if kind == "tail":
        fast, slow, share = lag * 0.5, lag * rng.uniform(2, 4), rng.uniform(0.15, 0.35)
        return kind, [-1 / fast, -1 / slow], [-1 / (share * fast + (1 - share) * slow)]
    shares = [1] if kind == "one pole" else [share := rng.uniform(0.6, 0.9), 1 - share]
    return kind, [-1 / (share * lag) for share in shares], []


def untidy_recording(seed):
    rng = np.random.default_rng(seed)
    lag = 12 * 10 ** rng.uniform(0, 1)
    kind, poles, zeros = random_sensor(rng, lag)
    names = ["drift", "leak", "spikes", "coarse", "ramped", "repeated", "events", "hum", "wander"]
    faults = tuple(map(str, rng.choice(names, rng.integers(1, 5), replace=False)))
    lags = rng.uniform(35, 70) if {"repeated", "events"} & set(faults) else rng.uniform(12, 40)
    at = np.arange(int(lags * lag) * FINE) / FINE / lag  # time, in lags
    edge, ramp = rng.uniform(1.5, lags / 4), rng.uniform(0.2, 1.2) if "ramped" in faults else 1e-6

    def step(when):
        return np.clip((at - when) / ramp, 0, 1)

    source, last = step(edge), edge
    if "repeated" in faults:
        for number in range(rng.integers(1, 4)):
            last += rng.uniform(6, 9)
            source += rng.uniform(0.4, 1.1) * rng.choice([1, (-1) ** (number + 1)]) * step(last)
    if "events" in faults:
        for when in rng.uniform(min(last + 8, lags), lags + 1, rng.integers(1, 4)):
            shapes = [np.exp(-(((at - when) / rng.uniform(0.3, 1.5)) ** 2)), np.clip((at - when) / 8, 0, 1)]
            source += rng.uniform(-0.8, 0.8) * shapes[rng.integers(2)]
    if "drift" in faults:
        source += rng.uniform(-0.012, 0.012) * at + rng.uniform(0, 0.06) * np.sin(at / 9 + rng.uniform(0, 6))
    if "leak" in faults:
        source += rng.uniform(0.3, 1) * np.expm1(-np.maximum(at - edge, 0) / rng.uniform(25, 80))
    gain = np.prod(np.abs(poles)) / np.prod(np.abs(zeros))
    values = source[0] + signal.lsim((zeros, poles, gain), source - source[0], at * lag)[1][::FINE]

    rows = np.arange(len(values))
    values = values + 10 ** rng.uniform(-3.3, -1.8) * rng.normal(size=len(rows))
    if "hum" in faults:
        values += rng.uniform(0.002, 0.015) * np.sin(2 * np.pi * rows / (lag * rng.uniform(0.18, 0.5)))
    if "wander" in faults:
        values += rng.uniform(0.0005, 0.002) * signal.lfilter([1], [1, -0.9], rng.normal(size=len(rows)))
    if "spikes" in faults:
        values[rng.choice(rows, 1 + len(rows) // 200)] += rng.choice([-1, 1]) * 10 ** rng.uniform(-1.3, 0.7)
    if "coarse" in faults:
        values = np.round(values * (codes := rng.integers(15, 80))) / codes
    window = slice(int((edge + ramp + 1) * lag), int((edge + ramp + 4) * lag))
    scale, offset = rng.choice([-1, 1]) * 10 ** rng.uniform(-2, 2), rng.normal(0, 20)
    level = offset + scale * source[::FINE][window]
    interval_s = 10 ** rng.uniform(-7, 1)
    return Untidy(
        offset + scale * values, interval_s, np.array(poles), window, level, abs(scale), (str(kind), *faults)
    )


def outcome(seed, folder):
    """Run `fit` and then `recover` with their defaults. A refusal scores infinity."""
    made, path = untidy_recording(seed), folder / "untidy.npz"
    np.savez(path, time_s=np.arange(len(made.values)) * made.interval_s, signal=made.values)
    try:
        fitted = fit(path)
    except InputError:
        return Outcome(made.score(made.values), made.best_score(), np.inf)
    recover(path, fitted.plant, folder / "recovered.npz")
    with np.load(folder / "recovered.npz") as saved:
        score = made.score(saved["recovered"])
    return Outcome(made.score(made.values), made.best_score(), score)
