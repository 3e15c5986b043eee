"""The kernel as Xtensa and RV32 code, from several releases of mpy-cross, against the integer model."""

from contextlib import suppress
from dataclasses import replace
from itertools import count

import numpy as np
import pytest

import esp32_rig
from helpers import SOAK
from random_designs import FEATURES, hard_vectors, random_design, with_everything
from test_kernel_thumb import compiler  # noqa: F401 (a fixture)
from unlag.board_file import load_board
from unlag.compiler import vectors
from unlag.compiler.build import compile_design
from unlag.errors import InputError
from unlag.model import Design, Output
from unlag.stages import Pole, Smoother

ESP32 = load_board("esp32")


@pytest.fixture(params=esp32_rig.ARCHITECTURES)
def arch(request):
    if not esp32_rig.emulator(request.param):
        pytest.skip("qemu-user is not installed")
    return request.param


def random_esp32_design(seed, feature):
    """A Pico's random stages and scaling, with as many conversions as an ESP32 can make."""
    for attempt in count():
        design, _ = random_design([*seed, attempt], feature=feature)
        oversample = min(design.oversample, max(design.period_us // 25, 1))
        output = replace(design.output, carrier_hz=None)
        with suppress(InputError):  # such as a set point beyond this ADC's range
            design = replace(
                design, board=ESP32, pins=ESP32.pins, oversample=oversample, output=output, correct_adc=False
            )
            return design, compile_design(design)


def assert_equals_model(design, config, seed, *target):
    vector = np.concatenate(list(hard_vectors(design, config, seed)))
    outputs, recorded = esp32_rig.play(config, vector, *target)
    expected = vectors.expected_words(config, vector)
    assert np.array_equal(outputs, expected) and np.array_equal(recorded, expected)


@pytest.mark.parametrize("seed", range(150 if SOAK else 5))
def test_random_designs(compiler, arch, seed, tmp_path):  # noqa: F811
    feature = [None, None, *FEATURES][seed % 5]
    seed = [seed, len(arch), *compiler.parent.parent.name.encode()]  # other designs for each core and release
    assert_equals_model(*random_esp32_design(seed, feature), seed, arch, compiler, tmp_path)


@pytest.mark.parametrize("controlled", [False, True])
def test_the_longest_kernel_reaches_its_branches_and_constants(compiler, arch, controlled, tmp_path):  # noqa: F811
    design = Design(
        board=ESP32,
        pins=ESP32.pins,
        period_us=1000,
        stages=(*(Pole(0.07 + k / 1000, 64 + k) for k in range(8)), *[Smoother(0.0033)] * 3),
        oversample=20,
        average=70,
        gain=-1.3,
        offset_v=3.7,
        output=Output(min_v=0.3),
    )
    design = with_everything(design) if controlled else design
    assert_equals_model(design, compile_design(design), 0, arch, compiler, tmp_path)
