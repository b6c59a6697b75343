"""Models of random layers end alike alone and in a stack, and `sgc.load` gives the score that was reported."""

import random
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn

import sgc
from sgc.models.checks import profiling, stackability
from sgc.runs.event_log import read_events
from tests.support import awkward
from tests.support.scoring import AMOUNTS, X, held_out, train
from tests.support.training import assert_same_weights, weights_of

pytestmark = [pytest.mark.usefixtures("quick_workers"), pytest.mark.filterwarnings("error:the score of model")]

ROUNDING = 5e-4


@pytest.fixture(autouse=True)
def _untimed(monkeypatch):
    """These tests stack models whether or not so few of them gain from it."""
    monkeypatch.setattr(profiling, "_SECONDS_TO_SPLIT_A_DRAW", 0.0)
    monkeypatch.setattr(profiling, "_STACKED_DISPATCH", 1.0)
    monkeypatch.setattr(stackability, "is_faster", lambda trainers, model: True)


def trained(layers, zero_head, **changes):
    arguments = {"layers": " ".join(layers), "zero_head": zero_head}
    given = {"model": f"{awkward.__file__}:network", "args": arguments, "optimizer": "sgd", "lr": [0.01, 0.02, 0.04]}
    given |= {"steps": 12, "batch_size": 8, "eval_every": 4, "stack_models": 3}
    return train(**held_out(AMOUNTS), **given | changes)


def is_stacked(run):
    return any("stack" in task for task in read_events(Path(run.out, "events.jsonl"), "task"))


@pytest.mark.parametrize("seed", range(40))
def test_a_random_model_ends_as_it_would_alone_and_is_served_as_scored(seed):
    chance = random.Random(seed)
    pool = awkward.SAFE if seed % 3 else awkward.POOL
    layers = [pool[seed % len(pool)], *chance.choices(pool, k=chance.randint(0, 3))]
    chance.shuffle(layers)
    zero_head = chance.random() < 0.5
    patience = chance.choice([None, 1])
    stacked = trained(layers, zero_head, patience=patience)
    alone = trained(layers, zero_head, patience=patience, stack_models=1)

    if "spectral_norm" not in layers:
        assert is_stacked(stacked) == set(layers).isdisjoint(awkward.UNSAFE), layers
    assert not is_stacked(alone)
    assert_same_weights(weights_of(stacked), weights_of(alone), ROUNDING)
    for index, model in enumerate(stacked.models):
        errors = sgc.load(stacked, index).predict(X[160:]) - AMOUNTS[160:]
        assert model.metrics["rmse"] == pytest.approx(np.sqrt(np.mean(errors**2)), rel=1e-4), layers
        assert model.metrics == pytest.approx(alone.models[index].metrics, abs=ROUNDING, rel=ROUNDING)


@pytest.mark.parametrize(("name", "reason"), awkward.UNSAFE.items())
def test_a_head_that_starts_at_zero_hides_no_reason_to_train_alone(name, reason, capsys):
    assert not is_stacked(trained([name], True, steps=2, quiet=False))
    assert reason in " ".join(capsys.readouterr().err.split())


def test_each_stacked_model_validates_with_its_own_eval():
    stacked, alone = (trained(["FoldsOnEval"], False, stack_models=size) for size in (3, 1))
    assert is_stacked(stacked)
    for model, expected in zip(stacked.models, alone.models, strict=True):
        assert model.curve == [pytest.approx(point, abs=ROUNDING) for point in expected.curve]


def test_an_index_past_the_table_fails_in_a_stack_as_it_does_alone():
    class Looks(nn.Module):
        def __init__(self):
            super().__init__()
            self.table = nn.Embedding(4, 1)
            self.shift = nn.Parameter(torch.zeros(()))

        def forward(self, x):
            return self.table((x[:, 0] * 0 + self.shift.detach()).long()) * 0 + self.shift

    given = {"data": (X, AMOUNTS + 100), "model": Looks, "loss": "mae", "optimizer": "sgd", "lr": [1.0, 0.01, 0.02]}
    stacked, alone = (train(**given, steps=6, stack_models=size) for size in (3, 1))
    assert is_stacked(stacked)
    assert [(model.steps, model.stopped) for model in stacked.models] == [(4, "error"), (6, None), (6, None)]
    assert stacked.models[0].error == alone.models[0].error


def test_a_resume_leaves_an_unsafe_stack_of_an_earlier_release(monkeypatch):
    with monkeypatch.context() as earlier:
        earlier.setattr(stackability, "unsafe_operation", lambda trainer, model: None)
        earlier.setattr(stackability, "agreeing", lambda trainers, model: [True] * len(trainers))
        run = trained(["PadsByFunction"], True, steps=1)
    assert is_stacked(run)
    resumed = sgc.resume(run, steps=30, quiet=True)
    assert [weights["0.table.weight"][0].item() for weights in weights_of(resumed)] == [0, 0, 0]
