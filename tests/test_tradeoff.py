import itertools
import math
from dataclasses import replace

import numpy as np
import pytest

from helpers import PICO, SOAK, design_for
from unlag.board_file import board_names, load_board
from unlag.compiler import reference
from unlag.compiler.build import compile_design
from unlag.design import Impossible, analog, computed
from unlag.design.optimiser import optimise, trade_off
from unlag.design.output_choice import Goal, choose_output
from unlag.design.report import assess
from unlag.design.sensitivity import step_band
from unlag.design.specification import Specification
from unlag.linear.plant import Plant, Resonance, Uncertainty
from unlag.linear.response import respond
from unlag.quantity import parse_quantity
from unlag.stages import Smoother

TWO_POLES = Plant((1e-3, 300e-6))


def every_design(plant, period_us, most_samples, smoothings=(0, 1.5, 4)):
    """All that settle within about `most_samples`, whether or not the board could run them."""
    base = design_for(
        *plant.taus_s, resonances=plant.resonances, rate_hz=1e6 / period_us, delays_s=(1.0e-3,), oversample=1
    )
    for *delays, average in itertools.product(range(1, most_samples), repeat=len(base.stages) + 1):
        if sum(delays) + average <= most_samples:
            stages = tuple(replace(s, delay_samples=m) for s, m in zip(base.stages, delays, strict=True))
            for smoothing in smoothings:
                added = (Smoother(smoothing * base.interval_s / 4.6),) if smoothing else ()
                yield replace(base, stages=stages + added, average=average, oversample=period_us // 2)


@pytest.mark.parametrize(
    ("plant", "samples"),
    [
        (Plant((1e-3,)), 20),
        (TWO_POLES, 15),
        (Plant((1e-3, 30e-6)), 15),
        (Plant((400e-6, 200e-6, 100e-6)), 12),
        (Plant((500e-6,), (Resonance(3e3, 0.1),)), 15),
    ],
)
def test_both_budgets_come_out_as_well_as_by_brute_force(plant, samples):
    specification, limit_s = Specification(rate_hz=50e3), samples * 20e-6
    designs = sorted(every_design(plant, 20, samples), key=computed.adc_noise_v)
    quietest = optimise(plant, PICO, specification, settling_s=limit_s)
    found = assess(quietest)
    assert max(found.settling_s, found.analog.settling_s) <= limit_s
    as_quick = next(
        design for design in designs if computed.settling_s(design) <= found.settling_s * 1.000001
    )
    assert computed.adc_noise_v(quietest) <= 1.02 * computed.adc_noise_v(as_quick)

    # Every way of dividing the time between the stages and the filter.
    by_length = {math.ceil(computed.settling_s(design) / 20e-6): design for design in reversed(designs)}
    assert found.analog.noise_v <= 1.1 * least_behind_v(by_length.values(), limit_s)

    fastest = assess(optimise(plant, PICO, specification, max_noise_v=found.noise_v))
    assert max(fastest.noise_v, fastest.analog.noise_v) <= found.noise_v
    assert fastest.analog.settling_s <= 1.02 * limit_s


def least_behind_v(designs, limit_s):
    choices = (choose_output(design, Goal("settling"), limit_s) for design in designs)
    return min(assess(choice.design).analog.noise_v for choice in choices if choice)


def test_a_free_rate_does_as_well_as_brute_force_over_rates():
    designs = (d for p in (24, 30, 40, 50, 60, 100) for d in every_design(TWO_POLES, p, 300 // p, (0,)))
    found = assess(optimise(TWO_POLES, PICO, settling_s=300e-6))
    assert found.analog.settling_s <= 300e-6
    assert found.analog.noise_v <= 1.03 * least_behind_v(
        sorted(designs, key=computed.adc_noise_v)[:40], 300e-6
    )


def test_the_noise_that_was_promised_is_the_noise_that_comes_out():
    design = optimise(TWO_POLES, PICO, max_noise_v=5e-3)
    codes = np.random.default_rng(0).normal(2000, PICO.adc.noise_codes, (50_000, design.oversample)).round()
    noise_v = reference.output_v(design, codes.mean(axis=1) * PICO.adc.lsb_v)[200:].std()
    rounding_v = analog.rounding_noise_v(design, assess(design).timing.levels)
    assert 4.2e-3 < math.hypot(noise_v, rounding_v) < 5.1e-3


@pytest.mark.parametrize(
    ("specification", "kept"),
    [
        (Specification(rate_hz=100e3), lambda d: d.rate_hz == 100e3),
        (Specification(oversample=2), lambda d: d.oversample == 2),
        (Specification(average=1, smoothing_s=0.0), lambda d: d.average == 1 and len(d.stages) == 2),
        (Specification(average=7), lambda d: d.average == 7),
        (Specification(smoothing_s=20e-6), lambda d: d.stages[2:] == (Smoother(20e-6),)),
        (
            Specification(ratios=(0.1, 0.2)),
            lambda d: [round(s.ratio(d.interval_s), 2) for s in d.stages[:2]] == [0.1, 0.2],
        ),
        (
            Specification(ratios=(0.1,), average=1),
            lambda d: d.average == 1 and d.stages[2].kind == "smoothing",
        ),
    ],
)
def test_what_the_user_fixed_stays_fixed(specification, kept):
    design = optimise(TWO_POLES, PICO, specification, settling_s=600e-6)
    assert kept(design)
    assert 500e-6 < assess(design).settling_s <= 600e-6


def test_random_budgets_are_met_or_answered_with_one_that_can_be():
    generator = np.random.default_rng(2)
    for _ in range(150 if SOAK else 4):
        board, scale_s = load_board(generator.choice(board_names())), 10 ** generator.uniform(-4, 2)
        taus_s = scale_s * 10 ** generator.uniform(-1, 1, generator.integers(1, 7 if SOAK else 3))
        key, unit = (("max_noise_v", "V"), ("settling_s", "s"))[generator.integers(2)]
        budget = (
            10 ** generator.uniform(-3.7, -1) if unit == "V" else scale_s * 10 ** generator.uniform(-2, 2)
        )
        try:
            design = optimise(Plant(tuple(taus_s)), board, **{key: budget})
        except Impossible as refusal:
            budget = parse_quantity(refusal.remedy.split("=")[-1].strip("`"), unit, "")
            design = optimise(Plant(tuple(taus_s)), board, **{key: budget})
        assert getattr(assess(design), key.removeprefix("max_")) <= budget
        compile_design(design)


@pytest.mark.parametrize(
    ("budgets", "key", "unit"),
    [
        ({"max_noise_v": 1e-5}, "max_noise_v", "V"),
        ({"max_noise_v": 1e-3, "settling_s": 2e-4}, "max_noise_v", "V"),
    ],
)
def test_an_unreachable_budget_is_refused_with_the_best_figure(budgets, key, unit):
    specification = Specification(rate_hz=50e3)
    with pytest.raises(Impossible) as refusal:
        optimise(TWO_POLES, PICO, specification, **budgets)
    best = parse_quantity(refusal.value.remedy.split("=")[-1].strip("`"), unit, "")
    design = optimise(TWO_POLES, PICO, specification, **{**budgets, key: best})
    found = assess(design).analog if len(budgets) == 2 else assess(design)
    assert getattr(found, key.removeprefix("max_")) <= best
    with pytest.raises(Impossible):
        optimise(TWO_POLES, PICO, specification, **{**budgets, key: 0.9 * best})


def test_budgets_that_only_the_filtered_voltage_can_meet_are_met_there():
    found = assess(optimise(Plant((3.3e-3,)), PICO, max_noise_v=1.1e-3, settling_s=600e-6))
    assert found.analog.settling_s <= 600e-6
    assert found.analog.noise_v <= 1.1e-3 < found.noise_v


@pytest.mark.parametrize(
    ("max_noise_v", "remedy"), [(20e-3, "nearest design"), (5e-3, "Leave out `rate_hz`")]
)
def test_the_nearest_rate_is_advised_only_if_it_meets_the_budget(max_noise_v, remedy):
    with pytest.raises(Impossible, match=remedy):
        optimise(TWO_POLES, PICO, Specification(rate_hz=2e6), max_noise_v=max_noise_v)


def test_the_trade_off_buys_quiet_with_time():
    noises_v = [
        point.report.analog.noise_v
        for point in trade_off(TWO_POLES, PICO, Specification(rate_hz=100e3), 200e-6)
    ]
    assert len(noises_v) == 9
    assert noises_v == sorted(noises_v, reverse=True)


def test_the_band_is_what_a_sensor_at_the_ends_of_its_intervals_gives():
    widths = Uncertainty(taus_s=(30e-6,), resonances=(Resonance(10.0, 0.0),))
    plant = Plant((1e-3,), (Resonance(900.0, 0.2),), uncertainty=widths)
    design = design_for(1e-3, resonances=plant.resonances, rate_hz=100e3, oversample=1, ratios=(0.2,))
    time_s = np.arange(-1, 600) * 1e-5
    steps = np.array(
        [
            reference.recover(design, respond(Plant((tau_s,), (Resonance(hz, 0.2),)), time_s, time_s >= 0))
            for tau_s, hz in itertools.product((970e-6, 1030e-6), (890.0, 910.0))
        ]
    )
    band = step_band(design, plant)
    assert band.overshoot == pytest.approx(steps.max() - 1, rel=0.1)
    assert band.tail == pytest.approx(1 - steps[:, time_s >= computed.settling_s(design)].min(), rel=0.1)


def test_an_exact_plant_has_no_band_even_with_eight_equal_poles():
    design = design_for(*[1e-3] * 7, output_tau_s=1e-3, ratios=(0.7,))
    band = step_band(design, design.plant)
    assert (band.overshoot, band.tail) == (0, 0)
    assert np.abs(band.recovered[band.time_s >= computed.settling_s(design)] - 1).max() < 1e-6


def test_a_value_that_the_fit_could_not_pin_down_gives_a_wide_but_finite_band():
    plant = replace(TWO_POLES, uncertainty=Uncertainty(taus_s=(0.0, np.inf)))
    assert 0.5 < step_band(design_for(*plant.taus_s), plant).tail < 1
