"""The kinds of stage, one to a file. Each has a DC gain of 1, and they cascade in any order."""

from collections.abc import Iterable

from unlag.linear.plant import Plant
from unlag.quantity import to_digits
from unlag.stages.pole import Pole
from unlag.stages.resonator import Resonator
from unlag.stages.smoother import Smoother
from unlag.stages.stage import Stage, plant_of, reach_samples

__all__ = ["KINDS", "Pole", "Resonator", "Smoother", "Stage", "plant_of", "reach_samples", "stages_of"]

# By the `kind` in a design file.
KINDS = {kind: stage for stage in (Pole, Resonator, Smoother) for kind in stage.kinds}


def stages_of(plant: Plant, delay_samples: Iterable[int]) -> tuple[Stage, ...]:
    """Return the stages that remove `plant`, given an m for each of its poles and then each resonance.

    With two speeds, every pole and zero switches. A resonance cannot, so it gets the faster of its two
    frequencies, which leaves the other direction slow and not overdriven. It goes first, so that its ringing
    does not decide the direction.
    """
    speed, samples = plant.falling_speed, iter(delay_samples)
    faster = speed if speed > 1 else 1

    def falling_s(tau_s: float) -> float | None:
        return None if speed == 1 else to_digits(tau_s / speed, 12)

    poles = [Pole(tau_s, next(samples), tau_falling_s=falling_s(tau_s)) for tau_s in plant.taus_s]
    pairs = [Resonator(r.frequency_hz * faster, r.damping, next(samples)) for r in plant.resonances]
    zeros = [Smoother(zero_s, True, falling_s(zero_s)) for zero_s in plant.zeros_s]
    if speed == 1:
        return (*poles, *pairs, *zeros)
    return (*pairs, *sorted(poles, key=lambda pole: pole.tau_s), *zeros)
