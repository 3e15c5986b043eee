"""The board's side of `unlag tune`: apply the newest setting, take a frame, and again."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Literal

from unlag.design.file import write_design
from unlag.errors import InputError
from unlag.jobs.capture import Capture, from_sweep, require_stimulus, single
from unlag.jobs.control import config_for, require_board
from unlag.jobs.safeguards import own_design, with_limits_of
from unlag.link import scope
from unlag.link.device import Device
from unlag.link.repl import RemoteError
from unlag.model import Design
from unlag.recording import Floats
from unlag.tuning import frames
from unlag.tuning.frames import Frame
from unlag.tuning.trimming import knobs, trimmed

Trigger = Literal["stimulus", "rising", "falling"]

_SEARCHED_FRAMES = 3  # how much of the user's signal is searched for an edge at a time
_WORTH_FINISHING_S = 0.3  # a sweep with more than this to go is given up when a knob moves
_WAIT_S = 0.1
_REST_S = 0.1  # between frames: no eye wants more, and the window needs the processor too


class _Superseded(Exception):
    """The sweep that is being taken is no longer wanted."""


class Tuner:
    """One thread calls `step` or `run`, and alone talks to the board.

    Any thread may call `move`, `save` and `finish`, which only leave a request, and read the public
    attributes, each of which is replaced whole. Of several moves, only the last is applied.
    """

    def __init__(
        self, device: Device, design: Design, output: Path | str, trigger: Trigger, span_s: float | None
    ) -> None:
        self.knobs = knobs(design)
        self.design = design  # the one that the board is running
        self.saved: Design | None = None
        self.frame: Frame | None = None
        self.activity = ""  # what the board is busy with, if that takes long
        self.problem = ""  # why the last request was not met
        self._device, self._start, self._output, self._trigger = device, design, output, trigger
        self._span_s = span_s or frames.usual_span_s(design)
        self._config = config_for(design)
        self._wanted = self._tried = self._applied = tuple(knob.start for knob in self.knobs)
        self._saves_wanted: list[tuple[float, ...]] = []
        self._finishing = False
        self._requested = threading.Event()
        self._stimulus = ExitStack()
        self._scope: scope.Scope | None = None

    def move(self, setting: Sequence[float]) -> None:
        self._wanted = tuple(setting)
        self._requested.set()

    def save(self) -> None:
        """Write the design for the knobs as they are now, and store it on the board."""
        self._saves_wanted.append(self._wanted)
        self._requested.set()

    def finish(self) -> None:
        self._finishing = True
        self._requested.set()

    def run(self) -> None:
        """Take steps until `finish` is called. A save that was asked for just before that is still made."""
        while not self._finishing:
            self.step()
            self._requested.wait(_REST_S)
        self._serve_saves()

    def step(self) -> None:
        """Serve the requests, and take one frame unless another request overtakes it."""
        self._requested.clear()
        self._serve_saves()
        self._apply(self._wanted)
        with suppress(_Superseded):
            frame = self._stimulus_frame() if self._trigger == "stimulus" else self._triggered_frame()
            # As on a scope, an edge of the user's signal stays on the screen until the next one.
            if self._trigger == "stimulus" or self._has_edge(frame) or not self._has_edge(self.frame):
                self.frame, self.activity = frame, ""

    def stop_stimulus(self) -> None:
        self._scope = None
        self._stimulus.close()

    def _has_edge(self, frame: Frame | None) -> bool:
        return frame is not None and frame.design == self.design and frame.judgement.verdict != "no edge"

    def _apply(self, setting: tuple[float, ...]) -> None:
        if setting == self._tried:
            return
        self._tried, before = setting, self.frame
        try:
            design = trimmed(self._start, setting)
            if design != self.design:
                config = config_for(design)
                # A slow sensor's next frame is minutes away, and a slow board's some seconds.
                if before and before.design.period_us == design.period_us:
                    self.frame = frames.replayed(before, design)
                self._interrupt("Applying")
                self._device.apply_temporary(config)
                self.design, self._config = design, config
            self._applied, self.problem = setting, ""
        except (InputError, RemoteError) as refusal:
            self.frame, self.problem = before, f"Not applied. {refusal.cause} Move the slider back."

    def _serve_saves(self) -> None:
        while self._saves_wanted:
            setting = self._saves_wanted.pop(0)
            self._apply(setting)
            if setting != self._applied:
                self.problem = self.problem.replace("Not applied.", "Not applied, and not saved.")
                continue
            try:
                write_design(self.design, self._output)
                self._interrupt("Storing")
                self._device.apply(self._config, save=True)
                self.saved, self.problem = self.design, ""
            except (InputError, RemoteError) as refusal:
                self.problem = f"Not saved. {refusal}"

    def _interrupt(self, activity: str) -> None:
        self.activity = activity
        self.stop_stimulus()

    def _stimulus_frame(self) -> Frame:
        rows = frames.frame_rows(self.design, self._span_s)
        period_s = rows * self.design.interval_s
        if self._scope is None:
            sweeping = self._stimulus.enter_context(scope.stimulated(self._device, self._config, rows))
            # The sensor settles to the stimulus's low level, up to where a frame begins.
            left_s = settling_s = (0.5 - frames.LEAD) * period_s
            try:
                while left_s > 0:
                    self._report("Settling", 1 - left_s / settling_s, left_s + period_s)
                    self._device.wait(min(left_s, _WAIT_S))
                    left_s -= _WAIT_S
            except _Superseded:
                self.stop_stimulus()
                raise
            self._scope = sweeping
        sweep = self._scope.average(1, lambda task, done: self._report(task, done, (1 - done) * period_s))
        captured = from_sweep(self.design, self._config, sweep, stimulated=True)
        return frames.stimulus_frame(self.design, *self._at_pins(captured))

    def _triggered_frame(self) -> Frame:
        rows, most = frames.frame_rows(self.design, self._span_s), self.design.board.capture_rows
        # Changes of design break up the board's heap, so its longest capture is the last resort.
        searched = min(_SEARCHED_FRAMES * rows, max(2 * rows, most // 2), most)

        def report(_task: str, done: float) -> None:
            self._report("Looking for an edge", done, (1 - done) * searched * self.design.interval_s)

        captured = single(self._device, self.design, self._config, searched, report)
        rows = searched // _SEARCHED_FRAMES
        return frames.triggered_frame(self.design, *self._at_pins(captured), rows, self._trigger == "rising")

    def _at_pins(self, captured: Capture) -> tuple[Floats, Floats]:
        design = self.design
        return design.input_map.to_pin(captured.input_v), design.output_map.to_pin(captured.output_v)

    def _report(self, task: str, done: float, left_s: float) -> None:
        slow = left_s > _WORTH_FINISHING_S
        if self._finishing or (slow and self._requested.is_set()):
            raise _Superseded
        self.activity = f"{task}: {done:.0%}" if slow else ""


@contextmanager
def tuning(
    device: Device,
    design: Design,
    output: Path | str,
    trigger: Trigger = "stimulus",
    span_s: float | None = None,
) -> Iterator[Tuner]:
    """Run `design`. Afterwards the board runs what was last saved, or else is as it was found.

    Where `design` sets no limits, safe level, valid range or watchdog, it takes the board's own.
    """
    require_board(device, design)
    own = own_design(device)
    if design.controller or (own and own.controller):
        raise InputError(
            "A controller's output drives a process, and cannot show the sensor's step.",
            "Use `unlag calibrate` for a loop. Or unplug the output, and upload another design.",
        )
    if trigger == "stimulus":
        require_stimulus(design)
    design, kept = with_limits_of(own, design)
    if own and own.unit == design.unit:
        design = replace(design, valid=design.valid or own.valid)
    tuner, config = Tuner(device, design, output, trigger, span_s), config_for(design)
    tuner.problem = kept
    with device.lease():
        # Applying a config pauses the output, so it is worth asking first.
        if not (device.status().running and device.config() == config):
            device.apply_temporary(config)
        try:
            yield tuner
        finally:
            tuner.stop_stimulus()
