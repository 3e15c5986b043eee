"""demo: the whole job, on a virtual board."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from unlag.arguments import checked
from unlag.atomic import make_folder
from unlag.design.file import write_design
from unlag.errors import InputError
from unlag.jobs.capture import Capture, capture
from unlag.jobs.connect import VIRTUAL_PORTS, connect
from unlag.jobs.control import upload
from unlag.jobs.design import design as make_design
from unlag.jobs.verify import Verdict, verify
from unlag.linear.plant import Plant
from unlag.model import Design
from unlag.plots.figure import save_figure
from unlag.plots.recovery import board_figure
from unlag.progress import Progress, no_progress
from unlag.quantity import format_quantity
from unlag.recording import Floats
from unlag.recovery.measures import rise_time_s
from unlag.result import Brief
from unlag.virtual.bench import Bench, Wave

SENSOR = Plant(taus_s=(2e-3, 300e-6))
_LOW_V, _MIDDLE_V, _HIGH_V = 0.9, 1.65, 2.4
# The three parts last 32 ms together, which one capture holds at the design's rate.
SQUARE_WAVE: Wave = ((1e-3, _LOW_V), (11e-3, _HIGH_V))
PULSE_TRAIN: Wave = (
    *((1.2e-3, level_v) for level_v in (_LOW_V, _MIDDLE_V, _HIGH_V, _MIDDLE_V)),
    *((0.6e-3, level_v) for level_v in (_LOW_V, _HIGH_V) * 3),
    (3.6e-3, _LOW_V),
)
# The sensor settles here, so that the square wave's first edge starts from rest.
_REST: Wave = ((8e-3, _LOW_V),)


@dataclass(frozen=True)
class Demo(Brief):
    """The demo's result. `rise_after_s` is that of the voltage behind the output filter."""

    board: str
    design: Design
    rise_before_s: float
    rise_after_s: float
    verdict: Verdict
    plot: Path


@checked
def demo(port: str = "sim", folder: Path | str = "unlag-demo", progress: Progress = no_progress) -> Demo:
    """Leaves demo.png, demo.csv and demo.toml in `folder`. The user's own virtual board is untouched."""
    if port not in VIRTUAL_PORTS:
        raise InputError("The demo needs a simulated sensor.", "Use `port=sim` or `port=sim-pico`.")
    folder = make_folder(Path(folder), "Give another `folder`.")
    design = make_design(SENSOR).design
    wave = SQUARE_WAVE + PULSE_TRAIN + _REST
    spans_s, levels_v = np.transpose(wave)
    source_v = np.repeat(levels_v, np.rint(spans_s * design.rate_hz).astype(int))
    progress("Starting the board", 0.0)
    with connect(port, bench=Bench(SENSOR, wave), scratch=True) as device:
        progress("Uploading", 0.3)
        upload(design, device)
        captured = capture(device, len(source_v), progress=progress)
        verdict = verify(device, design, progress)

    lagged_v, recovered_v = _aligned_with_source(captured, source_v)
    time_s = captured.time_s
    edge = time_s < SQUARE_WAVE[0][0] + SQUARE_WAVE[1][0] - 2 * design.interval_s
    before_s, after_s = (rise_time_s(time_s[edge], volts[edge]) for volts in (lagged_v, recovered_v))

    shown = time_s <= time_s[-1] - _REST[0][0]
    title = (
        f"Rise time {format_quantity(before_s, 's', 2)} → {format_quantity(after_s, 's', 2)}: "
        f"a simulated two-pole sensor through the firmware on {device.virtual}"
    )
    figure = board_figure(title, time_s[shown], lagged_v[shown], recovered_v[shown], source_v[shown], "volts")
    save_figure(figure, folder / "demo.png")
    captured.save(folder / "demo.csv")
    write_design(design, folder / "demo.toml")
    return Demo(device.virtual, design, before_s, after_s, verdict, folder / "demo.png")


def _aligned_with_source(captured: Capture, source_v: Floats) -> tuple[Floats, Floats]:
    """Return the input and the filtered output, rotated so that they start where the source does."""
    assert captured.filtered_v is not None
    rows = len(source_v)
    expected_v = SENSOR.respond(np.arange(2 * rows) * captured.time_s[1], np.tile(source_v, 2))[rows:]
    match = np.fft.irfft(np.fft.rfft(captured.input_v) * np.fft.rfft(expected_v).conj(), rows)
    start = int(np.argmax(match))
    return np.roll(captured.input_v, -start), np.roll(captured.filtered_v, -start)
