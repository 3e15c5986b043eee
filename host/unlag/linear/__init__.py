"""The plant, and the mathematics of linear systems.

`Plant` is the one model of a sensor, a process or a circuit. Its methods rest on `modes` (responses in time,
in closed form) and `response` (to any drive).
"""
