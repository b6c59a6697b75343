"""Programs that the first release ran still run. Where a check shows that a result would change, it refuses."""

import shutil
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file
from torch import nn

import sgc
from tests.support.training import assert_same_weights, by_hand, small_run, weights_of

HABITS = Path(__file__).with_name("0a9a998-habits")
"""That release wrote `run`, and reached `expected.safetensors` when it extended a copy to 12 jobs."""

pytestmark = pytest.mark.usefixtures("quick_workers")


class Remembers(nn.Linear):
    """`remember` changes the model on each pass, and `factor` says what its output is multiplied by."""

    def __init__(self, remember, factor=lambda model: 1):
        super().__init__(6, 3)
        self.calls = 0
        self.log = []
        self.total = torch.zeros(())
        self.remember = remember
        self.factor = factor

    def forward(self, inputs):
        self.remember(self, inputs)
        return super().forward(inputs) * self.factor(self)


def count(model, inputs):
    model.calls += 1


def log(model, inputs):
    model.log.append(len(inputs))


def add_up(model, inputs):
    model.total += len(inputs)


def count_large_batches(model, inputs):
    model.calls += len(inputs) > 20


def train(model, **settings):
    return sgc.train(quiet=True, **small_run(model=model, models=1, jobs=4, scheme="hedged:shards=1", **settings))


def test_a_folder_of_such_models_resumes_to_the_weights_that_the_release_reached(fresh_workers):
    shutil.copytree(HABITS, ".", dirs_exist_ok=True)

    run = sgc.resume("run", quiet=True, jobs=12)
    found = {f"{index}/{key}": each for index, weights in enumerate(weights_of(run)) for key, each in weights.items()}
    assert_same_weights(found, load_file("expected.safetensors"))
    said = " ".join(run.notes)
    assert all(name in said for name in ("'calls'", "'weight' has a hook", "width.txt"))


@pytest.mark.parametrize(("remember", "name"), [(count, "calls"), (log, "log"), (add_up, "total")])
def test_state_with_no_effect_is_named_and_the_weights_are_a_plain_loops(remember, name):
    run = train(lambda: Remembers(remember))
    assert any(f"changes {name!r}" in note and "no effect" in note for note in run.notes)
    assert_same_weights(weights_of(run)[0], by_hand(lambda: Remembers(remember), 0, 4))


@pytest.mark.parametrize(
    ("remember", "factor", "name"),
    [
        (count, lambda model: 1 if model.calls < 500 else 2, "calls"),
        (count, lambda model: 2 if model.calls % 3 == 0 else 1, "calls"),
        (log, lambda model: 1 if len(model.log) < 50 else 2, "log"),
        (add_up, lambda model: 1 if model.total < 10_000 else 2, "total"),
    ],
)
def test_state_whose_effect_comes_later_is_refused(remember, factor, name):
    with pytest.raises(sgc.InputError, match=f"changes {name!r} as it runs"):
        train(lambda: Remembers(remember, factor))


def test_a_counter_that_scales_only_the_gradient_is_refused():
    class Reverses(Remembers):
        def forward(self, inputs):
            output = super().forward(inputs)
            return output.detach() + (output - output.detach()) * min(1, self.calls / 100)

    with pytest.raises(sgc.InputError, match="changes 'calls' as it runs"):
        train(lambda: Reverses(count))


def test_a_change_that_only_a_worker_sees_stops_the_model_only_if_it_has_an_effect(capsys):
    run = sgc.train(
        **small_run(model=lambda: Remembers(count_large_batches), models=1, jobs=4, scheme="hedged:shards=1")
    )
    assert capsys.readouterr().err.count("A model changes 'calls' as it runs") == 1
    assert_same_weights(weights_of(run)[0], by_hand(lambda: Remembers(count_large_batches), 0, 4))
    with pytest.raises(sgc.RunError, match="'calls' changes as the model runs"):
        train(lambda: Remembers(count_large_batches, lambda model: 1 + (model.calls > 3)))


@pytest.mark.parametrize("limit", [1000, 0.01])
def test_a_hook_is_refused_only_if_it_changes_a_real_gradient(limit):
    def hooked():
        model = nn.Linear(6, 3)
        model.weight.register_hook(lambda gradient: gradient.clamp(-limit, limit))
        return model

    if limit < 1:
        with pytest.raises(sgc.InputError, match="'weight' has a hook that changes its gradient"):
            train(hooked)
        return
    run = train(hooked)
    assert any("'weight' has a hook" in note for note in run.notes)
    assert_same_weights(weights_of(run)[0], by_hand(hooked, 0, 4))
