import os
import runpy
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

import sgc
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


def printed_by(name):
    done = subprocess.run([sys.executable, ROOT / "examples/functions" / name], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


@pytest.mark.parametrize("name", ["study.py", "forests.py"])
def test_a_search_finds_good_settings(name):
    assert float(printed_by(name)[-1]) > 0.95


def test_the_gans_learn_over_several_calls():
    assert [float(mean) for mean in printed_by("gan.py")[-2:]] == pytest.approx([3, 3], abs=0.3)
    assert len(list(Path().glob("runs/*/outputs/item-*/generator.pt"))) == 2
    assert sgc.read("latest").to_dict()["invocations"] > 2


def test_a_notebook_s_function_is_mapped_and_resumed(monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    cells = [
        "import sgc, time\nfactor = 3",
        "def slow(n):\n  seen = []\n  for i in sgc.resumable(range(n), seen):\n"
        "    seen.append(i * factor); time.sleep(0.2)\n  return sum(seen)",
        "print(*sgc.map(slow, [1, 30], fleet='local', call_timeout=4))",
    ]
    notebook = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, cells)))
    NotebookClient(notebook, timeout=300).execute()
    assert [each.text for each in notebook.cells[-1].outputs if each.get("name") == "stdout"] == ["0 1305\n"]
