"""What several test files share."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import command_server
from unlag.board_file import load_board
from unlag.design.planning import plan
from unlag.design.specification import Specification
from unlag.install.stock import cached_image_path
from unlag.linear.plant import Plant
from unlag.virtual import unix

SOAK = os.environ.get("UNLAG_SOAK") == "1"
PICO = load_board("pico")
IMAGE = cached_image_path(PICO)

needs_unix = pytest.mark.skipif(not unix.available(), reason="the unix port has viper only on x86-64 Linux")


def design_for(*taus_s, board=PICO, resonances=(), zeros_s=(), **options):
    return plan(Plant(taus_s, resonances, zeros_s), board, Specification(**options))


def unlag(*arguments, status=0):
    """Run the command line as a user would, and insist on its exit status and on no traceback."""
    done = command_server.run([str(argument) for argument in arguments])
    assert done.returncode == status, done.stdout + done.stderr
    assert "Traceback" not in done.stderr
    return done


def unlag_json(*arguments, status=0):
    return json.loads(unlag(*arguments, "--json", status=status).stdout)


def blocks(page):
    """A page's blocks of code that need no checkout and no window."""
    found = re.findall(r"^```(sh|python)\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)
    return [
        (kind, code)
        for kind, code in found
        if not re.search(r"^(make|python \w+/|unlag tune)", code, re.MULTILINE)
    ]


def run_page(page, folder):
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    for kind, code in blocks(page):
        command = ["bash", "-ec", code] if kind == "sh" else [sys.executable, "-c", code]
        done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, code + done.stderr
