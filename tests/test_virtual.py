"""The virtual board's own behaviour: its sensor, and its state between commands."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy import signal

import unlag
from helpers import PICO, design_for, needs_unix
from unlag import Bench, InputError, Plant, Resonance
from unlag.adc.dither import dither_parts
from unlag.circuits.output_filter import LOOPBACK_TAU_S, OutputFilter, Section
from unlag.cli.sensor import bench_for
from unlag.curve import Curve
from unlag.model import Output
from unlag.virtual.bench import LOOPBACK_FAULTS, loopback_bench, upgraded
from unlag.virtual.memory import recall, state_dir
from unlag.virtual.probes import tracing
from unlag.virtual.sensor import Sensor


@pytest.mark.parametrize(
    "plant",
    [
        *(Plant((1.0,) * count) for count in (1, 2, 4, 5, 8)),
        Plant((1.0, 1.0 + 1e-9, 1.0 - 1e-9)),
        Plant((1.0,), (Resonance(0.5, 0.1),), (0.4,)),
    ],
)
def test_the_simulated_sensor_s_step_is_scipy_s(plant):
    numerator, denominator = np.ones(1), np.ones(1)
    for zero_s in plant.zeros_s:
        numerator = np.convolve(numerator, [zero_s, 1])
    for tau_s in plant.taus_s:
        denominator = np.convolve(denominator, [tau_s, 1])
    for resonance in plant.resonances:
        scale_s = 1 / (2 * np.pi * resonance.frequency_hz)
        denominator = np.convolve(denominator, [scale_s**2, 2 * resonance.damping * scale_s, 1])
    time_s, expected = signal.step((numerator, denominator), T=np.linspace(0, 20, 201))
    sensor = Sensor(Bench(plant, ((1.0, 0.0), (100.0, 1.0))).spec())
    assert [sensor.volts(1 + each_s) for each_s in time_s] == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    "text", ["1e-300", "1e300", "2ms,,1ms", "slow", "2ms;300us", "2ms:load=1V", "2ms:open@x"]
)
def test_a_nonsensical_sensor_is_refused(text):
    with pytest.raises(InputError, match="sensor"):
        bench_for(text)


@needs_unix
def test_a_sensor_far_faster_than_the_samples_can_be_captured():
    with unlag.connect("sim", bench=bench_for("1ns"), scratch=True) as device:
        unlag.upload(design_for(1e-3), device)
        input_v = unlag.capture(device, 40).input_v
    assert input_v.mean() == pytest.approx(1.55, abs=0.05)
    assert np.ptp(input_v) > 0.5


@needs_unix
def test_a_second_command_is_refused_rather_than_undone():
    with unlag.connect("sim"):
        with pytest.raises(unlag.BoardError, match="in use"):
            unlag.upload(design_for(1e-3), "sim")
        with unlag.connect("sim", scratch=True) as other:
            assert not other.status().running
    unlag.upload(design_for(1e-3), "sim")
    assert unlag.status("sim").running


def test_a_loopback_s_ripple_is_that_of_the_pin_s_edges_through_the_filter():
    taus_s, period_s, steps = (20e-6, 20e-6, 5e-6), 8e-6, 40
    duties = np.repeat([0.25, 0.9, 0.0, 0.5, 1.0, 0.1], 5)
    pin_v = 3.3 * (np.arange(steps) < steps * duties[:, None]).ravel()
    time_s = np.arange(len(pin_v)) * period_s / steps
    expected = signal.lsim(lags(*taus_s), pin_v, time_s, interp=False)[1]

    sensor = Sensor(loopback_bench(filter_taus_s=taus_s).spec())
    for index, duty in enumerate(duties):
        sensor.set_output(index * period_s, 3.3 * duty, 3.3, period_s)
    assert [sensor.volts(each_s) for each_s in time_s] == pytest.approx(expected, abs=3e-3)


def test_feedback_passes_through_the_filter_and_then_the_sensor():
    sensor = Sensor(Bench(Plant((1.0,)), ((100.0, 1.0),), feedback=3, filter_taus_s=(0.5, 0.2)).spec())
    sensor.set_output(0.0, 2.0)
    time_s, step = signal.step(lags(1.0, 0.5, 0.2), T=np.linspace(0, 8, 81))
    assert [sensor.volts(each_s) for each_s in time_s] == pytest.approx(1 + 3 * (1 - 2 * step), abs=1e-6)


def test_a_sensor_falls_at_its_own_speed_whatever_its_sign():
    for gain in (1, -1):
        plant = Plant((1.0, 0.3), zeros_s=(0.5,), gain=gain, tau_falling_s=4.0)
        sensor = Sensor(Bench(plant, ((1.0, 0.0), (100.0, gain), (100.0, 0.0))).spec())
        time_s, step = signal.step(([0.5, 1], [0.3, 1.3, 1]), T=np.linspace(0, 5, 21))
        assert [sensor.volts(1 + each_s) for each_s in time_s] == pytest.approx(step, abs=1e-9)
        assert [sensor.volts(101 + 4 * each_s) for each_s in time_s] == pytest.approx(1 - step, abs=1e-9)


def test_a_process_has_its_dead_time_its_load_and_a_sensor_that_falls_off():
    process = Plant((2.0,), gain=0.4, offset=0.5, dead_time_s=0.5)
    bench = Bench(1.0, process=process, filter_taus_s=(0.2,), loads=((50, -1),), fault=("detached", 100))
    sensor = Sensor(bench.spec())
    sensor.set_output(0.0, 3.0)
    time_s = np.linspace(0, 8, 41)
    driven, loaded = (signal.step(lags(*taus_s), T=time_s)[1] for taus_s in ((2, 1, 0.2), (2, 1)))
    assert [sensor.volts(0.5 + each_s) for each_s in time_s] == pytest.approx(0.5 + 1.2 * driven, abs=1e-9)
    assert [sensor.volts(50 + each_s) for each_s in time_s] == pytest.approx(1.7 - 0.4 * loaded, abs=1e-9)
    assert sensor.volts(101) == pytest.approx(0.5 + 0.8 / np.e)
    assert sensor.process_value(101) == pytest.approx(1.3)


def test_a_slow_pwm_reaches_the_process_edge_by_edge():
    sensor = Sensor(Bench(Plant(), process=Plant((0.3,)), filter_taus_s=()).spec())
    for time_s, duty in ((0.0, 0.25), (2.0, 0.9), (2.0, 1.0), (4.0, 0.0), (5.0, 0.5)):
        sensor.set_output(time_s, 3.3 * duty, 3.3, 1.0)
    pin_v = 3.3 * (np.arange(20) < 20 * np.array([0.25, 0.25, 1, 1, 0, 0.5, 0.5])[:, None]).ravel()
    time_s = np.arange(len(pin_v)) / 20
    expected = signal.lsim(lags(0.3), pin_v, time_s, interp=False)[1]
    assert [sensor.volts(each_s) for each_s in time_s] == pytest.approx(expected, abs=1e-9)


@needs_unix
def test_the_command_line_s_process_runs_on_sim_and_its_sensor_can_be_broken():
    heating = Output(min_v=1.0, max_v=1.1, safe_v=1.0)
    with unlag.connect("sim", bench=bench_for("thermostat:load=0.5V@1s:open@3s"), scratch=True) as device:
        unlag.upload(design_for(10.0, gain=1e-3, output=heating), device)
        device.wait(4)
        assert device.process_value() == pytest.approx(20 + (20 * 4 + 10 * 3) / 120, abs=0.03)
        assert unlag.capture(device, 4).input_v.min() > 3.29
        device.set_fault("short")
        assert unlag.capture(device, 4).input_v[-1] < 0.01


@pytest.mark.parametrize("plant", [Plant((1.0, 0.2)), Plant((1.0,), (Resonance(0.5, 0.1),), (0.4,)), Plant()])
def test_the_modes_that_a_release_stored_give_the_same_sensor(plant):
    residues, poles, _ = signal.residue(*(lambda tf: (tf.num, tf.den))(plant.to_scipy().to_tf()))
    weights = -residues / poles * np.where(poles.imag, 2, 1)
    modes = [[p.real, p.imag, w.real, w.imag] for p, w in zip(poles, weights, strict=True) if p.imag >= 0]
    lag = upgraded({"modes": modes, "feedback": 0.0})["sensor"]
    assert lag["zeros_s"] == pytest.approx(plant.zeros_s)
    assert np.poly([complex(*pole) for pole in lag["poles"]]) == pytest.approx(np.poly(plant.poles))


def lags(*taus_s):
    poles = -1 / np.array(taus_s)
    return signal.ZerosPolesGain([], poles, np.prod(-poles))


def held_at_half_scale(device):
    """Each conversion's volts while the output is held, with four of them to a PWM period."""
    held = Output(min_v=1.65, max_v=1.67, safe_v=1.65, carrier_hz=25e3)
    unlag.upload(design_for(1e-3, rate_hz=25e3, oversample=4, output=held, gain=1e-3), device, save=False)
    device.wait(0.01)
    device.call("api.device.driver.hold()")
    codes = np.frombuffer(device.fetch("api.print_bytes(unlag_fw.api.device.kernel.slots)"), "<u2")
    return codes[:32] * 3.3 / 4096


