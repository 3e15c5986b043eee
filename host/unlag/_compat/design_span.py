"""Old path of `unlag.model.span`."""

from unlag.model.span import *  # noqa: F403
