"""What a fit to a recording returns."""

from dataclasses import dataclass, field, replace

from unlag.fitting import thresholds
from unlag.fitting.reference import ReferenceMatch
from unlag.linear.plant import Plant
from unlag.recording import Floats
from unlag.recovery.methods import Figures
from unlag.result import Brief, Plottable


@dataclass(frozen=True, eq=False)
class Signals:
    """A whole record, with NaN where there was no reading. `drive` is its input, if that was recorded."""

    time_s: Floats
    response: Floats
    drive: Floats | None = None
    notes: tuple[str, ...] = field(default=(), kw_only=True)

    @property
    def elapsed_s(self) -> Floats:
        """The times that are fitted. Small steps on a clock that counts from 1970 would drown in rounding."""
        return self.time_s - float(self.time_s[0])


@dataclass(frozen=True)
class Step(Brief):
    """A step of `height` at `edge_s`, seen from `start_s` to `end_s`. The plant rests on those `used`.

    `tau_s` is the time that the sensor took to cover 63% of it.
    """

    edge_s: float
    start_s: float
    end_s: float
    height: float
    tau_s: float
    used: bool = True

    def later_by(self, time_s: float) -> "Step":
        return replace(
            self, edge_s=self.edge_s + time_s, start_s=self.start_s + time_s, end_s=self.end_s + time_s
        )


@dataclass(frozen=True, eq=False)
class Check(Brief):
    """A stretch of the recording, before and after recovery.

    The errors are rms, as a share of the step. They are distances from the level after the step, from
    `start_s` to `end_s`, or else from the recorded input. `least_settling_s` is above 0 if the plant's own
    error, and not noise, is what limits the speed. `overshoot` is how far the recovered `step` passes its
    level, beyond the noise. It counts as `error_after` if it is larger than the rms.
    """

    time_s: Floats = field(repr=False)
    measured: Floats = field(repr=False)
    recovered: Floats = field(repr=False)
    start_s: float
    end_s: float
    error_before: float
    error_after: float
    figures: Figures
    least_settling_s: float = 0.0
    overshoot: float = 0.0
    step: Step | None = None

    @property
    def helps(self) -> bool:
        return self.error_after < min(thresholds.HELPS * self.error_before, thresholds.HOPELESS)


@dataclass(frozen=True, eq=False)
class Fit(Plottable):
    """A plant, and how well it matches the record.

    `time_s`, `measured` and `fitted` are the points that were fitted: the record without what `notes`
    and `warnings` say was left out, and averaged down if it was long. `edges_s` are the input's edges,
    if it was not recorded. `misfit` is the error beyond the noise, as a share of the response's swing.
    `steps` has the clearest first, and each took `ramp_s`. `check` is the record, recovered with the plant,
    at its worst step. `match` compares the deconvolved response with an input that is a reference. If that is
    a second probe, `reference_taus_s` are its time constants.
    """

    drawn_by = "fit.plot_fit"

    plant: Plant
    time_s: Floats = field(repr=False)
    measured: Floats = field(repr=False)
    fitted: Floats = field(repr=False)
    edges_s: tuple[float, ...] = field(repr=False)
    residual_rms: float
    misfit: float
    warnings: tuple[str, ...]
    notes: tuple[str, ...]
    steps: tuple[Step, ...] = ()
    ramp_s: float = 0.0
    check: Check | None = None
    match: ReferenceMatch | None = field(default=None, repr=False)
    reference_taus_s: tuple[float, ...] = ()
    signals: Signals | None = field(default=None, repr=False)

    @property
    def is_poor(self) -> bool:
        return self.misfit > thresholds.POOR_MISFIT
