"""Seeded random designs, and the inputs that push each of their stages hardest."""

from dataclasses import replace

import numpy as np

from helpers import PICO
from unlag.adc import dither
from unlag.board import Pins
from unlag.compiler import vectors
from unlag.compiler.build import compile_design
from unlag.compiler.reference import impulse_response
from unlag.curve import Curve
from unlag.linear.plant import Plant
from unlag.loop.controller import Controller
from unlag.model import Design, Impossible, Output
from unlag.stages import Pole, Resonator, Smoother

# (period in µs, conversions a sample): the FIFO, small and large blocks, and samples of many blocks.
FAST = [(20, 1), (50, 1), (20, 2), (30, 3), (32, 16), (100, 5)]
SLOW = [(100, 50), (1000, 500), (4000, 2000), (1_000_000, 500_000), (10_000_000, 5_000_000)]


FEATURES = ["two speeds", "valid", "controller"]


def random_design(seed, kernel="viper", feature=None):
    rng = np.random.default_rng(seed)
    while True:
        try:
            design = _draw(rng, kernel)
            if feature == "two speeds" or (feature and rng.random() < 0.3):
                design = _with_two_speeds(rng, design)
            if feature in ("valid", "controller"):
                design = _with_valid_range(rng, design)
            if feature == "controller":
                design = _with_controller(rng, design)
            return design, compile_design(design)
        except Impossible:
            continue


def with_everything(design):
    """Two speeds for every stage, and a controller with every term."""
    low, high = sorted(design.reading(design.linearise([0.5, 2.8])))
    kp, interval_s = 2 / (high - low), design.interval_s
    process = Plant((1000 * interval_s,), offset=low - 0.1 * (high - low))
    gains = kp, kp / 300 / interval_s, kp * 9 * interval_s
    return replace(
        design,
        stages=tuple(stage.changed(tau_falling_s=0.9 * stage.tau_s) for stage in design.stages),
        gain=1.0,
        offset_v=0.0,
        valid=(low, high),
        controller=Controller((low + high) / 2, *gains, 4 * interval_s, 0.7, process),
    )


def _with_two_speeds(rng, design):
    factor = float(rng.choice([0.25, 0.7, 1.5, 4]))
    return replace(
        design,
        stages=tuple(
            stage.changed(tau_falling_s=float(np.clip(factor * stage.tau_s, 1e-5, 1000)))
            if not isinstance(stage, Resonator) and rng.random() < 0.8
            else stage
            for stage in design.stages
        ),
    )


def _with_valid_range(rng, design):
    ends_v = rng.uniform(0.2, 1.0), rng.uniform(2.3, 3.1)
    safe_v = rng.choice([0, 3.3, rng.uniform(0, 3.3)])
    valid = tuple(sorted(design.reading(design.linearise(ends_v))))
    return replace(design, valid=valid, output=replace(design.output, safe_v=float(safe_v)))


def _with_controller(rng, design):
    """Its process rests inside the valid range, below it or above it."""
    (low, high), interval_s = design.valid, design.interval_s
    kp = rng.choice([-1, 1]) * 10 ** rng.uniform(-1, 2) / (high - low)
    terms = rng.choice(["PI", "PI", "PID", "PID", "PD", "P", "I"])
    controller = Controller(
        setpoint=low + rng.uniform(0.2, 0.8) * (high - low),
        kp=kp * ("P" in terms),
        ki=kp / interval_s / 10 ** rng.uniform(0.5, 4) * ("I" in terms),
        kd=kp * interval_s * 10 ** rng.uniform(0, 2) * ("D" in terms),
        derivative_tau_s=interval_s * rng.choice([0, 3, 40]),
        setpoint_weight=rng.choice([1, 1, 0.6, 0]),
        process=Plant((100 * interval_s,), offset=low + rng.choice([-0.1, 0.5, 1.1]) * (high - low)),
    )
    output = replace(design.output, safe_v=design.output.safe_v * (rng.random() < 0.5))
    return replace(design, controller=controller, gain=1.0, offset_v=0.0, output=output)


