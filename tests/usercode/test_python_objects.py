"""`sgc.train` with the caller's own objects."""

import copy
import functools
import pickle
import random
import threading
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn
from torch.nn import functional
from torch.utils.data import Dataset, TensorDataset

import sgc
from sgc import api
from sgc.cli.main import main
from sgc.messages import Setting
from tests.support import features, habits, ordinary
from tests.support.training import (
    THREE_WAYS,
    assert_same_weights,
    by_hand,
    make_data,
    small_run,
    tensors_of,
    weights_of,
)

KINDS = (torch.float32, torch.int64)

pytestmark = pytest.mark.usefixtures("quick_workers")


def train(**changes):
    return sgc.train(quiet=True, **small_run(**{"models": 2, "jobs": 8} | changes))


@pytest.fixture
def pair():
    return tensors_of(make_data())


@pytest.mark.parametrize("scheme", THREE_WAYS)
def test_a_module_trains_from_its_own_weights_and_nothing_of_the_callers_changes(pair, scheme):
    factor = [2.0]

    class Local(nn.Module):
        def __init__(self):
            super().__init__()
            self.body = features.frozen()

        def forward(self, inputs):
            return self.body(inputs) * factor[0]

    def hooked(model):
        model.body[2].weight.register_hook(lambda gradient: gradient.triu())
        return model

    start = Local().eval()
    forward = Local.forward
    model = hooked(copy.deepcopy(start))
    generators = torch.get_rng_state().tolist(), random.getstate(), np.random.get_state()[1].tolist()  # noqa: NPY002
    run = train(model=model, loss=nn.CrossEntropyLoss(label_smoothing=0.1), data=pair, scheme=scheme)
    assert generators == (torch.get_rng_state().tolist(), random.getstate(), np.random.get_state()[1].tolist())  # noqa: NPY002
    assert_same_weights(model.state_dict(), start.state_dict(), 0)
    assert Local.forward is forward
    assert not model.training
    assert model.body[2].bias.grad is None
    loss = nn.CrossEntropyLoss(label_smoothing=0.1)
    expected = [by_hand(lambda: hooked(copy.deepcopy(start)), index, 4, loss) for index in (0, 1)]
    assert_same_weights(weights_of(run), expected)


WEIGHTS = torch.tensor([0.2, 1.0, 5.0])


@pytest.mark.parametrize(
    "loss",
    [
        functional.cross_entropy,
        nn.CrossEntropyLoss(WEIGHTS, ignore_index=1),
        nn.NLLLoss(WEIGHTS, ignore_index=1),
        nn.MultiMarginLoss(),
        lambda output, target: (output.softmax(1) - functional.one_hot(target, 3)).square().mean(),
        lambda output, target: functional.cross_entropy(output, target, reduction="none"),
    ],
    ids=["function", "weighted", "nll", "margin", "mean", "by sample"],
)
def test_a_loss_as_pytorch_has_them(pair, loss):
    run = train(model=features.plain, loss=loss, data=pair, models=1, jobs=4)
    assert_same_weights(weights_of(run)[0], by_hand(features.plain, 0, 4, lambda *given: loss(*given).mean()))


class Items(Dataset):
    def __init__(self, item):
        self.item = item

    def __len__(self):
        return 90

    def __getitem__(self, index):
        return self.item(index)


def test_each_kind_of_data(pair):
    x, y = pair
    ids, mask, labels = habits.sentences()
    frame = pd.DataFrame(x.numpy(), columns=list("abcdef"))
    single = [
        {"data": (x.double().numpy(), y.tolist())},
        {"data": TensorDataset(x, y)},
        {"data": [(row, int(label)) for row, label in zip(x, y, strict=True)]},
        {"data": {"x": x, "y": y}},
        {"data": frame.assign(kind=y.numpy()), "target": "kind"},
        {"data": (frame, pd.Series(y.numpy(), name="kind"))},
    ]
    several = [
        ((ids, mask), labels),
        ({"mask": mask, "ids": ids}, labels),
        TensorDataset(ids, mask, labels),
        Items(lambda index: {"ids": ids[index].tolist(), "mask": mask[index], "labels": labels[index]}),
    ]
    tables = [{"model": features.plain} | each for each in single]
    tables += [{"model": habits.Reader, "data": each} for each in several]
    run = train(model=tables, data=None, models=None, jobs=3 * len(tables), scheme="solo")
    expected = [by_hand(features.plain, index, 3) for index in range(len(single))]
    expected += [by_hand(habits.Reader, index, 3, data=several[0]) for index in range(len(single), len(tables))]
    assert_same_weights(weights_of(run), expected)


