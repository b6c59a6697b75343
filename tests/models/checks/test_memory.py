"""A model or a batch that cannot fit is refused before it is built or uploaded, and slow work shows its progress."""

import io
import re
import time
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from rich.console import Console
from torch import nn

import sgc
from sgc.activity import tracked
from sgc.models.checks import memory
from sgc.reporting.console import showing_activities
from sgc_worker import models
from tests.support.training import small_run


@pytest.fixture
def large_images():
    for number in range(4):
        Path("images", str(number % 2)).mkdir(parents=True, exist_ok=True)
        Image.new("RGB", (448, 448), (number, 0, 0)).save(f"images/{number % 2}/{number}.png")
    return "images"


@pytest.fixture
def devices_built_on(monkeypatch):
    devices = []
    monkeypatch.setitem(
        models.MODELS,
        "cnn",
        lambda **sizes: devices.append((model := models.cnn(**sizes))[1].weight.device.type) or model,
    )
    return devices


@pytest.mark.usefixtures("quick_workers")
def test_a_model_too_large_for_this_machine_is_never_built(large_images, devices_built_on, monkeypatch):
    monkeypatch.setattr(memory, "memory_bytes", lambda: 2 * 10**9)
    with pytest.raises(sgc.InputError) as refusal:
        sgc.train(data=large_images, fleet="local", quiet=True)
    assert "195 million trainable parameters, so it needs at least 3.1 GB" in str(refusal.value)
    assert refusal.value.message.settings()[1] == "image_size"
    assert devices_built_on == ["meta"]
    assert sgc.train(data=large_images, fleet="local", image_size=16, models=1, steps=1, quiet=True).jobs == 1


@pytest.mark.usefixtures("quick_workers")
def test_a_large_models_size_is_said_before_it_is_built(large_images, devices_built_on, monkeypatch, capsys):
    def stop(definition):
        raise sgc.InputError("stopped before the dry run")

    monkeypatch.setattr("sgc.models.checks.measuring.DryRun", stop)
    with pytest.raises(sgc.InputError, match="stopped before"):
        sgc.train(data=large_images, fleet="local")
    assert capsys.readouterr().err.count("has 195 million trainable parameters") == 1
    assert devices_built_on == ["meta"]


@pytest.mark.usefixtures("quick_workers")
def test_the_users_own_model_is_measured_without_its_memory():
    with pytest.raises(sgc.InputError, match=r"1,000,001 million trainable parameters.* this machine has"):
        sgc.train(quiet=True, **small_run(model=lambda: nn.Linear(10**6, 10**6)))


class Wide(nn.Linear):
    """It keeps 4 MB of each sample for the backward pass."""

    def forward(self, inputs):
        return super().forward(inputs)[:, :, None].expand(-1, -1, 10**6 // 3).tanh().mean(2)


@pytest.mark.parametrize(("scheme", "setting"), [("solo", "batch_size"), ("hedged:shards=1", "micro_batch")])
def test_a_batch_too_large_for_a_worker_is_refused_before_anything_is_uploaded(endpoint, scheme, setting):
    np.savez("new.npz", x=np.full((90, 6), len(scheme), np.float32), y=np.arange(90) % 3)
    sizes = {"batch_size": 1000, "micro_batch": 800, "models": 1, "jobs": 1, "data": "new.npz"}
    before = set(Path(endpoint.store).rglob("*.npy"))
    with pytest.raises(sgc.InputError, match=f"and a worker has 2.1 GB; lower {setting}") as refusal:
        sgc.train(quiet=True, **small_run(model=Wide(6, 3), scheme=scheme, **sizes, **endpoint.settings))
    samples, needed = re.search(r"([\d,]+) samples in a pass needs at least ([\d.]+) GB", str(refusal.value)).groups()
    assert float(needed) == pytest.approx(int(samples.replace(",", "")) * 4e-3, abs=0.3)
    assert [request["action"] for request in endpoint.requests] == ["ping"]
    assert set(Path(endpoint.store).rglob("*.npy")) == before


@pytest.mark.usefixtures("quick_workers")
def test_fewer_local_workers_run_where_memory_is_short(monkeypatch, capsys):
    monkeypatch.setattr("sgc.fleets.opening.cores", lambda: 4)
    monkeypatch.setattr("sgc.fleets.local.local_fleet.memory_bytes", lambda: 10**9)
    sgc.train(**small_run(scheme="solo"))
    assert "(2 processes, as many as the memory holds)" in capsys.readouterr().err


@pytest.mark.parametrize("terminal", [False, True])
def test_only_slow_work_shows_its_progress(monkeypatch, terminal):
    monkeypatch.setattr("sgc.reporting.console.SHOW_AFTER_SECONDS", 0.3)
    shown = io.StringIO()
    console = Console(file=shown, force_terminal=terminal)
    with showing_activities(console):
        list(tracked("Quick", range(3)))
        for item in tracked("Slow \x1b[31m", range(4)):
            while item == 1 and "Slow" not in shown.getvalue():
                time.sleep(0.01)
    assert "Slow  [31m ... 25%" in shown.getvalue()
    assert "Quick" not in shown.getvalue()


@pytest.mark.usefixtures("quick_workers")
def test_reading_shows_its_progress_before_any_other_line(monkeypatch, capsys):
    monkeypatch.setattr("sgc.reporting.console.SHOW_AFTER_SECONDS", 0.3)

    class Slow(torch.utils.data.TensorDataset):
        def __getitem__(self, index):
            time.sleep(0.01)
            return super().__getitem__(index)

    sgc.train(**small_run(data=Slow(torch.rand(90, 6), torch.arange(90) % 3), scheme="solo"))
    assert re.match(r"Reading <Slow> \.\.\. ", capsys.readouterr().err)
