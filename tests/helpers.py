"""What several test files share."""

import json
import os

import pytest

import command_server
from unlag.board_file import load_board
from unlag.design.planning import plan
from unlag.design.specification import Wishes
from unlag.install.stock import cached_image_path
from unlag.linear.plant import Plant
from unlag.virtual import unix

SOAK = os.environ.get("UNLAG_SOAK") == "1"
PICO = load_board("pico")
IMAGE = cached_image_path(PICO)

needs_unix = pytest.mark.skipif(not unix.available(), reason="the unix port has viper only on x86-64 Linux")


def design_for(*taus_s, board=PICO, resonances=(), zeros_s=(), **wishes):
    return plan(Plant(taus_s, resonances, zeros_s), board, Wishes(**wishes))


def unlag(*arguments, status=0):
    """Run the command line as a user would, and insist on its exit status and on no traceback."""
    done = command_server.run([str(argument) for argument in arguments])
    assert done.returncode == status, done.stdout + done.stderr
    assert "Traceback" not in done.stderr
    return done


def unlag_json(*arguments, status=0):
    return json.loads(unlag(*arguments, "--json", status=status).stdout)
