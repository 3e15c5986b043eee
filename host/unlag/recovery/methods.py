"""The two ways to recover a recording: the least-noise filter, and the board's stages."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from unlag.linear.modes import Modes
from unlag.linear.plant import Plant
from unlag.quantity import format_quantity
from unlag.recording import Floats
from unlag.recovery.least_noise import mean_delay_s
from unlag.recovery.measures import WIDEST_SPIKE, without_spikes
from unlag.recovery.recoverer import PIECE, Recoverer
from unlag.recovery.regridding import Piece
from unlag.recovery.settling import choose_filter, lag_s, noise_after
from unlag.recovery.survey import Survey, survey
from unlag.stages import Stage, reach_samples

SWAMPED = 0.04  # rms noise, as a share of the swing
_ADVISED_NOISE = 0.02
# Noise alone spans less than this many times its rms.
_NOISE_SWING = 11
_TAIL_TAUS = 5


@dataclass(frozen=True)
class Figures:
    """Noise (rms) and swing are in the signal's unit. A delay is the mean delay from the sensor's input."""

    swing: float
    noise_before: float
    noise_after: float
    delay_before_s: float
    delay_after_s: float
    settling_s: float


class SpikeFilter:
    """Takes out spikes that `plant` is too slow to have made, since recovery would magnify them."""

    def __init__(self, plant: Plant, interval_s: float) -> None:
        modes = Modes(plant.taus_s, plant.resonances, plant.zeros_s)
        self._applies = modes.step_response(interval_s * np.arange(WIDEST_SPIKE + 1.0)).max() < 0.5
        self.replaced = 0

    def __call__(self, values: Floats) -> Floats:
        if self._applies:
            values, count = without_spikes(values)
            self.replaced += count
        return values


@dataclass(frozen=True, eq=False)
class Method:
    """A moving average of `average` samples, then `taps` that far apart, then `stages`."""

    interval_s: float
    average: int
    taps: tuple[float, ...]
    stages: tuple[Stage, ...]
    spikes: SpikeFilter | None
    figures: Figures
    warnings: tuple[str, ...]

    def run(self, pieces: Iterable[Piece], advance: int = 0) -> Iterator[tuple[Floats, Floats, Floats]]:
        """Yield times, values, and the recovered values from `advance` rows later. The last rows are lost."""
        recoverer = Recoverer(self.stages, self.interval_s, self.average, self.taps)
        waiting, to_skip = np.empty((2, 0)), advance
        for number, (time_s, values, after_gap) in enumerate(pieces):
            mended = self.spikes(values) if self.spikes else values
            if after_gap or not number:
                recoverer.reset()
                waiting, to_skip = np.empty((2, 0)), advance
                # The first sample would pass its own noise off as a step, so the history is a line's foot.
                if len(first := mended[: self.average * len(self.taps)]) > 2:
                    recoverer.process(np.polyfit(np.arange(len(first)), first, 1)[1:])
            recovered = recoverer.process(mended)[to_skip:]
            to_skip = max(to_skip - len(values), 0)
            waiting = np.hstack([waiting, [time_s, values]])
            if len(recovered):
                yield waiting[0, : len(recovered)], waiting[1, : len(recovered)], recovered
            waiting = waiting[:, len(recovered) :]


def least_noise_method(
    pieces: Iterable[Piece],
    rows: int,
    plant: Plant,
    interval_s: float,
    max_noise: float | None = None,
    is_share: bool = False,
    settling_s: float | None = None,
) -> Method:
    """Choose the least-noise filter for `pieces`. `max_noise` is a share of their swing if `is_share`."""
    spikes = SpikeFilter(plant, interval_s)
    found = survey((spikes(values) for _, values, _ in pieces), rows, plant, interval_s, lag_s(plant))
    if max_noise is not None and is_share:
        max_noise *= found.swing
    chosen = choose_filter(plant, interval_s, found, max_noise, settling_s)
    taps = tuple(chosen.taps.tolist())
    delay_s = mean_delay_s(chosen.smoothers, interval_s, chosen.average, taps)
    figures = _figures(plant, found, noise_after(chosen, found), delay_s, chosen.settling_s)
    warnings = [*_too_fast(plant, interval_s, figures)]
    if max_noise is None and figures.noise_after > SWAMPED * found.swing:
        warnings.append(
            _swamped(figures, f"For a quieter and slower one, give --max-noise {_ADVISED_NOISE:.0%}.")
        )
    spikes.replaced = 0
    return Method(interval_s, chosen.average, taps, chosen.smoothers, spikes, figures, tuple(warnings))


def staged_method(
    pieces: Iterable[Piece],
    rows: int,
    plant: Plant,
    stages: tuple[Stage, ...],
    interval_s: float,
    average: int,
) -> Method:
    """Return the board's own arithmetic, with the noise and the delay that it gives on `pieces`."""
    recoverer = Recoverer(stages, interval_s, average)
    found = survey(
        (values for _, values, _ in pieces), rows, plant, interval_s, lag_s(plant) if plant.order else 0
    )
    reach = average - 1 + sum(map(reach_samples, stages))
    tail = _TAIL_TAUS * sum(stage.tau_s for stage in stages if not stage.order) / interval_s
    noise = found.density(2 * average) * _noise_gain(recoverer, min(reach + 1 + int(tail), rows))
    settling_s = reach * interval_s + _TAIL_TAUS * sum(stage.smoothing_s for stage in stages)
    figures = _figures(plant, found, noise, mean_delay_s(stages, interval_s, average), settling_s)
    swamped = _NOISE_SWING * found.noise < found.swing < noise / SWAMPED
    advice = "For a clean one, give only --plant or --tau, and let unlag choose the filter."
    return Method(
        interval_s, average, (), stages, None, figures, (_swamped(figures, advice),) if swamped else ()
    )


def _figures(plant: Plant, found: Survey, noise: float, added_delay_s: float, settling_s: float) -> Figures:
    ringing_s = sum(r.damping / (np.pi * r.frequency_hz) for r in plant.resonances)
    delay_s = sum(plant.taus_s) + ringing_s - sum(plant.zeros_s) + plant.dead_time_s
    return Figures(found.swing, found.noise, noise, delay_s, delay_s + added_delay_s, settling_s)


def _noise_gain(recoverer: Recoverer, length: int) -> float:
    """Return the 2-norm of the first `length` samples of the impulse response."""
    power = float(recoverer.process([0.0, 1.0])[1] ** 2)
    for start in range(1, length, PIECE):
        power += float(np.sum(recoverer.process(np.zeros(min(PIECE, length - start))) ** 2))
    return float(np.sqrt(power))


def _swamped(figures: Figures, advice: str) -> str:
    share = figures.noise_after / figures.swing
    return f"Noise swamps the result: its rms is {share:.0%} of the swing. {advice}"


def _too_fast(plant: Plant, interval_s: float, figures: Figures) -> Iterator[str]:
    for resonance in plant.resonances:
        if resonance.frequency_hz > 0.5 / interval_s:
            frequency = format_quantity(resonance.frequency_hz, "Hz")
            yield f"The resonance at {frequency} is too fast for these samples: the result is unreliable."
    if not plant.resonances and not plant.zeros_s and figures.delay_after_s > 0.95 * figures.delay_before_s:
        yield "The result is no faster than the recording. Sample faster, or allow more noise."