def looped_back(sensor):
    with unlag.connect("sim", bench=bench_for(sensor), scratch=True) as device:
        return held_at_half_scale(device)


def assert_shows_the_ripple(volts):
    ripple_v = 3.3 * np.tanh(1 / (4 * 25e3 * LOOPBACK_TAU_S["rp2"]))
    assert volts.mean() == pytest.approx(1.65, abs=0.02)
    assert 0.5 * ripple_v < np.ptp(volts) < 1.02 * ripple_v


@needs_unix
def test_the_conversions_of_a_loopback_show_the_ripple():
    assert_shows_the_ripple(looped_back("loopback"))


@pytest.mark.emulator
def test_the_emulated_pico_has_the_ripple_the_dither_and_the_regulator_s_pin():
    with unlag.connect("sim-pico", bench=bench_for("loopback"), scratch=True) as device:
        pico = device.repl.transport.serial.pico
        mode_pin = pico.rp2040.gpio[23]
        assert_shows_the_ripple(held_at_half_scale(device))
        assert not mode_pin.output_enable

        pico.wire(Bench(Plant(), ((1e6, 1.0),)).spec())
        pins = replace(PICO.pins, dither=20)
        design = design_for(1e-3, rate_hz=10e3, oversample=20, pins=pins, quiet_regulator=True)
        unlag.upload(design, device, save=False)
        with tracing(pico) as trace:
            pico.run(1e-3)
        assert np.ptp(trace.codes) * PICO.adc.lsb_v / 2 == pytest.approx(
            dither_parts(design).amplitude_v, rel=0.2
        )
        assert 3.3 * pico.duty() == pytest.approx(1.0, abs=0.02)
        assert mode_pin.output_enable and mode_pin.output_value

        held_at_half_scale(device)
        assert not mode_pin.output_value


