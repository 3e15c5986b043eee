"""What every kind of stage provides."""

from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from unlag.limits import MAX_TAU_S, MIN_SMOOTHING_S, MIN_TAU_S
from unlag.linear.plant import Plant
from unlag.quantity import require_within


class Stage:
    """A linear filter, y[t] = Σ taps[k]·x[t − k·m] + feedback·y[t−1], where m is `delay_samples`.

    A stage that removes poles has an `order` above 0, and no feedback. One that adds a pole has one tap.
    A stage with a `tau_falling_s` becomes `falling` while the signal falls. The first such stage of a cascade
    decides that for all, by x[t] < x[t−m]. The methods here describe a rise.
    """

    # Its names in a design file. `flag` is true for the second, and `at_input` for the third.
    kinds: ClassVar[tuple[str, ...]]
    flag: ClassVar[str] = ""
    keys: ClassVar[dict[str, str | type[int]]]  # its other fields, each with its unit
    order: ClassVar[int]  # the poles that it removes
    cost: ClassVar[str]  # its entry in a board's table of cycles
    at_output = False  # whether it removes the output filter, and not a part of the sensor
    at_input = False  # likewise for a part of the input circuit
    tau_falling_s: float | None = None

    if TYPE_CHECKING:  # each kind has these as fields or as properties

        @property
        def tau_s(self) -> float: ...
        @property
        def delay_samples(self) -> int: ...

    @classmethod
    def flags_of(cls, kind: str) -> dict[str, bool]:
        """Return the fields that make a stage the `kind` of that name."""
        return [{}, {cls.flag: True}, {"at_input": True, cls.flag: not cls.order}][cls.kinds.index(kind)]

    @property
    def kind(self) -> str:
        return self.kinds[2 if self.at_input else getattr(self, self.flag, 0)]

    @property
    def switched(self) -> bool:
        return self.tau_falling_s is not None

    @property
    def rising(self) -> "Stage":
        """The stage with one speed that this is on a rise."""
        return self.changed(tau_falling_s=None) if self.switched else self

    @property
    def falling(self) -> "Stage":
        """The stage with one speed that this is on a fall."""
        return self.changed(tau_s=self.tau_falling_s, tau_falling_s=None) if self.switched else self

    @property
    def slower(self) -> "Stage":
        """Whichever of `rising` and `falling` is for the slower sensor, and so has the more noise."""
        return self.falling if (self.tau_falling_s or 0) > self.tau_s else self.rising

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
    def plant(self) -> Plant:
        """The poles that the stage removes, or any that it adds."""
        return Plant((self.tau_s,) if self.order or self.smoothing_s else ())

    @property
    def lag(self) -> tuple[float, ...]:
        """The denominator of `plant`, as the coefficients of 1, s, s², …"""
        return tuple(np.poly(1 / self.plant.poles).real.tolist()) if self.plant.order else (1.0, 0.0)

    def changed(self, **fields: float | None) -> "Stage":
        stage: Any = self
        return replace(stage, **fields)  # type: ignore[no-any-return]

    def with_delay(self, samples: int) -> "Stage":
        """Return the same stage with another m, if it has one."""
        return self.changed(delay_samples=samples) if self.order else self

    def ratio(self, interval_s: float) -> float:
        """Return T/τ."""
        return self.delay_samples * interval_s / self.tau_s

    def added_delay_s(self, interval_s: float) -> float:
        """Return the mean delay of the stage alone. It is negative if the stage removes a lag."""
        moment = sum(k * tap for k, tap in enumerate(self.taps(interval_s)))
        decay = self.feedback(interval_s)
        return self.delay_samples * interval_s * moment + interval_s * decay / max(1 - decay, 1e-16)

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
        names = {"tau_s": "τ" if self.order else self.kind, "tau_falling_s": "falling τ"}
        values = {field: getattr(self, field) for field in names}
        return [(field, names[field], value / 4, value * 4) for field, value in values.items() if value]

    def check(self, prefix: str = "") -> None:
        """Raise `InputError` if a board could not have this stage. `prefix` goes before a field's name."""
        for field in ("tau_s", "tau_falling_s")[: 1 + self.switched]:
            least_s = MIN_TAU_S if self.order else MIN_SMOOTHING_S
            require_within(prefix + field, getattr(self, field), least_s, MAX_TAU_S, "s")


def reach_samples(stage: Stage) -> int:
    """Return how far back a stage looks in its input."""
    return stage.order * stage.delay_samples


def plant_of(stages: Iterable[Stage]) -> Plant:
    """Return the sensor that `stages` undo."""
    own = sorted((stage for stage in stages if not stage.at_input), key=lambda stage: not stage.order)
    plant = Plant()
    for stage in own:
        plant = stage.added_to(plant)
    if switched := [stage for stage in own if stage.order and stage.switched]:
        falling_s = max(switched, key=lambda stage: stage.tau_s).tau_falling_s
        plant = replace(plant, taus_s=tuple(sorted(plant.taus_s, reverse=True)), tau_falling_s=falling_s)
    return plant
