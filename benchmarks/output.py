"""The voltage that default designs put out, beside their reports: python benchmarks/output.py

The firmware runs on the emulated Pico, with a measured-like ADC and 1 code of noise. The edges of its output
pin go through the exported netlist in ngspice. Nothing here uses the model that the report comes from.

The paper's amplifier is measured too. There ngspice also takes the signal through the amplifier and the
exported input circuit, ahead of the emulated ADC.
"""

import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from rp2040py.gpio_pin import GPIOPinState

import unlag
from unlag import Bench, Design, Plant, Specification, assess, load_board, optimise, square_wave
from unlag.compiler.timing import settle_samples
from unlag.design.chain import bandwidths
from unlag.design.spice import netlist
from unlag.install import bundle
from unlag.install.stock import stock_image
from unlag.jobs.control import config_for
from unlag.recording import Floats
from unlag.virtual.pico import Pico

PICO = load_board("pico")
# Each sensor, with the most noise and delay that its default design may have.
GOALS = {(150e-6,): (7e-3, 21e-6), (2e-3, 300e-6): (20e-3, 165e-6), (3.3e-3,): (1.5e-3, 400e-6)}
LEVELS_V = (1.0, 1.6, 2.2)
POINTS_PER_CARRIER = 20
AMPLIFIER = Plant((300e-6, 20e-6))
AMPLIFIER_LEVELS_V = (-7.3, 0.0, 0.1, 4.4)
SETTLED_S = 150e-6

Edges = list[tuple[float, bool]]

# XSPICE's digital source reads the edges from a file. A PWL source takes time as their number squared.
_CIRCUIT = """The pin through the filter
{netlist}
Aedges [level] edges
.model edges d_source(input_file="edges.txt")
Apin [level] [pin] pin
.model pin dac_bridge(out_low=0 out_high={high_v} t_rise=1n t_fall=1n)
Vsupply supply 0 3.3
Xfilter pin 0 {filtered} unlag_output
"""
_RUN = """.control
set num_threads=1
tran {step_s} {span_s} 0 {step_s}
linearize v(out)
wrdata out.txt v(out)
.endc
.end
"""
# Each pole is an RC with a buffer behind it.
_AMPLIFIER = """A step through the amplifier and the input circuit
{netlist}
Vsupply supply 0 3.3
Vstep signal 0 PWL(0 {before_v} {at_s} {before_v} {after_s} {after_v})
R1 signal first 1k
C1 first 0 {taus_s[0]}m
E1 between 0 first 0 1
R2 between second 1k
C2 second 0 {taus_s[1]}m
E2 amplifier 0 second 0 1
Xinput amplifier out supply unlag_input
"""


@dataclass(frozen=True)
class Measured:
    noise_v: float  # rms, at the noisiest of the steady levels
    delay_s: float


@dataclass(frozen=True)
class Instrument:
    noise_v: float  # rms at the noisiest level, referred to the amplifier's output
    step_error: float  # the worst, from SETTLED_S after a step on
    bandwidth_hz: float
    lags_deg: tuple[float, ...]  # at the report's frequencies


def pin_edges(pico: Pico, span_s: float) -> Edges:
    """The output pin's edges over the next `span_s`, timed from now."""
    edges: Edges = []
    start_s, channel = pico.time_s, pico.rp2040.pwm.channels[pico.output_pin >> 1 & 7]
    alarms = (channel.alarm_bottom, channel.alarm_b if pico.output_pin & 1 else channel.alarm_a)
    stop_listening = pico.rp2040.gpio[pico.output_pin].add_listener(
        lambda state, _: edges.append((pico.time_s - start_s, state == GPIOPinState.HIGH))
    )
    for alarm in alarms:
        alarm.enable = True
    pico.run(span_s)
    for alarm in alarms:
        alarm.enable = False
    stop_listening()
    return edges


