"""Over many random plants, the order is right and the intervals are honest."""

from dataclasses import dataclass

import numpy as np
import pytest

from helpers import SOAK
from unlag.fitting import fit_plant
from unlag.linear.plant import Plant


@dataclass(frozen=True)
class Survey:
    order_right: float
    taus_held: float
    gains_held: float


def random_experiment(seed):
    """One or two poles 3 to 10 times apart, on any time scale, recorded for 4 to 12 τ with 1% noise."""
    rng = np.random.default_rng(seed)
    tau_s = 10 ** rng.uniform(-8, 3)
    taus_s = (tau_s, tau_s / rng.uniform(3, 10))[: rng.integers(1, 3)]
    plant = Plant(taus_s, gain=rng.choice([-1, 1]) * 10 ** rng.uniform(-2, 2), offset=rng.normal(0, 10))
    time_s = np.linspace(0, rng.uniform(4, 12) * tau_s, int(200 * 10 ** rng.uniform(0, 1)))
    # The edge falls between two samples, as it does on a bench.
    edge_s = rng.uniform(0.05, 0.25) * time_s[-1]
    at = np.searchsorted(time_s, edge_s)
    with_edge_s = np.insert(time_s, at, edge_s)
    clean = np.delete(plant.respond(with_edge_s, with_edge_s >= edge_s), at)
    response = clean + rng.normal(0, 0.01 * abs(plant.gain), len(time_s))
    return plant, time_s, response, (time_s >= edge_s) + rng.normal(0, 0.01, len(time_s))


def survey(seeds, is_driven):
    """A plant of the wrong order counts as a miss for each of its time constants."""
    orders, taus, gains = [], [], []
    for seed in seeds:
        truth, time_s, response, drive = random_experiment(seed)
        found = fit_plant(time_s, response, drive if is_driven(seed) else None).plant
        right = len(found.taus_s) == len(truth.taus_s) and not found.resonances and not found.zeros_s
        orders.append(right)
        for k, tau_s in enumerate(truth.taus_s):
            taus.append(right and abs(found.taus_s[k] - tau_s) <= found.uncertainty.taus_s[k])
        gain = truth.gain if is_driven(seed) else abs(truth.gain)
        gains.append(abs(found.gain - gain) <= found.uncertainty.gain)
    return Survey(np.mean(orders), np.mean(taus), np.mean(gains))


def test_order_and_intervals_over_many_plants():
    result = survey(range(200 if SOAK else 70), is_driven=lambda seed: seed % 2 == 1)
    assert result.order_right >= 0.95
    assert 0.90 <= result.taus_held < 1
    assert 0.90 <= result.gains_held < 1


def test_the_correlations_are_those_of_repeated_fits():
    time_s = np.arange(300.0)
    drive, rng = (time_s >= 30) * 1.0, np.random.default_rng(0)
    clean = Plant((40.0, 10.0)).respond(time_s, drive)
    plants = [fit_plant(time_s, clean + rng.normal(0, 0.005, 300)).plant for _ in range(25)]
    seen = np.corrcoef([plant.taus_s[:2] for plant in plants], rowvar=False)[0, 1]
    assert plants[0].uncertainty.correlations[0][1] == pytest.approx(seen, abs=0.1)
