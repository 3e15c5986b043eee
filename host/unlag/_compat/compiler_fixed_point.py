"""What release 0.1 had in the module that is now `unlag.compiler.fixed_point`."""

from unlag.compiler.inputs import sum_scale
from unlag.model import Design


def conversion_range(design: Design) -> tuple[int, float]:
    """Return the largest value of one conversion as the kernel adds it up, and the volts of one count."""
    scale = sum_scale(design)
    return int(scale.top) // design.oversample, scale.step_v * design.oversample
