"""Old names of `unlag.design.optimiser`."""

from unlag.design.frontier import Point  # noqa: F401
from unlag.design.optimiser import trade_off

curve = trade_off
