"""Old path of `unlag.model.options`."""

from unlag.model.options import *  # noqa: F403
