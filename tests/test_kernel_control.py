"""What the valid range and the controller do, seen in both kernels' machine code."""

from dataclasses import replace

import numpy as np
import pytest

from helpers import PICO, needs_unix
from random_designs import gentle_noise, with_everything
from thumb_rig import BUFFER, Rig, firmware
from unlag.board_file import load_board
from unlag.compiler import integer_model, vectors
from unlag.compiler.build import compile_design
from unlag.compiler.timing import schedule
from unlag.compiler.verification import compare, compare_vector
from unlag.curve import Curve
from unlag.jobs.connect import connect
from unlag.jobs.control import config_for, setpoint
from unlag.jobs.verify import verify
from unlag.linear.plant import Plant
from unlag.link.repl import RemoteError
from unlag.loop.controller import Controller
from unlag.model import Design, Impossible, Output
from unlag.stages import Pole, Smoother

CODE_V = 3.3 / 4096
PLAIN = Design(PICO, PICO.pins, 1000, (Pole(0.01, 2),), output=Output(safe_v=0.5), valid=(0.4, 2.9))


def controlled(**terms):
    return replace(PLAIN, controller=Controller(**{"setpoint": 2048 * CODE_V, "kp": 2.0, "ki": 50.0} | terms))


class Board:
    """Plays runs of (volts, samples) through a kernel, and returns the output in volts."""

    def __init__(self, design, kernel, folder):
        self.design = replace(design, kernel=kernel)
        self.config = compile_design(self.design)
        self.rig = Rig(self.config, folder)
        self.rig.play(vectors.rows(self.config, []))

    def run(self, *runs, **words):
        volts, counts = np.transpose(runs)
        outputs = self.rig.carry_on(vectors.rows(self.config, volts / CODE_V, counts), **words)
        return outputs * 3.3 / self.config.levels


@pytest.fixture(params=["viper", "assembler"])
def board(request, tmp_path):
    return lambda design: Board(design, request.param, tmp_path)


@pytest.mark.parametrize("fault_v", [0.0, 0.39, 2.91, 3.299])
def test_the_output_parks_from_the_first_invalid_sample_and_comes_back_clean(board, fault_v):
    board = board(replace(PLAIN, stages=(*PLAIN.stages, Smoother(0.003))))
    wait = board.config.resume_samples
    assert board.run((2.0, 5)) == pytest.approx(2.0, abs=0.002)
    assert board.run((fault_v, 20), (2.0, wait - 1)) == pytest.approx(0.5, abs=0.001)
    assert board.run((2.0, 20)) == pytest.approx(2.0, abs=0.004)
    assert board.rig.words[firmware().state.INVALID] == 20


def test_a_controller_restarts_from_the_safe_level_after_a_fault(board):
    board = board(controlled())
    assert board.run((1.55, 300))[-1] > 1.9
    parked_v = board.run((3.29, 500), (1.55, board.config.resume_samples - 1))
    assert parked_v == pytest.approx(0.5, abs=0.001)
    assert board.run((1.55, 10)) == pytest.approx(0.5 + 50 * 0.1 * np.arange(1, 11) / 1000, abs=0.002)


def test_a_process_may_start_on_a_rail_but_not_fall_back_to_it(board):
    board = board(controlled(kp=0.0, process=Plant(0.1, offset=-0.5)))
    assert board.run((0.0, 10), (0.42, 1), (0.38, 1))[-1] > 1.0  # noise at the limit does not arm it
    assert board.run((1.0, 5), (0.0, 50))[5:] == pytest.approx(0.5, abs=0.001)
    assert board.run((3.29, 5), (0.0, 50))[-1] > 1.0  # an open sensor, mended after the process has cooled


def test_the_integral_does_not_wind_up(board):
    board = board(controlled(kp=0.0))
    assert board.run((1.0, 1000))[-1] == pytest.approx(3.3, abs=0.001)
    assert board.run((1.75, 12))[-1] < 3.3 - 8 * 50 * 0.1 / 1000


def test_a_new_set_point_takes_its_weight_of_the_proportional_gain_and_no_derivative(board):
    board = board(controlled(ki=1e-3, kd=0.05, derivative_tau_s=0.004, setpoint_weight=0.25))
    config = board.config
    before_v = board.run((2048 * CODE_V, 5))[-1]
    counts_per_v = (config.setpoint_high - config.setpoint_low) / (2.9 - 0.4)
    after_v = board.run((2048 * CODE_V, 5), SETPOINT=config.setpoint + round(0.4 * counts_per_v))
    assert after_v - before_v == pytest.approx(2.0 * 0.25 * 0.4, abs=0.002)


def test_a_ramp_gives_each_term_its_textbook_share(board):
    board = board(controlled(kp=-1.0, ki=-2.0, kd=-0.3, derivative_tau_s=0.005))
    time_s = np.arange(200) / 1000
    drive_v = board.run(*(((2048 + k) * CODE_V, 1) for k in range(200)))
    slope = CODE_V * 1000
    ahead_s = time_s + 0.01 - 0.001  # the stage's τ, less its delay
    assert drive_v[50:] == pytest.approx(0.5 + slope * (ahead_s + ahead_s**2 + 0.3)[50:], abs=0.003)


