import re
from dataclasses import replace

import numpy as np
import pytest

from helpers import PICO, SOAK, design_for
from unlag.board_file import board_names, load_board
from unlag.compiler.build import compile_design
from unlag.design import Impossible, Output
from unlag.design.planning import plan
from unlag.design.report import assess
from unlag.design.specification import Specification
from unlag.errors import InputError
from unlag.linear.plant import Plant, Resonance
from unlag.quantity import parse_quantity

EXTREMES = [
    (10e-6,),
    (1000.0,),
    (10e-6,) * 8,
    (1000.0,) * 8,
    (1000.0, 10e-6),
    tuple(np.geomspace(1000, 10e-6, 8)),
]


def random_taus_s(generator):
    """Clustered as often as spread, anywhere from 10 µs to 1000 s."""
    low = generator.uniform(-5, 3)
    high = generator.uniform(low, 3 if generator.random() < 0.5 else min(low + 1, 3))
    return tuple((10 ** generator.uniform(low, high, generator.integers(1, 9))).tolist())


def with_suggestion(specification, remedy):
    values = {}
    for field, text in re.findall(r"`(\w+)=(.*?)`", remedy):
        values.setdefault(field, []).append(text if field == "kernel" else parse_quantity(text, "", field))
    return replace(
        specification,
        rate_hz=values["rate_hz"][0],
        oversample=int(values["oversample"][0]),
        ratios=tuple(values.get("ratios", ())),
        delays_s=tuple(values.get("delays_s", ())),
        average=int(values["average"][0]) if "average" in values else specification.average,
        kernel=values.get("kernel", [specification.kernel])[0],
    )


@pytest.mark.parametrize("name", board_names())
def test_time_constants_alone_always_give_a_design_that_compiles(name):
    generator = np.random.default_rng(list(name.encode()))
    extremes = EXTREMES if SOAK or name in ("pico", "esp32") else EXTREMES[:3]
    for taus_s in [*extremes, *(random_taus_s(generator) for _ in range(150 if SOAK else 3))]:
        design = design_for(*taus_s, board=load_board(name))
        assert tuple(stage.tau_s for stage in design.stages) == taus_s
        assert len(compile_design(design).stages) == len(taus_s)


@pytest.mark.parametrize("tau_s", [20e-6, 170e-6, 1e-3, 0.033, 7.0, 1000.0])
def test_the_default_spends_every_conversion_and_needs_no_warning(tau_s):
    design = design_for(tau_s)
    assert design.rate_hz * design.oversample == pytest.approx(PICO.adc.max_rate_hz)
    assert design.stages[0].ratio(design.interval_s) == pytest.approx(0.1, rel=0.2)
    assert assess(design).warnings == ()


def test_a_longer_t_is_chosen_when_the_usual_one_would_be_noisy():
    chosen, usual = design_for(1e-3, 1e-3, 1e-3), design_for(1e-3, 1e-3, 1e-3, ratios=(0.1,))
    assert assess(chosen).warnings == ()
    assert "swamp" in assess(usual).warnings[0]


def test_a_shorter_t_is_chosen_when_the_usual_one_is_more_than_the_history_holds():
    design = design_for(1.0, rate_hz=100e3)
    assert (design.rate_hz, design.stages[0].delay_samples) == (100e3, 3000)


@pytest.mark.parametrize(("value", "warned"), [(0.02, True), (0.03, False), (0.3, False), (0.4, True)])
def test_a_ratio_outside_the_advised_range_is_warned_of(value, warned):
    warnings = assess(design_for(1e-3, rate_hz=100e3, ratios=(value,))).warnings
    assert any("T/τ" in warning for warning in warnings) == warned


def test_coarse_arithmetic_and_a_pinned_output_are_warned_of():
    assert "32-bit" in assess(design_for(*[1000.0] * 8, ratios=(0.4,))).warnings[-1]
    assert "offset_v" in assess(design_for(1e-3, offset_v=5.0)).warnings[-1]


def test_gamma_follows_the_t_that_the_clocks_really_give():
    design = design_for(1e-3, rate_hz=44100, oversample=1)
    assert (design.period_us, design.stages[0].delay_samples) == (23, 4)
    assert design.stages[0].gamma(design.interval_s) == pytest.approx(np.exp(-0.092))


def test_a_rate_is_not_moved_to_spare_the_cpu():
    slow = replace(PICO, viper=replace(PICO.viper, call=1000), assembler=None)
    with pytest.raises(Impossible, match=r"100 kS/s.*CPU.*nearest"):
        design_for(1e-3, board=slow, rate_hz=100e3, oversample=1)


