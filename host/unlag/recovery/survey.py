"""A recording's swing and noise, measured in flat memory.

Real noise is rarely white, so it is measured on each time scale. The probe for a scale is a band-pass filter
that is blind to the sensor's own modes, to any parabola, and to sine waves that are too large to be hum. What
gets through is noise, apart from a burst at each edge, which a median ignores. Jitter and coarse converter
steps show only while the signal moves, so those stretches are also measured on their own, and the larger
figure counts.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from unlag.linear.plant import Plant
from unlag.recording import Floats
from unlag.recovery.least_noise import pole_taps, quietest_shape
from unlag.recovery.measures import block_means, resting_code

_EXCERPT = 65536  # points
_POINTS_IN_A_LAG = 4096  # a slower sensor's samples are averaged down to between this and twice this
_PROBE_TAPS = 32
_THIRD_DIFFERENCE = (1.0, -3.0, 3.0, -1.0)
_MEDIAN_TO_RMS = 1.4826
_MOVING = 0.1  # of the swing, within one lag
_MOST_TONES = 3
_LEAST_TONE, _MOSTLY_TONES = 0.1, 0.6  # from peak to peak, as a share of the swing
# The spectrum has two bins for each cycle in the excerpt. A line stands out from this many on either side.
_FEWEST_BINS, _LINE_BINS = 4, 24
_RINGING_GAIN = 3


@dataclass(frozen=True, eq=False)
class Survey:
    """A recording's swing and its rms noise.

    `densities` is the rms of the white noise that would be as loud through a filter of each of `lengths`.
    `code` is one step of the converter if the signal rests on single codes, and otherwise 0.
    """

    swing: float
    noise: float
    code: float
    lengths: Floats
    densities: Floats

    def density(self, length: float) -> float:
        return float(np.interp(np.log(length), np.log(self.lengths), self.densities))


def survey(blocks: Iterable[Floats], rows: int, plant: Plant, interval_s: float, lag_s: float) -> Survey:
    """Measure about `rows` even samples. The noise comes from the excerpt in which they move most."""
    stride = max(int(min(lag_s / interval_s, rows) / _POINTS_IN_A_LAG), 1)
    low, high, excerpt = np.inf, -np.inf, np.zeros(1)
    for piece in _excerpts(blocks, stride):
        low, high = min(low, piece.min()), max(high, piece.max())
        if len(piece) * np.ptp(piece) >= len(excerpt) * np.ptp(excerpt):
            excerpt = piece
    code = resting_code(excerpt) if stride == 1 else 0.0
    lengths, densities = _densities(excerpt - excerpt[0], plant, stride * interval_s, lag_s)
    lengths, densities = stride * lengths, np.maximum(densities * stride**0.5, code / 12**0.5)
    # Correlated noise is louder than its sample-to-sample part. Its mean over any scale is a lower bound.
    noise = float(np.max(densities * np.sqrt(lengths[0] / lengths)))
    return Survey(float(high - low), noise, code, lengths, densities)


def _excerpts(blocks: Iterable[Floats], stride: int) -> Iterator[Floats]:
    """Yield the means of each `stride` samples, in pieces of at least `_EXCERPT`, except for the last."""
    means = rest = np.empty(0)
    for block in blocks:
        rest = np.append(rest, block)
        means, rest = np.append(means, block_means(rest, stride)), rest[len(rest) // stride * stride :]
        if len(means) >= _EXCERPT:
            yield means
            means = means[-1:]
    yield np.append(means, rest.mean()) if len(rest) else means


def _densities(values: Floats, plant: Plant, interval_s: float, lag_s: float) -> tuple[Floats, Floats]:
    """Return filter lengths an octave apart, and the noise for each. A probe is twice its filter's length."""
    lag = max(round(lag_s / interval_s), 1)
    change = np.abs(values - values[np.maximum(np.arange(len(values)) - lag, 0)])
    moving = change > _MOVING * np.ptp(values)
    lengths: list[float] = []
    densities = []
    span = plant.order + len(_THIRD_DIFFERENCE)
    if len(values) < 2 * span:
        return np.ones(1), np.array([np.std(values)])  # too few to tell signal from noise
    tones = _tones_of_the_signal(values, plant, interval_s)
    span += 2 * len(tones)
    # Beyond these spans the bursts at the edges would be most of what is measured.
    while not lengths or span <= min(0.7 * lag, len(values) / 6):
        window = -(-span // _PROBE_TAPS)
        fixed = np.convolve(pole_taps(plant, window * interval_s), _THIRD_DIFFERENCE)
        for tone in tones:
            fixed = np.convolve(fixed, [1, -2 * np.cos(tone * window), 1])
        shape, norm = quietest_shape(fixed, max(span // window, len(fixed)))
        means = block_means(values, window)
        passed = np.abs(np.convolve(means, np.convolve(shape, fixed), "valid")) * window**0.5 / norm
        density = _robust_rms(passed)
        while_moving = passed[moving[span // 2 :: window][: len(passed)]]
        if len(while_moving) * window >= 4 * span:
            # A median of few values scatters, and must not win by chance.
            scatter = 1.2 * np.sqrt(span / (len(fixed) * window * len(while_moving)))
            density = max(density, _robust_rms(while_moving) / (1 + 2 * scatter))
        lengths.append(span / 2)
        densities.append(density)
        span *= 2
    return np.array(lengths), np.array(densities)


def _tones_of_the_signal(values: Floats, plant: Plant, interval_s: float) -> list[float]:
    """Return the sine waves that are signal and not hum, in radians a sample.

    They are signal if together they make most of the swing. A smaller one is signal if an input no larger
    than the swing could have driven it through the sensor.
    """
    found = _tones(values)
    is_most = sum(found.values()) > _MOSTLY_TONES
    gains = np.abs(replace(plant, gain=1.0).frequency_response(np.array([*found]) / (2 * np.pi * interval_s)))
    return [
        tone
        for (tone, share), gain in zip(found.items(), gains, strict=True)
        # The probes are blind to the sensor's own ringing already.
        if gain < _RINGING_GAIN and (is_most or share < gain)
    ]


def _tones(values: Floats) -> dict[float, float]:
    """Return the frequency of each large line in the spectrum, and its span as a share of the swing."""
    if len(values) < _PROBE_TAPS or not np.ptp(values):
        return {}
    taper = np.hanning(len(values))
    spectrum = np.abs(np.fft.rfft((values - np.average(values, weights=taper)) * taper, 2 * len(values)))
    spectrum = 4 * spectrum / (taper.sum() * np.ptp(values)) + 1e-12
    peaks = 1 + np.flatnonzero((spectrum[1:-1] > spectrum[:-2]) & (spectrum[1:-1] >= spectrum[2:]))
    found = {}
    for peak in peaks[np.argsort(-spectrum[peaks])][:_MOST_TONES]:
        around = spectrum[max(peak - _LINE_BINS, 0) : peak + _LINE_BINS]
        if peak >= _FEWEST_BINS and spectrum[peak] > max(_LEAST_TONE, 10 * np.median(around)):
            below, top, above = np.log(spectrum[peak - 1 : peak + 2])
            centre = peak + (above - below) / (2 * (2 * top - below - above))
            found[float(np.pi * centre / len(values))] = float(spectrum[peak])
    return found


def _robust_rms(magnitudes: Floats) -> float:
    """Return the rms of all but the outliers, which the median picks out."""
    usual = magnitudes[magnitudes <= 3.5 * _MEDIAN_TO_RMS * np.median(magnitudes)]
    return float(np.sqrt(np.mean(usual**2)))
