"""The old path of `unlag.labels`."""

from unlag.labels import *  # noqa: F403
