"""calibrate finds a sensor that it is told nothing about."""

import pytest

import unlag
from helpers import design_for, needs_unix, unlag_json
from unlag import Bench, BoardError, Output, Plant, Resonance, Wishes


@pytest.mark.parametrize(
    "port", [pytest.param("sim", marks=needs_unix), pytest.param("sim-pico", marks=pytest.mark.emulator)]
)
def test_two_hidden_poles(port, tmp_path):
    design_file = tmp_path / "probe.toml"
    result = unlag_json(
        "calibrate", "--port", port, "--sensor", "2ms,300us", "--repeats", 2, "-o", design_file
    )
    assert result["taus_s"] == pytest.approx([2e-3, 3e-4], rel=0.03)
    assert result["rise_before_s"] / result["rise_after_s"] >= 5
    assert unlag.read_plant(tmp_path / "probe-plant.toml") == unlag.read_design(design_file).plant
    assert (tmp_path / "probe.png").is_file()


@needs_unix
@pytest.mark.parametrize(
    "sensor",
    [
        Plant((30e-6,)),
        Plant((0.4, 0.05), gain=-0.5, offset=2.5),
        Plant((), (Resonance(800, 0.05),), gain=0.4, offset=1),
    ],
    ids=["fast", "slow and inverting", "ringing"],
)
def test_the_period_is_found_for_any_sensor(sensor):
    with unlag.connect("sim", bench=Bench(sensor), scratch=True) as device:
        found = unlag.calibrate(device, repeats=1).fit.plant
        assert unlag.verify(device).passed
    assert found.taus_s == pytest.approx(sensor.taus_s, rel=0.03)
    assert [(r.frequency_hz, r.damping) for r in found.resonances] == [
        pytest.approx((r.frequency_hz, r.damping), rel=0.03) for r in sensor.resonances
    ]


@needs_unix
@pytest.mark.parametrize("safe_v", [0.0, 1.0, 3.3])
def test_the_output_is_parked_while_measuring_and_a_failure_puts_the_old_design_back(safe_v):
    old, seen_v = design_for(1e-3), []
    with unlag.connect("sim", bench=Bench(Plant((1e-3,), gain=1e-9, offset=1.0)), scratch=True) as device:
        unlag.upload(old, device, save=False)

        def look(task, fraction):
            if task.startswith("Averaging"):
                device.wait(1e-3)
                seen_v.append(device.repl.evaluate("__import__('wiring').output_v"))

        with pytest.raises(BoardError, match="wiring"):
            unlag.calibrate(device, wishes=Wishes(output=Output(safe_v=safe_v)), period_s=0.02, progress=look)
        assert seen_v
        assert seen_v == pytest.approx([safe_v] * len(seen_v), abs=0.002)
        assert device.status().rate_hz == pytest.approx(old.rate_hz)
        assert device.repl.evaluate("__import__('wiring').levels[18]") is None


@needs_unix
@pytest.mark.parametrize(
    "asked", [{"wishes": Wishes(gain=0)}, {"wishes": Wishes(ratios=(-1,))}, {"max_noise_v": 0.0}]
)
def test_a_bad_request_is_refused_before_the_sensor_is_measured(asked):
    tasks = []
    with pytest.raises(unlag.InputError):
        unlag.calibrate("sim", progress=lambda task, _: tasks.append(task), **asked)
    assert tasks == []


@needs_unix
def test_a_stimulus_wired_straight_to_the_input_is_explained():
    with (
        unlag.connect("sim", bench=Bench(Plant((1e-9,))), scratch=True) as device,
        pytest.raises(BoardError, match="through the sensor"),
    ):
        unlag.calibrate(device, repeats=1)
