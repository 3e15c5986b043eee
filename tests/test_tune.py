"""`unlag tune` with no window: its knobs, its verdicts, and what it leaves on the board."""

import re
import sys
from contextlib import contextmanager, suppress
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.backend_bases import MouseEvent
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from helpers import PICO, design_for, needs_unix, unlag
from unlag import Bench, InputError, Plant, Resonance, assess, connect, read_design, stop, tune, upload
from unlag.circuits.output_filter import OutputFilter
from unlag.compiler import reference
from unlag.design import clocks
from unlag.design.file import write_design
from unlag.design.planning import plan
from unlag.jobs.control import config_for
from unlag.jobs.tuner import tuning
from unlag.model import Output
from unlag.plots.tune import Panel
from unlag.tuning import frames
from unlag.tuning.trimming import knobs, trimmed

SENSOR = Plant((2e-3, 300e-6))
DESIGN = design_for(*SENSOR.taus_s)
RINGING = Plant(resonances=(Resonance(200, 0.1),))


def setting(design, **factors):
    """The knobs' values, with `first`, `second` and `ratio` multiplied by these factors."""
    values = [knob.start for knob in knobs(design)]
    for name, factor in factors.items():
        values[{"first": 0, "second": 1, "ratio": -1}[name]] *= factor
    return values


