"""Release d00585c wrote the folders in `d00585c/`, one of each kind. Never write them again.

That release also predicted with each run and extended a copy of it. `expected/NAME.safetensors` holds what it got.
The only later change was to make the paths in the JSON files relative.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from safetensors.torch import load_file

import sgc
from sgc.cli.main import main
from tests.support.training import assert_same_weights, weights_of

FOLDERS = Path(__file__).with_name("d00585c")
DATA_OF = {
    "classes": "accounts.csv",
    "regression": "prices.csv",
    "halving": "arrays.npz",
    "images": "trees",
    "custom-solo": "arrays.npz",
    "custom-gc": "pairs.npz",
    "lambda": "arrays.npz",
    "quirks-csv": "quirks.csv",
    "quirks-parquet": "quirks.parquet",
    "quirks-xlsx": "quirks.xlsx",
}
"""That release misread the `quirks` tables in many ways, and its runs must go on reading them so."""

TOLERANCE = 1e-3
"""Adam and RMSprop amplify the rounding differences between two processors."""

pytestmark = pytest.mark.usefixtures("quick_workers")


@pytest.fixture(autouse=True)
def _copied(_own_folder):
    shutil.copytree(FOLDERS, ".", dirs_exist_ok=True)


def linear():
    return torch.nn.Linear(4, 3)


def assert_predicts_as_released(name, predictor, data):
    found = predictor.predict(data) if predictor.classes is None else predictor.predict_proba(data)
    np.testing.assert_allclose(found, load_file(f"expected/{name}.safetensors")["predictions"], rtol=1e-4)


def assert_resumes_as_released(name, **settings):
    assert_has_the_released_weights(name, sgc.resume(name, quiet=True, **settings))


def assert_has_the_released_weights(name, run):
    expected = load_file(f"expected/{name}.safetensors")
    expected.pop("predictions", None)
    models = weights_of(run)
    found = {f"{index}/{key}": tensor for index, weights in enumerate(models) for key, tensor in weights.items()}
    assert_same_weights(found, expected, TOLERANCE)


@pytest.mark.parametrize(("name", "data"), DATA_OF.items())
def test_a_finished_run_predicts_as_it_did(name, data):
    assert_predicts_as_released(name, sgc.load(name), data)


@pytest.mark.parametrize("name", [name for name in DATA_OF if name != "lambda"])
def test_a_finished_run_is_extended_to_the_weights_that_the_release_reached(name):
    jobs = json.loads(Path(name, "config.json").read_text())["run"]["jobs"]
    assert_resumes_as_released(name, jobs=2 * jobs)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["killed", "halving", "custom-gc"])
def test_a_released_folder_goes_on_detached(name, stack):
    jobs = 200 if name == "killed" else 2 * json.loads(Path(name, "config.json").read_text())["run"]["jobs"]
    started = sgc.resume(name, quiet=True, detach=True, jobs=jobs)
    assert started.jobs >= sgc.read(FOLDERS / name).jobs
    stack.wait_for_end(name)
    assert main(["pull", name, "--all"]) == 0
    assert_has_the_released_weights(name, sgc.read(name))


def test_a_killed_run_continues_from_the_checkpoints_in_its_scratch_folder():
    assert_resumes_as_released("killed", jobs=200)
    assert not Path("killed/scratch").exists()


def test_a_run_of_python_objects_opens_when_they_are_given_again():
    arrays = np.load("arrays.npz")
    assert_predicts_as_released("objects", sgc.load("objects", module=linear), arrays["x"])
    assert_resumes_as_released("objects", jobs=16, model=linear, data=(arrays["x"], arrays["y"]))


def test_a_run_on_lambda_continues_with_its_ledger(endpoint):
    config = json.loads(Path("lambda/config.json").read_text())
    config["run"]["store"] = str(endpoint.store)
    Path("lambda/config.json").write_text(json.dumps(config))
    spent = json.loads(Path("lambda/ledger.json").read_text())["most_usd"]

    assert_resumes_as_released("lambda", jobs=16)
    assert json.loads(Path("lambda/ledger.json").read_text())["most_usd"] > spent > 0


def test_the_report_opens_every_kind():
    names = ["classes", "halving", "killed", "lambda", "comparison"]
    assert main(["report", *names, "--out", "all.html"]) == 0
    page = Path("all.html").read_text()
    assert all(f"Run {name}" in page for name in names[:-1])
    assert "Comparison comparison" in page


def test_a_folder_with_no_list_of_contents_still_keeps_its_weights_and_names_its_losses(capsys):
    before = Path("custom-solo/weights/model-0.safetensors").read_bytes()
    shutil.rmtree("custom-solo/states")
    with pytest.raises(sgc.InputError, match=r"states/model-0\.sgc"):
        sgc.resume("custom-solo", quiet=True, steps=1)
    assert Path("custom-solo/weights/model-0.safetensors").read_bytes() == before

    assert main(["report", "classes", "--out", "page.html"]) == 0
    assert "events.jsonl" not in capsys.readouterr().err
    log = Path("classes/events.jsonl")
    log.write_text("".join(log.read_text().splitlines(keepends=True)[:2]))
    assert main(["report", "classes", "--out", "page.html"]) == 0
    assert "events.jsonl" in capsys.readouterr().err
