"""A run without `--out` is named after the second in which it starts."""

import time
from pathlib import Path

import pytest

from sgc.runs.folder import RunFolder


@pytest.fixture(autouse=True)
def one_second(monkeypatch):
    monkeypatch.setattr(time, "strftime", lambda _: "20260101-120000")


def test_runs_that_start_in_the_same_second_get_a_folder_each():
    with RunFolder.reserved(None) as first, RunFolder.reserved(None) as second:
        assert first.path.name == "20260101-120000"
        assert second.path.name == "20260101-120000-2"


def test_a_run_that_is_refused_leaves_no_folder():
    with RunFolder.reserved(None) as folder:
        assert folder.path.is_dir()
    assert not Path("runs").exists()