def test_a_data_set_that_changes_as_it_is_read_is_remarked_on(pair, capsys):
    x, y = pair
    sgc.train(**small_run(data=Items(lambda index: (x[index] + torch.rand(1), y[index])), jobs=4))
    assert "gives other values each time that it is read" in capsys.readouterr().err


def test_an_optimizer_a_schedule_an_augmentation_and_weights(pair):
    start = features.plain()
    optimizer = functools.partial(torch.optim.RMSprop, lr=0.01)
    settings = {"optimizer": optimizer, "schedule": habits.milestones, "augment": lambda inputs: -inputs}
    run = train(model=features.plain, init=start.state_dict(), scheme=THREE_WAYS[2], **settings)
    expected = by_hand(
        lambda: copy.deepcopy(start), 1, 4, data=(-pair[0], pair[1]), optimizer=optimizer, schedule=habits.milestones
    )
    assert_same_weights(weights_of(run)[1], expected)


@pytest.mark.parametrize("scheme", THREE_WAYS)
def test_a_loss_and_an_optimizer_that_refer_to_the_module_get_each_models_own(pair, scheme):
    def habits_for(module):
        first = module[0].weight

        def loss(output, target):
            return functional.cross_entropy(output, target) + 0.1 * first.square().sum() + module[2].bias.abs().sum()

        return {"loss": loss, "optimizer": lambda _: torch.optim.SGD(module.parameters(), 0.1)}

    model = features.plain()
    twins = [copy.deepcopy(model) for _ in range(2)]
    run = train(model=model, data=pair, scheme=scheme, verify=True, **habits_for(model))
    expected = [by_hand(lambda own=twin: own, index, 4, **habits_for(twin)) for index, twin in enumerate(twins)]
    assert_same_weights(weights_of(run), expected)
    assert run.max_gradient_error < 1e-5


@pytest.mark.filterwarnings("ignore:.*weight_norm")
def test_a_module_with_parametrizations_or_with_tensors_from_its_last_pass(pair):
    def make():
        torch.manual_seed(0)
        new = nn.utils.parametrizations.orthogonal(nn.Linear(5, 5))
        old = nn.utils.weight_norm(nn.Linear(5, 5))
        return ordinary.stack(new, old)

    run = train(model=make(), data=pair)
    assert_same_weights(weights_of(run), [by_hand(make, index, 4) for index in (0, 1)])
    assert_same_weights(dict(sgc.load(run.out, 1).module.state_dict()), weights_of(run)[1])


def test_a_mean_that_weighs_a_rare_class_is_warned_of(pair):
    labels = 2 * (pair[1] > 0)
    weights = torch.tensor([1.0, 9.0, 1.0])
    labels[0] = 1
    run = train(data=(pair[0], labels), loss=lambda *both: functional.cross_entropy(*both, weights))
    assert any("has a term over the whole batch" in note for note in run.notes)


