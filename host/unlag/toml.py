"""TOML that people edit by hand. Every complaint names the file and the key."""

import codecs
import difflib
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

import tomlkit
from tomlkit.exceptions import TOMLKitError

from unlag.atomic import require_writable, write_file
from unlag.errors import FileError, InputError
from unlag.quantity import parse_quantity

MAX_BYTES = 64 * 1024
REQUIRED: Any = object()
_RECORDINGS = (".csv", ".tsv", ".npy", ".npz", ".wav", ".xlsx", ".mat", ".tdms", ".h5")
_TOML_ERRORS = (TOMLKitError, RecursionError, ValueError)


class Table:
    """One TOML table, read key by key. A `default` of `REQUIRED` makes a missing key an error."""

    def __init__(self, values: dict[str, Any], path: Path, prefix: str = "") -> None:
        self.values = values
        self._path = path
        self._prefix = prefix

    def error(self, key: str, cause: str, remedy: str) -> InputError:
        return FileError(f"{self._path}: `{self._prefix}{key}` {cause}.", remedy)

    def allow_only(self, *keys: str) -> None:
        """Refuse any other key, since a misspelt one would silently fall back to its default."""
        for key in self.values:
            if key not in keys:
                close = difflib.get_close_matches(key.lower(), keys, n=1)
                remedy = f"Did you mean `{close[0]}`?" if close else f"The keys are: {', '.join(keys)}."
                raise self.error(key, "is not a known key", remedy)

    def quantity(self, key: str, unit: str, default: Any = REQUIRED) -> Any:
        """Read a number in SI units, or text with a unit such as "300 us"."""
        value = self._get(key, (int, float, str), "a number", default)
        return self._parse(key, value, unit) if key in self.values else value

    def quantities(self, key: str, unit: str, default: Any = ()) -> Any:
        """Read a list of quantities. A single one counts as a list of one."""
        value = self._get(key, (list, int, float, str), "a list of numbers", default)
        if key not in self.values:
            return value
        return tuple(self._parse(key, item, unit) for item in (value if isinstance(value, list) else [value]))

    def matrix(self, key: str) -> list[list[float]]:
        """Read a list of lists of plain numbers; empty if it is absent."""
        rows = self._get(key, (list,), "a list of rows", [])
        if not all(isinstance(row, list) for row in rows):
            raise self.error(key, "must be a list of rows", "Write it like [[1, 0], [0, 1]].")
        return [[self._parse(key, item, "") for item in row] for row in rows]

    def integer(self, key: str, default: Any = REQUIRED) -> Any:
        value = self.values.get(key)
        if isinstance(value, float) and value.is_integer():
            return int(value)
        return self._get(key, (int,), "a whole number", default)

    def integers(self, key: str, default: Any = ()) -> tuple[int, ...]:
        items = self._get(key, (list,), "a list of whole numbers", default)
        if any(type(item) is not int for item in items):
            raise self.error(key, "must hold whole numbers only", "Write it like [1, 2, 3].")
        return tuple(items)

    def text(self, key: str, default: Any = REQUIRED) -> Any:
        return self._get(key, (str,), "text in quotes", default)

    def choice(self, key: str, choices: Collection[str], default: Any = REQUIRED) -> Any:
        """Read text that must be one of `choices`."""
        value = self.text(key, default)
        if key in self.values and value not in choices:
            raise self.error(key, f"is {value[:40]!r}", f"Use {', '.join(choices)}.")
        return value

    def flag(self, key: str, default: Any = REQUIRED) -> Any:
        return self._get(key, (bool,), "true or false", default)

    def table(self, key: str) -> "Table":
        """Return the table `[key]`; empty if it is absent."""
        return Table(self._get(key, (dict,), f"a [{key}] table", {}), self._path, f"{self._prefix}{key}.")

    def tables(self, key: str) -> Sequence["Table"]:
        """Return the tables `[[key]]`, in order."""
        items = self._get(key, (list,), f"a list of [[{key}]] tables", [])
        if not all(isinstance(item, dict) for item in items):
            raise self.error(key, "must be a list of tables", f"Start each one with [[{key}]].")
        return [Table(item, self._path, f"{self._prefix}{key}[{n}].") for n, item in enumerate(items, 1)]

    def _get(self, key: str, types: tuple[type, ...], wanted: str, default: Any) -> Any:
        if key not in self.values:
            if default is REQUIRED:
                raise self.error(key, "is missing", f"Add it, as {wanted}.")
            return default
        if type(self.values[key]) not in types:
            raise self.error(key, f"is {repr(self.values[key])[:40]}", f"It must be {wanted}.")
        return self.values[key]

    def _parse(self, key: str, value: Any, unit: str) -> float:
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
    stated = table.text("format", f"unlag-{kind}")
    if stated != f"unlag-{kind}":
        raise table.error("format", f"is {stated[:40]!r}", f'Give a {kind} file (format = "unlag-{kind}").')
    stated_version = table.integer("version", 1)
    if not 1 <= stated_version <= version:
        raise table.error(
            "version", f"is {stated_version}, and this release reads up to {version}", "Upgrade unlag."
        )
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
    try:
        with open(path, "rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.", "Check the file name.") from error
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