def test_a_very_slow_integral_adds_up_an_error_of_one_code():
    """The integral time is ten million samples, so each adds far less than one count of the drive."""
    design = controlled(kp=20.0, ki=20.0 / 1e4)
    config = compile_design(replace(design, pins=replace(PICO.pins, fine=17)))
    outputs = integer_model.run(config, np.full(100_000, 2047 >> config.input_shift))
    rise_v = (outputs[-1000:].mean() - outputs[:1000].mean()) * 3.3 / (257 * config.levels)
    assert rise_v == pytest.approx(20.0 / 1e4 * CODE_V * 99, rel=0.02)


def test_a_capture_and_its_snapshot_check_a_running_controller(board):
    board = board(with_everything(replace(PLAIN, stages=(*PLAIN.stages, Smoother(0.003)))))
    design, config, rig, at = board.design, board.config, board.rig, firmware().state
    vector = vectors.rows(config, gentle_noise(design, 0, 140) - 20)
    rig.carry_on(vector[:100], SETPOINT=config.setpoint + 900)
    sweep = {"BUFFER": BUFFER, "CURSOR": 16 * 40, "LENGTH": 16 * 40, "TAKE": 40, "MARK": 40 - config.history}
    outputs = rig.carry_on(vector[100:], **sweep)
    rows = rig.view(BUFFER, 4 * 40).reshape(40, 4)[::-1]
    assert np.array_equal(rows[:, at.ROW_OUTPUT], outputs) and len(set(outputs)) > 20
    assert rows[-1, at.ROW_MEASUREMENT] == rig.words[at.LATEST]
    assert set(rows[:, at.ROW_SETPOINT]) == {config.setpoint + 900}
    words = [int(rig.words[at.ORIGIN]), *rig.words[at.SNAPSHOT : at.SPARE_TOGGLE].view(np.int32).tolist()]
    snapshot = integer_model.Snapshot.from_words(config.history, words)
    check = compare("", design, config, vectors.samples(config, vector[100:]), outputs, snapshot)
    assert check.passed and check.bound_lsb < 4096 / 100


@pytest.mark.parametrize("gain", ["kp", "ki", "kd"])
def test_the_float_reference_sees_a_gain_that_is_a_tenth_out(gain):
    design = controlled(kd=0.01, derivative_tau_s=0.004)
    config = compile_design(design)
    wrong = replace(config, **{gain: round(1.1 * getattr(config, gain))})
    wrong = replace(wrong, kr=wrong.kp)
    vector = vectors.standard(design, config)["noise"]
    checks = [
        compare_vector("", design, each, vector, integer_model.run(each, vectors.samples(each, vector)))
        for each in (config, wrong)
    ]
    assert [check.passed for check in checks] == [True, False]


def test_a_thermostats_bound_is_a_small_part_of_its_output():
    curve, controller = Curve.thermistor(10e3, 3950), Controller(50, 2.4, 0.13)
    design = Design(PICO, PICO.pins, 25_000, (Pole(10, 25),), 12_500, 50, curve=curve, controller=controller)
    config = compile_design(design)
    for name, vector in vectors.standard(design, config).items():
        outputs = integer_model.run(config, vectors.samples(config, vector))
        check = compare_vector(name, design, config, vector, outputs)
        assert check.passed and check.bound_lsb < 4096 / (16 if name in ("steps", "noise") else 3)


@pytest.mark.parametrize(("terms", "reason"), [({"kp": 1e7}, "so high"), ({"ki": 1e-9}, "too slow")])
def test_gains_that_32_bits_cannot_hold_are_refused(terms, reason):
    with pytest.raises(Impossible, match=reason):
        compile_design(controlled(**terms))


@needs_unix
def test_a_damaged_controller_is_refused_and_the_old_one_carries_on():
    config = config_for(replace(controlled(), valid=(0.1, 3.2)))
    malformed = [{"setpoint": 0}, {"resume_samples": 0}, {"lag_weight": 2**30 - 1}, {"valid_low": 2**29}]
    with connect("sim", scratch=True) as device:
        device.apply(config, save=False)
        for change in [*malformed, {"kp": -config.kp}]:
            with pytest.raises(RemoteError, match=r"malformed|no valid range|wrong answer"):
                device.apply(replace(config, **change), save=False)
        assert device.config() == config and device.status().sampling


@needs_unix
def test_verify_checks_a_controller_in_its_loop_after_a_new_set_point():
    design = replace(controlled(kd=0.002, process=Plant(0.05)), output=Output(), valid=None)
    with connect("sim", scratch=True) as device:
        device.apply(config_for(design), save=False)
        setpoint(2.0, device)
        verdict = verify(device)
        assert not verify(device, PLAIN).passed
    assert verdict.passed
    assert [check.name for check in verdict.checks][-2:] == ["invalid readings", "live capture"]


@pytest.mark.parametrize("name", ["pico", "pico2", "esp32", "esp32-c3"])
@pytest.mark.parametrize("carrier_hz", [10, 50, 1500])
def test_a_slow_pwm_has_its_frequency_and_fine_steps(name, carrier_hz):
    board = load_board(name)
    design = Design(board, board.pins, 1000, PLAIN.stages, output=Output(carrier_hz=carrier_hz))
    config = compile_design(design)
    assert carrier_hz <= schedule(design).carrier_hz <= 1.1 * carrier_hz
    assert schedule(design).carrier_hz == board.output.pwm_clock_hz / config.levels / config.pwm_divider
    assert config.levels >= 8192
    with pytest.raises(Impossible, match="slower than"):
        schedule(replace(design, output=Output(carrier_hz=5)))
