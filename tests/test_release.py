"""What was written against a release, or stored with it, keeps working.

tests/data/release-0.1 and release-0.2 hold their interfaces and their programs.
The stored files of 0.1 are tested beside their readers, and its stored config with the firmware.
"""

import ast
import base64
import importlib
import inspect
import io
import re
import runpy
import shutil
import subprocess
import tarfile
from dataclasses import replace
from functools import partial
from pathlib import Path
from pkgutil import resolve_name

import numpy as np
import pytest
import tomlkit
import typer

import unlag
from helpers import IMAGE, PICO, design_for, needs_unix, run_page, unlag_json
from pico_rig import attach, firmware, run_until, sampling, steady
from unlag._compat import paths
from unlag.cli import app
from unlag.install import bundle
from unlag.resources import FIRMWARE_DIR
from unlag.virtual.memory import state_dir
from unlag.virtual.pico import Pico

COMMITS = {"0.1": "85f7f6b", "0.2": "aceeb5b"}
DATA = Path(__file__).parent / "data"
STORED = DATA / "release-0.2" / "stored"
# What each program printed.
PRINTED = {
    "documented_board": "0.000",
    "documented_samples": "",
    "feedback": "recovered: overshoot",
    "thermometer": "recovered: within 1 °C after 1.",
    "transimpedance": "verify passed: True",
}


each_release = pytest.mark.parametrize("release", COMMITS)


def rows(release, name):
    lines = (DATA / f"release-{release}" / name).read_text().splitlines()
    return [line.split() for line in lines if not line.startswith("#")]


def firmware_of(release, folder):
    """The files that the release put on a Pico."""
    archive = subprocess.run(
        ["git", "archive", COMMITS[release], "firmware"], cwd=FIRMWARE_DIR.parent, capture_output=True
    )
    if archive.returncode:
        pytest.skip("the firmware of a release comes from the git history, which is not here")
    files = {}
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as tar:
        for member in tar:
            name = member.name.removeprefix("firmware/")
            if name in bundle.STARTUP_FILES:
                files[name] = tar.extractfile(member).read()
            elif name.startswith("unlag_fw/") and name.endswith(".py") and "esp32" not in name:
                (source := folder / "source.py").write_bytes(tar.extractfile(member).read())
                files[name.removesuffix("py") + "mpy"] = bundle.cross_compile(source, name, PICO.arch)
    return files


def sampling_with(firmware, config):
    files = firmware | {bundle.CONFIG_FILE: base64.b64decode(config.read_text())}
    pico = Pico(IMAGE, files, steady(1.5, 1.0).spec())
    assert run_until(pico, lambda: sampling(pico), 2)
    return attach(pico)


def json_keys(value, prefix=""):
    for item in value if isinstance(value, list) else [value]:
        for key, inner in item.items() if isinstance(item, dict) else ():
            yield prefix + key
            yield from json_keys(inner, f"{prefix}{key}.")


def fault_in(module, name, parameters):
    """Why a call that the release took would now fail, if it would."""
    try:
        target = getattr(importlib.import_module(module), name)
        if not callable(target) or name == "app":
            return f"{module}.{name} cannot be called" * bool(parameters)
        signature = inspect.signature(target)
    except ValueError:  # a built-in's, which has none
        return ""
    except (ImportError, AttributeError) as error:
        return str(error)
    new_names = getattr(target.__init__ if inspect.isclass(target) else target, "new_names", {})
    parameters = [re.sub(r"\w+", lambda word: new_names.get(word[0], word[0]), each) for each in parameters]
    positional = parameters[: parameters.index("*")] if "*" in parameters else parameters
    names = [parameter.rstrip("=") for parameter in parameters if parameter != "*"]
    required = [parameter for parameter in parameters if parameter[-1] not in "=*"]
    renamed = {old for old in names if isinstance(getattr(target, old, None), property)}
    try:
        if not renamed:
            signature.bind(**dict.fromkeys(required))
            signature.bind(**dict.fromkeys(names))
        bound = signature.bind_partial(*(parameter.rstrip("=") for parameter in positional))
    except TypeError as error:
        return f"{module}.{name}: {error}"
    moved = [
        given
        for now, given in bound.arguments.items()
        if isinstance(given, str) and given not in (now, *renamed)
    ]
    return f"{module}.{name}: {moved} moved" if moved else ""


@each_release
def test_every_function_and_class_takes_the_same_arguments_at_the_same_path(release):
    faults = [fault_in(module, name, given) for module, name, *given in rows(release, "python.txt")]
    assert not any(faults), "\n".join(filter(None, faults))


def test_every_moved_name_is_found_at_its_old_path():
    for old, _, _ in paths._MOVED_NAMES:
        for name, present in paths.moved_names(old).items():
            assert resolve_name(f"unlag.{old}:{name}") is resolve_name(present)


def test_every_object_keeps_its_attributes():
    lost = []
    for module, name, *attributes in rows("0.2", "attributes.txt"):
        cls = getattr(importlib.import_module(module), name)
        present = {*dir(cls), *getattr(cls, "__dataclass_fields__", ())}
        lost += [f"{module}.{name}.{attribute}" for attribute in attributes if attribute not in present]
    assert not lost


