"""Fitting a frequency response. The data come from SciPy's `freqs`, not from the model under test."""

import re

import numpy as np
import pytest
from scipy import signal

import unlag
from helpers import SOAK, unlag_json
from unlag.errors import InputError
from unlag.fitting.frequency import fit_frequency_response
from unlag.linear.plant import Plant, Resonance
from unlag.recordings.reading import read_measurement

HZ = np.geomspace(10, 20e3, 60)


def response(plant, frequency_hz=HZ, noise=0.0, seed=0):
    numerator, denominator = np.array([plant.gain]), np.array([1.0])
    for zero_s in plant.zeros_s:
        numerator = np.polymul(numerator, [zero_s, 1])
    for tau_s in plant.taus_s:
        denominator = np.polymul(denominator, [tau_s, 1])
    for resonance in plant.resonances:
        omega = 2 * np.pi * resonance.frequency_hz
        denominator = np.polymul(denominator, [omega**-2, 2 * resonance.damping / omega, 1])
    omega, values = signal.freqs(numerator, denominator, 2 * np.pi * frequency_hz)
    scatter = np.random.default_rng(seed).normal(0, noise, (len(omega), 2)) @ [1, 1j]
    return values * np.exp(scatter - 1j * omega * plant.dead_time_s)


def fitted(values, frequency_hz=HZ, **options):
    return fit_frequency_response(frequency_hz, np.abs(values), np.angle(values), **options)


def terms(plant):
    pairs = [value for found in plant.resonances for value in (found.frequency_hz, found.damping)]
    return [*plant.taus_s, *pairs, *plant.zeros_s, plant.gain, plant.dead_time_s]


PLANTS = {
    "one pole": Plant((1e-3,), gain=0.5),
    "two poles, inverting": Plant((2e-3, 2e-4), gain=-20),
    "three poles": Plant((3e-3, 5e-4, 1e-4)),
    "tail": Plant((4e-3, 1e-4), zeros_s=(3e-3,)),
    "sharp resonance": Plant(resonances=(Resonance(1500, 0.02),)),
    "pole and resonance": Plant((1e-3,), (Resonance(3000, 0.2),)),
    "delay that wraps the phase": Plant((5e-4,), dead_time_s=1.5e-4),
}


@pytest.mark.parametrize("name", PLANTS)
def test_plant_is_found_with_no_extra_terms(name):
    fit = fitted(response(PLANTS[name], noise=0.005))
    assert terms(fit.plant) == pytest.approx(terms(PLANTS[name]), rel=0.05)
    assert not fit.warnings


@pytest.mark.parametrize("name", ["one pole", "tail", "pole and resonance"])
def test_gain_alone_is_enough(name):
    fit = fit_frequency_response(HZ, np.abs(response(PLANTS[name], noise=0.002)))
    assert terms(fit.plant) == pytest.approx(terms(PLANTS[name]), rel=0.05)


def test_a_complex_response_keeps_its_phase():
    values = response(PLANTS["delay that wraps the phase"], noise=0.002)
    fit = fit_frequency_response(HZ, values)
    assert terms(fit.plant) == pytest.approx(terms(PLANTS["delay that wraps the phase"]), rel=0.01)
    with pytest.raises(InputError, match="phase_rad"):
        fit_frequency_response(HZ, values, np.angle(values))


def test_equal_poles():
    plant = fitted(response(Plant((1e-3, 1e-3)), noise=0.003)).plant
    assert plant.taus_s == pytest.approx((1e-3, 1e-3), rel=0.1)
    assert max(plant.uncertainty.taus_s) < 2e-4


def test_resonance_above_the_sweep_is_an_extrapolation():
    fit = fitted(response(Plant(resonances=(Resonance(52e3, 0.08),)), noise=0.002))
    assert terms(fit.plant) == pytest.approx([52e3, 0.08, 1, 0], rel=0.05)
    assert "extrapolation" in fit.warnings[0]


