"""Helpers that declare flags, and that name them in messages."""

import inspect
import re
from collections.abc import Callable, Iterable
from typing import Any

import typer
from typer.core import TyperCommand

from unlag.errors import FileError, InputError, UnlagError

# The flag of each argument whose name does not tell it. Command modules add their own.
FLAG_OF: dict[str, str] = {"taus_s": "--tau", "zeros_s": "--zero", "resonances": "--resonance"}
_running_flags: set[str] = set()


def with_flags(text: str) -> str:
    """Rewrite each `name` or `name=value` in a message as the flag that sets it, if there is one.

    The flag of `rate_hz` is --rate, and that of `input_column` is --input-column.
    """

    def flag(match: re.Match[str]) -> str:
        spelled = ("--" + name.replace("_", "-") for name in (match[1], re.sub("_(s|hz|v)$", "", match[1])))
        name = next((each for each in spelled if each in _running_flags), FLAG_OF.get(match[1]))
        value = re.sub(r"^'([\w=.:/-]+)'$", r"\1", match[2] or "")  # a shell needs no quotes around these
        return f"{name} {value}".strip() if name else match[0]

    return re.sub(r"`([\w.]+)(?:=([^`]+))?`", flag, text)


def malformed(flag: str, text: str, wanted: str, remedy: str) -> InputError:
    """Make the error for a flag whose `text` is not what is `wanted`, such as "a range"."""
    return InputError(f"{flag}: {text[:40]!r} is not {wanted}.", remedy)


class Command(TyperCommand):
    """A command whose help lists its options in groups, and whose errors name flags."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        groups: dict[str, list[tuple[str, str]]] = {"Arguments": [], "Options": []}
        for parameter in self.get_params(ctx):
            if record := parameter.get_help_record(ctx):
                usual = f"{parameter.param_type_name.title()}s"
                groups.setdefault(getattr(parameter, "rich_help_panel", None) or usual, []).append(record)
        for title, records in groups.items():
            if records:
                with formatter.section(title):
                    formatter.write_dl(records)

    def invoke(self, ctx: Any) -> Any:
        _running_flags.clear()
        _running_flags.update(flag for parameter in self.params for flag in parameter.opts)
        try:
            return super().invoke(ctx)
        except UnlagError as error:
            if not isinstance(error, FileError):
                error.cause, error.remedy = with_flags(error.cause), with_flags(error.remedy)
            raise


def option(flag: str, metavar: str, explanation: str, group: str | None = None) -> Any:
    """Declare a flag whose help shows no default. Everyday flags have no `group`, and are listed first."""
    return typer.Option(flag, metavar=metavar, help=explanation, show_default=False, rich_help_panel=group)


def output_option(explanation: str) -> Any:
    """Declare -o, the file that a command writes."""
    return typer.Option("--output", "-o", metavar="FILE", help=explanation)


class _Group:
    def __init__(self, build: Callable[..., object], flags: Iterable[inspect.Parameter]) -> None:
        self.build, self.flags = build, {flag.name: flag for flag in flags}


def flag_group(build: Callable[..., object], flags: Iterable[inspect.Parameter] = ()) -> Any:
    """Declare flags that several commands share: `flags`, or else the parameters of `build`.

    A command's parameter with this as its default stands for them all, and gets what `build` makes of them.
    """
    return _Group(build, flags or inspect.signature(build).parameters.values())


def with_groups_expanded(command: Callable[..., None]) -> Callable[..., None]:
    """Return `command` as Typer needs it, with a parameter for each flag of each group."""
    own = inspect.signature(command).parameters
    groups = {name: each.default for name, each in own.items() if isinstance(each.default, _Group)}

    def run(**given: object) -> None:
        built = {name: g.build(**{flag: given.pop(flag) for flag in g.flags}) for name, g in groups.items()}
        command(**given, **built)

    flags = [
        flag for name in own for flag in (groups[name].flags.values() if name in groups else [own[name]])
    ]
    run.__name__, run.__doc__ = command.__name__, command.__doc__
    vars(run)["__signature__"] = inspect.Signature(flags)
    return run
