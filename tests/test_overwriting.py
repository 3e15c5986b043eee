"""No command loses a file of the user's to a slip, or to a default name."""

import os
from pathlib import Path

import pytest

from unlag.errors import InputError
from unlag.files.atomic import replacing, require_distinct


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_file_keeps_its_mode_and_a_read_only_one_its_contents(monkeypatch):
    path = Path("mine")
    path.write_text("old")
    path.chmod(0o600)
    mode = path.stat().st_mode
    with replacing(path) as file:
        file.write(b"new")
    monkeypatch.setattr(os, "access", lambda *_: False)  # root may write to anything
    with pytest.raises(InputError, match="read-only"), replacing(path) as file:
        file.write(b"newer")
    assert (path.read_text(), path.stat().st_mode) == ("new", mode)


def test_the_root_folder_is_not_a_file_name(tmp_path):
    with pytest.raises(InputError, match="not a regular file"), replacing(tmp_path.anchor):
        pass


def test_two_names_for_one_file_are_not_distinct():
    Path("a").touch()
    os.link("a", "b")
    with pytest.raises(InputError, match="both"):
        require_distinct({"the recording": "a", "-o": "b"})
