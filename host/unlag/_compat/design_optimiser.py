"""Old names of `unlag.design.optimiser`."""

# ruff: noqa: F401
from unlag.design.frontier import Point
from unlag.design.optimiser import trade_off
from unlag.design.search import LONGEST_IN_LAGS, SLOWEST_FOR_CLEAN, STRETCHES, usual_delay_s

curve = trade_off
