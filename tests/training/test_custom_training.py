"""The user's own optimizer, schedule and augmentation, several inputs, and starting weights."""

import functools
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import torch

import sgc
from sgc.cli.main import main
from sgc_worker.train.checkpoint import Checkpoint
from tests.support import features, habits
from tests.support.training import (
    THREE_WAYS,
    assert_same_weights,
    by_hand,
    code,
    make_data,
    small_run,
    tensors_of,
    weights_of,
)

pytestmark = pytest.mark.usefixtures("quick_workers")


def own(name):
    return f"{habits.__file__}:{name}"


def train(**changes):
    return sgc.train(quiet=True, **small_run(**{"models": 2, "jobs": 12} | changes))


@pytest.mark.parametrize("scheme", THREE_WAYS)
def test_own_optimizers_and_schedules_also_across_a_resume(scheme):
    tables = [
        {"optimizer": own("rmsprop"), "schedule": own("milestones")},
        {"optimizer": "torch.optim:Adagrad", "weight_decay": 0.1},
        {"optimizer": "sgd", "momentum": 0.5, "schedule": own("milestones")},
    ]
    settings = small_run(model=[{"model": code("plain")} | each for each in tables], optimizer=None, lr=0.02)
    run = sgc.train(quiet=True, **settings | {"models": 3, "jobs": 9, "scheme": scheme})
    found = weights_of(sgc.resume(run.out, quiet=True, jobs=21, scheme="solo" if "hedged" in scheme else "gc"))
    plain = functools.partial(by_hand, features.plain, steps=7)
    expected = [
        plain(0, optimizer=lambda each: habits.rmsprop(each, 0.02), schedule=habits.milestones),
        plain(1, optimizer=lambda each: torch.optim.Adagrad(each, 0.02, weight_decay=0.1)),
        plain(2, optimizer=lambda each: torch.optim.SGD(each, 0.02, 0.5), schedule=habits.milestones),
    ]
    assert_same_weights(found, expected, 2e-4)


def test_an_optimizer_may_take_the_model_and_a_schedule_the_number_of_steps():
    run = train(optimizer=own("by_layer"), schedule=own("one_cycle"), lr=0.02, scheme=THREE_WAYS[2])
    groups = lambda each: torch.optim.NAdam([{"params": each[:2], "lr": 0.002}, {"params": each[2:]}], 0.02)  # noqa: E731
    expected = by_hand(features.plain, 0, 6, optimizer=groups, schedule=lambda each: habits.one_cycle(each, 6))
    assert_same_weights(weights_of(run)[0], expected)


def test_the_built_in_schedules_apply_to_an_own_optimizer():
    shared = {"schedule": "cosine", "warmup": 2, "clip": 0.1}
    assert_same_weights(weights_of(train(optimizer="torch.optim:SGD", **shared)), weights_of(train(**shared)))


def test_an_augmentation_changes_a_sample_alike_under_every_scheme():
    tables = [{"model": code("plain"), "augment": own(name)} for name in ("halve", "jumble")]
    runs = [train(model=tables, scheme=scheme, batch_size=70, verify=True) for scheme in THREE_WAYS]
    assert max(run.max_gradient_error for run in runs) < 1e-5
    for run in runs[1:]:
        assert_same_weights(weights_of(run), weights_of(runs[0]))
    x, y = tensors_of(make_data())
    halved, jumbled = weights_of(train(model=tables))
    assert_same_weights(halved, by_hand(features.plain, 0, 6, data=(x / 2, y)))
    assert 1e-3 < (jumbled["0.weight"] - by_hand(features.plain, 1, 6)["0.weight"]).abs().max() < 0.2


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"optimizer": "torch.optim:LBFGS"}, "optimizer torch.optim:LBFGS fails.*closure.*sgc.connect"),
        ({"optimizer": own("halve")}, "halve fails at line"),
        ({"optimizer": "rmsprop"}, "'adam', 'adamw', 'sgd' or FILE.py:NAME"),
        ({"schedule": own("on_plateau")}, "on_plateau fails.*metric.*sgc.connect"),
        ({"augment": own("drops_a_sample")}, "drops_a_sample fails.*as many samples"),
        ({"augment": "flip"}, "augment flip is neither built in nor FILE.py:NAME"),
    ],
)
def test_one_that_cannot_work_is_refused(settings, words):
    with pytest.raises(sgc.InputError, match=words):
        train(**settings)


@pytest.mark.parametrize("scheme", THREE_WAYS)
def test_several_inputs_by_keyword_or_by_position(scheme):
    ids, mask, y = habits.sentences()
    np.savez("named.npz", x_mask=mask, x_ids=ids.to(torch.int16), y=y)
    np.savez("numbered.npz", x_1=mask, x_0=ids, y=y)
    run = train(model=own("Reader"), data=["named.npz", "numbered.npz"], scheme=scheme, verify=True)
    assert_same_weights(weights_of(run), [by_hand(habits.Reader, index, 6, data=((ids, mask), y)) for index in (0, 1)])


