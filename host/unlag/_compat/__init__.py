"""Keeps the names of earlier releases working. The rest of unlag never imports this package.

`paths` lists the modules and names that moved, and `renamed` the arguments and fields that were renamed.
`retired` holds the code that only they need. `Importer` serves them all at their old paths.
"""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder
from pkgutil import resolve_name
from types import ModuleType
from typing import Any

from unlag._compat import paths, renamed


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
        if not (paths.moved_names(inner) or inner in renamed.MODULES):
            return None
        spec = PathFinder.find_spec(name, path)
        if spec and spec.loader:
            spec.loader = _Extender(spec.loader)  # type: ignore[assignment]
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

    def __init__(self, loader: Any) -> None:
        self._loader = loader

    def __getattr__(self, name: str) -> Any:
        return getattr(self._loader, name)

    def exec_module(self, module: ModuleType) -> None:
        self._loader.exec_module(module)
        renamed.add_to(module)
        _fall_back(module)


def _fall_back(module: ModuleType) -> None:
    """Look for whatever `module` lacks among its moved names. Each is imported when it is first needed."""
    moved = paths.moved_names(module.__name__.removeprefix("unlag."))

    def find(name: str) -> Any:
        if name not in moved:
            raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")
        return resolve_name(moved[name])

    vars(module)["__getattr__"] = find
