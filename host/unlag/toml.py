"""TOML that people edit by hand. Every complaint names the file and the key."""

import codecs
import difflib
import reprlib
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import MISSING, fields
from pathlib import Path
from types import UnionType
from typing import Any, NamedTuple, TypeVar, get_args

import tomlkit
from tomlkit.exceptions import TOMLKitError

from unlag.atomic import require_writable, write_file
from unlag.errors import FileError, InputError, on_os_error
from unlag.quantity import parse_quantity

MAX_BYTES = 64 * 1024
_RECORDINGS = (".csv", ".tsv", ".npy", ".npz", ".wav", ".xlsx", ".mat", ".tdms", ".h5")
_TOML_ERRORS = (TOMLKitError, RecursionError, ValueError)
_UNITS = {"s": "s", "hz": "Hz", "v": "V", "volts": "V", "ohm": "Ω", "f": "F"}  # by a key's last word

_Made = TypeVar("_Made")
Numbers = tuple[float, ...]  # a single number counts as a list of one
_Tables = tuple[dict, ...]  # type: ignore[type-arg]
# The types that a key can have, and how to ask for each.
_WANTED: dict[object, str] = {
    str: "text in quotes",
    bool: "true or false",
    int: "a whole number",
    float: "a number",
    Numbers: "a list of numbers",
    tuple[float, float]: "a range of two numbers, like [0, 100]",
    tuple[int, ...]: "a list of whole numbers, like [1, 2, 3]",
    tuple[Numbers, ...]: "a list of rows, like [[1, 0], [0, 1]]",
    dict: "a [{key}] table",
    _Tables: "a list of tables that each start with [[{key}]]",
}


class Rule(NamedTuple):
    """What a key's value, or each item of its list, must be."""

    allows: Callable[[Any], bool]
    remedy: str


def within(least: float, greatest: float, remedy: str = "It must be from {:g} to {:g}.") -> Rule:
    return Rule(lambda value: least <= value <= greatest, remedy.format(least, greatest))


def one_of(choices: Collection[str]) -> Rule:
    return Rule(lambda value: value in choices, f"Use {', '.join(choices)}.")


class Table:
    """One TOML table. A number is in the SI unit that ends its key, or is text with a unit, like "300 us"."""

    def __init__(self, values: dict[str, Any], path: Path, prefix: str = "") -> None:
        self.values = values
        self._path = path
        self._prefix = prefix

    def error(self, key: str, cause: str, remedy: str) -> InputError:
        return FileError(f"{self._path}: `{self._prefix}{key}` {cause}.", remedy)

    @contextmanager
    def blaming(self, key: str = "") -> Iterator[None]:
        """Put the file's name, and `key` if there is one, on any error in the block that names no file."""
        try:
            yield
        except FileError:
            raise
        except InputError as error:
            if key:
                raise self.error(key, f"cannot be used: {error.cause.rstrip('.')}", error.remedy) from error
            kind = FileError if type(error) is InputError else type(error)
            raise kind(f"{self._path}: {error.cause}", error.remedy) from error

    def allow_only(self, *keys: str) -> None:
        """Refuse any other key, since a misspelt one would silently fall back to its default."""
        for key in self.values:
            if key not in keys:
                close = difflib.get_close_matches(key.lower(), keys, n=1)
                remedy = f"Did you mean `{close[0]}`?" if close else f"The keys are: {', '.join(keys)}."
                raise self.error(key, "is not a known key", remedy)

    def build(self, kind: type[_Made], rules: Mapping[str, Rule] = {}, **known: Any) -> _Made:
        """Make the dataclass `kind`, whose fields are the table's keys. The caller has read those `known`."""
        keys = [field.name for field in fields(kind)]  # type: ignore[arg-type]
        self.allow_only(*keys)
        return kind(**self.read(kind, set(keys) - set(known), rules), **known)

    def read(self, kind: Any, keys: Collection[str], rules: Mapping[str, Rule] = {}) -> dict[str, Any]:
        """Read those fields of the dataclass `kind` that are among `keys`, by their types and defaults."""
        return {
            field.name: self.get(field.name, field.type, field.default, rules.get(field.name))
            for field in fields(kind)
            if field.name in keys
        }

    def get(self, key: str, kind: Any, default: Any = MISSING, rule: Rule | None = None) -> Any:
        """Read `key` as the type `kind`. Without a `default`, it is an error if the key is missing."""
        if key not in self.values and default is not MISSING:
            return default
        kind = get_args(kind)[0] if isinstance(kind, UnionType) else kind
        wanted = _WANTED[kind].format(key=key)
        if key not in self.values:
            raise self.error(key, "is missing", f"Add it, as {wanted}.")
        try:
            value = self._converted(key, self.values[key], kind)
        except TypeError:
            raise self.error(key, f"is {repr(self.values[key])[:40]}", f"It must be {wanted}.") from None
        verb, items = ("holds", value) if isinstance(value, tuple) else ("is", [value])
        for item in items:
            if rule and not rule.allows(item):
                shown = f"{item:g}" if isinstance(item, float) else reprlib.repr(item)
                raise self.error(key, f"{verb} {shown}", rule.remedy)
        return value

    def table(self, key: str) -> "Table":
        """Return the table `[key]`; empty if it is absent."""
        return Table(self.get(key, dict, {}), self._path, f"{self._prefix}{key}.")

    def optional(self, key: str, read: Callable[["Table"], _Made]) -> _Made | None:
        """Return what `read` makes of the table `[key]`, or None if it is absent."""
        return read(self.table(key)) if key in self.values else None

    def tables(self, key: str) -> Sequence["Table"]:
        """Return the tables `[[key]]`, in order."""
        items = self.get(key, _Tables, ())
        return [Table(item, self._path, f"{self._prefix}{key}[{n}].") for n, item in enumerate(items, 1)]

    def _converted(self, key: str, value: Any, kind: Any) -> Any:
        """Return `value` as the type `kind`, or raise `TypeError`."""
        if kind is float and type(value) in (int, float, str):
            return self._number(key, value)
        if kind is int and type(value) is float and value.is_integer():
            return int(value)
        if type(value) is kind:
            return value
        if kind == Numbers and type(value) is not list:
            value = [value]
        inner = get_args(kind)
        if inner and type(value) is list and (inner[-1] is ... or len(value) == len(inner)):
            return tuple(self._converted(key, item, inner[0]) for item in value)
        raise TypeError

    def _number(self, key: str, value: Any) -> float:
        unit = _UNITS.get(key.rpartition("_")[2], "")
        try:
            return parse_quantity(value, unit, f"{self._path}: `{self._prefix}{key}`")
        except InputError as error:
            raise FileError(error.cause, error.remedy) from None


