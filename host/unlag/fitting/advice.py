"""The fitter's advice names the arguments of `unlag.fit`. This rewords it for a caller who has arrays."""

import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

from unlag.errors import InputError

_Fit = TypeVar("_Fit", bound=Any)  # of a recording or of a sweep
_FOR_ARRAYS = {
    r"`window_s=(\S+) (\S+)`": r"only the samples from \1 s to \2 s",
    "`window_s`": "part of the record",
    "`band_hz`": "only those frequencies",
    "`column`": "signal",
    "`input_column`": "`drive`",
    "`input_column=none`": "no `drive`",
}


def advising_for_arrays(make_fit: Callable[[], _Fit]) -> _Fit:
    """Make a fit. Its warnings, or its refusal, then name no argument that only a file has."""
    try:
        fit = make_fit()
    except InputError as error:
        raise InputError(error.cause, _reworded(error.remedy)) from None
    return replace(fit, warnings=tuple(map(_reworded, fit.warnings)))


def _reworded(advice: str) -> str:
    for argument, words in _FOR_ARRAYS.items():
        advice = re.sub(argument, words, advice)
    return advice
