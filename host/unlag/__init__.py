"""Take the lag out of a slow sensor.

The public names are listed in __init__.pyi. Each is loaded when it is first used, so that the command line
starts without NumPy.
"""

import sys

import lazy_loader

from unlag._compat import Importer

__version__ = "0.3.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
sys.meta_path.insert(0, Importer())