def test_several_inputs_are_validated_and_predicted(capsys):
    ids, mask, y = habits.sentences()
    np.savez("own.npz", x_ids=ids, x_mask=mask, y=y, x_val_ids=ids[:20], x_mask_val=mask[:20], y_val=y[:20])
    run = train(model=own("Reader"), data="own.npz", validation=None, out="run")
    model = habits.Reader()
    model.load_state_dict(weights_of(run)[0])
    expected = model(ids, mask).argmax(1)
    assert run.models[0].held_out_rows == 20
    assert run.models[0].accuracy == pytest.approx((expected == y)[:20].float().mean())
    assert sgc.load("run", 0).predict({"mask": mask, "ids": ids}).tolist() == expected.tolist()
    assert main(["predict", "run", "own.npz", "--model", "0"]) == 0
    assert [line.split(",")[0] for line in Path("predictions.csv").read_text().split()[1:]] == list(
        map(str, expected.tolist())
    )
    with pytest.raises(sgc.InputError, match=r"has one input, and the model takes the inputs ids \(5\), mask"):
        sgc.load("run").predict(ids)


@pytest.mark.parametrize(
    ("arrays", "model", "words"),
    [
        (lambda ids, mask: {"x_ids": ids, "x_mask": mask[1:]}, "Reader", "ids has 90, mask has 89"),
        (lambda ids, mask: {"x_ids": ids, "x_0": mask}, "Reader", "give all a keyword, or all a number"),
        (lambda ids, mask: {"x_words": ids, "x_mask": mask}, "Reader", "unexpected keyword argument 'words'"),
        (lambda ids, mask: {"x_ids": ids, "x_mask": mask / 0}, "Reader", "NaN or infinity"),
        (lambda ids, mask: {"x_ids": ids, "x_mask": mask}, None, "has several inputs.*give your own"),
    ],
)
def test_several_inputs_that_cannot_work_are_refused(arrays, model, words):
    *inputs, y = habits.sentences()
    np.savez("own.npz", y=y, **arrays(*inputs))
    with pytest.raises(sgc.InputError, match=words):
        train(data="own.npz", model=model and own(model))


def starting_from(start):
    model = features.frozen()
    model.load_state_dict(start, strict=False)
    return model


@pytest.mark.parametrize("scheme", THREE_WAYS[1:])
def test_init_names_what_does_not_fit_and_frozen_weights_are_in_no_state(scheme):
    body = {f"0.{name}": each for name, each in torch.nn.Linear(6, 8).state_dict().items()}
    saved = body | {"2.weight": torch.ones(10, 8), "pooler.weight": torch.ones(1)}
    torch.save({"epoch": 3, "model_state_dict": {f"module.{name}": each for name, each in saved.items()}}, "start.ckpt")
    run = train(model=code("frozen"), init="start.ckpt", scheme=scheme, jobs=6, out="run")
    for words in ("'2.weight (10x8, and 3x8 in the model)'", "builds them: '2.bias'", "not used: 'pooler.weight'"):
        assert any(words in note for note in run.notes)
    found = weights_of(sgc.resume("run", quiet=True, jobs=12, scheme="solo"))
    assert_same_weights(found, [by_hand(lambda: starting_from(body), index, 6) for index in (0, 1)])
    assert Checkpoint.unpack(Path("run/states/model-0.sgc").read_bytes()).part("model").keys() == {"2.weight", "2.bias"}
    torch.save(features.plain().state_dict(), "start.ckpt")
    with pytest.raises(sgc.InputError, match=r"the init .*start.ckpt has changed"):
        sgc.resume("run", jobs=14)


def test_a_built_in_model_goes_on_from_an_earlier_runs_weights_in_their_own_units():
    x = np.load(make_data())["x"] * [1, 50, 900, 0, 3, 7] + 300
    np.savez("far.npz", x=x, y=x[:, 1] * 40 + 5000)
    shared = {"model": "mlp", "data": "far.npz", "models": 1, "validation": 0.2}
    first = train(**shared, lr=0.01).models[0]
    assert train(**shared, lr=0, init=first.weights, seed=0).models[0].loss == pytest.approx(first.loss, rel=1e-3)


class Trap:
    def __reduce__(self):
        return Path.touch, (Path("sprung"),)


@pytest.mark.parametrize(
    ("save", "words"),
    [
        (lambda: torch.save({"0.weight": Trap()}, "start"), "holds Python objects, which are never loaded"),
        (lambda: torch.save(features.plain(), "start"), r"save model.state_dict\(\)"),
        (lambda: torch.save([torch.ones(1)], "start"), "holds no named tensors"),
        (lambda: Path("start").write_bytes(safetensors.torch.save(features.plain().state_dict())[:-9]), "cut off"),
        (lambda: Path("start").write_text("weights"), "cut off, damaged or no file of weights"),
        (
            lambda: safetensors.torch.save_file({"w": torch.ones(1)}, "start"),
            "no tensor of init start fits.*'0.weight'",
        ),
        (lambda: torch.save({"2.bias": torch.full((3,), torch.nan)}, "start"), "has NaN in '2.bias'"),
        (lambda: None, "start is no file"),
    ],
)
def test_weights_that_cannot_be_used_are_refused(save, words):
    save()
    with pytest.raises(sgc.InputError, match=words):
        train(init="start")
    assert not Path("sprung").exists()
