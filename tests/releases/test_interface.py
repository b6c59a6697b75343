"""What programs written against a release rely on. A name may join these lists, and may never leave them."""

import dataclasses
import inspect
import json
import re
import typing
from pathlib import Path

import pytest

import sgc
from sgc.cli.main import main
from sgc_worker import models
from tests.support.training import as_flags, small_run, tensors_of

NAMES = "Candidate InputError Interrupted RunError SgcError Simulation TrainedModel Training Tuning"
NAMES += " connect load resume simulate train tune"

_TUNED = "batch_size bandwidth close code fixed_workers in_region jobs memory_mb models mu objective prices"
_TUNED += " seconds_per_sample seed trace wire workers"
_PLANNED = f"{_TUNED} probe_rounds scheme"
_FLEET = "call_timeout function stack store"
_MODEL = "data drop image_size loss micro_batch model target"
_TRAINED = f"{_PLANNED} {_FLEET} {_MODEL} checkpoint_seconds clip fleet lr max_cost momentum optimizer out schedule"
_TRAINED += " validation verify warmup weight_decay"
_RESUMED = "call_timeout code jobs max_cost scheme wire"
KEYWORDS = {
    "train": ("config", f"{_TRAINED} args loss_args name quiet"),
    "resume": ("run", f"{_RESUMED} quiet"),
    "simulate": ("config", f"{_PLANNED} parameters"),
    "tune": ("config", f"{_PLANNED} parameters"),
}

_NEGATED = "no_fixed_workers no_in_region"
FLAGS = {
    "train": f"{_TRAINED} {_NEGATED} no_verify config",
    "resume": _RESUMED,
    "simulate": f"{_PLANNED} {_NEGATED} parameters config",
    "tune": f"{_TUNED} {_NEGATED} parameters config",
    "probe": f"{_FLEET} {_MODEL} config fleet loads max_cost out prices rounds seconds_per_sample seed trace wire"
    " workers",
    "compare": f"{_TRAINED} {_NEGATED} no_verify config repeats",
    "report": "batch_size close code models mu out seconds_per_sample",
    "doctor": f"{_FLEET} config workers",
}


# Release d00585c added these.
_DATA = "data drop image_size keep loss model scale target"
_SWEPT = f"{_DATA} decode epochs halving solo trials"
_WAITS = "outage_wait yes"
_LEARNT = f"{_SWEPT} {_WAITS} augment eval_every init metric patience"
_OBJECTS = "augment data init loss model optimizer schedule"
_CONNECTED = f"{_FLEET} bandwidth batch_size close code decode fleet in_region max_cost memory_mb micro_batch mu"
_CONNECTED += " objective outage_wait prices scheme seconds_per_sample seed trace wire workers"
LATER_KEYWORDS = {
    "train": ("config", f"{_LEARNT} search"),
    "resume": ("run", f"{_OBJECTS} {_WAITS} decode epochs"),
    "simulate": ("config", f"{_SWEPT} args search"),
    "tune": ("config", f"{_SWEPT} args search"),
    "connect": ("model", f"{_CONNECTED} data loss quiet"),
}
LATER_FLAGS = {
    "train": f"{_LEARNT} no_scale no_solo",
    "resume": f"{_WAITS} decode epochs",
    "predict": "model out",
    "simulate": f"{_SWEPT} no_scale no_solo",
    "tune": f"{_SWEPT} no_scale no_solo",
    "probe": f"{_WAITS} keep no_scale scale",
    "compare": f"{_LEARNT} no_scale no_solo",
    "doctor": "outage_wait",
    "clean": f"{_WAITS} config function stack store",
}

_SIMULATED = "backups bytes_moved bytes_to_master clock cost_usd failed_calls invocation_seconds invocations jobs load"
_SIMULATED += " load_bound notes rounds scheme seconds stragglers wait_outs workers"
_CANDIDATE = "cost_usd invocation_seconds_per_job load scheme seconds_per_job"


def below(parent, names):
    return " ".join(f"{parent}.{name}" for name in names.split())


_SIMULATED += " " + below("costs", "compute data_out logs requests storage")
_RUN = f"{_SIMULATED} bandwidth_mbps decode_seconds dispatch_seconds fleet max_gradient_error out stopped "
_RUN += below("models", "accuracy classes diverged loss name steps train_loss weights")
FIELDS = {
    "train": _RUN,
    "resume": _RUN,
    "simulate": _SIMULATED,
    "tune": f"clock jobs notes objective searched workers {below('candidates', _CANDIDATE)} "
    + below("trade_off", _CANDIDATE),
    "probe": "clock loads median_seconds notes seconds_per_sample trace workers",
    "compare": f"clock jobs notes out repeats {below('schemes', 'load runs scheme')} "
    + " ".join(below(f"schemes.{name}", "mean deviation") for name in ("seconds", "cost_usd", "decode_seconds")),
    "report": "report",
    "doctor": below("checks", "check message status"),
}
_LATER_RUN = "decode metric wall_seconds " + below(
    "models", "baseline best_step curve data error held_out_rows loss_name metrics stopped swept"
)
LATER_FIELDS = {
    "train": _LATER_RUN,
    "resume": _LATER_RUN,
    "simulate": "decode",
    "tune": "candidates.decode trade_off.decode",
    "predict": "baseline metrics.accuracy metrics.auc metrics.f1 models notes out rows",
    "clean": "bytes_deleted live_runs notes runs",
}


# Release 9a2c39d listed its own interface in this file.
THIRD = json.loads(Path(__file__).with_name("9a2c39d").joinpath("interface.json").read_text())


