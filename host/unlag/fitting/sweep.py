"""A frequency response, as an experiment for the search to explain.

The fit is to the logarithm of the response, whose real part is the gain and imaginary part the phase.
Phases are compared modulo 2π, so nothing has to be unwrapped.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from unlag.fitting import thresholds
from unlag.fitting.model import MAX_REAL_POLES, Model
from unlag.fitting.samples import Samples
from unlag.fitting.stimulus import Stimulus
from unlag.linear.plant import Plant
from unlag.recording import Complexes, Floats, Mask


class Sweep(Stimulus):
    """The `logarithm` of a response at rising frequencies. Its samples are the gains, and then any phases."""

    most_resonances = 2

    def __init__(self, frequency_hz: Floats, logarithm: Complexes, has_phase: bool) -> None:
        self.frequency_hz, self.logarithm, self.has_phase = frequency_hz, logarithm, has_phase
        self.first_gain = float(np.median(logarithm.real[: thresholds.FIRST_POINTS]))
        relative = np.exp(logarithm.real - self.first_gain)
        self.weights: Floats = relative / np.hypot(relative, thresholds.FAINT_GAIN)
        scales_s = 1 / (2 * np.pi * frequency_hz)
        # A point's "time" is the time constant whose corner it is, which tells the search where to look.
        self.samples = Samples(
            time_s=np.tile(scales_s, 1 + has_phase),
            values=self._parts(logarithm),
            counts=np.tile(self.weights**2, 1 + has_phase),
            noise=0.0,
            swing=1.0,
            interval_s=float(scales_s[-1]) / thresholds.BEYOND_THE_SWEEP,
        )
        self.timing_s = np.empty(0)
        self.most_order = min(MAX_REAL_POLES, len(self.samples) // 2 - 1)

    def only(self, kept: Mask | slice) -> "Sweep":
        return Sweep(self.frequency_hz[kept], self.logarithm[kept], self.has_phase)

    def equations(self, model: Model) -> tuple[Floats, Floats]:
        ratio = np.exp(self.logarithm + 2j * np.pi * self.frequency_hz * model.timing_s.clip(0).sum())
        ratio /= Plant(model.taus_s, model.resonances, model.zeros_s).frequency_response(self.frequency_hz)
        return self._parts(np.ones(len(ratio), complex))[:, None], self._parts(np.log(ratio))

    def timing_range_s(self, model: Model) -> tuple[float, float]:
        return 0.0, np.inf

    def variants(self, model: Model, error: Floats) -> Iterator[Model]:
        if model.timing_s.size:
            yield replace(model, timing_s=self.timing_s)
        if self.has_phase:
            # The slope of the phase between neighbours shows a delay even if the phase wraps many times.
            turns = np.angle(np.exp(1j * np.diff(self.as_complex(error).imag))) / (2 * np.pi)
            extra_s = -(self.weights[1:] ** 2) @ turns / (self.weights[1:] ** 2 @ np.diff(self.frequency_hz))
            yield replace(model, timing_s=np.array([max(model.timing_s.sum() + extra_s, 0.0)]))

    def ringing_hz(self, error: Floats) -> list[float]:
        peak_hz = self.frequency_hz[np.argmax(self.as_complex(error).real * self.weights)]
        return [float(peak_hz), *(1 / (2 * np.pi * scale_s) for scale_s in self.samples.time_scales_s)]

    def as_complex(self, parts: Floats) -> Complexes:
        """Return values that are in the order of the samples as one complex number for each frequency."""
        count = len(self.frequency_hz)
        return np.asarray(parts[:count] + 1j * (parts[count:] if self.has_phase else 0.0), complex)

    def _parts(self, values: Complexes) -> Floats:
        return np.concatenate([values.real, values.imag]) if self.has_phase else values.real
