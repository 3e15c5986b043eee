"""Old path of `unlag.circuits.output_filter`."""

from unlag.circuits.output_filter import *  # noqa: F403
from unlag.circuits.parts import CAPACITORS_F, E12  # noqa: F401
