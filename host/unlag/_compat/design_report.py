from unlag.model import Design
from unlag.stages import Stage


def ratio(design: Design, stage: Stage) -> float:
    return stage.ratio(design.interval_s)
