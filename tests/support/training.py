"""Small data sets, and the plain PyTorch loop that runs are compared with."""

from pathlib import Path

import numpy as np
import torch
from safetensors.torch import load_file
from torch.nn import functional

from sgc_worker.train.sampler import BatchSampler
from sgc_worker.train.seeds import derive_seed
from tests.support import features, stateful

SAMPLES = 90
THREE_WAYS = ["m-sgc", "hedged:shards=5", "solo:steps=2"]
"""A round scheme, `hedged` and `solo`."""
FREE_EFS = {"efs_read_gb": 0, "efs_write_gb": 0}
"""Prices at which a master in the VPC prefers EFS to S3."""


def code(name):
    return f"{features.__file__}:{name}"


def stateful_code(name):
    return f"{stateful.__file__}:{name}"


def make_data(kind="classes"):
    generator = np.random.default_rng(0)
    x = generator.standard_normal((SAMPLES, 6)).astype(np.float32)
    y = x[:, :3].argmax(axis=1)
    if kind == "amounts":
        y = (x[:, 0] * x[:, 1]).astype(np.float32)
    elif kind == "ignored":
        y[generator.random(SAMPLES) < 0.6] = -100
    elif kind in ("tokens", "sequences"):
        x = generator.integers(0, 11, (SAMPLES, 4))
        y = np.roll(x, 1, axis=1) if kind == "sequences" else x[:, 0] % 3
    path = Path(f"{kind}.npz").absolute()
    np.savez(path, x=x, y=y)
    return str(path)


def small_run(**changes):
    """Settings for a run of a second or so, under the default scheme that splits batches."""
    sizes = {"workers": 6, "models": 4, "jobs": 12, "batch_size": 25, "validation": 0, "solo": False}
    return (
        {"fleet": "local", "model": code("plain"), "data": make_data(), "optimizer": "sgd", "lr": 0.3} | sizes | changes
    )


def as_flags(settings):
    flags = []
    for key, value in settings.items():
        name = key.replace("_", "-")
        for each in value if isinstance(value, list) else [value]:
            flags += [f"--{name}" if each else f"--no-{name}"] if isinstance(each, bool) else [f"--{name}", str(each)]
    return flags


def tensors_of(path):
    return tuple(torch.from_numpy(np.load(path)[name]) for name in "xy")


def by_hand(
    make_model,
    index,
    steps,
    loss=functional.cross_entropy,
    *,
    data=None,
    optimizer=None,
    schedule=None,
    batch_size=25,
    step_with=None,
):
    """The state dict after an ordinary loop, by default `small_run`'s. Only the seed and the batches come from sgc."""
    inputs, targets = data or tensors_of(make_data())
    seed = derive_seed(0, index)
    torch.manual_seed(seed)
    model = make_model().train()
    trained = [each for each in model.parameters() if each.requires_grad]
    optimizer = optimizer(trained) if optimizer else torch.optim.SGD(trained, 0.3)
    schedule = schedule and schedule(optimizer)
    for step in range(steps):
        rows = BatchSampler(np.arange(SAMPLES), batch_size, 0, index)[step]
        batch = [each[rows] for each in (inputs if isinstance(inputs, tuple) else [inputs])]
        optimizer.zero_grad()
        if step_with:
            step_with(model, *batch, targets[rows], derive_seed(seed, step))
        else:
            loss(model(*batch), targets[rows]).backward()
        for parameter in trained:
            parameter.grad = None if parameter.grad is None else parameter.grad.to_dense()
        optimizer.step()
        if schedule:
            schedule.step()
    return dict(model.state_dict())


def plain_pytorch(name, data, index, steps, batch_size, make_optimizer, loss=functional.cross_entropy, step_with=None):
    """Of one of the features, on a file's data."""
    given = {"data": tensors_of(data), "optimizer": make_optimizer, "batch_size": batch_size, "step_with": step_with}
    return by_hand(getattr(features, name), index, steps, loss, **given)


def plain_loop(make_model, data, index, steps, batch_size, lr, rows=None):
    """Yields the model after each step of Adam on whole batches. Only the seeds and the batches come from sgc."""
    x, y = tensors_of(data)
    seed = derive_seed(0, index)
    torch.manual_seed(seed)
    model = make_model()
    optimizer = torch.optim.Adam(model.parameters(), lr)
    batches = BatchSampler(np.arange(SAMPLES) if rows is None else rows, batch_size, 0, index)
    for step in range(steps):
        torch.manual_seed(derive_seed(derive_seed(seed, step), 0))
        optimizer.zero_grad()
        functional.cross_entropy(model.train()(x[batches[step]]), y[batches[step]]).backward()
        optimizer.step()
        yield model


def weights_of(run):
    models = run["models"] if isinstance(run, dict) else run.to_dict()["models"]
    return [load_file(model["weights"]) for model in models]


def assert_same_weights(found, expected, tolerance=2e-5):
    torch.testing.assert_close(found, expected, atol=tolerance, rtol=tolerance)
