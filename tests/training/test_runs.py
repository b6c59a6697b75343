import asyncio
import json
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file

import sgc
from sgc import api
from sgc.config.settings import ModelSettings, RunSettings
from sgc.data.readers import load_dataset
from sgc.planning.trace_reader import read_trace
from sgc_worker.models import cnn
from sgc_worker.storage.folder_store import FolderStore
from tests.support.files import write_cifar_100
from tests.support.project import ROOT
from tests.support.training import small_run

pytestmark = pytest.mark.usefixtures("quick_workers")


def test_the_cnn_learns_the_digits_and_plain_pytorch_loads_it():
    run = sgc.train(quiet=True, fleet="local", models=1, workers=2, batch_size=128, jobs=100)
    model = cnn()
    test = load_dataset("digits").test
    model.load_state_dict(load_file(run.models[0].weights))
    accuracy = (model(torch.tensor(test.inputs) / 255).argmax(1).numpy() == test.targets).mean()
    assert accuracy == pytest.approx(run.models[0].accuracy, abs=0.002)
    assert accuracy > 0.9


def test_a_run_folder_records_every_round_task_and_job():
    run = sgc.train(quiet=True, **small_run(out="run"))
    kinds = [json.loads(line)["event"] for line in Path("run/events.jsonl").read_text().splitlines()]
    assert [kinds.count(kind) for kind in ("round", "task", "job")] == [run.rounds, run.invocations, 12]
    assert read_trace(Path("run/trace.csv")).seconds.shape == (run.rounds, 6)
    assert json.loads(Path("run/result.json").read_text())["seconds"] == run.seconds
    assert not Path("run/scratch").exists()


@pytest.mark.slow
def test_resnet_trains_on_cifar_with_its_results_in_the_store(monkeypatch):
    write_cifar_100(Path("cifar"), 40)
    read = FolderStore.read
    keys = []
    monkeypatch.setattr(FolderStore, "read", lambda store, key: keys.append(key) or read(store, key))
    settings = {"model": "resnet18", "data": "cifar", "workers": 4, "models": 2, "jobs": 4, "batch_size": 24}
    run = sgc.train(quiet=True, fleet="local", scheme="m-sgc", verify=True, **settings)
    assert run.max_gradient_error < 1e-5
    assert sum("/results/" in key for key in keys) >= 16
    state = load_file(run.models[0].weights)
    assert sum(state[name].numel() for name in state if name.endswith(("weight", "bias"))) == 11_227_812
    assert state["1.1.num_batches_tracked"] == 2
    assert state["1.1.running_mean"].abs().min() > 0


def test_the_api_works_inside_a_running_event_loop():
    async def notebook_cell():
        return sgc.train(quiet=True, **small_run()), sgc.simulate(jobs=8), sgc.tune(workers=4)

    trained, simulated, tuned = asyncio.run(notebook_cell())
    assert (trained.jobs, simulated.jobs, len(tuned.candidates)) == (12, 8, 6)


def test_the_api_types_name_every_setting():
    kinds = (api.TrainSettings, api.PlanSettings, api.MapSettings, api.OptimizeSettings)
    typed = {name for kind in kinds for name in kind.__optional_keys__}
    assert typed == {*RunSettings.model_fields, *ModelSettings.model_fields} - {"segment"}  # A run sets that itself.


def test_the_sweep_example_finds_a_good_rate():
    run = sgc.train(ROOT / "examples/sweep/sweep.toml", quiet=True, fleet="local")
    ranked = sorted(run.models, key=lambda model: -(model.accuracy or 0))
    assert len(run.models) == 8
    assert ranked[0].accuracy > 0.9 > ranked[-1].accuracy
    assert ranked[0].classes == ["inner", "middle", "outer"]


def test_the_sequence_example_learns():
    run = sgc.train(ROOT / "examples/sequence/sequence.toml", quiet=True, fleet="local", verify=True)
    assert min(model.accuracy for model in run.models) > 0.9
    assert run.max_gradient_error < 1e-4


@pytest.mark.parametrize(("name", "jobs"), [("mnist", 480), ("resnet18-cifar100", 1000)])
def test_the_papers_experiments_are_valid_configs(name, jobs):
    path = ROOT / f"examples/{name}.toml"
    assert f"jobs = {jobs}" in path.read_text()
    assert sgc.simulate(path, jobs=8).workers == 256