def transient(circuit: str, step_s: float, span_s: float, edges: Edges) -> tuple[Floats, Floats]:
    """Times, and the volts at the node `out`, from ngspice."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        rows = "".join(f"{time_s:.12e} {high:d}s\n" for time_s, high in edges if time_s > 0)
        (folder / "edges.txt").write_text(f"0 0s\n{rows}")
        (folder / "circuit.cir").write_text(circuit + _RUN.format(step_s=step_s, span_s=span_s))
        subprocess.run(["ngspice", "-b", "circuit.cir"], cwd=folder, capture_output=True, check=False)
        time_s, volts = np.loadtxt(folder / "out.txt", unpack=True)
    return time_s, volts


def behind_filter(design: Design, edges: Edges, span_s: float) -> tuple[Floats, Floats]:
    """Times and volts at the user's output."""
    filtered = "filtered" if design.output_circuit else "out"
    circuit = _CIRCUIT.format(
        netlist=netlist(design), high_v=design.board.output.full_scale_v, filtered=filtered
    )
    circuit += "Xamplifier filtered out supply unlag_amplifier\n" * bool(design.output_circuit)
    return transient(circuit, 1 / (POINTS_PER_CARRIER * assess(design).timing.carrier_hz), span_s, edges)


def running(design: Design) -> Pico:
    """An emulated Pico that has started `design`."""
    files = bundle.firmware_files("rp2", PICO.arch) | {bundle.CONFIG_FILE: config_for(design).pack()}
    pico = Pico(stock_image(PICO), files, Bench(design.sensor).spec())
    conversions: list[float] = []
    pico.on_conversion = lambda time_s, _: conversions.append(time_s)
    while len(conversions) < 100 + 2 * settle_samples(design) * design.oversample:
        pico.run(1e-3)
    pico.on_conversion = None
    return pico