def first_word(value):
    return str(value).split()[0]


def test_the_public_names():
    assert set(sgc.__all__) >= {*NAMES.split(), *THIRD["names"]}
    assert all(hasattr(sgc, name) for name in sgc.__all__)
    codes = {sgc.RunError: 1, sgc.InputError: 2, sgc.Interrupted: 130}
    assert {kind: kind.exit_code for kind in codes if issubclass(kind, sgc.SgcError)} == codes


@pytest.mark.parametrize(("name", "released"), [*KEYWORDS.items(), *LATER_KEYWORDS.items()], ids=first_word)
def test_each_functions_keywords(name, released):
    function = getattr(sgc, name)
    first, keywords = released
    parameters = inspect.signature(function).parameters
    (settings,) = typing.get_args(parameters["settings"].annotation)
    assert next(iter(parameters)) == first
    assert {*parameters, *typing.get_type_hints(settings)} >= set(keywords.split())


@pytest.mark.parametrize(("name", "released"), THIRD["keywords"].items(), ids=first_word)
def test_each_functions_arguments_in_9a2c39d(name, released):
    parameters = inspect.signature(getattr(sgc, name)).parameters
    positional = [key for key, each in parameters.items() if each.kind is each.POSITIONAL_OR_KEYWORD]
    assert positional[: len(released["positional"].split())] == released["positional"].split()
    named = set(parameters)
    if "settings" in parameters:
        named |= set(typing.get_type_hints(*typing.get_args(parameters["settings"].annotation)))
    assert named >= set(released["named"].split())


@pytest.mark.parametrize(("name", "fields"), THIRD["fields"].items(), ids=first_word)
def test_each_results_fields_in_9a2c39d(name, fields):
    assert {field.name for field in dataclasses.fields(getattr(sgc, name))} >= set(fields.split())


def flags_of(command, capsys):
    assert main([command, "--help"]) == 0
    return set(" ".join(re.findall(r"(?m)^  (--[\w-]+(?: / --[\w-]+)?)", capsys.readouterr().out)).split())


@pytest.mark.parametrize("command", THIRD["flags"])
def test_each_commands_flags_in_9a2c39d(command, capsys):
    assert flags_of(command, capsys) >= set(THIRD["flags"][command].split())


@pytest.mark.parametrize(("command", "flags"), [*FLAGS.items(), *LATER_FLAGS.items()], ids=first_word)
def test_each_commands_flags(command, flags, capsys):
    expected = {f"--{name.replace('prices', 'price').replace('_', '-')}" for name in flags.split()}
    assert flags_of(command, capsys) >= expected | {"--json"}


def paths(value, prefix=""):
    if isinstance(value, list):
        return {path for each in value for path in paths(each, prefix)}
    if not isinstance(value, dict):
        return set()
    return {path for key, each in value.items() for path in {prefix + key, *paths(each, f"{prefix}{key}.")}}


@pytest.mark.usefixtures("quick_workers")
def test_the_json_fields(endpoint, capsys):
    arguments = {
        "train": as_flags(small_run(out="run")),
        "resume": ["run", "--jobs", "16"],
        "simulate": ["--jobs", "4"],
        "tune": ["--workers", "4"],
        "probe": ["--fleet", "local", "--rounds", "1"],
        "compare": [*as_flags(small_run() | {"scheme": "uncoded"}), "--repeats", "1"],
        "report": ["run"],
        "doctor": ["--stack", "absent"],
        "predict": ["run", "classes.npz"],
        "clean": ["--function", "function", "--store", str(endpoint.store)],
    }
    for command in arguments:
        fields = f"{FIELDS.get(command, '')} {LATER_FIELDS.get(command, '')}"
        assert main([command, *arguments[command], "--json"]) == (command == "doctor")
        assert paths(json.loads(capsys.readouterr().out)) >= set(fields.split()), command


@pytest.mark.parametrize(
    ("name", "defaults", "first", "last", "size"),
    [
        ("cnn", {"shape": (1, 28, 28), "outputs": 10}, "1.weight", "10.bias", 269_998),
        ("mlp", {"shape": (1, 28, 28), "outputs": 10, "hidden": 128, "depth": 1}, "1.weight", "3.bias", 101_770),
        ("resnet18", {"shape": (3, 32, 32), "outputs": 100}, "1.0.weight", "14.bias", 11_227_812),
    ],
)
def test_the_built_in_models(name, defaults, first, last, size):
    factory = getattr(models, name)
    released = list(inspect.signature(factory).parameters.values())[: len(defaults)]
    assert [(each.name, each.default) for each in released] == list(defaults.items())
    parameters = dict(factory().named_parameters())
    assert (next(iter(parameters)), next(reversed(parameters))) == (first, last)
    assert sum(each.numel() for each in parameters.values()) == size


@pytest.mark.usefixtures("quick_workers")
def test_what_load_and_connect_return():
    assert list(inspect.signature(sgc.load).parameters)[:3] == ["run", "model", "module"]
    assert list(inspect.signature(sgc.connect).parameters)[:3] == ["model", "loss", "data"]

    predictor = sgc.load(sgc.train(quiet=True, **small_run()).out)
    assert {"classes", "module", "predict", "predict_proba"} <= set(dir(predictor))

    data = tensors_of("classes.npz")
    with sgc.connect(predictor.module, "cross-entropy", data, fleet="local", quiet=True) as connection:
        assert {"backward", "close"} <= set(dir(connection))
