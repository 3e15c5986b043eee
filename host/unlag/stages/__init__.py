"""The kinds of stage, one to a file. Each has a DC gain of 1, and they cascade in any order."""

from unlag.stages.cascade import stages_of
from unlag.stages.pole import Pole
from unlag.stages.resonator import Resonator
from unlag.stages.smoother import Smoother
from unlag.stages.stage import Stage, plant_of, reach_samples

__all__ = ["KINDS", "Pole", "Resonator", "Smoother", "Stage", "plant_of", "reach_samples", "stages_of"]

# By the `kind` in a design file.
KINDS = {kind: stage for stage in (Pole, Resonator, Smoother) for kind in stage.kinds}
