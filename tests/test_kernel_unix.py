"""The viper kernel, compiled for x86-64 by the unix port, against the integer model."""

import numpy as np
import pytest

from helpers import SOAK, needs_unix
from random_designs import FEATURES, hard_vectors, random_design
from unlag.compiler import vectors
from unlag.jobs.connect import connect

pytestmark = needs_unix


@pytest.fixture(scope="module")
def device():
    with connect("sim", scratch=True) as device:
        yield device


@pytest.mark.parametrize("seed", range(1000 if SOAK else 80))
def test_the_kernel_equals_the_integer_model(device, seed):
    design, config = random_design(seed, feature=[None, None, *FEATURES][seed % 5])
    device.apply(config, save=False)
    tests = list(hard_vectors(design, config, seed))
    expected = np.concatenate([vectors.expected_words(config, vector) for vector in tests])
    assert np.array_equal(device.play(tests), expected)