def computed_frame(design, sensor=SENSOR, noise_v=0.0, seed=0, levels_v=(1.2, 2.0)):
    rows = frames.frame_rows(design, frames.usual_span_s(design))
    drive_v = np.tile(np.repeat(levels_v, rows // 2), 2)
    input_v = sensor.respond(np.arange(2 * rows) * design.interval_s, drive_v)
    input_v += np.random.default_rng(seed).normal(0, noise_v, 2 * rows)
    output_v = np.clip(reference.output_v(design, input_v), *design.limits_v)
    return frames.stimulus_frame(design, input_v[rows:], output_v[rows:])


@contextmanager
def tuned(tmp_path, design=DESIGN, sensor=SENSOR, trigger="stimulus", **bench):
    with (
        connect("sim", bench=Bench(sensor, **bench), scratch=True) as device,
        tuning(device, design, tmp_path / "tuned.toml", trigger) as tuner,
    ):
        yield device, tuner


def verdict_at(tuner, values):
    tuner.move(values)
    tuner.step()
    assert tuner.frame.measured and tuner.frame.design == tuner.design and not tuner.problem
    return tuner.frame.judgement.verdict


def stimulus_is_driven(device):
    return device.repl.evaluate(f"__import__('wiring').levels.get({DESIGN.pins.stimulus})") is not None


def test_every_time_constant_has_a_knob_except_the_output_filter():
    design = design_for(1e-2, resonances=RINGING.resonances, zeros_s=(5e-3,), output_tau_s=1e-3)
    assert [knob.name for knob in knobs(design)] == ["τ 1", "frequency 2", "damping 2", "zero 4", "T/τ"]
    assert trimmed(design, setting(design)) is design
    changed = trimmed(design, [0.012, 210, 0.2, 4e-3, knobs(design)[-1].start])
    assert changed.plant == Plant((0.012,), (Resonance(210, 0.2),), (4e-3,))
    assert changed.stages[2] == design.stages[2]


def test_only_a_delay_under_one_sample_changes_the_rate():
    for factors in ({"first": 0.25}, {"second": 0.25}, {"ratio": 3}):
        assert trimmed(DESIGN, setting(DESIGN, **factors)).period_us == DESIGN.period_us
    faster = trimmed(DESIGN, setting(DESIGN, ratio=0.5))
    assert faster.period_us < DESIGN.period_us
    assert [stage.ratio(faster.interval_s) for stage in faster.stages] == pytest.approx(
        [0.05, 0.05], rel=0.15
    )


@pytest.mark.parametrize("mains_hz", [50, 60])
@pytest.mark.parametrize("factor", [0.3, 0.1, 2])
def test_no_setting_lets_the_hum_back_in(mains_hz, factor):
    design = design_for(0.3, mains_hz=mains_hz)
    tuned = trimmed(design, setting(design, ratio=factor))
    cycles = tuned.average * tuned.interval_s * mains_hz
    assert cycles == pytest.approx(round(cycles), rel=clocks.MAINS_TOLERANCE)


@pytest.mark.parametrize("factor", [0.8, 0.97, 1.03, 1.2])
def test_the_error_is_that_of_the_time_constant(factor):
    design = design_for(factor * 1e-2, rate_hz=10e3, ratios=(0.03,))
    judgement = computed_frame(design, Plant((1e-2,))).judgement
    assert judgement.verdict == ("over-compensated" if factor > 1 else "under-compensated")
    assert judgement.error == pytest.approx(factor - 1, rel=0.15)


def test_noise_is_not_taken_for_an_error_and_does_not_hide_a_plain_one():
    """The output's noise is a quarter of the step here, and the error a tenth."""
    wrong = trimmed(DESIGN, setting(DESIGN, first=1.1))
    for design, verdict in ((DESIGN, "flat"), (wrong, "over-compensated")):
        judgements = [computed_frame(design, noise_v=1e-3, seed=seed).judgement for seed in range(50)]
        assert [judgement.verdict for judgement in judgements] == [verdict] * 50
        expected_v = 1e-3 * assess(design).noise_gain * design.oversample**0.5
        assert np.mean([judgement.noise_v for judgement in judgements]) == pytest.approx(expected_v, rel=0.05)


def test_an_overshoot_hidden_by_the_rail_is_not_called_flat():
    frame = computed_frame(trimmed(DESIGN, setting(DESIGN, first=1.3)), levels_v=(1.0, 3.3))
    assert frame.judgement.verdict == "clipped"
    assert frame.output_clipped > 0.3


@needs_unix
@pytest.mark.parametrize(("trigger", "gain"), [("stimulus", 1), ("rising", 1), ("falling", -1)])
def test_the_three_verdicts_on_the_firmware(tmp_path, trigger, gain):
    design = design_for(*SENSOR.taus_s, gain=gain)
    with tuned(tmp_path, design, trigger=trigger) as (device, tuner):
        assert verdict_at(tuner, setting(design, first=0.9)) == "under-compensated"
        assert verdict_at(tuner, setting(design, second=1.4)) == "over-compensated"
        assert verdict_at(tuner, setting(design)) == "flat"
        assert stimulus_is_driven(device) == (trigger == "stimulus")
    frame = tuner.frame
    assert frame.judgement.noise_v == pytest.approx(assess(design).noise_v, rel=0.25)
    before_v, after_v = np.interp([-1e-3, 1e-3], frame.time_s, frame.input_v)
    assert after_v - before_v == pytest.approx(-0.45 if trigger == "falling" else 0.45, abs=0.1)


@needs_unix
def test_a_resonance_is_judged_by_its_corner(tmp_path):
    design = design_for(resonances=RINGING.resonances)
    with tuned(tmp_path, design, RINGING, stimulus_v=(1.4, 1.9)) as (_, tuner):
        verdicts = [verdict_at(tuner, setting(design, first=factor)) for factor in (0.93, 1, 1.07)]
    assert verdicts == ["over-compensated", "flat", "under-compensated"]


@needs_unix
def test_an_output_pole_is_judged_behind_its_filter(tmp_path):
    design = design_for(1e-2, output_tau_s=2e-3)
    with tuned(tmp_path, design, Plant((1e-2,)), stimulus_v=(1.6, 1.7)) as (_, tuner):
        assert verdict_at(tuner, setting(design)) == "flat"


@needs_unix
def test_each_of_two_speeds_has_its_knob_and_its_verdict(tmp_path):
    sensor = Plant(1e-3, tau_falling_s=4e-3)
    design = plan(sensor, PICO)
    assert [knob.name for knob in knobs(design)] == ["τ 1", "falling τ 1", "T/τ"]
    with tuned(tmp_path, design, sensor) as (_, tuner):
        for factors, rising, falling in (
            ({}, "flat", "flat"),
            ({"first": 0.85}, "under-compensated", "flat"),
            ({"second": 1.15}, "flat", "over-compensated"),
        ):
            assert verdict_at(tuner, setting(design, **factors)) == (falling if rising == "flat" else rising)
            assert [(name, each.verdict) for name, each in tuner.frame.edges] == [
                ("rising", rising),
                ("falling", falling),
            ]
    assert tuner.design.plant.tau_falling_s == pytest.approx(1.15 * 4e-3)
    faster = trimmed(design, setting(design, ratio=0.2))
    assert faster.period_us < design.period_us and faster.plant == sensor


def test_a_design_with_one_speed_is_not_called_flat_for_a_sensor_with_two():
    frame = computed_frame(design_for(4e-3), Plant(4e-3, tau_falling_s=3e-3))
    panel = Panel(Figure(), knobs(frame.design), print, print)
    panel.show(frame)
    assert frame.judgement.verdict == "over-compensated"
    assert re.fullmatch("rising flat to .*, falling over-compensated by 2.*", panel.verdict.get_text())


@needs_unix
def test_the_speed_up_capacitor_has_one_knob_that_takes_its_error_out(tmp_path):
    sensor = Plant(2e-3)
    design = design_for(2e-3, input_volts=(-10, 10), output_volts=(-10, 10))
    assert [knob.name for knob in knobs(design)] == ["τ 1", "capacitor", "T/τ"]
    with tuned(tmp_path, design, sensor, speed_up_scale=1.1) as (_, tuner):
        assert verdict_at(tuner, setting(design)) == "over-compensated"
        assert verdict_at(tuner, setting(design, second=1.1)) == "flat"
    assert tuner.design.input_circuit.speed_up_f == pytest.approx(1.1 * design.input_circuit.speed_up_f)
    assert tuner.design.plant == sensor
    assert trimmed(design, setting(design, ratio=0.3)).period_us < design.period_us


@needs_unix
def test_a_steady_signal_has_no_edge(tmp_path):
    with tuned(tmp_path, trigger="rising", wave=((1.0, 1.5),)) as (_, tuner):
        assert verdict_at(tuner, setting(DESIGN)) == "no edge"


@needs_unix
def test_a_single_edge_is_held_and_replayed_through_a_new_setting(tmp_path):
    with tuned(tmp_path, trigger="rising", wave=((0.02, 1.0), (100.0, 2.0))) as (_, tuner):
        assert verdict_at(tuner, setting(DESIGN)) == "flat"
        tuner.move(setting(DESIGN, first=1.2))
        tuner.step()
    assert not tuner.frame.measured
    assert tuner.frame.judgement.verdict == "over-compensated"


@needs_unix
def test_many_moves_make_one_upload(tmp_path):
    with tuned(tmp_path) as (device, tuner):
        for factor in np.linspace(1, 2, 100):
            tuner.move(setting(DESIGN, first=factor))
        tuner.step()
        assert device.status().pauses == 1
        assert tuner.design.stages[0].tau_s == 4e-3
        assert device.config() == config_for(tuner.design)


@needs_unix
def test_a_move_does_not_wait_for_a_slow_sweep(tmp_path, monkeypatch):
    design, waits_s = design_for(100.0, oversample=1000), []
    with tuned(tmp_path, design, Plant((100.0,))) as (device, tuner):
        monkeypatch.setattr(
            device, "wait", lambda s: (waits_s.append(s), tuner.move(setting(design, first=2)))
        )
        tuner.step()
        assert sum(waits_s) < 1 and tuner.frame is None
        tuner.step()
        assert tuner.design.stages[0].tau_s == 200


@needs_unix
def test_an_impossible_setting_is_reported_and_neither_applied_nor_saved(tmp_path):
    design = design_for(4e-3, 3e-3, 2e-3, 1e-3, ratios=(0.5,))
    with tuned(tmp_path, design, design.plant) as (device, tuner):
        tuner.move(setting(design, ratio=0.02))
        tuner.save()
        tuner.step()
        assert "not saved" in tuner.problem and "32 bits" in tuner.problem
        assert device.config() == config_for(design)
        assert not tuner.saved and not list(tmp_path.iterdir())
        assert verdict_at(tuner, setting(design)) == "flat"


@needs_unix
@pytest.mark.parametrize("running", [True, False])
@pytest.mark.parametrize("ending", [None, KeyboardInterrupt])
def test_leaving_without_saving_puts_the_board_back(tmp_path, running, ending):
    other = design_for(5e-3)
    with connect("sim", scratch=True) as device:
        upload(other, device)
        if not running:
            stop(device)
        with suppress(KeyboardInterrupt), tuning(device, DESIGN, tmp_path / "tuned.toml") as tuner:
            verdict_at(tuner, setting(DESIGN, first=2))
            if ending:
                raise ending
        assert device.config() == config_for(other)
        assert device.status().running == running
        assert not stimulus_is_driven(device)


@needs_unix
def test_what_was_saved_is_what_stays_even_if_the_window_closes_at_once(tmp_path):
    with connect("sim", scratch=True) as device:
        with tuning(device, DESIGN, tmp_path / "tuned.toml") as tuner:
            tuner.move(setting(DESIGN, first=1.5))
            tuner.save()
            tuner.move(setting(DESIGN, first=3))
            tuner.finish()
            tuner.run()
        saved = read_design(tmp_path / "tuned.toml")
        assert saved.plant.taus_s == (3e-3, 300e-6)
        assert device.status().running and device.config() == config_for(saved)
        assert device.repl.transport.serial.files()["unlag.config"] == config_for(saved).pack()


@needs_unix
def test_a_file_that_cannot_be_written_is_reported(tmp_path):
    with tuned(tmp_path / "gone") as (_, tuner):
        tuner.save()
        tuner.step()
    assert tuner.problem.startswith("Not saved. Cannot write") and not tuner.saved


def test_the_panel_shows_a_frame_and_passes_on_clicks():
    figure, moves, saves = Figure(), [], []
    canvas = FigureCanvasAgg(figure)
    panel = Panel(figure, knobs(DESIGN), moves.append, lambda: saves.append(True))

    def click(widget, share):
        place = widget.ax.transAxes.transform((share, 0.5))
        for name in ("button_press_event", "button_release_event"):
            canvas.callbacks.process(name, MouseEvent(name, canvas, *place, button=1))

    click(panel.sliders[0], 0.75)
    assert moves[-1] == pytest.approx(setting(DESIGN, first=2), rel=0.01)
    panel.show(computed_frame(trimmed(DESIGN, moves[-1]), levels_v=(1.0, 2.5)), problem="No $\\room$.")
    canvas.draw()
    assert panel.verdict.get_text().startswith("over-compensated by")
    assert "CLIPPING: output" in panel.details.get_text()
    assert panel.message.get_text() == "No $\\room$."
    click(panel.reset, 0.5)
    click(panel.save, 0.5)
    assert moves[-1] == setting(DESIGN) and saves == [True]


@pytest.mark.parametrize("backend", [None, "TkAgg", "QtAgg"])
def test_no_display_is_one_clear_error(tmp_path, monkeypatch, backend):
    for name in ("DISPLAY", "WAYLAND_DISPLAY"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("MPLBACKEND", (sys.platform == "linux" and backend) or "Agg")
    write_design(DESIGN, tmp_path / "design.toml")
    done = unlag("tune", tmp_path / "design.toml", "--port", "sim", status=1)
    assert done.stderr.startswith("error: Cannot open a window") and done.stderr.count("\n") == 1
    assert "ssh -X" in done.stderr


@pytest.mark.parametrize("bad", [{"output": "/no/such/folder/x.toml"}, {"span_s": 0}, {"trigger": "both"}])
def test_bad_requests_are_refused_before_the_window_opens(bad):
    with pytest.raises(InputError):
        tune(DESIGN, "sim", **bad)


@needs_unix
def test_the_stimulus_needs_a_pin(tmp_path):
    design = replace(DESIGN, pins=replace(DESIGN.pins, stimulus=None))
    with pytest.raises(InputError, match="no stimulus pin"), tuned(tmp_path, design):
        pass


def test_parts_that_are_too_fast_to_remove_stay_in_the_plant_with_their_warning():
    design = design_for(2e-3, 2e-6, resonances=(Resonance(2e5, 0.1),), zeros_s=(1e-4, 1e-6))
    tuned = trimmed(design, [1.5 * knob.start for knob in knobs(design)])
    assert tuned.plant.taus_s == (3e-3, 2e-6) and tuned.plant.resonances == design.plant.resonances
    assert tuned.plant.zeros_s == pytest.approx((1.5e-4, 1e-6))
    assert sum("too fast" in warning for warning in assess(tuned).warnings) == 2


@pytest.mark.parametrize("factors", [{"first": 1.3}, {"ratio": 0.2}])
def test_trimming_keeps_the_output_filter_and_the_other_settings(factors):
    output = Output(min_v=0.2, carrier_hz=250e3, filter=OutputFilter.with_time_constant(20e-6))
    others = {"gain": 2, "offset_v": -1, "input_noise_v": 3e-3, "quiet_regulator": True, "watchdog_s": 2}
    design = design_for(1e-3, rate_hz=20e3, output=output, correct_adc=False, **others)
    changed = trimmed(design, setting(design, **factors))
    assert (changed.period_us != design.period_us) == ("ratio" in factors)
    timing = {name: getattr(design, name) for name in ("period_us", "oversample", "stages", "plant")}
    assert changed != design and replace(changed, **timing) == design


def test_the_filter_s_lag_is_shown_but_not_judged():
    slow = replace(DESIGN, output=Output(filter=OutputFilter.with_time_constant(1e-3)))
    frame = computed_frame(slow)
    assert frame.judgement.verdict == "flat"
    assert np.interp(1.13e-3, frame.time_s, frame.shown_v) == pytest.approx(2.0 - 0.8 / np.e, abs=0.02)
