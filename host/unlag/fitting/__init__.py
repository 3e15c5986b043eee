"""Fitting a plant to a recording or a frequency response. docs/methods.md describes the method.

    channels    which signal is the response, and which is its input
    prepare     leaves out what is no reading, and averages the rest (samples)
    windows     proposes stretches of the record and their edges (edges), and scores the fit of each
    search      picks among models (model) for an experiment (stimulus, sweep), from starts (guesses, solver)
    estimate    the plant and its intervals, without the surroundings (sensor)
    check       recovers the record with the plant, and refuses one that does not help

Every tuned number is in `thresholds`.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
