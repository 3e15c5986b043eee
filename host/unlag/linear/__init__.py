"""The plant, and the mathematics of linear systems.

`Plant` is the one model of a sensor, a process or a circuit. Its methods rest on `modes` (responses in time,
in closed form), `response` (to any drive) and `state_space`.
"""
