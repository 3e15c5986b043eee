"""tune: trim a design by eye while the board runs it."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path

from unlag.arguments import checked
from unlag.design.file import as_design, require_design_path
from unlag.jobs.connect import Port, connect
from unlag.jobs.control import config_for, loaded_design
from unlag.jobs.tuner import Trigger, Tuner, tuning
from unlag.limits import MAX_TAU_S
from unlag.model import Design
from unlag.plots.tune import Panel
from unlag.plots.window import Window, open_window
from unlag.quantity import require_within
from unlag.result import Brief
from unlag.tuning.compensation import Judgement
from unlag.virtual.bench import Bench


@dataclass(frozen=True)
class Tuned(Brief):
    """How tuning ended: the design that was `saved`, if any, and the last `judgement` shown."""

    saved: Design | None
    judgement: Judgement | None


@checked
def tune(
    design: Design | str | Path | None = None,
    port: Port = None,
    *,
    output: Path | str = "tuned.toml",
    trigger: Trigger = "stimulus",
    span_s: float | None = None,
    bench: Bench | None = None,
) -> Tuned:
    """Open the window on `design`, or on the board's own, and return when it is closed."""
    require_within("span_s", span_s, 1e-6, 100 * MAX_TAU_S, "s")
    require_design_path(output)
    design = None if design is None else as_design(design)
    if design:
        config_for(design)  # a design that cannot run is refused before any board is looked for
    with (
        open_window() as window,
        connect(port, board=design.board if design else None, bench=bench) as device,
        tuning(device, design or loaded_design(device)[0], output, trigger, span_s) as tuner,
    ):
        _show(window, tuner, Path(output).name)
    if tuner.frame is None:
        return Tuned(tuner.saved, None)
    last, behind = tuner.frame.judgement, tuner.design.output_map
    stated = replace(last, noise_v=last.noise_v * behind.per_pin_v, level_v=behind.from_pin(last.level_v))
    return Tuned(tuner.saved, stated)


def _show(window: Window, tuner: Tuner, file_name: str) -> None:
    """Run the window until it closes. The board has a thread to itself, so the window never waits."""
    panel = Panel(window.figure, tuner.knobs, tuner.move, tuner.save)
    with ThreadPoolExecutor(1) as pool:
        working = pool.submit(tuner.run)

        def refresh() -> None:
            failure = working.exception() if working.done() else None
            problem = f"Stopped. {failure}" if failure else tuner.problem
            saved = f"Saved to {file_name} and the board" if tuner.saved == tuner.design else ""
            panel.show(tuner.frame, tuner.activity, saved, problem)

        try:
            window.run(refresh)
        finally:
            tuner.finish()
    working.result()
