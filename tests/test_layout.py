"""Imports run one way. Those inside functions count, and those that are only for types."""

import ast
import graphlib
import re
from pathlib import Path

import pytest

import unlag

ROOT = Path(unlag.__file__).parent
# Lowest first. "" is the modules at the top of the package.
LAYERS = [
    "",
    "linear",
    "plant_file",
    "stages",
    "circuits",
    "recordings",
    "recovery",
    "fitting",
    "loop",
    "model",
    "adc",
    "compiler",
    "design",
    "link",
    "install",
    "tuning",
    "virtual",
    "plots",
    "jobs",
    "cli",
    "__main__",
    "_compat",
]
FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in ROOT.rglob("*.py")
    if path != ROOT / "__init__.py" and not {"on_unix", "_data"} & set(path.parts)
}


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            inner = [f"{node.module}.{alias.name}" for alias in node.names]
            names = [name if name.removeprefix("unlag.") in FILES else node.module for name in inner]
        else:
            continue
        yield from (name.removeprefix("unlag.") for name in names if name.startswith("unlag."))


IMPORTS = {name: set(imports_of(path)) for name, path in FILES.items()}


def layer(module):
    top = module.split(".")[0]
    return LAYERS.index(top if top in LAYERS or (ROOT / top).is_dir() else "")


def test_a_package_imports_only_those_below_it():
    assert [(a, b) for a, imported in IMPORTS.items() for b in imported if layer(b) > layer(a)] == []


def test_no_files_import_each_other_in_a_circle():
    assert len(list(graphlib.TopologicalSorter(IMPORTS).static_order())) >= len(FILES)


def test_only_present_paths_are_imported():
    assert [(a, b) for a, imported in IMPORTS.items() for b in imported if b not in FILES] == []


@pytest.mark.parametrize("package", ["linear", "stages", "recovery", "fitting", "loop"])
def test_the_mathematics_imports_no_files(package):
    imported = {b for a in IMPORTS if a.split(".")[0] == package for b in IMPORTS[a]}
    assert {b for b in imported if b.split(".")[0] in ("recordings", "plant_file", "toml", "atomic")} == set()


def test_only_the_command_line_names_flags():
    """A message may quote a whole command, and the table of design options declares their flags."""
    named = [
        (name, node.value)
        for name, path in FILES.items()
        if name.split(".")[0] not in ("cli", "_compat") and name != "model.options"
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Constant) and isinstance(node.value, str) and " " in node.value
        if re.search(r"(?<![\w-])--[a-z]{2}", re.sub(r"(unlag|pip|esptool|mpremote) [^`\n]*", "", node.value))
    ]
    assert named == []
