"""Checks the arguments of public functions and classes against their annotations."""

import collections.abc
import functools
import inspect
import numbers
import os
import reprlib
import types
import typing
from collections.abc import Callable
from contextlib import suppress
from datetime import timedelta
from pathlib import Path
from typing import Any, TypeVar

from unlag.errors import InputError

_Checked = TypeVar("_Checked", bound=Callable[..., Any])
_SEQUENCES = (tuple, list, collections.abc.Sequence, collections.abc.Collection)
_DESCRIPTIONS: dict[object, str] = {
    float: "a number, in SI units",
    int: "a whole number",
    bool: "True or False",
    str: "text",
    Path: "a path",
    os.PathLike: "a path",
    type(None): "None",
    collections.abc.Callable: "a function",
    collections.abc.Mapping: "a dict",
}


def checked(target: _Checked) -> _Checked:
    """Decorate a function or a dataclass, so that an argument of the wrong type is an `InputError`.

    What plainly stands for the annotated type is converted: NumPy's numbers for Python's, 1e3 for an int, a
    timedelta for seconds, text for a `Path`, and a list, an array or a lone item for a tuple. Arrays and
    `Any` are left to the function.
    """
    if isinstance(target, type):
        target.__init__ = checked(target.__init__)  # type: ignore[misc]
        return target
    parameters = inspect.signature(target).parameters.values()
    hints = {p.name: p.annotation for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)}
    positional = [p.name for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    exact = {name: {hint, *_choices(hint)} for name, hint in hints.items()}

    def check(name: str, value: object) -> object:
        if name not in hints or type(value) in exact[name]:
            return value
        try:
            return _converted(value, hints[name])
        except TypeError:
            raise wrong_type(name, value, _describe(hints[name])) from None

    @functools.wraps(target)
    def checking(*values: object, **named: object) -> object:
        given = (*map(check, positional, values), *values[len(positional) :])
        return target(*given, **{name: check(name, value) for name, value in named.items()})

    return typing.cast(_Checked, checking)


def wrong_type(name: str, value: object, wanted: str) -> InputError:
    """Make the error for the argument `name`, whose `value` is not what is `wanted`."""
    shown = reprlib.repr(value) if isinstance(value, str | float | int | list | tuple | None) else ""
    return InputError(f"`{name}` is {shown or f'of the type {type(value).__name__}'}.", f"Give {wanted}.")


def _choices(hint: Any) -> tuple[Any, ...]:
    return typing.get_args(hint) if typing.get_origin(hint) in (typing.Union, types.UnionType) else ()


def _converted(value: Any, hint: Any) -> Any:
    """Return `value` as the type `hint`, or raise `TypeError`."""
    kind, inner = typing.get_origin(hint) or hint, typing.get_args(hint)
    if _choices(hint):
        for choice in sorted(inner, key=lambda choice: choice is not type(value)):
            with suppress(TypeError):
                return _converted(value, choice)
    elif kind is typing.Literal:
        if isinstance(value, str | int) and value in inner:
            return value
    elif kind in (float, int, bool):
        return _number(value, kind)
    elif kind is Path:
        return Path(value)
    elif kind in _SEQUENCES and inner:
        return _sequence(value, kind, inner)
    elif not _is_class(kind) or isinstance(value, kind):
        return value
    raise TypeError


def _is_class(kind: Any) -> bool:
    """Whether `isinstance` can judge by `kind`. It cannot by a name in quotes, a protocol or an array."""
    if not isinstance(kind, type) or kind in (Any, inspect.Parameter.empty):
        return False
    return not getattr(kind, "_is_protocol", False) and kind.__module__ != "numpy"


def _number(value: Any, kind: type) -> Any:
    if str(getattr(value, "dtype", "")).startswith("timedelta"):
        value = value.astype("timedelta64[us]").item()
    if isinstance(value, timedelta) and kind is float:
        return value.total_seconds()
    if getattr(value, "ndim", None) == 0:
        value = value.item()
    if not isinstance(value, numbers.Real):
        raise TypeError
    if kind is float:
        return value
    if value % 1 or (kind is bool and value not in (0, 1)):  # NaN and infinity leave a remainder too
        raise TypeError
    return kind(value)


def _sequence(value: Any, kind: type, inner: tuple[Any, ...]) -> Any:
    fixed = kind is tuple and inner[-1] is not ...
    if isinstance(value, collections.abc.Mapping):
        raise TypeError
    lone = isinstance(value, str | bytes) or not isinstance(value, collections.abc.Iterable)
    items = [value] if lone else list(value)
    if fixed and len(items) != len(inner):
        raise TypeError
    converted = [_converted(item, inner[index if fixed else 0]) for index, item in enumerate(items)]
    return converted if kind is list else tuple(converted)


def _describe(hint: Any) -> str:
    kind, inner = typing.get_origin(hint) or hint, typing.get_args(hint)
    if _choices(hint):
        return ", or ".join(dict.fromkeys(map(_describe, inner)))
    if kind is typing.Literal:
        return " or ".join(map(repr, inner))
    if kind in _SEQUENCES and inner:
        count = f"{len(inner)} items" if kind is tuple and inner[-1] is not ... else "a list"
        return f"{count}, each item {_describe(inner[0])}" if count == "a list" else count
    return _DESCRIPTIONS.get(kind) or f"an object of the type {getattr(kind, '__name__', kind)}"