def test_a_negative_gain_takes_mid_scale_to_mid_scale():
    design = design_for(1e-3, gain=-2.0)
    assert design.gain * 1.65 + design.offset_v == pytest.approx(1.65)


def test_parts_too_fast_to_remove_are_left_in_with_their_ratios():
    plant = Plant((1e-3, 2e-6, 300e-6), (Resonance(80e3, 0.5),))
    design = plan(plant, PICO, Specification(rate_hz=100e3, ratios=(0.2, 0.05, 0.1, 0.05)))
    assert [(stage.tau_s, stage.delay_samples) for stage in design.stages] == [(1e-3, 20), (300e-6, 3)]
    assert design.plant == plant
    assert [warning.count("left in") for warning in assess(design).warnings] == [1, 1]
    with pytest.raises(InputError, match="10 µs"):
        design_for(2e-6)


@pytest.mark.parametrize(
    ("taus_s", "specification", "cause"),
    [
        ((1e-3,), Specification(rate_hz=1e6), "ADC"),
        ((1e-3,), Specification(rate_hz=500e3, oversample=4), "ADC"),
        ((1.0,), Specification(rate_hz=100, oversample=1), "ADC"),
        ((1000.0,), Specification(rate_hz=100e3), "history"),
        ((1.0,), Specification(rate_hz=100e3, delays_s=(0.3,)), "history"),
        ((1e-3,), Specification(rate_hz=100e3, average=4094), "history"),
        ((1e-3,), Specification(rate_hz=100e3, smoothing_s=10.0), "smoothing"),
        ((1e-4,) * 8, Specification(rate_hz=500e3, ratios=(0.5,), kernel="viper"), "CPU"),
        ((1000.0,), Specification(kernel="assembler", ratios=(0.3,)), "ADC"),
        ((1e-2,) * 8, Specification(ratios=(0.03,)), "32 bits"),
        ((1.0, 0.1, 0.1, 0.1), Specification(delays_s=(1e-3, 2e-4, 1e-4, 1e-4)), "32 bits"),
    ],
)
def test_an_impossible_design_names_one_that_works(taus_s, specification, cause):
    with pytest.raises(Impossible) as refusal:
        plan(Plant(taus_s), PICO, specification)
    assert cause in refusal.value.cause
    compile_design(plan(Plant(taus_s), PICO, with_suggestion(specification, refusal.value.remedy)))


def test_random_wishes_are_met_or_answered_with_flags_that_work():
    generator = np.random.default_rng(1)
    refused = 0

    def sometimes(low, high):
        return float(10 ** generator.uniform(low, high)) if generator.random() < 0.5 else None

    for _ in range(600 if SOAK else 16):
        plant, board = Plant(random_taus_s(generator)), load_board(generator.choice(board_names()))
        count, value = sometimes(0, 4), sometimes(-2, 0.5)
        specification = Specification(sometimes(-2, 6), count and round(count), (value,) if value else ())
        try:
            design = plan(plant, board, specification)
        except Impossible as refusal:
            refused += 1
            specification = with_suggestion(specification, refusal.remedy)
            design = plan(plant, board, specification)
            assert design.rate_hz == pytest.approx(specification.rate_hz, rel=1e-5)
        assert specification.oversample in (None, design.oversample)
        compile_design(design)
    assert refused


@pytest.mark.parametrize(
    ("taus_s", "specification", "named"),
    [
        ((), {}, "no pole"),
        ((1e-3,) * 9, {}, "9 poles"),
        ((1001.0,), {}, "1000 s"),
        ((1e-3, 1e-4), {"ratios": (0.1, 0.1, 0.1)}, "ratios"),
        ((1e-3,), {"ratios": (0.1,), "delays_s": (1e-4,)}, "delays_s"),
        ((1e-3,), {"ratios": (0.0,)}, "ratios"),
        ((1e-3,), {"rate_hz": 0.0}, "rate_hz"),
        ((1e-3,), {"oversample": 0}, "oversample"),
        ((1e-3,), {"average": 0}, "average"),
        ((1e-3,), {"smoothing_s": -1.0}, "smoothing_s"),
        ((1e-3,), {"output_tau_s": 0.0}, "output_tau_s"),
        ((1e-3,), {"gain": 0.0}, "gain"),
        ((1e-3,), {"output": Output(min_v=1.0, max_v=1.000001)}, "one step"),
    ],
)
def test_senseless_wishes_are_refused_by_name(taus_s, specification, named):
    with pytest.raises(InputError, match=named):
        design_for(*taus_s, **specification)