def _draw(rng, kernel):
    def sometimes(share=0.3):
        return bool(rng.random() < share)

    def log_uniform(low, high):
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    timings = FAST if kernel == "assembler" else FAST + SLOW
    period_us, oversample = timings[rng.integers(len(timings))]
    interval_s = period_us / 1e6
    poles = int(rng.integers(1, 9))
    stages = []
    while poles:
        m = round(log_uniform(1, 80 if sometimes(0.2) else 8))
        tau_s = float(np.clip(m * interval_s / log_uniform(0.02, 2), 1e-5, 1000))
        resonant = poles >= 2 and sometimes(0.2)
        stages.append(
            Resonator(1 / (2 * np.pi * tau_s), rng.uniform(0.02, 0.95), m) if resonant else Pole(tau_s, m)
        )
        poles -= 1 + resonant
    stages += [Smoother(interval_s * log_uniform(0.3, 30)) for _ in range(3) if sometimes(0.2)]
    rng.shuffle(stages)

    gain = log_uniform(0.05, 20) * (-1 if sometimes() else 1) if sometimes(0.6) else 1.0
    output_pin = int(rng.choice([16, 17, 10]))
    limits = {"min_v": rng.uniform(0, 1.5), "max_v": rng.uniform(1.8, 3.3)} if sometimes() else {}
    scaling = {"gain": gain, "offset_v": 1.65 - gain * rng.uniform(0.5, 2.8)}
    if sometimes(0.25):
        curve = Curve.thermistor(10e3, rng.uniform(3000, 4500), log_uniform(3e3, 30e3), high_side=sometimes())
        scaling = {
            "curve": curve,
            "span": tuple(rng.permutation([rng.uniform(-20, 20), rng.uniform(30, 120)])),
        }
    return Design(
        board=PICO,
        pins=Pins(
            26,
            output_pin,
            fine=output_pin ^ 1 if sometimes() else None,
            stimulus=18,
            dither=14 if sometimes(0.15) else None,
        ),
        period_us=period_us,
        stages=tuple(stages),
        oversample=oversample,
        average=int(rng.integers(2, 40)) if sometimes() else 1,
        output=Output(shaping=sometimes(0.7), **limits),
        correct_adc=sometimes(0.7),
        kernel=kernel,
        **scaling,
    )


def worst_cases(design):
    """For the output of each stage: codes that match the signs of its response, from either rail."""
    ordered = [stage for stage in design.stages if not isinstance(stage, Smoother)]
    for count in range(1, len(ordered) + 1):
        high = impulse_response(ordered[:count], design.interval_s, design.average)[::-1] > 0
        for pattern in (np.r_[False, high, ~high], np.r_[True, ~high, high]):
            yield 4095 * pattern


def gentle_noise(design, seed, samples=200):
    """Wanders about the middle of the output's range, where a wrong bit is not hidden by the clamp."""
    rng = np.random.default_rng(seed)
    size = (
        np.abs(impulse_response(design.stages, design.interval_s, design.average)).sum() * design.input_gain
    )
    centre_v = (
        design.curve.to_volts(np.mean(design.span))
        if design.curve
        else (1.65 - design.offset_v) / design.gain
    )
    if pid := design.controller:
        centre_v = design.curve.to_volts(pid.setpoint) if design.curve else pid.setpoint
        size *= abs(pid.kp + pid.ki * design.interval_s) * abs(design.reading_per_v)
    if design.pins.dither is not None:
        centre_v = dither.SENSOR_SHARE * centre_v + dither.PIN_SHARE * 1.65
    centre = centre_v / design.board.adc.lsb_v
    return np.clip(centre + max(1500 / size, 0.7) * rng.uniform(-1, 1, samples), 0, 4095)


def hard_vectors(design, config, seed):
    """The last stage's worst cases, and gentle noise. Runs of one code share a row, to keep them short."""
    for codes in [*list(worst_cases(design))[-2:], gentle_noise(design, seed, min(config.history, 300) + 40)]:
        starts = np.flatnonzero(np.diff(codes, prepend=-1))
        yield vectors.rows(config, codes[starts], np.diff(starts, append=len(codes)))
    if design.valid:
        named = vectors.standard(design, config)
        yield from (named["steps"], named["invalid readings"])
