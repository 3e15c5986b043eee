"""`unlag bench`."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated

import unlag
from unlag.cli.common import Json, Port, print_json, print_table, progress_bar
from unlag.cli.flags import FLAG_OF, option
from unlag.quantity import format_quantity

if TYPE_CHECKING:
    from unlag.jobs.bench import Measurement

FLAG_OF["pole_counts"] = "--poles"
CAVEATS = {
    "sim": "The rates are predicted, and the times are this computer's. They say nothing about a chip.",
    "sim-pico": "Cycles include 30 for exception entry and return, which the emulator does not charge for.",
}


def bench(
    port: Port = None,
    poles: Annotated[
        list[int] | None, option("--poles", "N", "Only this many poles. By default 1, 2, 4 and 8.")
    ] = None,
    json: Json = False,
) -> None:
    """Measure the cycles per sample, the highest clean rate, the latency and the jitter.

    The output is at its safe level meanwhile, and afterwards the board goes back to its design.

    \b
    Example:
      unlag bench --port sim --poles 4
    """
    from unlag.jobs.bench import POLE_COUNTS

    with progress_bar() as progress, unlag.connect(port) as device:
        results = unlag.bench(device, poles or POLE_COUNTS, progress)
    caveat = CAVEATS.get(device.virtual, "")
    if json:
        print_json({"results": [asdict(result) for result in results], "note": caveat})
    else:
        print_measurements(results)
        print("\nLatency is from the start of a conversion until the new duty reaches the pin.")
        print("Jitter is the spread of the handler's timing, most of which the PWM's wrap hides.", caveat)


def print_measurements(results: Sequence["Measurement"]) -> None:
    print_table(
        [
            (
                str(result.poles),
                result.kernel,
                f"{result.cycles:,}",
                f"{result.predicted_cycles:,.0f}",
                format_quantity(result.rate_hz, "S/s", 3),
                f"{result.cpu_load:.0%}",
                format_quantity(result.pin_latency_s, "s", 3),
                format_quantity(result.jitter_s, "s", 2),
            )
            for result in results
        ],
        ("poles", "kernel", "cycles", "predicted", "highest clean rate", "load there", "latency", "jitter"),
    )
