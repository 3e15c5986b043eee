"""The experiments of J. Lee, "Real-time digital signal recovery for a multi-pole low-pass transfer
function system", run on the firmware. Every output here is a capture from the `sim` board.

The paper has an ideal ADC and no output filter, so the board is set up without either.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

import unlag
from unlag import Bench, Design, Plant, Wishes
from unlag.design.computed import noise_gain, settling_s
from unlag.link.device import Device
from unlag.recording import Floats
from unlag.virtual.bench import Wave

PICO = unlag.load_board("pico")
RATE_HZ = 10e3
TAU_S = 10e-3
MIDDLE_V = 1.65  # stands for the paper's zero, since the ADC takes no negative voltage
HIGH_V, LOW_V = MIDDLE_V + 0.6, MIDDLE_V - 0.6

WAVES: dict[str, Wave] = {
    "rectangular wave": ((10e-3, LOW_V), *[(40e-3, HIGH_V), (40e-3, LOW_V)] * 2),
    "pulse train": (
        (10e-3, MIDDLE_V),
        *(
            (width_s, level_v)
            for width_s in (20e-3, 10e-3, 5e-3, 3e-3, 2e-3)
            for level_v in (HIGH_V, MIDDLE_V, LOW_V, MIDDLE_V)
        ),
    ),
}
COMPENSATIONS = {
    "exact": 1.0,
    "under-compensated": 0.7,
    "over-compensated": 1.3,
}  # the design's τ over the sensor's
CASCADE_TAUS_S = (20e-3, 7e-3, 3e-3)
NOISE_ROWS = 4000


@dataclass(frozen=True, eq=False)
class Run:
    """`settled` marks the rows that come at least the design's settling time after an edge."""

    design: Design
    time_s: Floats
    source_v: Floats
    sensor_v: Floats
    output_v: Floats
    settled: Floats

    def error_v(self, values_v: Floats) -> float:
        """The rms departure from the source over the settled rows."""
        return math.sqrt(np.average((values_v - self.source_v) ** 2, weights=self.settled))


@dataclass(frozen=True)
class Noise:
    """Output rms over one conversion's: as `measured`, as the `paper` has it, and as `unlag design` does."""

    design: Design
    measured: float

    @property
    def paper(self) -> float:
        """The product over the stages of Eq. 10's √(1 + γ²)/(1 − γ), each divided by √Ns."""
        gammas = (stage.gamma(self.design.interval_s) for stage in self.design.stages)
        return math.prod(math.hypot(1, g) / (1 - g) / math.sqrt(self.design.oversample) for g in gammas)

    @property
    def predicted(self) -> float:
        return noise_gain(self.design)

    @property
    def ratio(self) -> float:
        return self.design.stages[0].ratio(self.design.interval_s)


def waveforms() -> dict[tuple[str, str], Run]:
    """Fig. 3: each wave through each compensation, at T/τ = 0.1 and Ns = 16, with noise enough to see."""
    return {
        (name, compensation): _run(
            _design(factor * TAU_S, oversample=16, delays_s=(0.1 * TAU_S,)),
            Bench(Plant((TAU_S,)), wave, noise_codes=8),
        )
        for name, wave in WAVES.items()
        for compensation, factor in COMPENSATIONS.items()
    }


def cascade() -> tuple[list[Run], list[Run]]:
    """Three poles removed one after another, and all three in each order. Every run has the same input."""
    design = _design(*CASCADE_TAUS_S, oversample=50, ratios=(0.3,))
    bench = Bench(Plant(CASCADE_TAUS_S), ((10e-3, LOW_V), (60e-3, HIGH_V)))
    orders = [_run(replace(design, stages=stages), bench) for stages in itertools.permutations(design.stages)]
    partial = [_run(replace(design, stages=design.stages[:count]), bench) for count in (1, 2)]
    return [*partial, orders[0]], orders