def test_a_run_folder_holds_no_pickle_and_is_opened_with_the_objects_given_again(pair, monkeypatch, capsys):
    run = train(model=ordinary.stack, data=pair, out="run", jobs=4)
    assert not any(b"sgc_worker" in path.read_bytes() for path in Path("run").rglob("*") if path.is_file())
    assert sgc.resume("run", quiet=True, jobs=6).jobs == 6
    with monkeypatch.context() as patch:
        patch.delattr(pickle, "loads")
        patch.delattr(pickle, "Unpickler")
        here = sgc.load("run", 0).predict(pair[0])
        patch.setattr(api, "_recent", {})
        assert sgc.load("run", 0, module=ordinary.stack()).predict(pair[0]).tolist() == here.tolist()
        with pytest.raises(sgc.InputError, match=r"sgc.load\(run, module="):
            sgc.load("run")
        assert (main(["resume", "run"]), main(["report", "run"])) == (2, 0)
        assert "sgc.resume(run, model=...)" in capsys.readouterr().err
    api._recent.clear()
    with pytest.raises(sgc.InputError, match="the data <tuple> has changed"):
        sgc.resume("run", model=ordinary.stack, data=(pair[0] + 1, pair[1]))
    run = sgc.resume("run", quiet=True, jobs=8, model=ordinary.stack, data=pair)
    assert_same_weights(weights_of(run)[1], by_hand(ordinary.stack, 1, 4))


def locked():
    model = features.plain()
    model.lock = threading.Lock()
    return model


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        (lambda: {"model": locked()}, "model <Sequential> cannot be sent to workers .*lock"),
        (lambda: {"model": features.plain(), "args": {"width": 3}}, "is built already"),
        (lambda: {"model": ordinary.WarmsUp()}, "changes 'seen'"),
        (lambda: {"model": ordinary.CountsInAGlobal}, "changes '.*calls'"),
        (lambda: {"model": ordinary.clipped()}, "'2.bias' has a hook"),
        (lambda: {"model": lambda: 1 / 0}, r"model <lambda> fails at line \d+ of test_python_objects.py: ZeroDivision"),
        (lambda: {"model": torch.ones(50, 50)}, "model is a Tensor, but it must be"),
        (lambda: {"lr": features.plain()}, "lr is a Sequential, but"),
        (lambda: {"batch_size": 0}, "batch_size is 0, but"),
        (lambda: {"loss": nn.MSELoss}, r"give an instance, MSELoss\(\)"),
        (lambda: {"loss": lambda *pair: functional.cross_entropy(*pair, reduction="sum")}, "does not add up"),
        (lambda: {"optimizer": torch.optim.SGD(features.plain().parameters())}, "optimizer is built already"),
        (lambda: {"loss": lambda *pair, other=features.plain(): 0}, "loss <lambda> refers to weights with a gradient"),  # noqa: B008
        (lambda: {"optimizer": lambda _: torch.optim.SGD(nn.Linear(1, 1).parameters())}, "none of this model's"),
        (lambda: {"schedule": lambda _: habits.milestones(torch.optim.SGD([torch.ones(1)]))}, "another optimizer"),
        (lambda: {"data": torch.ones(50, 50)}, "give a pair"),
        (lambda: {"data": torch.utils.data.DataLoader(range(9))}, r"each must be \(inputs, target\)"),
        (lambda: {"data": (torch.ones(50, 6), torch.ones(49))}, "50 inputs and 49 targets"),
        (lambda: {"data": Items(lambda index: (torch.ones(6).to(KINDS[index % 2]), 0))}, "item 1 has another type"),
        (lambda: {"data": Items(lambda index: 1 / 0)}, "item 0 cannot be read"),
        (lambda: {"data": pd.DataFrame({"a": range(99)})}, "it needs target with"),
    ],
)
def test_errors_are_short_and_name_keywords(settings, words):
    with pytest.raises(sgc.InputError, match=words) as caught:
        train(**settings())
    assert "--" not in str(caught.value)
    assert "\n" not in str(caught.value)
    assert len(str(caught.value)) < 300


def test_flags_become_keywords():
    message = (
        "lower " + Setting("batch_size") + ", use " + Setting("scheme", "gc:s=1,n=4") + ", " + Setting("scale", False)
    )
    message += " or " + Setting("validation", 0.2) + "; " + Setting("data") + " a--b.csv; --region"
    said = "lower --batch-size, use --scheme gc:s=1,n=4, --no-scale or --validation 0.2; --data a--b.csv; --region"
    meant = 'lower batch_size, use scheme="gc:s=1,n=4", scale=False or validation=0.2; data a--b.csv; --region'
    assert (str(message), message.spell(keywords=True)) == (said, meant)
