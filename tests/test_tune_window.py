"""`unlag tune` in a real window, on a private X server, with a real pointer."""

import importlib.util
import json
import shutil
import subprocess
import sys
import time

import pytest
from matplotlib.figure import Figure

from helpers import design_for, needs_unix
from unlag import read_design, write_design
from unlag.jobs.connect import connect
from unlag.jobs.control import running_design
from unlag.maths.trimming import knobs
from unlag.plots.tune import Panel

PATIENCE_S = 60
MISSING = [tool for tool in ("Xvfb", "xdotool") if not shutil.which(tool)]
MISSING += [] if importlib.util.find_spec("_tkinter") else ["tkinter"]

pytestmark = [
    needs_unix,
    pytest.mark.skipif(bool(MISSING), reason=f"a real window needs {', '.join(MISSING)}"),
]


@pytest.fixture
def display(monkeypatch):
    """At any resolution but 96 dpi, Tk resizes the window just after it has shown it."""
    command = [
        "Xvfb",
        "-displayfd",
        "1",
        "-screen",
        "0",
        "1280x1024x24",
        "-dpi",
        "96",
        "-nolisten",
        "tcp",
        "-noreset",
    ]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as server:
        try:
            number = server.stdout.readline().strip()
            assert number, "Xvfb did not start"
            monkeypatch.setenv("DISPLAY", f":{number}")
            monkeypatch.setenv("MPLBACKEND", "TkAgg")
            yield
        finally:
            server.terminate()


def xdotool(*arguments):
    return subprocess.run(["xdotool", *map(str, arguments)], capture_output=True, text=True).stdout.strip()


def eventually(process, condition):
    deadline = time.monotonic() + PATIENCE_S
    while not (result := condition()):
        assert process.poll() is None, process.stderr.read()
        assert time.monotonic() < deadline
        time.sleep(0.1)
    return result


def window_saying(process, verdict):
    """The title carries the verdict on the board's own output, and never a predicted one."""
    return eventually(
        process, lambda: xdotool("search", "--onlyvisible", "--name", f"^unlag tune: {verdict}$")
    )


def drag(window, widget, *shares):
    """`widget` is from a twin of the window's panel, and says where the real one is."""
    size = dict(line.split("=") for line in xdotool("getwindowgeometry", "--shell", window).splitlines())
    box = widget.ax.get_position()
    y = round((1 - (box.y0 + box.y1) / 2) * int(size["HEIGHT"]))
    first, *rest = (
        ("mousemove", "--window", window, round((box.x0 + share * box.width) * int(size["WIDTH"])), y)
        for share in shares
    )
    xdotool(*first, "mousedown", 1, *(word for move in rest for word in move), "mouseup", 1)


def test_a_dragged_slider_changes_the_boards_output_and_save_keeps_it(tmp_path, display):
    """The design's τ is half the sensor's, which is three quarters of the way along its slider."""
    design, saved = design_for(1e-3, 300e-6), tmp_path / "tuned.toml"
    write_design(design, tmp_path / "design.toml")
    twin = Panel(Figure(), knobs(design), print, print)
    command = [sys.executable, "-m", "unlag", "tune", "design.toml", "--port", "sim", "--sensor", "2ms,300us"]
    with subprocess.Popen(
        [*command, "--json"], cwd=tmp_path, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as process:
        try:
            window = window_saying(process, "under-compensated")
            drag(window, twin.sliders[0], 0.5, 0.6, 0.7, 0.8)
            window_saying(process, "over-compensated")
            drag(window, twin.sliders[0], 0.8, 0.75)
            window_saying(process, "flat")
            drag(window, twin.save, 0.5)
            eventually(process, saved.exists)
            xdotool("windowfocus", "--sync", window, "key", "q")
            printed, errors = process.communicate(timeout=PATIENCE_S)
        finally:
            process.kill()
    assert (process.returncode, errors) == (0, "")
    result = json.loads(printed)
    assert (result["saved"], result["verdict"]) == (True, "flat")
    assert read_design(saved).plant.taus_s == pytest.approx((2e-3, 300e-6), rel=0.01)
    with connect("sim") as device:
        assert running_design(device)[0] == read_design(saved)