@needs_unix
def test_each_fault_of_a_loopback_shows_at_the_input():
    good, broken, slow, noisy = (looped_back(f"loopback:{fault}") for fault in ("", *LOOPBACK_FAULTS))
    assert abs(broken.mean() - good.mean()) > 0.5
    assert np.ptp(slow) == pytest.approx(np.ptp(good) / 10, rel=0.25)
    assert noisy.reshape(-1, 4).std(0).mean() > 4 * good.reshape(-1, 4).std(0).mean()
    with pytest.raises(InputError, match="broken-wire"):
        bench_for("loopback:gremlins")


@needs_unix
@pytest.mark.parametrize("oversample", [1, 25])
def test_the_conversions_of_sim_follow_the_exact_response(oversample):
    plant = Plant((2e-3, 40e-6), (Resonance(900, 0.2),))
    bench = Bench(plant, ((1.01e-3, 1.0), (3.33e-3, 2.0)), noise_codes=0, wide_codes=False)
    design = design_for(1e-3, rate_hz=20e3, oversample=oversample, correct_adc=False)
    with unlag.connect("sim", bench=bench, scratch=True) as device:
        unlag.upload(design, device)
        input_v = unlag.capture(device, 600).input_v
    sensor = Sensor(bench.spec())
    exact_v = np.array([sensor.volts(k * 50e-6 / oversample) for k in range(1, 600 * oversample + 1)])
    codes = np.round(exact_v / PICO.adc.lsb_v).reshape(600, -1).mean(axis=1)
    assert np.mean(abs(input_v / PICO.adc.lsb_v - codes)) < 0.02


