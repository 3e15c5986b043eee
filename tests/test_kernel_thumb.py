"""Both kernels as RP2040 and RP2350 code, from several releases of mpy-cross, against the integer model."""

from dataclasses import replace

import numpy as np
import pytest

from helpers import PICO, SOAK, design_for
from random_designs import FEATURES, gentle_noise, hard_vectors, random_design, with_everything
from thumb_rig import BUFFER, CORES, NEWEST, Rig, firmware, older_mpy_cross
from unlag.board import Pins
from unlag.compiler import integer_model, vectors
from unlag.compiler.build import compile_design
from unlag.curve import Curve
from unlag.model import Design, Output
from unlag.stages import Pole, Smoother


@pytest.fixture(params=["1.25", "1.26", "1.27", "newest"])
def compiler(request):
    path = NEWEST if request.param == "newest" else older_mpy_cross(request.param)
    if not path.exists():
        pytest.skip(f"mpy-cross {request.param} is not installed; `make test` installs it")
    return path


def assert_equals_model(design, config, rig, seed):
    for vector in hard_vectors(design, config, seed):
        if config.block > 50:  # adding up the block is most of the work, so a few samples will do
            vector = np.column_stack([np.minimum(vector[:12, 0], 2), vector[:12, 1:]])
        assert np.array_equal(rig.play(vector), vectors.expected_words(config, vector))


@pytest.mark.parametrize("seed", range(150 if SOAK else 6))
@pytest.mark.parametrize("arch", CORES)
@pytest.mark.parametrize("kernel", ["viper", "assembler"])
def test_random_designs(compiler, kernel, arch, seed, tmp_path):
    seed = [seed, len(arch), *compiler.parent.parent.name.encode()]  # other designs for each core and release
    design, config = random_design(seed, kernel)
    assert_equals_model(design, config, Rig(config, tmp_path, compiler, arch), seed)


@pytest.mark.parametrize("seed", range(40 if SOAK else 2))
@pytest.mark.parametrize("feature", FEATURES)
@pytest.mark.parametrize("kernel", ["viper", "assembler"])
def test_random_designs_with_each_feature(compiler, kernel, feature, seed, tmp_path):
    arch = list(CORES)[seed % 2]
    seed = [seed, *compiler.parent.parent.name.encode()]
    design, config = random_design(seed, kernel, feature)
    assert_equals_model(design, config, Rig(config, tmp_path, compiler, arch), seed)


@pytest.mark.parametrize("controlled", [False, True])
@pytest.mark.parametrize(
    ("kernel", "oversample"), [("viper", 479), ("viper", 7), ("viper", 2 * 479), ("assembler", 16)]
)
def test_the_longest_kernel_is_within_reach_of_its_branches(
    compiler, kernel, oversample, controlled, tmp_path
):
    interval_s = 4e-6 * oversample
    design = Design(
        board=PICO,
        pins=Pins(26, 17, fine=16),
        period_us=round(interval_s * 1e6),
        stages=(*(Pole(interval_s * (70 + k), 64 + k) for k in range(8)), *[Smoother(3.3 * interval_s)] * 3),
        oversample=oversample,
        average=70,
        curve=Curve.thermistor(10e3, 3950),
        output=Output(min_v=0.3),
        correct_adc=True,
        kernel=kernel,
    )
    config = compile_design(with_everything(design) if controlled else design)
    assert_equals_model(design, config, Rig(config, tmp_path, compiler), 0)


@pytest.mark.parametrize("arch", CORES)
@pytest.mark.parametrize("kernel", ["viper", "assembler"])
@pytest.mark.parametrize("samples_per_row", [0, 1, 5])
def test_the_scope_records_captures_and_streams(kernel, arch, samples_per_row, tmp_path):
    design = design_for(1e-3, rate_hz=5e4, oversample=2, smoothing_s=1e-4, gain=-1, kernel=kernel)
    config, at = compile_design(design), firmware().state
    rows, each = 8, max(samples_per_row, 1)
    vector = vectors.rows(config, gentle_noise(design, 0, rows * each + 3))
    rig, length = Rig(config, tmp_path, arch=arch), rows * at.ROW_BYTES
    sweep = {"BUFFER": BUFFER, "CURSOR": length, "LENGTH": length, "TAKE": rows * each}
    outputs = rig.play(vector, REPEAT=samples_per_row, DWELL=samples_per_row, **sweep)

    inputs = vectors.samples(config, vector)
    recorded_inputs, recorded_outputs = rig.view(BUFFER, 2 * rows).reshape(rows, 2)[::-1].T
    residues, totals = np.divmod(recorded_outputs, 1 << at.ROW_RESIDUE_LSB)
    assert np.array_equal(
        recorded_inputs.astype(np.int32), (inputs - inputs[0])[:-3].reshape(rows, -1).sum(1)
    )
    assert np.array_equal(totals, outputs[:-3].reshape(rows, -1).sum(1))
    assert rig.words[at.TAKE] == 0
    # The snapshot is from the last sample taken, so the model can carry on from it.
    residue, *smoothers = rig.words[at.SNAPSHOT :][:3].view(np.int32).tolist()
    snapshot = integer_model.Snapshot(rows * each, inputs[0], residue, smoothers)
    assert np.array_equal(integer_model.run(config, inputs, snapshot), outputs[-3:])
    assert residues[-1] == (residue >> config.gain_shift - 8 if samples_per_row else 0)
    latest = int(rig.words[at.LATEST]) * config.gain / 2**config.gain_shift
    assert latest == pytest.approx(outputs[-1], abs=1)


@pytest.mark.parametrize("arch", CORES)
def test_viper_code_starts_as_the_trampoline_expects(compiler, arch, tmp_path):
    config = compile_design(design_for(1e-3, rate_hz=5e4, oversample=1, kernel="viper"))
    first = int.from_bytes(Rig(config, tmp_path, compiler, arch).code[:2], "little")
    push = firmware().encode.push
    assert first | push("r2", "r3") == push(*(f"r{number}" for number in range(1, 8)), "lr")


def test_the_rig_sees_a_wrong_coefficient(tmp_path):
    design = design_for(1e-3, 3e-4, rate_hz=1e5, oversample=1)
    config = compile_design(design)
    kind, m, a, *rest = config.stages[0]
    wrong = replace(config, stages=((kind, m, a + 1, *rest), *config.stages[1:]))
    with pytest.raises(AssertionError):
        assert_equals_model(design, config, Rig(wrong, tmp_path), 3)