def noise_against_ratio() -> list[Noise]:
    ratios = (0.01, 0.03, 0.1, 0.3, 1.0)
    return list(_noises([_design(TAU_S, oversample=ns, ratios=(x,)) for ns in (1, 16) for x in ratios]))


def noise_of_cascades() -> list[Noise]:
    """At T/τ = 0.1: unequal poles, whose taps stay apart, and equal ones, whose taps coincide."""
    sensors = [(TAU_S, 0.3 * TAU_S), (TAU_S,) * 2, (TAU_S,) * 3]
    return list(
        _noises([_design(*taus_s, oversample=ns, ratios=(0.1,)) for ns in (1, 16) for taus_s in sensors])
    )


def averaging() -> dict[int, Run]:
    """A step at T/τ = 0.01, averaged on the board over more and more periods of its stimulus."""
    design, rows, runs = _design(TAU_S, oversample=1, ratios=(0.01,)), 400, {}
    bench = Bench(Plant((TAU_S,)), stimulus_v=(LOW_V, HIGH_V))
    with unlag.connect("sim", bench=bench.ideal(), scratch=True) as device:
        unlag.upload(design, device, save=False)
        for repeats in (1, 4, 16, 64):
            taken = unlag.capture(device, rows, average=repeats)
            source_v = np.repeat([LOW_V, HIGH_V], rows // 2)
            # An edge comes just after a sample, so with T of one sample the very next row is settled.
            runs[repeats] = Run(design, taken.time_s, source_v, taken.input_v, taken.output_v, np.ones(rows))
        _require_no_clipping(device)
    return runs


def _design(
    *taus_s: float, oversample: int, ratios: tuple[float, ...] = (), delays_s: tuple[float, ...] = ()
) -> Design:
    wishes = Wishes(rate_hz=RATE_HZ, oversample=oversample, ratios=ratios, delays_s=delays_s)
    return unlag.plan(Plant(taus_s), PICO, replace(wishes, correct_adc=False))


def _run(design: Design, bench: Bench) -> Run:
    """One pass through the bench's wave. On a new virtual board, it starts with the first sample."""
    durations_s, levels_v = np.array(bench.wave).T
    with unlag.connect("sim", bench=bench.ideal(), scratch=True) as device:
        unlag.upload(design, device, save=False)
        taken = unlag.capture(device, round(durations_s.sum() * design.rate_hz) - 1)
        _require_no_clipping(device)
    time_s = taken.time_s + design.interval_s
    starts_s = np.cumsum(durations_s) - durations_s
    step = np.searchsorted(starts_s, time_s - design.interval_s / 2) - 1
    settled = time_s - starts_s[step] >= settling_s(design)
    return Run(design, time_s, levels_v[step], taken.input_v, taken.output_v, settled.astype(float))


def _noises(designs: list[Design]) -> Iterator[Noise]:
    """On a steady input. The first design has Ns = 1, so its input is the noise of one conversion.

    Clipping would make the noise look smaller, and the PWM's steps larger. So each design is run
    at whatever gain puts about 0.15 V rms on the middle of the output's range.
    """
    conversion_v = 0.0
    with unlag.connect("sim", bench=Bench(wave=((1.0, MIDDLE_V),)).ideal(), scratch=True) as device:
        for design in designs:
            gain = 0.15 / (noise_gain(design) * PICO.adc.lsb_v)
            unlag.upload(replace(design, gain=gain, offset_v=MIDDLE_V * (1 - gain)), device, save=False)
            device.wait(2 * settling_s(design))
            clipped = unlag.status(device).clipped
            taken = unlag.capture(device, NOISE_ROWS)
            _require_no_clipping(device, clipped)
            conversion_v = conversion_v or float(taken.input_v.std())
            yield Noise(design, float(taken.output_v.std()) / gain / conversion_v)


def _require_no_clipping(device: Device, before: int = 0) -> None:
    if clipped := unlag.status(device).clipped - before:
        raise RuntimeError(f"{clipped} samples were clipped, which would bias the result")
