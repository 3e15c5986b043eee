"""Old path of `unlag.design.glitch`."""

from unlag.design.glitch import *  # noqa: F403
