"""Take the lag out of a slow sensor.

The names below are loaded when they are first used, so that the command line starts without NumPy.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from unlag.design import Design as Design
    from unlag.design import Output as Output
    from unlag.errors import BoardError as BoardError
    from unlag.errors import InputError as InputError
    from unlag.errors import UnlagError as UnlagError
    from unlag.files.boards import load_board as load_board
    from unlag.files.design import read_design as read_design
    from unlag.files.design import write_design as write_design
    from unlag.files.plant import read_plant as read_plant
    from unlag.files.plant import write_plant as write_plant
    from unlag.files.recordings import read_recording as read_recording
    from unlag.jobs.bench import bench as bench
    from unlag.jobs.calibrate import calibrate as calibrate
    from unlag.jobs.capture import capture as capture
    from unlag.jobs.connect import connect as connect
    from unlag.jobs.control import start as start
    from unlag.jobs.control import status as status
    from unlag.jobs.control import stop as stop
    from unlag.jobs.control import upload as upload
    from unlag.jobs.demo import demo as demo
    from unlag.jobs.fit import fit as fit
    from unlag.jobs.flash import flash as flash
    from unlag.jobs.recover import recover as recover
    from unlag.jobs.tune import tune as tune
    from unlag.jobs.verify import verify as verify
    from unlag.maths.edges import rise_time_s as rise_time_s
    from unlag.maths.planning import plan as plan
    from unlag.maths.recoverer import Recoverer as Recoverer
    from unlag.maths.report import assess as assess
    from unlag.maths.tradeoff import optimise as optimise
    from unlag.maths.wishes import Wishes as Wishes
    from unlag.plant import Plant as Plant
    from unlag.plant import Resonance as Resonance
    from unlag.virtual.bench import Bench as Bench
    from unlag.virtual.bench import square_wave as square_wave

_NAMES = {
    "design": ("Design", "Output"),
    "errors": ("BoardError", "InputError", "UnlagError"),
    "files.boards": ("load_board",),
    "files.design": ("read_design", "write_design"),
    "files.plant": ("read_plant", "write_plant"),
    "files.recordings": ("read_recording",),
    "jobs.bench": ("bench",),
    "jobs.calibrate": ("calibrate",),
    "jobs.capture": ("capture",),
    "jobs.connect": ("connect",),
    "jobs.control": ("start", "status", "stop", "upload"),
    "jobs.demo": ("demo",),
    "jobs.fit": ("fit",),
    "jobs.flash": ("flash",),
    "jobs.recover": ("recover",),
    "jobs.tune": ("tune",),
    "jobs.verify": ("verify",),
    "maths.edges": ("rise_time_s",),
    "maths.planning": ("plan",),
    "maths.recoverer": ("Recoverer",),
    "maths.report": ("assess",),
    "maths.tradeoff": ("optimise",),
    "maths.wishes": ("Wishes",),
    "plant": ("Plant", "Resonance"),
    "virtual.bench": ("Bench", "square_wave"),
}
_MODULES = {name: module for module, names in _NAMES.items() for name in names}

if not TYPE_CHECKING:  # so that a type checker still reports a misspelt name
    __all__ = sorted(_MODULES)

    def __getattr__(name: str) -> object:
        if name not in _MODULES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)

    def __dir__() -> list[str]:
        return sorted({*globals(), *_MODULES})
