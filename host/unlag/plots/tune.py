"""The face of `unlag tune`: the traces, the verdict, a slider for each knob, and two buttons."""

import math
import textwrap
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.widgets import Button, Slider

from unlag.design.advice import format_change
from unlag.plots.figure import ACCENT, LAGGED, RECOVERED, SOURCE, time_unit
from unlag.quantity import format_quantity, to_digits
from unlag.recording import Floats
from unlag.tuning.compensation import Judgement
from unlag.tuning.frames import Frame
from unlag.tuning.trimming import Knob

TITLE = "unlag tune"
_OUTPUT_LABEL = "behind the filter (computed)"
_GOOD = "#009E73"

# The layout is fixed, in inches from the bottom left, since solving one would slow every frame.
_WIDTH, _LEFT, _RIGHT = 9.0, 1.1, 8.7
_FOOTER, _SLIDER, _AXIS_LABELS, _TRACES, _HEADER = 0.75, 0.3, 0.6, 3.3, 0.85


class Panel:
    """Calls `on_move` with the value of every knob when one moves, and `on_save` for the Save button."""

    def __init__(
        self,
        figure: Figure,
        knobs: Sequence[Knob],
        on_move: Callable[[list[float]], None],
        on_save: Callable[[], None],
    ) -> None:
        self._figure, self._knobs, self._on_move = figure, knobs, on_move
        self._shown: tuple[object, ...] = ()
        traces_bottom = _FOOTER + len(knobs) * _SLIDER + _AXIS_LABELS
        top = traces_bottom + _TRACES
        self._height = top + _HEADER
        figure.set_size_inches(_WIDTH, self._height)

        self._traces = self._axes(_LEFT, traces_bottom, _RIGHT - _LEFT, _TRACES)
        self._traces.grid(alpha=0.25)
        (self._input,) = self._traces.plot([], [], color=LAGGED, label="input")
        (self._output,) = self._traces.plot([], [], color=RECOVERED, linewidth=1.1, label=_OUTPUT_LABEL)
        (self._level,) = self._traces.plot([], [], color=SOURCE, linewidth=0.9, linestyle="--", label="flat")
        self._traces.legend(loc="upper right", ncols=3)

        self.verdict = self._text(_LEFT, top + 0.45, weight="bold")
        self.details = self._text(_LEFT, top + 0.13, color=SOURCE)
        self.activity = self._text(_RIGHT, top + 0.5, color=SOURCE, ha="right")
        self.message = self._text(_LEFT + 2.3, 0.37, va="center", size=9)

        self.sliders = [self._slider(knob, len(knobs) - row) for row, knob in enumerate(knobs, 1)]
        self.save = Button(self._axes(_LEFT, 0.2, 1.0, 0.35), "Save", useblit=False)
        self.save.on_clicked(lambda _: on_save())
        self.reset = Button(self._axes(_LEFT + 1.1, 0.2, 1.0, 0.35), "Reset", useblit=False)
        self.reset.on_clicked(self._reset)
        self._label_sliders()
        self._set_title(TITLE)

    def show(self, frame: Frame | None, activity: str = "", saved: str = "", problem: str = "") -> None:
        """Show a frame and the messages, redrawing only if something has changed."""
        if self._shown == (frame, activity, saved, problem):
            return
        self._shown = (frame, activity, saved, problem)
        if frame:
            self._show_frame(frame)
        self.activity.set_text(activity)
        message = problem or saved or "Not saved: closing puts the board back as it was"
        colour = ACCENT if problem else _GOOD if saved else SOURCE
        self.message.set(text=textwrap.fill(message, 84), color=colour)
        self._figure.canvas.draw_idle()

    def _show_frame(self, frame: Frame) -> None:
        design, judgement = frame.design, frame.judgement
        factor, unit = time_unit(float(frame.time_s[-1] - frame.time_s[0]))
        time = frame.time_s * factor
        lagged = design.reading(design.linearise(frame.input_v))
        recovered = design.output_reading(frame.shown_v)
        self._input.set_data(time, lagged)
        self._output.set_data(time, recovered)
        self._output.set_alpha(1.0 if frame.measured else 0.5)
        level_v = (frame.edges[0][1] if frame.edges else judgement).level_v
        self._level.set_data([0, time[frame.judged_rows - 1]], design.output_reading([level_v] * 2))
        self._traces.set(xlim=(time[0], time[-1]), xlabel=f"time ({unit})")
        self._traces.set_ylabel(design.unit if design.curve else "volts", parse_math=False)
        least_swing = float(np.ptp(design.output_reading([0, 20 * design.lsb_v])))
        self._fit_scale(np.r_[lagged, recovered], least_swing)
        headline, size = _headline(judgement), 17
        differ = judgement.error and len({each.verdict for _, each in frame.edges}) > 1
        if differ or (frame.edges and any(stage.switched for stage in design.stages)):
            headline, size = ", ".join(f"{name} {_headline(each)}" for name, each in frame.edges), 11
        self.verdict.set(
            text=headline + ("" if frame.measured else " (predicted)"),
            size=size,
            color=_GOOD if judgement.verdict == "flat" else ACCENT,
        )
        ratios = ", ".join(f"{stage.ratio(design.interval_s):.2g}" for stage in design.stages if stage.order)
        self.details.set_text(
            f"noise {format_change(design, frame.shown_noise_v)} rms     {_clipping(frame)}     "
            f"{format_quantity(design.rate_hz, 'S/s', 3)}, Ns = {design.oversample}     T/τ = {ratios}"
        )
        if frame.measured:
            self._set_title(f"{TITLE}: {judgement.verdict}")

    def _fit_scale(self, values: Floats, least_swing: float) -> None:
        """Rescale only when the traces leave the scale or shrink to half of it, so that it keeps still."""
        low, high = values.min(), values.max()
        swing = max(high - low, least_swing)
        bottom, top = self._traces.get_ylim()
        if low < bottom or high > top or swing < (top - bottom) / 2:
            self._traces.set_ylim(low - 0.15 * swing, low + 1.25 * swing)

    def _slider(self, knob: Knob, row: int) -> Slider:
        """Add a logarithmic slider, with the knob's starting value at 0. Rows count from the bottom."""
        slider = Slider(
            self._axes(_LEFT, _FOOTER + row * _SLIDER, _RIGHT - _LEFT - 0.8, 0.8 * _SLIDER),
            knob.name,
            math.log(knob.least / knob.start),
            math.log(knob.most / knob.start),
            valinit=0.0,
            color=RECOVERED,
            initcolor=SOURCE,
        )
        slider.on_changed(self._moved)
        return slider

    def _setting(self) -> list[float]:
        """Read the knobs. One that has been moved has four digits, which is finer than a pixel."""
        return [
            to_digits(knob.start * math.exp(slider.val), 4) if slider.val else knob.start
            for knob, slider in zip(self._knobs, self.sliders, strict=True)
        ]

    def _moved(self, _: float) -> None:
        self._label_sliders()
        self._on_move(self._setting())

    def _reset(self, _: object) -> None:
        for slider in self.sliders:
            slider.reset()

    def _label_sliders(self) -> None:
        for knob, slider, value in zip(self._knobs, self.sliders, self._setting(), strict=True):
            slider.valtext.set_text(format_quantity(value, knob.unit) if knob.unit else f"{value:.3g}")

    def _axes(self, left: float, bottom: float, width: float, height: float) -> Axes:
        bounds = left / _WIDTH, bottom / self._height, width / _WIDTH, height / self._height
        return self._figure.add_axes(bounds)

    def _text(self, left: float, bottom: float, **style: Any) -> Text:
        """Add a line of plain text. A file's name is not mathtext, whatever dollar signs it holds."""
        return self._figure.text(left / _WIDTH, bottom / self._height, "", parse_math=False, **style)

    def _set_title(self, title: str) -> None:
        if manager := self._figure.canvas.manager:
            manager.set_window_title(title)


def _headline(judgement: Judgement) -> str:
    if judgement.verdict == "flat":
        return f"flat to {judgement.resolution:.1%}"
    if judgement.error:
        return f"{judgement.verdict} by {abs(judgement.error):.1%}"
    return "clipped: cannot judge" if judgement.verdict == "clipped" else judgement.verdict


def _clipping(frame: Frame) -> str:
    shares = (("input", frame.input_clipped), ("output", frame.output_clipped))
    clipped = ", ".join(f"{name} {share:.1%}" for name, share in shares if share)
    return f"CLIPPING: {clipped}" if clipped else "no clipping"
