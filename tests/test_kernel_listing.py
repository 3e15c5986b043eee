"""docs/architecture.md shows the kernel that the firmware really writes."""

import re
from itertools import dropwhile, takewhile
from pathlib import Path

from helpers import PICO
from thumb_rig import firmware
from unlag.compiler.build import compile_design
from unlag.model import Design
from unlag.stages import Pole

DESIGN = Design(PICO, PICO.pins, 10, (Pole(1e-3, 10), Pole(3e-4, 3)), correct_adc=True)


def listing():
    """The source as far as the scope, with names for the addresses and for the state's indices."""
    state = vars(firmware().state)
    names = {state[name]: name for name in takewhile("WORDS".__ne__, dropwhile("SOURCE".__ne__, state))}
    source = firmware().viper.source(
        firmware().config.Config(compile_design(DESIGN).pack()), "STATE", 0, "TABLE"
    )
    source = re.sub(r"\bs\[(\d+)\]", lambda match: f"s[{names[int(match[1])]}]", source)
    return re.sub(r"(?m)^ +", lambda match: 4 * match[0], source).partition("\n    if s[CURSOR]")[0]


def test_the_kernel_in_the_docs_is_current():
    page = (Path(__file__).parents[1] / "docs/architecture.md").read_text(encoding="utf-8")
    assert listing() in re.sub(r" +# .*", "", page)