def test_its_empty_specification_and_flag_readers_remain():
    from unlag.maths.wishes import NO_WISHES

    from unlag.cli.design_options import board_wishes, noise_budget_v

    assert unlag.Wishes() == NO_WISHES
    spec, notes = board_wishes(PICO, gain="2", dac=False, no_shaping=True, output_pin="18", safe=None)
    assert (spec.gain, spec.output, spec.pins.output) == (2, unlag.Output(shaping=False), 18)
    assert "--stimulus-pin" in notes[0]
    assert (noise_budget_v("5mV", PICO), noise_budget_v(None, PICO)) == (5e-3, None)


@each_release
def test_every_flag_is_accepted(release):
    commands = typer.main.get_command(app).commands
    for name, *flags in rows(release, "flags.txt"):
        accepted = {flag for param in commands[name].params for flag in (*param.opts, *param.secondary_opts)}
        assert set(flags) <= accepted, name


def test_the_board_s_api_keeps_its_names():
    tree = ast.parse((FIRMWARE_DIR / "unlag_fw" / "api.py").read_text())
    names = {getattr(node, "name", None) for node in tree.body}
    names |= {target.id for node in tree.body if isinstance(node, ast.Assign) for target in node.targets}
    released = "wake power_up start stop apply status free_bytes latency send_config play print_bytes reply"
    assert {*released.split(), "device", "Undisturbed"} <= names


@needs_unix
@pytest.mark.parametrize("name", PRINTED)
def test_the_programs_of_0_1_run(name, capsys, monkeypatch):
    program = str(DATA / "release-0.1" / "examples" / f"{name}.py.txt")
    if name == "thermometer":
        # Its signal creeps through a wide code. That is a glitch on a real chip, and on the virtual one.
        runpy.run_path(program, run_name="__main__")
        assert "recovered: within 1 °C after" in capsys.readouterr().out
        monkeypatch.setattr(unlag, "Bench", partial(unlag.Bench, wide_codes=False))
        monkeypatch.setattr(unlag, "Wishes", partial(unlag.Wishes, correct_adc=False))
    runpy.run_path(program, run_name="__main__")
    assert PRINTED[name] in capsys.readouterr().out


@needs_unix
@pytest.mark.parametrize("program", sorted(DATA.glob("release-0.2/examples/*")), ids=lambda path: path.name)
def test_the_programs_of_0_2_run(program, tmp_path, monkeypatch, capsys):
    if program.name.startswith("manual"):
        run_page(program, tmp_path)
    else:
        monkeypatch.chdir(tmp_path)
        runpy.run_path(str(program), run_name="__main__")
        assert "recovered" in capsys.readouterr().out


@needs_unix
def test_every_json_key_is_still_printed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    time_s = np.arange(600) * 1e-3
    volts = 1 + unlag.Plant(0.08).step(time_s - 0.1) + np.random.default_rng(0).normal(0, 2e-3, 600)
    np.savetxt("step.csv", np.c_[time_s, volts], "%.4f", ",", header="time (s),probe (V)", comments="")
    for row in rows("0.2", "json.txt"):
        command, keys = row[: row.index("|")], row[row.index("|") + 1 :]
        assert set(keys) - set(json_keys(unlag_json(*command))) == set(), command


@pytest.mark.parametrize("name", ["plant", "fitted", "thermistor", "fast"])
def test_a_stored_file_opens_whole(name, tmp_path):
    kind = "plant" if name == "plant" else "design"
    stored, again = STORED / f"{name}.toml", tmp_path / "again.toml"
    getattr(unlag, f"write_{kind}")(getattr(unlag, f"read_{kind}")(stored), again)
    assert tomlkit.parse(again.read_text()).unwrap() == tomlkit.parse(stored.read_text()).unwrap()


@needs_unix
def test_a_stored_virtual_board_still_runs():
    shutil.copy(STORED / "sim.json", state_dir() / "sim.json")
    assert unlag.status("sim").running and unlag.verify("sim").passed


@pytest.mark.emulator
@pytest.mark.parametrize(
    ("release", "config"), [("0.1", "config-v1.txt"), ("0.2", STORED / "fast.config.txt")]
)
def test_a_board_with_its_firmware_and_config_is_verified_as_it_stands(release, config, tmp_path):
    device = sampling_with(firmware_of(release, tmp_path), DATA / config)
    assert unlag.verify(device).passed
    with pytest.raises(unlag.BoardError, match="unlag flash"):
        unlag.upload(
            design_for(1e-3) if release == "0.1" else replace(design_for(1e-3), valid=(1, 2)), device
        )
    assert unlag.status(device).running
    assert f"release {release}" in unlag.status(device).advice
    if release == "0.2":  # it takes whatever it took before
        assert unlag.upload(design_for(1e-3), device).running
        assert len(unlag.capture(device, 100).time_s) == 100
    assert not unlag.stop(device).running


@pytest.mark.emulator
def test_the_present_firmware_runs_a_config_of_0_2():
    assert unlag.verify(sampling_with(firmware(), STORED / "fast.config.txt")).passed
