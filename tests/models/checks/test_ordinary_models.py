"""Each trains as in a plain loop, or is refused, stopped or warned of by name. None is silently different."""

import pytest
import torch
from torch.nn import functional

import sgc
from sgc.models.checks import data_parallelism
from sgc.models.checks.mutable_state import MutableState
from sgc_worker.wire.protocol import Passes
from tests.support import ordinary
from tests.support.training import (
    THREE_WAYS,
    assert_same_weights,
    by_hand,
    make_data,
    small_run,
    tensors_of,
    weights_of,
)

pytestmark = [pytest.mark.usefixtures("quick_workers"), pytest.mark.filterwarnings("ignore:None of the inputs")]

LOSSES = {"Auxiliary": "auxiliary_loss", "Routed": "routed_loss"}
EXACT = ["Scripted", "wholly_scripted", "traced", "Auxiliary", "Keyed", "Caches"]
EXACT += ["HalfBase", "Checkpointed", "Pools", "spectral", "masked"]
REFUSED = {
    "WarmsUp": "changes 'seen' as it runs",
    "ScalesByItsFirstBatch": "changes 'scale' as it runs",
    "clipped": "'2.bias' has a hook that changes its gradient",
    "clips_an_activation": "has a hook or a function that changes its gradient",
    "normalises_a_small_gradient": "has a hook or a function that changes its gradient",
}
WARNED = {
    "Routed": "routed_loss has a term over the whole batch",
    "centres_a_gradient": "not the sum of its samples' gradients",
    "ScalesByLength": "not the sum of its samples' gradients",
    "CountsSamples": "changes the buffer 'seen'",
    "TracksVariance": "changes the buffer 'running_var'",
}
STOPPED = {"Clamped": "body.2.weight", "Taught": "teacher.weight"}


def own(name):
    return f"{ordinary.__file__}:{name}"


def train(names, steps=5, **changes):
    tables = [{"model": own(name), "loss": own(LOSSES[name]) if name in LOSSES else None} for name in names]
    sizes = {"model": tables, "models": len(names), "jobs": steps * len(names), "workers": 20}
    return sgc.train(quiet=True, **small_run(**sizes | changes))


def plain(name, index, steps=5):
    def loss(output, target):
        if name in LOSSES:
            return getattr(ordinary, LOSSES[name])(output, target)[0] / len(target)
        return functional.cross_entropy(output["logits"] if name == "Keyed" else output, target)

    return by_hand(getattr(ordinary, name), index, steps, loss)


@pytest.mark.parametrize("scheme", THREE_WAYS)
def test_what_can_be_split_ends_as_in_a_plain_loop(scheme):
    names = EXACT + ["CachesInAGlobal"] * ("solo" not in scheme)
    run = train(names, scheme=scheme, verify=True)
    assert [model.error for model in run.models] == [None] * len(names)
    assert run.max_gradient_error < 1e-5
    assert [note for note in run.notes if "--model" in note] == []
    assert_same_weights(weights_of(run), [plain(name, index) for index, name in enumerate(names)])


def test_they_are_scored_too_and_no_pass_has_a_lone_sample():
    run = train(["Auxiliary", "Keyed", "Pools"], scheme="hedged:shards=2", validation=0.1, micro_batch=4, eval_every=2)
    assert all(model.error is None and model.accuracy is not None and model.loss > 0 for model in run.models)
    assert {model.held_out_rows for model in run.models} == {9}


def test_a_buffer_that_a_pass_makes_is_loaded_with_the_rest():
    found = sgc.load(train(["MakesABuffer"], scheme="solo").out).module.state_dict()
    assert_same_weights(dict(found), plain("MakesABuffer", 0))


@pytest.mark.parametrize("scheme", THREE_WAYS)
def test_a_model_that_raises_is_marked_and_the_other_finishes(scheme):
    settings = {"model": own("location_and_scale"), "loss": own("surprise"), "data": make_data("amounts")}
    run = sgc.train(quiet=True, **small_run(**settings, lr=[0.01, 1e5], models=2, jobs=10, scheme=scheme))
    assert (run.models[0].steps, run.models[1].stopped) == (5, "error")
    assert run.models[1].error.startswith("at step 1: ordinary.py, line 1")
    resumed = sgc.resume(run.out, quiet=True, jobs=12)
    data = tensors_of(settings["data"])
    expected = by_hand(
        ordinary.location_and_scale,
        0,
        6,
        lambda *pair: ordinary.surprise(*pair)[0] / 25,
        data=data,
        optimizer=lambda parameters: torch.optim.SGD(parameters, 0.01),
    )
    assert_same_weights(weights_of(resumed)[0], expected)


