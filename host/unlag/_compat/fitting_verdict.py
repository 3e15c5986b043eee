from collections.abc import Iterator

from unlag.fitting import remarks
from unlag.fitting.solver import Solution
from unlag.fitting.unrecorded import Selection
from unlag.linear.plant import Plant


def warnings_for(solution: Solution, plant: Plant) -> Iterator[str]:
    return remarks.warnings_for(Selection(solution, solution), plant)
