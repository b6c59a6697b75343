import os
import types
import typing
from collections.abc import Mapping
from pathlib import Path

import pytest

from sgc import api
from sgc.config.settings import FIELDS, Commands, Trait, choices, having, taken_by
from sgc.errors import InputError
from sgc.estimates.cost.prices import Prices
from sgc.sweeps.expansion import load_config

SWEEP = """
lr = 0.5
args = { depth = 2 }
[[model]]
model = "mlp"
lr = [0.1, 0.2]
args = { hidden = [8, 16], shape = [[1, 2]] }
loss_args = { weight = [1, 2] }
[[model]]
optimizer = "sgd"
"""


def load(text, **overrides):
    Path("run.toml").write_text(text)
    return load_config("run.toml", overrides)


def test_lists_expand_to_a_grid_over_the_shared_settings():
    *grid, last = load(SWEEP).models
    assert [(each.lr, each.args["hidden"]) for each in grid] == [(0.1, 8), (0.1, 16), (0.2, 8), (0.2, 16)]
    assert grid[0].args == {"depth": 2, "hidden": 8, "shape": [1, 2]}
    assert grid[0].loss_args == {"weight": [1, 2]}
    assert (last.lr, last.optimizer, last.model) == (0.5, "sgd", None)


def test_a_flag_beats_the_file_and_its_tables():
    assert [each.lr for each in load(SWEEP, lr=0.9).models] == [0.9] * 3


def test_more_models_than_the_sweep_has_make_an_ensemble():
    assert [each.lr for each in load("lr = [0.1, 0.2]", models=4).models] == [0.1, 0.1, 0.2, 0.2]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("wokers = 3", "no setting 'wokers'; did you mean 'workers'"),
        ("[[model]]\nlearning_rate = 1", "did you mean 'lr'"),
        ("[prices]\ndata_out = 0", "did you mean 'data_out_gb'"),
        ("[[model]]\nworkers = 3", "move it above the first"),
        ("lr = 0,1", "line 1.*'lr = 0,1'.*decimal points"),
        ("workers = true", "workers is True, but it must be a number"),
        ("workers = 99999", "it must be less than or equal to 4096"),
        ("lr = []", "empty list"),
        ("models = 3\nlr = [1, 2]", "use a multiple"),
        (f"lr = {list(range(999))}\nwarmup = {list(range(999))}", "998,001 models and the limit is 4096"),
    ],
    ids=range(10),
)
def test_a_bad_config_is_named(text, message):
    with pytest.raises(InputError, match=message):
        load(text)


def plain_kinds(annotation):
    """The types of one value, whether or not it may be None, a path, or a list of such values."""
    origin = typing.get_origin(annotation) or annotation
    arguments = typing.get_args(annotation)
    if origin in (typing.Union, types.UnionType, list):
        return {kind for each in arguments for kind in plain_kinds(each)}
    if origin is typing.Literal:
        return {str}
    return {{os.PathLike: str, Prices: dict}.get(origin, origin)} - {types.NoneType, Mapping}


@pytest.mark.parametrize(
    ("typed", "use"),
    [
        (api.TrainSettings, Commands.TRAIN),
        (api.ResumeSettings, Commands.RESUME),
        (api.PlanSettings, Commands.SIMULATE | Commands.TUNE),
    ],
)
def test_the_apis_types_are_those_of_the_settings(typed, use):
    hints = typing.get_type_hints(typed)
    assert hints.keys() - having(Trait.OBJECT) == set(taken_by(use)) - set(having(Trait.OBJECT))
    assert hints.keys() >= set(taken_by(use))
    for name in hints.keys() - {*having(Trait.OBJECT | Trait.CODING), "files"}:  # A list of files is stored as a dict.
        assert plain_kinds(hints[name]) == plain_kinds(FIELDS[name].annotation), name
    for name, hint in hints.items():
        assert typing.get_origin(hint) is not typing.Literal or typing.get_args(hint) == choices(
            FIELDS[name].annotation
        )
