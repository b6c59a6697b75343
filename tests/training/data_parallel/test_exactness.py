"""Every scheme, and every kind of model, against plain PyTorch."""

import copy
import functools

import pytest
import torch
from torch.nn import functional

import sgc
from sgc.coding.specs import parse
from sgc.scheduling.config import ReduceConfig, SchedulerConfig
from sgc.scheduling.scheduler import layout_for
from sgc_worker.train.seeds import derive_seed
from tests.support import features
from tests.support.training import assert_same_weights, code, make_data, plain_pytorch, small_run, weights_of

pytestmark = pytest.mark.usefixtures("quick_workers")

SCHEMES = [
    ("uncoded", "groups"),
    ("hedged:shards=4,copies=2", "groups"),
    *(
        (scheme, name)
        for scheme in ("gc:s=2", "sr-sgc:B=2,W=3,lambda=3", "m-sgc:B=2,W=3,lambda=2")
        for name in ("groups", "cyclic")
    ),
]
SGD = functools.partial(torch.optim.SGD, lr=0.3, momentum=0.5, weight_decay=0.05)


def train(**changes):
    # With so small a mu, about half of all calls straggle.
    return sgc.train(quiet=True, **small_run(workers=7, mu=0.1, momentum=0.5, weight_decay=0.05, verify=True) | changes)


@pytest.mark.parametrize(("close", "batch_size"), [("paper", 3), ("paper", 200), ("early", 3), ("early", 25)])
@pytest.mark.parametrize(("scheme", "name"), [*SCHEMES, ("m-sgc:B=1,W=2,lambda=7", "groups"), ("auto", "groups")])
def test_every_scheme_ends_at_the_weights_of_a_plain_loop(scheme, name, close, batch_size):
    run = train(scheme=scheme, code=name, close=close, batch_size=batch_size, jobs=18, probe_rounds=3)
    steps = [5, 5, 4, 4]
    assert [model.steps for model in run.models] == steps
    expected = [plain_pytorch("plain", make_data(), index, steps[index], batch_size, SGD) for index in range(4)]
    assert_same_weights(weights_of(run), expected)


def chunk_by_chunk(chunks):
    """The design's meaning of exact for dropout and BatchNorm: the same chunks in one process."""

    def step(model, inputs, targets, seed):
        start_buffers = copy.deepcopy(dict(model.named_buffers()))
        moved = {name: torch.zeros(buffer.shape) for name, buffer in start_buffers.items()}
        for start, stop in chunks:
            torch.manual_seed(derive_seed(seed, start))
            output = model(inputs[start:stop])
            (functional.cross_entropy(output, targets[start:stop], reduction="sum") / len(inputs)).backward()
            for name, buffer in model.named_buffers():
                moved[name] += buffer * (stop - start) / len(inputs)
                buffer.copy_(start_buffers[name])
        for name, buffer in model.named_buffers():
            buffer.copy_(moved[name] if buffer.is_floating_point() else moved[name].round())

    return step


CLASS_WEIGHTS = [0.2, 1.0, 5.0]
FEATURES = [  # The model, the data, its settings, and PyTorch's mean loss.
    ("dropout", "classes", {}, None),
    ("batch_norm", "classes", {}, None),
    ("frozen", "classes", {}, functional.cross_entropy),
    ("Unused", "classes", {}, functional.cross_entropy),
    ("Tied", "sequences", {}, functional.cross_entropy),
    ("sparse", "tokens", {}, functional.cross_entropy),
    ("plain", "ignored", {}, functional.cross_entropy),
    (
        "plain",
        "classes",
        {"loss_args": {"weight": CLASS_WEIGHTS}},
        functools.partial(functional.cross_entropy, weight=torch.tensor(CLASS_WEIGHTS)),
    ),
    ("regression", "amounts", {}, lambda output, target: functional.mse_loss(output[:, 0], target)),
    ("Pair", "classes", {"loss": code("pair_loss")}, lambda *pair: features.pair_loss(*pair)[0] / len(pair[1])),
]


@pytest.mark.parametrize(
    ("scheme", "name", "decode"),
    [*((*each, "master") for each in SCHEMES), *((*SCHEMES[at], "fleet") for at in (1, -1))],
)
def test_each_model_feature_matches_plain_pytorch(monkeypatch, scheme, name, decode):
    monkeypatch.setattr(ReduceConfig, "slices", lambda *given: 5)
    tables = [{"model": code(model), "data": make_data(data), **more} for model, data, more, _ in FEATURES]
    settings = {"scheme": scheme, "code": name, "model": tables, "models": len(tables), "jobs": 5 * len(tables)}
    run = train(**settings, data=None, decode=decode)
    layout = layout_for(parse(scheme, workers=7, models=4), SchedulerConfig(batch_size=25, code=name, pairs=True))
    for index, ((model, data, _, loss), found) in enumerate(zip(FEATURES, weights_of(run), strict=True)):
        step_with = None if loss else chunk_by_chunk(layout.chunks)
        assert_same_weights(found, plain_pytorch(model, make_data(data), index, 5, 25, SGD, loss, step_with), 1e-4)
    assert run.max_gradient_error < 1e-4


@pytest.mark.parametrize(("name", "kind"), [("adam", torch.optim.Adam), ("adamw", torch.optim.AdamW)])
def test_adam_with_a_schedule_and_clipping(name, kind):
    settings = {"optimizer": name, "lr": 0.05, "schedule": "cosine", "warmup": 2, "clip": 0.1}
    run = sgc.train(quiet=True, **small_run(models=1, jobs=8, **settings))

    def make(parameters):
        optimizer = kind(parameters, 0.05)
        schedules = torch.optim.lr_scheduler
        parts = [schedules.LinearLR(optimizer, 0.5, total_iters=1), schedules.CosineAnnealingLR(optimizer, 6)]
        schedule = schedules.SequentialLR(optimizer, parts, [2])
        optimizer.register_step_pre_hook(lambda *_: torch.nn.utils.clip_grad_norm_(parameters, 0.1) and None)
        optimizer.register_step_post_hook(lambda *_: schedule.step())
        return optimizer

    assert_same_weights(weights_of(run), [plain_pytorch("plain", make_data(), 0, 8, 25, make)])


def test_a_batch_whose_labels_are_all_ignored_changes_nothing():
    run = train(data=make_data("ignored"), batch_size=1, jobs=40)
    assert [(model.steps, model.diverged) for model in run.models] == [(10, False)] * 4
    assert all(tensor.isfinite().all() for state in weights_of(run) for tensor in state.values())
