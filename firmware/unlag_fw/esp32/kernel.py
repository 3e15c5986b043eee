"""A kernel whose machine code is shared by all designs of the same shape.

Only a reset frees machine code on this port, and there is room for a few dozen kernels. So the
template reads the config's numbers from an array. Its source then depends on the kinds of the stages and
on the features in use, but not on any time constant, gain, rate or address.
"""

from array import array

from .. import viper
from ..config import Config, Refused
from ..kernel import Kernel

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

_compiled: "dict[str, Callable[[object, object], int]]" = {}


class SharedKernel(Kernel):
    """`shared(words, constants)` runs it once."""

    def compile(self) -> "Callable[[], int]":
        source, self.constants = shared_source(self.config)
        if source not in _compiled:
            names: dict[str, Callable[[object, object], int]] = {}
            try:
                exec(source, names)
            except MemoryError:
                raise Refused("there is no room for another kind of design until the board is reset")  # noqa: B904
            _compiled[source] = names["kernel"]
        self.shared = shared = _compiled[source]
        words, constants = self.words, self.constants
        return lambda: shared(words, constants)


def shared_source(config: Config) -> "tuple[str, array[int]]":
    """Return the source of `kernel(state, constants)`, and those constants."""
    constants = array("i")

    def fetched(value: int) -> str:
        constants.append(value)
        return viper.signed(f"k[{len(constants) - 1}]")

    body = viper.body(config, number=fetched)
    return "@micropython.viper\ndef kernel(s: ptr32, k: ptr32):" + body, constants
