"""Old names of `unlag.circuits.output_filter`."""

from unlag.circuits.parts import CAPACITORS_F, E12  # noqa: F401
