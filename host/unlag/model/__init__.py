"""The `Design` type and its parts. compiler/ turns one into integers, and design/ chooses one."""

from typing import TYPE_CHECKING

import lazy_loader

from unlag.model.output import Output

if TYPE_CHECKING:
    from unlag.model.design import Design, Impossible

__all__ = ["Design", "Impossible", "Output"]

# A design needs NumPy, and the command line reads the table of options without it.
__getattr__, _, _ = lazy_loader.attach(__name__, submod_attrs={"design": ["Design", "Impossible"]})