def read_table(path: Path | str, kind: str, version: int) -> Table:
    """Read a file that says `format = "unlag-<kind>"` and a `version` no newer than `version`.

    Both keys may be left out of a file written by hand. Neither is in the table returned.
    """
    path = Path(path)
    try:
        return parse_table(_read_text(path), path, kind, version)
    except InputError as error:
        if path.suffix.lower() in _RECORDINGS and path.is_file():
            error.remedy = f"Give a {kind} file. If this is a recording, run `unlag fit` on it first."
        raise


def parse_table(text: str, path: Path, kind: str, version: int) -> Table:
    """Do as `read_table` does, for text that has been read already. `path` is for error messages."""
    try:
        values = tomlkit.parse(text).unwrap()
    except _TOML_ERRORS as error:
        raise InputError(
            f"{path} is not valid TOML: {error}.",
            f'Mend that line (a value with a unit needs quotes: "1 ms"), or give a {kind} file.',
        ) from error
    table = Table(values, path)
    wanted = f"unlag-{kind}"
    if (stated := table.get("format", str, wanted)) != wanted:
        raise table.error("format", f"is {stated[:40]!r}", f'Give a {kind} file (format = "{wanted}").')
    if not 1 <= (stated := table.get("version", int, 1)) <= version:
        raise table.error("version", f"is {stated}, and this release reads up to {version}", "Upgrade unlag.")
    values.pop("format", None)
    values.pop("version", None)
    return table


def new_document(kind: str, version: int, comment: str) -> tomlkit.TOMLDocument:
    document = tomlkit.document()
    document.add(tomlkit.comment(comment))
    document["format"] = f"unlag-{kind}"
    document["version"] = version
    return document


def require_same_kind(path: Path | str, kind: str, telling_keys: Sequence[str]) -> None:
    """Refuse to write a `kind` file over a file of another kind, such as a recording.

    One written by hand may have no `format`, and is then known by any of `telling_keys`. A .toml that does
    not parse may be replaced, since making it again is one way to mend it.
    """
    require_writable(path)
    if not Path(path).is_file():
        return
    try:
        values = tomlkit.parse(_read_text(Path(path))).unwrap()
    except _TOML_ERRORS:
        alike = Path(path).suffix.lower() == ".toml"
    else:
        looks_alike = not values or any(key in values for key in telling_keys)
        alike = values["format"] == f"unlag-{kind}" if "format" in values else looks_alike
    if not alike:
        raise InputError(
            f"{path} is not a {kind} file, and would be lost.", "Give `output` another name, or delete it."
        )


def write_document(document: tomlkit.TOMLDocument, path: Path | str) -> None:
    write_file(path, tomlkit.dumps(document).encode())


def _read_text(path: Path) -> str:
    with on_os_error(f"Cannot read {path}", "Check the file name."), open(path, "rb") as file:
        raw = file.read(MAX_BYTES + 1)
    if len(raw) > MAX_BYTES:
        raise InputError(
            f"{path} is over the {MAX_BYTES // 1024} kB limit for TOML files.", "Check the file name."
        )
    utf16 = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = raw.decode("utf-16" if utf16 else "utf-8-sig")
    except UnicodeDecodeError:
        # Outside comments the only likely non-ASCII character is µ, which the legacy code pages share.
        text = raw.decode("latin-1")
    return text.replace("\r\n", "\n").replace("\r", "\n")
