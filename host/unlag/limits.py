"""The time constants that a board's stages can have. `unlag --help` reads them, so they need no NumPy."""

MIN_TAU_S = 10e-6
MAX_TAU_S = 1000.0
MIN_SMOOTHING_S = 1e-7
