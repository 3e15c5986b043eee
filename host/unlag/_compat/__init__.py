"""Keeps the names of earlier releases working. The rest of unlag never imports this package.

`paths` lists the modules and names that moved, and `renamed` the arguments and fields that were renamed.
Every other file holds the code that left one module: `jobs_capture.py` that of `unlag.jobs.capture`.
`Importer` serves them all at their old paths.
"""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder
from pkgutil import iter_modules, resolve_name
from types import ModuleType
from typing import Any

from unlag._compat import paths, renamed

_FILES = {module.name for module in iter_modules(__path__)} - {"paths", "renamed"}


class Importer:
    """A finder for `sys.meta_path`."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: object = None) -> ModuleSpec | None:
        top, _, inner = name.partition(".")
        if top != "unlag":
            return None
        if inner in paths.OLD_PACKAGES:
            return ModuleSpec(name, None, is_package=True)
        if present := paths.successor(inner):
            return ModuleSpec(name, _Alias(f"unlag.{present}"))  # type: ignore[arg-type]
        file = inner.replace(".", "_")
        old_names = f"{__name__}.{file}" if file in _FILES else ""
        if not (old_names or paths.moved_names(inner) or inner in renamed.MODULES):
            return None
        spec = PathFinder.find_spec(name, path)
        if spec is None or spec.loader is None:
            return ModuleSpec(name, _Alias(old_names)) if old_names else None  # type: ignore[arg-type]
        spec.loader = _Extender(spec.loader, old_names)  # type: ignore[assignment]
        return spec


class _Alias:
    """A loader that gives another module."""

    def __init__(self, name: str) -> None:
        self._name = name

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(self._name)


class _Extender:
    """A loader that runs a module as usual, and then adds its old names."""

    def __init__(self, loader: Any, old_names: str) -> None:
        self._loader, self._old_names = loader, old_names

    def __getattr__(self, name: str) -> Any:
        return getattr(self._loader, name)

    def exec_module(self, module: ModuleType) -> None:
        self._loader.exec_module(module)
        renamed.add_to(module)
        _fall_back(module, self._old_names)


def _fall_back(module: ModuleType, old_names: str) -> None:
    """Look for whatever `module` lacks among its moved names, and then in any module `old_names`."""
    own, moved = vars(module).get("__getattr__"), paths.moved_names(module.__name__.removeprefix("unlag."))

    def find(name: str) -> Any:
        if own and name in dir(module):
            return own(name)
        if name in moved:
            return resolve_name(moved[name])
        # The import system asks a package for each submodule that it is about to load.
        is_submodule = any(each.name == name for each in iter_modules(vars(module).get("__path__", [])))
        if (
            old_names
            and not (name.startswith("__") or is_submodule)
            and name in vars(import_module(old_names))
        ):
            return vars(sys.modules[old_names])[name]
        raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")

    vars(module)["__getattr__"] = find