def test_solo_takes_all_the_rest_as_a_plain_loop_does():
    names = [*REFUSED, *STOPPED, *WARNED]
    run = train(names, 15, scheme=THREE_WAYS[2])
    assert_same_weights(weights_of(run), [plain(name, index, 15) for index, name in enumerate(names)], 1e-4)


@pytest.mark.parametrize("scheme", THREE_WAYS[:2])
@pytest.mark.parametrize(
    ("name", "words"),
    [*REFUSED.items(), ("CountsInAGlobal", "changes 'calls'"), ("ShiftsByItsFirstBatch", "changes 'first'")],
)
def test_a_split_refuses_by_name(scheme, name, words):
    with pytest.raises(sgc.InputError, match=f'{words}.*scheme="solo"'):
        train([name, name], scheme=scheme)


@pytest.mark.parametrize("scheme", THREE_WAYS[:2])
def test_what_shows_late_is_stopped_before_it_differs_and_goes_on_under_solo(scheme):
    run = train([*STOPPED, "masked"], 15, scheme=scheme)
    assert [model.stopped for model in run.models] == ["error", "error", None]
    for index, (name, place) in enumerate(STOPPED.items()):
        model = run.models[index]
        assert f"{place!r} changes as the model runs" in model.error
        assert model.steps > 0
        assert any(f"may change {place!r}" in note for note in run.notes)
        assert_same_weights(weights_of(run)[index], plain(name, index, model.steps))
    resumed = sgc.resume(run.out, quiet=True, scheme="solo")
    assert_same_weights(weights_of(resumed)[:2], [plain(name, index, 15) for index, name in enumerate(STOPPED)], 1e-4)


def test_the_worker_checks_for_mutation_whatever_the_dry_run_saw():
    places = ["bias", "frozen", "kept", "plain", "seen", "notes", "nothing"]
    run = sgc.train(quiet=True, **small_run(model=own("Sly"), args={"how": places}, models=None, jobs=14))
    assert [model.error and model.error.split("'")[1] for model in run.models] == [*places[:-1], None]
    with pytest.raises(sgc.RunError, match="'calls' changes as the model runs"):
        sgc.train(quiet=True, **small_run(model=own("Sly"), args={"how": "calls"}, models=1))


@pytest.mark.parametrize("scheme", THREE_WAYS[:2])
@pytest.mark.parametrize(("name", "words"), WARNED.items())
def test_what_depends_on_the_chunks_is_warned_of_and_verify_sees_it(scheme, name, words):
    run = train([name] * 2, 2, scheme=scheme, verify=True)
    assert any(words in note for note in run.notes)
    assert run.max_gradient_error > 0.01


@pytest.mark.parametrize("scheme", THREE_WAYS[1:])
@pytest.mark.parametrize("how", ["slot", "generator", "iterator", "cycle"])
def test_state_that_no_attribute_shows_is_refused(scheme, how):
    with pytest.raises(sgc.InputError, match=f"'{how}'.* as (it|the model) runs"):
        sgc.train(quiet=True, **small_run(model=own("Hides"), args={"how": how}, models=1, scheme=scheme))


def test_a_scripted_batch_norm_moves_as_any_other():
    found, expected = (train([name], scheme="hedged:shards=2") for name in ("scripted_with_a_norm", "with_a_norm"))
    assert_same_weights(weights_of(found), weights_of(expected))


@pytest.mark.parametrize("name", ["WarmsUp", "clipped", "Clamped", "Routed"])
def test_with_no_scheme_they_get_solo(name):
    splitting_pays = {"seconds_per_sample": 1.0, "solo": True}
    run = train([name], **splitting_pays)
    assert run.scheme == "solo"
    assert any(note.startswith("No batch is split, because") for note in run.notes)
    assert train(["masked"], 1, **splitting_pays).scheme.startswith("hedged")


@pytest.mark.parametrize("name", ["WarmsUp", "clipped", "clips_an_activation", "Clamped", "Taught"])
def test_verify_alone_would_catch_them(monkeypatch, name):
    blind = {"passes": Passes.SHARED, "caveats": []}
    blind |= {"mutable": MutableState(harmless=["seen", *STOPPED.values()])}
    analysis = data_parallelism.SplitAnalysis(**blind, mixes_samples=False, pairs=False, by_chunks=False)
    monkeypatch.setattr(data_parallelism, "analyse", lambda definition: analysis)
    assert train([name], 15, scheme="hedged:shards=3,copies=1", verify=True).max_gradient_error > 1e-3


def test_a_failure_in_verify_is_one_line():
    with pytest.raises(sgc.RunError, match=r"verify could not take step 0 .* line \d+: AssertionError: too many"):
        train(["unsure_of_large_batches"], scheme="uncoded", verify=True)
