"""A falling speed is found where the edges differ, and not otherwise. The sensor is integrated here."""

import numpy as np
import pytest

from helpers import SOAK
from unlag.fitting import fit_plant

ROWS = np.arange(1200.0)
SQUARE = ROWS // 300 % 2


def sensed(source, parts, falling_speed=1.0, noise=0.003, seed=0):
    """Lags in parallel, each a share and a τ in samples, that all run faster while their sum falls."""
    shares, taus = np.transpose(parts)
    states, values = np.full(len(taus), float(source[0])), []
    for level in source:
        values.append(shares @ states)
        speed = falling_speed if level < shares @ states else 1.0
        states += (level - states) * -np.expm1(-speed / taus)
    return values + np.random.default_rng(seed).normal(0, noise, len(source))


@pytest.mark.parametrize("driven", [False, True])
@pytest.mark.parametrize(("tau", "speed", "gain"), [(10, 0.25, 1), (40, 4, 1), (10, 0.25, -2), (20, 1.4, 1)])
def test_both_speeds_are_found(tau, speed, gain, driven):
    plant = fit_plant(ROWS, sensed(gain * SQUARE, [(1, tau)], speed), SQUARE if driven else None).plant
    assert (*plant.taus_s, plant.tau_falling_s) == pytest.approx((tau, tau / speed), rel=0.02)
    assert abs(plant.tau_falling_s - tau / speed) < 2 * plant.uncertainty.tau_falling_s < 0.05 * tau / speed


def test_a_tail_at_two_speeds_in_an_untidy_record():
    source = SQUARE * np.where(ROWS < 700, 1, 0.7) + 0.15 * np.exp(-(((ROWS - 120) / 25) ** 2))
    fit = fit_plant(ROWS, sensed(source, [(0.4, 6), (0.6, 45)], 3))
    assert (*fit.plant.taus_s, fit.plant.tau_falling_s) == pytest.approx((45, 6, 15), rel=0.1)
    assert fit.check.error_after < 0.05


def test_a_drift_back_is_no_slow_fall():
    source = (ROWS >= 100) - 0.4 * np.clip((ROWS - 950) / 250, 0, 1)
    plant = fit_plant(ROWS, sensed(source, [(1, 30)])).plant
    assert (plant.taus_s, plant.tau_falling_s) == (pytest.approx([30], rel=0.03), None)


def second_speeds(seeds):
    """Count the one-speed sensors that get a second. They are noisy, drifting, coarse or slightly bent."""
    count = 0
    for seed in seeds:
        rng = np.random.default_rng(seed)
        tau, share = rng.uniform(5, 40), rng.choice([1, rng.uniform(0.5, 0.85)])
        rows = np.arange(int(rng.uniform(18, 40) * tau) + 100.0)
        source = rng.uniform(0.6, 1, 4)[(rows * 4 // len(rows)).astype(int)] * (rows * 4 // len(rows) % 2)
        noise = 10 ** rng.uniform(-3, -1.5)
        values = sensed(source, [(share, tau / 3), (1 - share, tau)], noise=noise, seed=seed)
        values += rng.uniform(-0.03, 0.03) * values**2 + rng.uniform(-0.05, 0.05) * rows / len(rows)
        values = np.round(values * (codes := rng.choice([50, 4096]))) / codes
        count += fit_plant(rows, values, source if seed % 2 else None).plant.tau_falling_s is not None
    return count


def test_a_sensor_with_one_speed_keeps_it():
    assert second_speeds(range(100 if SOAK else 12)) <= (2 if SOAK else 0)