def step_error_v(sensor, **specification):
    """The worst error behind the filter, once a step from 1.1 V to 1.3 V should have been recovered."""
    design = unlag.optimise(Plant((3.3e-3,)), PICO, unlag.Specification(rate_hz=50e3, **specification))
    bench = replace(bench_for(sensor), wave=((2e-3, 1.1), (1.0, 1.3)))
    with unlag.connect("sim", bench=bench, scratch=True) as device:
        unlag.upload(design, device)
        taken = unlag.capture(device, 1000)
    return abs(taken.filtered_v[taken.time_s > 3.2e-3] - 1.3).max()


@needs_unix
def test_the_adc_glitches_unless_it_is_ideal_or_dithered():
    assert step_error_v("3.3ms", correct_adc=False) > 0.04
    assert step_error_v("3.3ms:ideal", correct_adc=False) < 0.01
    assert step_error_v("3.3ms", pins=replace(PICO.pins, dither=20)) < 0.015


@needs_unix
def test_a_capture_s_computed_voltage_is_what_a_loopback_measures():
    """A gain of −3 round the loop makes it oscillate, which gives the filter something to do."""
    ladder = OutputFilter((Section(1e3, 1e-6), Section(10e3, 47e-9)))
    output = Output(min_v=0.5, max_v=2.8, carrier_hz=250e3, filter=ladder)
    design = design_for(1e-5, rate_hz=10e3, average=32, gain=-3, output=output)
    unlag.upload(design, "sim")
    with unlag.connect("sim", bench=bench_for("loopback")) as device:
        taken = unlag.capture(device, 300)
    assert np.ptp(taken.input_v) > 1 and abs(taken.output_v - taken.input_v).max() > 0.5
    assert taken.input_v[101:] == pytest.approx(taken.filtered_v[100:-1], abs=0.01)


def test_a_sensor_with_a_curve_lags_first_and_bends_second():
    curve = Curve.thermistor(10e3, 3950)
    sensor = Sensor(Bench(Plant((1.0,), curve=curve), ((1.0, 20.0), (100.0, 80.0))).spec())
    for since_s in np.linspace(0.01, 5, 20):
        terms, span_s = sensor.cubic(1 + since_s)
        expected_v = curve.to_volts(80 - 60 * np.exp(-since_s - np.array([0, span_s])))
        assert sensor.volts(1 + since_s) == pytest.approx(expected_v[0], abs=1e-5)
        assert np.polyval(terms[::-1], span_s) == pytest.approx(expected_v[1], abs=1e-5)


@needs_unix
def test_the_state_that_the_first_release_stored_still_runs():
    shutil.copy(Path(__file__).parent / "data" / "sim-state-v1.json", state_dir() / "sim.json")
    assert unlag.verify("sim").passed
    assert unlag.capture("sim", 400).output_v.max() == pytest.approx(2.3, abs=0.15)
    assert recall("sim").bench["sensor"]["poles"] == [[-500.0, 0.0]]