def measure(design: Design, settlings: int = 60, levels_v: tuple[float, ...] = LEVELS_V) -> Measured:
    """Each record lasts `settlings` settling times. The delay is that of a square wave's fundamental."""
    pico = running(design)
    settling_s = assess(design).analog.settling_s
    lead_s, span_s = 4 * settling_s, settlings * settling_s

    def record(wave: tuple[tuple[float, float], ...]) -> tuple[Floats, Floats]:
        pico.wire(Bench(design.sensor, wave, noise_codes=1.0).spec())
        time_s, volts = behind_filter(design, pin_edges(pico, lead_s + span_s), lead_s + span_s)
        return time_s[time_s >= lead_s], volts[time_s >= lead_s]

    noise_v = max(float(record(((1e6, level_v),))[1].std()) for level_v in levels_v)
    period_s = span_s / max(settlings // 20, 1)
    time_s, volts = record(square_wave(period_s, 1.2, 2.0))
    fundamental = np.mean((volts - volts.mean()) * np.exp(-2j * np.pi * time_s / period_s))
    # A wave that is low for its first half has its fundamental at a phase of 90°.
    return Measured(noise_v, float(-np.angle(fundamental / 1j) * period_s / (2 * np.pi)))


def amplifier_design(**circuits: Any) -> Design:
    return optimise(AMPLIFIER, PICO, Specification(input_volts=(-10, 10), **circuits), settling_s=140e-6)


def measure_instrument(
    design: Design, span_s: float = 6e-3, levels_v: tuple[float, ...] = AMPLIFIER_LEVELS_V
) -> Instrument:
    """The gain is measured too, and the frequency response is the spectrum of a step's slope."""
    pico, lead_s, step_s = running(design), 2.5e-3, 0.25e-6  # the lead is for the stages to forget a jump

    def record(before_v: float, after_v: float, span_s: float) -> tuple[Floats, Floats]:
        times = {"at_s": lead_s, "after_s": lead_s + 1e-9, "taus_s": design.sensor.taus_s}
        circuit = _AMPLIFIER.format(netlist=netlist(design), before_v=before_v, after_v=after_v, **times)
        time_s, pin_v = transient(circuit, step_s, lead_s + span_s * (before_v != after_v), [])
        moving_v = pin_v[time_s > lead_s + step_s / 2].tolist()
        wave = (
            (lead_s + step_s / 2, float(pin_v[0])),
            *((step_s, v) for v in moving_v),
            (1e6, float(pin_v[-1])),
        )
        pico.wire(Bench(Plant((1e-9,)), wave, noise_codes=1.0).spec())
        time_s, volts = behind_filter(design, pin_edges(pico, lead_s + span_s), lead_s + span_s)
        return time_s[time_s >= lead_s - 200e-6] - lead_s, volts[time_s >= lead_s - 200e-6]

    low_v, high_v = -8.0, 8.0
    time_s, volts = record(low_v, high_v, 2e-3)
    before_v, after_v = volts[time_s < 0].mean(), volts[time_s > 1.7e-3].mean()
    step = (volts - before_v) / (after_v - before_v)
    gain = (after_v - before_v) / (high_v - low_v)
    noise_v = max(float(record(level_v, level_v, span_s)[1].std()) for level_v in levels_v) / gain

    # The slope of a step that has its final value from 4·SETTLED_S on.
    moving = (time_s >= 0) & (time_s < 4 * SETTLED_S)
    slope = np.diff(step[moving], prepend=0.0, append=1.0)
    middles_s = np.arange(-0.5, len(slope) - 1) * (time_s[1] - time_s[0]) + time_s[moving][0]
    frequencies_hz = np.append(bandwidths(design)[0].frequencies_hz, np.geomspace(1e3, 20e3, 300))
    response = np.array([slope @ np.exp(-2j * np.pi * hz * middles_s) for hz in frequencies_hz])
    return Instrument(
        noise_v,
        float(np.abs(step[time_s >= SETTLED_S] - 1).max()),
        float(frequencies_hz[np.argmax(np.abs(response) < 0.5**0.5)]),
        tuple(-np.angle(response[:-300], deg=True)),
    )


def print_instrument(title: str, design: Design) -> None:
    found, told = measure_instrument(design), bandwidths(design)[0]
    print(f"\n{title:44}measured  report")
    told_v = assess(design).analog.noise_v / design.stated.gain
    print(f"{'noise at the amplifier, mV rms':44}{1e3 * found.noise_v:8.2f}{1e3 * told_v:8.2f}")
    print(f"{'worst error from 150 µs after a step, %':44}{100 * found.step_error:8.2f}")
    print(f"{'bandwidth, kHz':44}{found.bandwidth_hz / 1e3:8.2f}{told.bandwidth_hz / 1e3:8.2f}")
    for frequency_hz, *lags_deg in zip(told.frequencies_hz, found.lags_deg, told.lags_deg, strict=True):
        print(f"{f'phase lag at {frequency_hz:g} Hz, degrees':44}{lags_deg[0]:8.1f}{lags_deg[1]:8.1f}")


def print_calibration() -> None:
    """Print what `calibrate` does for a speed-up capacitor that is off its value, on the `sim` board."""
    built = amplifier_design(output_volts=(-10, 10))

    def step_error(device: Any) -> float:
        step = unlag.capture(device, 600, average=32)
        assert step.filtered_v is not None
        return float(abs(step.filtered_v[300:][step.time_s[:300] > 150e-6] - 4).max() / 8)

    print("\nworst error from 150 µs after a step, on sim, %   as built  after calibrate")
    for scale in (0.9, 1.1):
        bench = Bench(built.sensor, stimulus_v=(-4, 4), speed_up_scale=scale)
        with unlag.connect("sim", bench=bench, scratch=True) as device:
            unlag.upload(built, device)
            before = step_error(device)
            unlag.calibrate(device, settling_s=140e-6)
            name = f"the capacitor {scale - 1:+.0%} off its value"
            print(f"{name:48}{100 * before:10.2f}{100 * step_error(device):17.2f}")


def main() -> None:
    print(f"{'sensor':16}{'noise, mV rms: measured  report  goal':40}delay, µs: measured  report  goal")
    for taus_s, (most_v, most_s) in GOALS.items():
        design = optimise(Plant(taus_s), PICO)
        found, told = measure(design), assess(design).analog
        sensor = ", ".join(f"{1e6 * tau_s:g}" for tau_s in taus_s) + " µs"
        print(
            f"{sensor:16}{1e3 * found.noise_v:23.2f}{1e3 * told.noise_v:8.2f}{1e3 * most_v:6g}"
            f"{1e6 * found.delay_s:22.1f}{1e6 * told.delay_s:8.1f}{1e6 * most_s:6.0f}"
        )
    print_instrument("300 µs and 20 µs at ±10 V, in 140 µs", amplifier_design())
    print_instrument("the same, with an output of ±10 V", amplifier_design(output_volts=(-10, 10)))
    print_instrument("the same, with no speed-up capacitor", amplifier_design(speed_up=False))
    print_calibration()


if __name__ == "__main__":
    main()
