"""Old names of `unlag.design.specification`."""

from unlag.design.specification import UNSPECIFIED, Specification

Wishes, NO_WISHES = Specification, UNSPECIFIED
