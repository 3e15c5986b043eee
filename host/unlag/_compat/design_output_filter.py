"""Old path of `unlag.circuits.output_filter`."""

from unlag.circuits.output_filter import *  # noqa: F403
