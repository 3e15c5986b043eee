"""The `Design` type and its parts. compiler/ turns one into integers, and design/ chooses one."""

from typing import TYPE_CHECKING

import lazy_loader

if TYPE_CHECKING:
    from unlag.model.design import Design, Impossible
    from unlag.model.output import Output

__all__ = ["Design", "Impossible", "Output"]

# A design needs NumPy, and the command line reads the table of options without it.
__getattr__, _, _ = lazy_loader.attach(
    __name__, (), {"design": ["Design", "Impossible"], "output": ["Output"]}
)
