"""`sgc.connect` on the local fleet, against `loss.backward()`."""

import copy

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional

import sgc
from tests.support import features, habits, ordinary
from tests.support.training import assert_same_weights, make_data, tensors_of

pytestmark = pytest.mark.usefixtures("quick_workers")

temperature = 1.0


@pytest.fixture
def pair():
    return tensors_of(make_data())


def connect(model, data, loss=functional.cross_entropy, **settings):
    return sgc.connect(model, loss, data, quiet=True, **{"fleet": "local", "workers": 6} | settings)


def gradients(model):
    return {name: each.grad for name, each in model.named_parameters()}


@pytest.mark.parametrize(("scheme", "decode"), [("m-sgc", "master"), ("sr-sgc:B=1,W=2,lambda=2", "fleet")])
def test_several_models_share_a_fleet_and_gradients_add_up(pair, scheme, decode):
    x, y = pair
    models = [features.plain(), features.frozen(), features.Unused()]
    twins = copy.deepcopy(models)
    with connect(models, pair, scheme=scheme, decode=decode, mu=0.1) as fleet:
        for rows in ([torch.arange(40), None, [5, 5, -1]], np.arange(9, 70), [slice(30), range(1), y == 1]):
            each_its_own = rows if isinstance(rows, list) else [rows] * 3
            for value, twin, own in zip(fleet.backward(rows), twins, each_its_own, strict=True):
                if own is not None:
                    loss = functional.cross_entropy(twin(x[own]), y[own])
                    loss.backward()
                assert value == (None if own is None else pytest.approx(loss.item(), rel=1e-5))
    assert_same_weights([*map(gradients, models)], [*map(gradients, twins)])


def test_a_loss_may_refer_to_the_model_and_other_weights_are_warned_of(pair):
    def penalised(module):
        return lambda *both: functional.cross_entropy(*both) + sum(each.square().sum() for each in module.parameters())

    model = features.plain()
    twin = copy.deepcopy(model)
    stray = torch.zeros(3, requires_grad=True)
    model.register_forward_hook(lambda module, inputs, output: output + stray)
    with pytest.warns(UserWarning, match="none of its parameters"), connect(model, pair, penalised(model)) as fleet:
        fleet.backward(range(40))
    penalised(twin)(twin(pair[0][:40]), pair[1][:40]).backward()
    assert_same_weights(gradients(model), gradients(twin))


class Tempered(nn.Module):
    def __init__(self):
        super().__init__()
        self.body = features.frozen()
        self.bias = 0.0
        self.register_buffer("shift", torch.zeros(6))

    def forward(self, inputs):
        return self.body(inputs + self.shift + self.bias) / temperature * (1 if self.training else 2)


def test_whatever_the_caller_changes_between_steps_reaches_the_workers(pair, monkeypatch):
    x, y = pair
    model = Tempered()
    built = []
    changes = [
        lambda: None,
        lambda: model.body[2].weight.data.mul_(2),
        lambda: model.eval()(x) is None or model.train(),
        lambda: model.body[0].weight.data.mul_(2),
        lambda: model.requires_grad_(True),
        lambda: model.shift.add_(1),
        lambda: setattr(model, "bias", 0.5),
        lambda: monkeypatch.setitem(globals(), "temperature", 3.0),
        model.eval,
    ]
    with connect(model, pair) as fleet:
        for change in changes:
            change()
            model.zero_grad()
            twin = copy.deepcopy(model)
            generator = torch.get_rng_state()
            fleet.backward(range(30))
            functional.cross_entropy(twin(x[:30]), y[:30]).backward()
            assert_same_weights(gradients(model), gradients(twin))
            assert torch.get_rng_state().equal(generator)
            built.append(fleet._user_modules[0].master)
    assert len(set(built)) == len(changes) - 2, "new weights alone do not send the model again"


def test_batch_norm_moves_the_callers_statistics(pair):
    model = features.batch_norm()
    twin = copy.deepcopy(model)
    with pytest.warns(UserWarning, match="each chunk's own"), connect(model, pair, scheme="hedged:shards=1") as fleet:
        fleet.backward(range(30))
    functional.cross_entropy(twin(pair[0][:30]), pair[1][:30]).backward()
    assert_same_weights((model.state_dict(), gradients(model)), (twin.state_dict(), gradients(twin)))


def test_the_model_gets_the_data_as_it_is():
    class Scales(habits.Reader):
        def forward(self, ids, mask, image):
            return super().forward(ids, mask) * (image.float() / 255).mean((1, 2))[:, None]

    *inputs, y = habits.sentences()
    inputs = (*inputs, torch.randint(256, (90, 2, 2), dtype=torch.uint8))
    model = Scales()
    with connect(model, (inputs, y)) as fleet:
        assert fleet.backward(range(90)) == pytest.approx(functional.cross_entropy(model(*inputs), y).item())


def test_mistakes_leave_the_gradients_and_the_connection_as_they_were(pair):
    model = ordinary.unsure_of_large_batches()
    with connect(model, pair, scheme="hedged:shards=2") as fleet:
        for rows, words in (
            ([], "give 1 to"),
            ([90], "rows has 90"),
            (pair[0], "float32 of shape"),
            (None, "give 1 to"),
        ):
            with pytest.raises(sgc.InputError, match=words):
                fleet.backward(rows)
        with pytest.raises(sgc.RunError, match=r"ordinary.py, line \d+: AssertionError: too many"):
            fleet.backward(range(60))
        assert model.weight.grad is None
        assert fleet.backward(range(8)) > 0
    with pytest.raises(sgc.RunError, match="closed"):
        fleet.backward([0])


@pytest.mark.parametrize(
    ("model", "settings", "words"),
    [
        (features.plain(), {"scheme": "solo"}, "name one that splits"),
        (features.plain(), {"lr": 0.1}, "no setting 'lr'"),
        (features.plain, {}, "the model is a function; give a torch.nn.Module"),
        (ordinary.clipped(), {}, 'has a hook.*sgc.train with scheme="solo"'),
    ],
)
def test_what_cannot_work_is_refused(pair, model, settings, words):
    with pytest.raises(sgc.InputError, match=words):
        connect(model, pair, **settings)


def test_it_stops_at_its_budget(pair):
    with (
        connect(features.plain(), pair, max_cost=0.001) as fleet,
        pytest.raises(sgc.RunError, match="max_cost is used"),
    ):
        [fleet.backward(range(30)) for _ in range(100)]
