"""The arguments and fields that have been renamed since a release."""

import functools
from operator import attrgetter
from types import FunctionType, ModuleType
from typing import Any

# For each module, each function, method or dataclass, and for that each old name and its new one.
NEW_NAMES: dict[str, dict[str, dict[str, str]]] = {
    "board": {"Cycles": {"wide_count": "lookup"}},
    "compiler.build": {"compile_design": {"note": "embedded_design"}},
    "compiler.fixed_point": {"Arithmetic": {"window": "offset"}},
    "config": {"Config": {"window": "offset", "answer": "expected_crc", "note": "embedded_design"}},
    "design.file": {"unpack_design": {"note": "embedded"}},
    "fitting.fit": {"fit_plant": {"time_s": "time", "response": "values"}},
    "fitting.search": {"search": {"to_beat": "earlier"}},
    "link.repl": {"Repl.__init__": {"patience_s": "timeout_s"}, "Repl.enter": {"patience_s": "timeout_s"}},
}
# In these modules, every function's `specification` was `wishes`.
_WITH_WISHES = (
    *(f"design.{name}" for name in ("optimiser", "planning", "specification")),
    *(f"jobs.{name}" for name in ("calibrate", "design", "probing", "recalibration", "recover")),
)
MODULES = {*NEW_NAMES, *_WITH_WISHES}


def add_to(module: ModuleType) -> None:
    """Let the functions and classes of `module` take their old keywords, and give their old fields."""
    inner = module.__name__.removeprefix("unlag.")
    wishes = {
        name: {"wishes": "specification"}
        for name, value in vars(module).items()
        if inner in _WITH_WISHES and isinstance(value, FunctionType)
        if "specification" in value.__annotations__
    }
    for path, new_names in (wishes | NEW_NAMES.get(inner, {})).items():
        class_name, _, name = path.rpartition(".")
        owner = getattr(module, class_name) if class_name else module
        target = getattr(owner, name)
        if isinstance(target, type):
            for old, new in new_names.items():
                setattr(target, old, property(attrgetter(new)))
            owner, name = target, "__init__"
        setattr(owner, name, _with_old_keywords(getattr(owner, name), new_names))


def _with_old_keywords(function: Any, new_names: dict[str, str]) -> Any:
    @functools.wraps(function)
    def renaming(*values: object, **named: object) -> object:
        named |= {new: named.pop(old) for old, new in new_names.items() if old in named}
        return function(*values, **named)

    vars(renaming)["new_names"] = new_names
    return renaming
