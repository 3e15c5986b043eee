"""Old path of `unlag.model.design`."""

from unlag.model.design import *  # noqa: F403