def test_intervals_hold_the_truth():
    trials, frequency_hz = 300 if SOAK else 100, HZ[:45:2]
    plants = [
        fitted(response(PLANTS["one pole"], frequency_hz, 0.02, n), frequency_hz).plant for n in range(trials)
    ]
    errors = np.array([abs(plant.taus_s[0] - 1e-3) / plant.uncertainty.taus_s[0] for plant in plants])
    assert np.mean([plant.order == 1 for plant in plants]) >= 0.98
    # Honest intervals hold 95%, and the median error is a third of their half-width.
    assert np.mean(errors < 1) >= 0.92
    assert 0.22 < np.median(errors) < 0.42


def test_noise_floor_and_hum_buy_no_terms():
    plant = Plant((5e-3, 2e-3))
    values = response(plant) + np.random.default_rng(1).normal(0, 5e-4, (len(HZ), 2)) @ [1, 1j]
    values[12] *= 1.4
    fit = fitted(values)
    assert terms(fit.plant) == pytest.approx(terms(plant), rel=0.03)
    assert "lost in noise" in fit.notes[0] and "far from their neighbours" in fit.notes[1]


def test_lag_written_as_a_positive_phase():
    fit = fitted(np.conj(response(PLANTS["three poles"])))
    assert terms(fit.plant) == pytest.approx(terms(PLANTS["three poles"]), rel=1e-3)
    assert "taken as a lag" in fit.notes[0]


S = 2j * np.pi * HZ
UNFIT = {
    "high-pass": S * 1e-3 / (1 + S * 1e-3),
    "shows no lag": response(Plant(), noise=0.01),
    "already falling": 1 / (1 + S * 10),
    "No plant fits": (1 + 0.5 * np.exp(-S * 4e-4)) / (1 + S * 1e-5),
    "4 usable points": np.where(HZ < 15, 1 / (1 + S * 1e-2), np.nan),
}


@pytest.mark.parametrize("cause", UNFIT)
def test_response_that_no_plant_describes_is_refused(cause):
    with pytest.raises(InputError, match=cause) as refused:
        fitted(UNFIT[cause])
    assert "`" not in refused.value.remedy  # arrays have no `band_hz` or `column`


def test_poles_overrides_the_order_and_the_refusal():
    fit = fitted(response(PLANTS["sharp resonance"]), poles=1)
    assert fit.plant.order == 1 and "poor" in fit.warnings[0]


TRUTH = response(PLANTS["three poles"])


def table(heading, row):
    lines = [
        row.format(
            n=n, f=f, khz=f / 1e3, w=2 * np.pi * f, gain=abs(h), mv=2e3 * abs(h), db=20 * np.log10(abs(h)),
            rad=np.angle(h), deg=np.degrees(np.angle(h)), turn=np.degrees(np.angle(h)) % 360, h=h,
        )
        for n, (f, h) in enumerate(zip(HZ, TRUTH, strict=True), 1)
    ]  # fmt: skip
    return "\n".join([heading, *lines, ""])


FILES = {
    "plain": table("Frequency (Hz),Gain,Phase (deg)", "{f},{gain},{deg}"),
    "frequency last": table("Phase (deg),Gain,Frequency (Hz)", "{deg},{gain},{f}"),
    "no units": table("freq,gain,phase", "{f},{db},{deg}"),
    "radians with no unit": table("f gain phi", "{f} {gain} {rad}"),
    "no headings": table("", "{f} {db} {deg}"),
    "units in the names": table("freq_kHz,mag_dB,phase_rad", "{khz},{db},{rad}"),
    "angular": table("ω (rad/s)\t|H|\targ H (rad)", "{w}\t{gain}\t{rad}"),
    "German": table("Frequenz;Verstärkung;Phase\nkHz;dB;°", "{khz};{db};{turn}").replace(".", ","),
    "amplitudes": table("f (Hz),Vin (V),Vout (mV),Phase (deg)", "{f},2,{mv},{deg}"),
    "complex": table("Freq (Hz),Re,Im", "{f},{h.real},{h.imag}"),
    "negatives in brackets": re.sub(
        r"-([\d.]+)", r"(\1)", table("Frequency (Hz),Gain (dB),Phase (deg)", "{f},{db:.9f},{deg:.9f}")
    ),
    "Keysight": table(
        "#, Frequency (Hz), Amplitude (Vpp), Gain (dB), Phase (°)", "{n}, {f}, 0.2, {db}, {deg}"
    ),
    "Siglent": table(
        "Start Frequency,10Hz\nBode Data\nNumber of Points,60\n"
        "Frequency(Hz),CH1 Amplitude(dB),CH1 Phase(Deg),CH2 Amplitude(dB),CH2 Phase(Deg)",
        "{f},0.01,0.2,{db},{deg}",
    ),
    "WaveForms": table(
        "#Digilent WaveForms Network Analyzer\n\n"
        "Frequency (Hz),Channel 1 Magnitude (dB),Channel 2 Magnitude (dB),Channel 2 Phase (deg)",
        "{f},-0.02,{db},{deg}",
    ),
    "LTspice polar": table(
        "Freq.\tV(in)\tV(out)\nStep Information: R=1K  (Run: 1/1)",
        "{f:.9e}\t(0.0e+00dB,0.0e+00°)\t({db:.9e}dB,{deg:.9e}°)",
    ).encode("cp1252"),
    "LTspice Cartesian": table("Freq.\tV(out)/V(in)", "{f:.9e}\t{h.real:.9e},{h.imag:.9e}"),
}


