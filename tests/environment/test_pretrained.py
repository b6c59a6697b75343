"""Models in the hubs' caches go along, and their frozen weights are stored once."""

import os
from pathlib import Path

import numpy as np
import pytest
import torch
from safetensors.torch import load_file, save_file

import sgc
from sgc.environment.model_caches import loaded_models
from sgc.environment.needs import Needs
from sgc.usercode import pickling
from tests.support.detached import command
from tests.support.training import assert_same_weights, small_run, weights_of
from tests.support.wheels import write_files

pytestmark = pytest.mark.usefixtures("quick_workers")
REPOSITORIES = ["org/tiny-bert", "org/distiltiny-bert", "rival/tiny-bert", "timm/resnet18.a1_in1k", "timm/resnet18d.x"]


@pytest.fixture
def home(monkeypatch, tmp_path):
    monkeypatch.setenv("HF_HOME", str(tmp_path / "hf"))
    monkeypatch.setenv("TORCH_HOME", str(tmp_path / "torch"))
    monkeypatch.delenv("HF_HUB_CACHE", raising=False)
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", True)
    monkeypatch.setattr("huggingface_hub.list_repo_files", lambda name, revision: 1 / 0)
    write_files("hf", {"token": "SECRET", "stored_tokens": "SECRET"})
    for name in REPOSITORIES:
        files = ["new/config.json", "new/model.safetensors", "new/pytorch_model.bin", "new/onnx/a.onnx", "old/x.json"]
        write_files(
            f"hf/hub/models--{name.replace('/', '--')}",
            {"refs/main": "new", **{f"snapshots/{file}": name for file in files}},
        )
    write_files("torch/hub/checkpoints", {"resnet18-f37072fd.pth": "", "resnet50-0676ba61.pth": ""})


@pytest.mark.parametrize(
    ("code", "expected"),
    [
        ('AutoModel.from_pretrained("org/tiny-bert")', ["org/tiny-bert"]),
        ('SentenceTransformer("distiltiny-bert")', ["org/distiltiny-bert"]),
        ('timm.create_model("resnet18", pretrained=True)', ["timm/resnet18.a1_in1k"]),
        ('torchvision.models.resnet50(weights="DEFAULT")', ["resnet50"]),
        ('name = "tiny-bert-2"', []),
    ],
)
def test_a_model_is_found_by_its_name_in_a_file_or_in_a_pickle(home, code, expected):
    function = eval(f"lambda: {code.removeprefix('name = ')}", {})
    for text in (code.encode(), pickling.pickled("it", function).data):
        assert [model.name for model in loaded_models(Needs(texts=[text]), print, uses_the_hub=True)] == expected


def test_a_worker_gets_one_copy_of_the_weights_and_no_token(home, endpoint, capsys):
    def look(name):
        from huggingface_hub import constants, hf_hub_download

        folder = Path(hf_hub_download(name, "config.json")).parent
        found = sorted(path.name for path in Path(constants.HF_HUB_CACHE).glob("*/snapshots/**/*.*"))
        return (folder / "config.json").read_text(), found, constants.HF_HUB_OFFLINE

    assert sgc.map(look, ["org/tiny-bert"], **endpoint.settings) == [
        ("org/tiny-bert", ["config.json", "model.safetensors"], True)
    ]
    assert "as the cache has it, because the hub cannot be asked" in capsys.readouterr().err
    assert not any(b"SECRET" in path.read_bytes() for path in endpoint.store.glob("code/*.blob"))


HEAD = """
import torch
from safetensors.torch import load_file


def build():
    backbone = torch.nn.Sequential(torch.nn.Linear(6, 2000), torch.nn.Tanh(), torch.nn.Linear(2000, 50))
    backbone.load_state_dict(load_file("backbone.safetensors"))
    random_and_frozen = torch.nn.Linear(50, 8).requires_grad_(False)
    return torch.nn.Sequential(backbone.requires_grad_(False), random_and_frozen, torch.nn.Linear(8, 3))
"""


def write_backbone(seed):
    torch.manual_seed(seed)
    layers = torch.nn.Sequential(torch.nn.Linear(6, 2000), torch.nn.Tanh(), torch.nn.Linear(2000, 50))
    save_file(layers.state_dict(), "backbone.safetensors")
    return os.path.getsize("backbone.safetensors")


def size_of(folder):
    return sum(path.stat().st_size for path in Path(folder).rglob("*") if path.is_file())


@pytest.mark.parametrize("scheme", ["solo", "gc:s=1"])
def test_frozen_weights_are_stored_once_and_every_way_of_loading_works(fresh_workers, capsys, scheme):
    Path("head.py").write_text(HEAD)
    size = write_backbone(0)
    sweep = small_run(model="head.py:build", scheme=scheme, workers=2, validation=0.2, files=["backbone.safetensors"])
    sweep |= {"lr": [0.3, 0.1, 0.01, 0.001], "models": None, "jobs": None, "quiet": True}
    whole = sgc.train(**sweep, steps=4, out="whole")
    assert size_of("whole/weights") > 4 * size
    sgc.train(**sweep, steps=2, out="run", frozen_weights="once")
    run = sgc.resume("run", steps=4, quiet=True)
    assert run.to_dict()["models"][0]["weights"] == run.to_frame()["weights"][0]
    assert size < size_of("run") < 1.5 * size

    rows = np.ones((3, 6), np.float32)
    for index in range(4):
        assert np.array_equal(sgc.load(run, index).predict_proba(rows), sgc.load(whole, index).predict_proba(rows))
    assert size_of("run") < 1.5 * size
    best = run.trials[0].models[0]
    assert_same_weights(load_file(f"run/weights/model-{best}.safetensors"), weights_of(whole)[best], 0)
    other = (best + 1) % 4
    assert_same_weights(load_file(run.models[other].weights), weights_of(whole)[other], 0)

    command(capsys, "resume", "run", "--frozen-weights", "each")
    assert size_of("run/weights") > 4 * size
    write_backbone(1)
    assert "the pretrained model has changed" in command(capsys, "resume", "run", "--steps", 6, code=2)


def test_a_lost_best_file_is_named(fresh_workers):
    Path("head.py").write_text(HEAD)
    write_backbone(0)
    run = sgc.train(**small_run(model="head.py:build", scheme="solo", jobs=2), frozen_weights="once", out="run")
    max(Path("run/weights").iterdir(), key=os.path.getsize).unlink()
    (left,) = (index for index in range(2) if Path(f"run/weights/model-{index}.safetensors").exists())
    with pytest.raises(sgc.InputError, match="needs the frozen weights in the best model's file"):
        sgc.load(run, left)


def test_a_model_whose_library_reads_a_token_is_not_refused(home, endpoint, monkeypatch):
    write_files("elsewhere", {"token": "SECRET"})
    monkeypatch.setattr("huggingface_hub.constants.HF_TOKEN_PATH", os.path.abspath("elsewhere/token"))
    monkeypatch.delenv("HF_TOKEN", raising=False)
    source = "import huggingface_hub, torch\ndef build():\n huggingface_hub.get_token()\n return torch.nn.Linear(6, 3)"
    Path("asks.py").write_text(source)
    assert sgc.train(**small_run(model="asks.py:build", scheme="solo", jobs=2) | endpoint.settings).jobs == 2
