"""`unlag emulate`."""

import threading
from typing import Annotated

import typer

from unlag.cli.sensor import Sensor, bench_for


def emulate(
    tcp_port: Annotated[int, typer.Option(metavar="N", help="By default, any that is free.")] = 0,
    blank: Annotated[
        bool, typer.Option("--blank", help="Only MicroPython, ready for `unlag flash`.")
    ] = False,
    sensor: Sensor = None,
) -> None:
    """Keep an emulated Pico running, for unlag or mpremote to reach as a serial port. Ctrl-C ends it.

    \b
    Example:
      unlag emulate --tcp-port 4321
    """
    from unlag.jobs.emulate import emulate as run

    def announce(url: str) -> None:
        print(f"Listening. In another terminal: unlag status --port {url}", flush=True)

    run(announce, threading.Event(), tcp_port, blank=blank, bench=bench_for(sensor))
