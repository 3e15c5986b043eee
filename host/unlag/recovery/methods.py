"""The two ways to recover a recording: the least-noise filter, and the board's stages."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import repeat

import numpy as np

from unlag.errors import InputError
from unlag.linear.plant import Plant
from unlag.quantity import format_quantity, parse_quantity
from unlag.recording import Floats
from unlag.recovery.cleaning import SpikeFilter
from unlag.recovery.recoverer import PIECE, Recoverer
from unlag.recovery.regridding import Piece
from unlag.recovery.settling import choose_filter, lag_s, noise_after
from unlag.recovery.survey import Survey, survey
from unlag.stages import Stage, reach_samples, stages_of

SWAMPED = 0.04  # rms noise, as a share of the swing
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


@dataclass(frozen=True, eq=False)
class Method:
    """A moving average of `average` samples, then `taps` that far apart, then `stages`.

    Any `spikes` are taken out first, and `scaled` applies any gain, offset and limits last.
    """

    interval_s: float
    average: int
    taps: tuple[float, ...]
    stages: tuple[Stage, ...]
    figures: Figures
    warnings: list[str]
    spikes: SpikeFilter | None = None
    scaled: Callable[[Floats], Floats] = np.asarray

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
                yield waiting[0, : len(recovered)], waiting[1, : len(recovered)], self.scaled(recovered)
            waiting = waiting[:, len(recovered) :]


def least_noise_method(
    pieces: Iterable[Piece],
    rows: int,
    plant: Plant,
    interval_s: float,
    max_noise: float | str | None = None,
    unit: str = "",
    settling_s: float | None = None,
) -> Method:
    """Choose the least-noise filter for `pieces`. `max_noise` is an rms in `unit`, or text such as "2%"."""
    spikes, slow = SpikeFilter(plant, interval_s), plant.slower
    found = survey((spikes(values) for _, values, _ in pieces), rows, slow, interval_s, lag_s(slow))
    limit = None if max_noise is None else _noise_limit(str(max_noise).strip(), unit, found.swing)
    chosen = choose_filter(slow, interval_s, found, limit, settling_s)
    taps, stages = tuple(chosen.taps.tolist()), tuple[Stage, ...](chosen.smoothers)
    delay_s = _added_delay_s(stages, interval_s, chosen.average, taps)
    figures = _figures(slow, found, noise_after(chosen, found), delay_s, chosen.settling_s)
    if plant.tau_falling_s:
        # The same filter in two parts, so that the direction is judged after the noise is smoothed.
        taps = tuple(np.diff(chosen.rise, prepend=0).tolist())
        stages = stages_of(plant, repeat(chosen.average))
    warnings = []
    if not plant.resonances and not plant.zeros_s and figures.delay_after_s > 0.95 * figures.delay_before_s:
        warnings.append("The result is no faster than the recording. Sample faster, or allow more noise.")
    if max_noise is None and figures.noise_after > SWAMPED * found.swing:
        warnings.append(_swamped(figures, "For a quieter and slower one, give `max_noise=2%`."))
    return Method(interval_s, chosen.average, taps, stages, figures, warnings, SpikeFilter(plant, interval_s))


def _noise_limit(text: str, unit: str, swing: float) -> float:
    is_share = text.endswith("%")
    try:
        limit = parse_quantity(text.removesuffix("%" if is_share else unit), "" if unit else "V", "")
    except InputError:
        limit = 0.0
    if limit <= 0:
        raise InputError(
            f"`max_noise`: {text[:40]!r} is not a level of noise.",
            f"Give a share of the swing, like 1%, or an rms in {unit or 'its unit'}, like 0.02.",
        )
    return limit / 100 * swing if is_share else limit


def staged_method(
    pieces: Iterable[Piece],
    rows: int,
    plant: Plant,
    stages: tuple[Stage, ...],
    interval_s: float,
    average: int,
) -> Method:
    """Return the board's own arithmetic, with the noise and the delay that it gives on `pieces`."""
    slow, noisier = plant.slower, [stage.slower for stage in stages]
    recoverer = Recoverer(noisier, interval_s, average)
    found = survey((x for _, x, _ in pieces), rows, slow, interval_s, lag_s(slow) if plant.order else 0)
    reach = average - 1 + sum(map(reach_samples, stages))
    tail = _TAIL_TAUS * sum(stage.tau_s for stage in noisier if not stage.order) / interval_s
    noise = found.density(2 * average) * _noise_gain(recoverer, min(reach + 1 + int(tail), rows))
    settling_s = reach * interval_s + _TAIL_TAUS * sum(stage.smoothing_s for stage in stages)
    figures = _figures(slow, found, noise, _added_delay_s(noisier, interval_s, average), settling_s)
    is_swamped = _NOISE_SWING * found.noise < found.swing < noise / SWAMPED
    advice = "For a clean one, give only a plant, and let unlag choose the filter."
    return Method(interval_s, average, (), stages, figures, [_swamped(figures, advice)] if is_swamped else [])


def _figures(plant: Plant, found: Survey, noise: float, added_delay_s: float, settling_s: float) -> Figures:
    delay_s = plant.mean_delay_s
    return Figures(found.swing, found.noise, noise, delay_s, delay_s + added_delay_s, settling_s)


def _added_delay_s(
    stages: Iterable[Stage], interval_s: float, average: int, taps: Sequence[float] = ()
) -> float:
    """Return the mean delay of a `Recoverer` alone. It is negative, by nearly the sensor's."""
    samples = (average - 1) / 2 + average * sum(index * tap for index, tap in enumerate(taps))
    return samples * interval_s + sum(stage.added_delay_s(interval_s) for stage in stages)


def _noise_gain(recoverer: Recoverer, length: int) -> float:
    """Return the 2-norm of the first `length` samples of the impulse response."""
    power = float(recoverer.process([0.0, 1.0])[1] ** 2)
    for start in range(1, length, PIECE):
        power += float(np.sum(recoverer.process(np.zeros(min(PIECE, length - start))) ** 2))
    return float(np.sqrt(power))


def _swamped(figures: Figures, advice: str) -> str:
    share = figures.noise_after / figures.swing
    return f"Noise swamps the result: its rms is {share:.0%} of the swing. {advice}"


def too_fast(plant: Plant, interval_s: float) -> Iterator[str]:
    for resonance in plant.resonances:
        if resonance.frequency_hz > 0.5 / interval_s:
            frequency = format_quantity(resonance.frequency_hz, "Hz")
            yield f"The resonance at {frequency} is too fast for these samples: the result is unreliable."
