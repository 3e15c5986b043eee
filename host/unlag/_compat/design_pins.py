"""Old path of `unlag.model.pins`."""

from unlag.model.pins import *  # noqa: F403
