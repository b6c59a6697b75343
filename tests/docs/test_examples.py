import os
import runpy
import sys
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

from tests.support.project import ROOT

pytestmark = pytest.mark.slow


def test_the_notebook_runs_in_a_real_kernel(monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    notebook = nbformat.read(ROOT / "examples/notebook.ipynb", 4)
    NotebookClient(notebook, timeout=300).execute()
    outputs = (each for cell in notebook.cells for each in cell.get("outputs", ()))
    *trained, predicted = "".join(each.text for each in outputs if each.get("name") == "stdout").splitlines()
    accuracies = [float(line.split()[-1]) for line in trained]
    assert len(accuracies) == 3
    assert max(accuracies) > 0.9
    assert predicted == "[0 1]"


@pytest.mark.usefixtures("quick_workers")
def test_the_own_loop_learns(capsys):
    runpy.run_path(str(ROOT / "examples/own_loop.py"), run_name="__main__")
    assert float(capsys.readouterr().out.split()[-1]) > 0.9
