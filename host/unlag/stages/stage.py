"""What every kind of stage provides."""

from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar

from unlag.linear.plant import Plant
from unlag.plain import Plain


class Stage(Plain):
    """A linear filter, y[t] = Σ taps[k]·x[t − k·m] + feedback·y[t−1], where m is `delay_samples`.

    A stage that removes poles has an `order` above 0, and no feedback. One that adds a pole has one tap.
    """

    kinds: ClassVar[tuple[str, ...]]  # its names in a design file; `flag` is true for the second
    flag: ClassVar[str] = ""
    keys: ClassVar[dict[str, str | type[int]]]  # its other fields, each with its unit
    order: ClassVar[int]  # the poles that it removes
    cost: ClassVar[str]  # its entry in a board's table of cycles
    at_output = False  # whether it removes the output filter, and not a part of the sensor

    if TYPE_CHECKING:  # each kind has these as fields or as properties

        @property
        def tau_s(self) -> float: ...
        @property
        def delay_samples(self) -> int: ...

    @property
    def kind(self) -> str:
        return self.kinds[getattr(self, self.flag, 0)]

    @property
    def label(self) -> str:
        return self.kind

    @property
    def decay_s(self) -> float:
        """The time constant with which the sensor's own response dies away."""
        return self.tau_s

    @property
    def smoothing_s(self) -> float:
        """The time constant of any lag that the stage adds."""
        return 0.0

    @property
    def lag(self) -> tuple[float, ...]:
        """The poles that the stage removes, or the one that it adds, as the coefficients of 1, s, s², …"""
        return 1.0, self.tau_s if self.order else self.smoothing_s

    def changed(self, **fields: float) -> "Stage":
        stage: Any = self
        return replace(stage, **fields)  # type: ignore[no-any-return]

    def with_delay(self, samples: int) -> "Stage":
        """Return the same stage with another m, if it has one."""
        return self.changed(delay_samples=samples) if self.order else self

    def ratio(self, interval_s: float) -> float:
        """Return T/τ."""
        return self.delay_samples * interval_s / self.tau_s

    def feedback(self, interval_s: float) -> float:
        return 0.0

    def taps(self, interval_s: float) -> tuple[float, ...]:
        raise NotImplementedError

    def gamma(self, interval_s: float) -> float:
        raise NotImplementedError

    def zeros(self, interval_s: float) -> tuple[float, list[float]]:
        """Return the radius of the taps' zeros in the z-plane, and an angle for each real zero or pair."""
        raise NotImplementedError

    def sensitivity(self, interval_s: float) -> float:
        """Bound ‖(1 − z⁻ᵐ)/H‖₁, which turns an error in the taps into one relative to the output."""
        raise NotImplementedError

    def added_to(self, plant: Plant) -> Plant:
        """Return `plant`, with the part of a sensor that this stage undoes."""
        raise NotImplementedError

    def knobs(self) -> list[tuple[str, str, float, float]]:
        """List the fields that can be tuned, each with its label and its least and greatest values."""
        raise NotImplementedError

    def check(self, prefix: str = "") -> None:
        """Raise `InputError` if a board could not have this stage. `prefix` goes before a field's name."""
        raise NotImplementedError


def reach_samples(stage: Stage) -> int:
    """Return how far back a stage looks in its input."""
    return stage.order * stage.delay_samples


def plant_of(stages: Iterable[Stage]) -> Plant:
    """Return the sensor that `stages` undo."""
    plant = Plant()
    for stage in sorted(stages, key=lambda stage: not stage.order):
        plant = stage.added_to(plant)
    return plant
