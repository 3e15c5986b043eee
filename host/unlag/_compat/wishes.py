"""The old name that `unlag` itself exports."""

from unlag.design.specification import Specification

Wishes = Specification
