"""What results have in common: a short `repr`, and for some a plot."""

import dataclasses
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LONGEST = 200  # characters in a `repr`
_LONGEST_FIELD = 80
_MOST_ITEMS = 8


class Brief:
    """A base for dataclasses, whose `repr` then fits a line or two.

    Fields are shown in order while there is room. Those at their default, or with `repr=False`, are left out.
    `headline` names any properties to show ahead of them.
    """

    headline: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        if "__repr__" not in vars(cls):  # `dataclass` would put its own there
            cls.__repr__ = cls.__repr__  # type: ignore[method-assign]

    def __repr__(self) -> str:
        shown = [f"{name}={_brief(getattr(self, name))}" for name in self.headline]
        for field in dataclasses.fields(self):  # type: ignore[arg-type]
            value = getattr(self, field.name)
            if field.repr and not (type(value) is type(field.default) and value == field.default):
                shown.append(f"{field.name}={_brief(value)}")
        while len(", ".join(shown)) > _LONGEST:
            shown[-2:] = ["…"]
        return f"{type(self).__name__}({', '.join(shown)})"


class Plottable(Brief):
    """A result that can be drawn.

    `drawn_by` names a function in plots/ that makes the figure of one, such as "fit.fit_figure". It is found
    by name so that results need not import plots/, which imports them.
    """

    drawn_by: ClassVar[str]

    def plot(self, path: Path | str | None = None) -> "Figure":
        """Return a Matplotlib figure, and save it if there is a `path`.

        A notebook shows the figure. In a script, its `show()` opens a window.
        """
        module, function = self.drawn_by.split(".")
        figure: Figure = getattr(import_module(f"unlag.plots.{module}"), function)(self)
        if path is not None:
            import_module("unlag.plots.figure").save_figure(figure, path)
        return figure


def _brief(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.5g}"
    if getattr(value, "ndim", 0):
        return f"<{'×'.join(map(str, value.shape))} values>"
    if isinstance(value, tuple | list) and len(value) <= _MOST_ITEMS:
        text = f"({', '.join(map(_brief, value))}{',' * (len(value) == 1)})"
    else:
        text = repr(value)
    if len(text) <= _LONGEST_FIELD:
        return text
    return f"<{len(value)} items>" if isinstance(value, tuple | list | dict) else f"<{type(value).__name__}>"