@pytest.fixture
def save(tmp_path):
    def save(content):
        (tmp_path / "bode.txt").write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / "bode.txt"

    return save


@pytest.mark.parametrize("name", FILES)
def test_file_reads_as_the_same_response(save, name):
    found = read_measurement(save(FILES[name]))
    np.testing.assert_allclose(found.frequency_hz, HZ, rtol=1e-8)
    np.testing.assert_allclose(found.gain * np.exp(1j * found.phase_rad), TRUTH, rtol=1e-6)


@pytest.mark.parametrize("heading", ["Time (s),Frequency (Hz)", "Sample rate: 10\nFrequency (Hz),Level"])
def test_log_of_a_frequency_is_a_recording(save, heading):
    assert "Frequency" in read_measurement(save(table(heading, "{f},{w}"))).names


def test_a_phase_that_is_guessed_at_or_left_out_is_noted(save):
    assert "in brackets as negative" in " ".join(read_measurement(save(FILES["negatives in brackets"])).notes)
    partly_text = table("Frequency (Hz),Gain,Phase (deg)", "{f},{gain},~{deg}").replace("~", "", 15)
    assert "Left out the text in 'Phase'" in " ".join(read_measurement(save(partly_text)).notes)


def test_rising_force_is_not_a_sweep(save):
    assert read_measurement(save(table("t (ms),F,G", "{n},{f},{gain}"))).names == ("F", "G")


def test_recording_is_wanted(save):
    with pytest.raises(InputError, match="is a frequency response"):
        unlag.read_recording(save(FILES["plain"]))


def test_stepped_simulation_is_refused(save):
    with pytest.raises(InputError, match="several steps"):
        read_measurement(save(FILES["LTspice polar"] + FILES["LTspice polar"].partition(b"\n")[2]))


def test_command_writes_a_plant_and_a_plot(save, tmp_path):
    result = unlag_json("fit", save(FILES["Keysight"]), "--band", "20", "10k", "-o", tmp_path / "plant.toml")
    assert result["taus_s"] == pytest.approx(PLANTS["three poles"].taus_s, rel=1e-3)
    assert 20 <= result["band_hz"][0] < result["band_hz"][1] <= 10e3
    assert list(unlag.read_plant(tmp_path / "plant.toml").taus_s) == result["taus_s"]
    assert (tmp_path / "plant.png").stat().st_size > 10_000


def test_refusal_writes_no_plant(save, tmp_path):
    with pytest.raises(InputError, match=r"no lag.*`column`"):
        unlag.fit(save(table("f (Hz),Gain", "{f},1.0")), output=tmp_path / "plant.toml")
    assert not (tmp_path / "plant.toml").exists()


def test_window_and_band_are_not_mixed_up(save):
    with pytest.raises(InputError, match="`band_hz`"):
        unlag.fit(save(FILES["plain"]), window_s=(0, 1))
    with pytest.raises(InputError, match="`window_s`"):
        unlag.fit(save(table("Time (s),y", "{n},{gain}")), band_hz=(1, 2))
