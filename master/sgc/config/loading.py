"""`load_config` turns a TOML file and overrides into a checked `Config`, with each sweep expanded."""

import itertools
import math
import os
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from sgc.config import search
from sgc.config.checking import check, check_count
from sgc.config.handles import OBJECT_SETTINGS, ROW_SETTINGS
from sgc.config.lengths import jobs_as_steps
from sgc.config.model_defaults import TABULAR
from sgc.config.run_config import Config
from sgc.config.search_checks import checked_search
from sgc.config.settings import (
    FIELDS,
    LENGTH_SETTINGS,
    LIST_SETTINGS,
    OPTIMIZERS,
    SCHEDULES,
    ModelSettings,
    RunSettings,
)
from sgc.config.sweep import Draw, Search, Sweep
from sgc.config.waves import random_wave
from sgc.errors import InputError
from sgc.estimates.cost.prices import Prices
from sgc.files.toml import read_toml
from sgc.messages import Setting, Text, shortened, suggestion

DEFAULT_MODELS = 4
_LOSSES = ("mse", "mae", "huber", "quantile")
_NO_PATHS = ("digits", "mnist", "cnn", "mlp", "resnet18", TABULAR, "", *_LOSSES, *OPTIMIZERS, *SCHEDULES)
_NEVER_SWEPT = ("categorical", "missing")
_MAY_BE_NUMBERS = ("target", *LIST_SETTINGS, *ROW_SETTINGS)
"""A table without a header has numbers for its columns' names."""
_MODEL_KEYS = ModelSettings.model_fields.keys()

Values = dict[str, Any]
_PATH_SETTINGS = {*OBJECT_SETTINGS, "trace"}


def load_config(path: str | os.PathLike[str] | None, overrides: Mapping[str, Any]) -> Config:
    """An override beats the file, its `[[model]]` tables included. None leaves a setting as it is."""
    shared: Values = {}
    tables: list[Values] = []
    if path:
        shared, tables = _read(Path(path))
    given, given_tables = _split({key: value for key, value in overrides.items() if value is not None}, "")

    def origin(key: str) -> Text:
        if path and key not in given:
            return f"{path}: {key}"
        return Setting(key)

    if given.keys() & LENGTH_SETTINGS:
        for table in (shared, *tables):
            for key in LENGTH_SETTINGS:
                table.pop(key, None)
    values = _merge(shared, given)
    if isinstance(values.get("batch_size"), list):
        del values["batch_size"]
    run = check(RunSettings, {key: value for key, value in values.items() if key in RunSettings.model_fields}, origin)
    run.check_metric()

    entries = _entries(run, shared, given_tables or tables or [{}], given, origin)
    searches: list[Search] = []
    trials = 0
    for entry, space in entries:
        points = _grid({key: entry[key] for key in entry if key in _MODEL_KEYS})
        draws = run.trials if space else None
        trials += len(points) * (draws or 1)
        check_count(trials)
        searches += [checked_search(run, point, space, origin) for point in points]

    is_sweep = trials > 1 or given_tables or tables or run.trials or run.folds
    count = run.models or (trials if is_sweep else DEFAULT_MODELS)
    if count % trials:
        raise InputError(
            origin("models") + f" is {count} and the sweep has {trials}", remedy="use a multiple, or omit it"
        )
    check_count(count * (run.folds or 1) + run.refit)
    sweep = Sweep(searches=searches, repeats=count // trials)
    config = Config(run, [], sweep=sweep).with_wave(random_wave(run, sweep))
    assert config.sweep is not None
    config = replace(config, sweep=with_absolute_paths(config.sweep))
    return jobs_as_steps(config) if run.adds_models else config


def names_models(overrides: Mapping[str, Any]) -> bool:
    return any(overrides.get(key) is not None for key in ("model", "data"))


def _entries(
    run: RunSettings, shared: Values, tables: list[Values], given: Values, origin: Callable[[str], Text]
) -> list[tuple[Values, Values]]:
    """Return each table's settings, and what is left to draw for it once the overrides have fixed theirs."""
    shared_space = search.read_space(run.search)
    entries = []
    is_searched = bool(shared_space)
    for table in tables:
        own_space = search.read_space(check(RunSettings, {"search": table.get("search", {})}, origin).search)
        is_searched |= bool(own_space)
        space = {name: options for name, options in (shared_space | own_space).items() if not _sets(given, name)}
        entry = _merge(_with_table(shared, table, own_space), given)
        for name in space:
            if _sets(table if name in own_space else entry, name):
                raise InputError(f"{name} is both set and in [search]", remedy="keep one")
        entries.append((entry, space))

    if not is_searched and (run.trials or run.sampler == "tpe"):
        setting = Setting("trials") if run.trials else Setting("sampler", "tpe")
        raise InputError(setting + " needs a [search] table in the config, such as lr = {low = 1e-4, high = 0.1}")
    if is_searched and not run.trials:
        raise InputError(
            "[search] needs a number of draws", remedy="give " + Setting("trials") + " N, or trials = N above the table"
        )
    if is_searched and not any(space for _, space in entries):
        raise InputError(
            "every setting in [search] is also given a value, so the trials would be alike", remedy="drop one"
        )
    return entries


def _sets(values: Values, name: str) -> bool:
    setting, dot, key = name.partition(".")
    return setting in values and not (dot and isinstance(values[setting], dict) and key not in values[setting])


def _read(path: Path) -> tuple[Values, list[Values]]:
    document, text = read_toml(path)
    if not text.strip():
        raise InputError(f"{path} is empty", remedy="put settings in it, or leave out " + Setting("config"))
    shared, tables = _split(document, f"{path}: ")
    spaces = [values["search"] for values in (shared, *tables) if isinstance(values.get("search"), dict)]
    for values in (shared, *tables, *spaces):
        for key in values.keys() & _PATH_SETTINGS:
            values[key] = _beside(path.parent, key, values[key])
    return shared, tables


def with_absolute_paths(sweep: Sweep) -> Sweep:
    """Return the sweep as a run stores it, so that more trials can be drawn from any working folder."""

    def absolute(values: Values) -> Values:
        return values | {key: _beside(Path.cwd(), key, values[key]) for key in values.keys() & _PATH_SETTINGS}

    searches = [Search(base=absolute(each.base), space=absolute(each.space)) for each in sweep.searches]
    draws = [Draw(search=draw.search, values=absolute(draw.values)) for draw in sweep.draws]
    return sweep.model_copy(update={"searches": searches, "draws": draws})


def _beside(folder: Path, key: str, value: Any) -> Any:
    """A path in a config is relative to the config, if it exists there."""
    if isinstance(value, list):
        return [_beside(folder, key, each) for each in value]
    if not isinstance(value, str) or value.lower() in _NO_PATHS:
        return value
    if (key in ROW_SETTINGS and not value.lower().endswith(".npy")) or (key == "metric" and ":" not in value):
        return value
    if os.path.exists(folder / re.sub(r"(?<=\.py):\w+$", "", value)):
        return str(folder / value)
    return value


def _split(document: Mapping[str, Any], where: str) -> tuple[Values, list[Values]]:
    """Return the shared settings, and the `[[model]]` tables."""
    values = _spelt(document, FIELDS, where)
    if isinstance(values.get("prices"), Mapping):
        values["prices"] = _spelt(values["prices"], Prices.model_fields, f"{where}prices: ")
    tables = values.get("model")
    if isinstance(tables, Mapping):
        tables = [tables]
    if not (isinstance(tables, list) and tables and all(isinstance(table, Mapping) for table in tables)):
        return values, []
    del values["model"]
    check_count(len(tables))
    tables = [_spelt(table, FIELDS, f"{where}[[model]]: ") for table in tables]
    misplaced = [key for table in tables for key in table if key not in (*_MODEL_KEYS, "search")]
    if misplaced:
        raise InputError(
            f"{where}{misplaced[0]} is the same for all models", remedy="move it above the first [[model]]"
        )
    return values, tables


def _spelt(values: Mapping[str, Any], known: Collection[str], where: str) -> Values:
    spelt: Values = {}
    for written, value in values.items():
        key = written.strip().lower().replace("-", "_")
        if key not in known:
            meant = {"learning_rate": "lr", "architecture": "model", "arguments": "args"}.get(key, key)
            raise InputError(f"{where}there is no setting {shortened(written)}", remedy=suggestion(meant[:80], known))
        if key in spelt:
            raise InputError(f"{where}{key} is set twice", remedy="keep one")
        if isinstance(value, os.PathLike):
            spelt[key] = os.fspath(value)
        elif key in _NEVER_SWEPT and isinstance(value, list | tuple):
            spelt[key] = ",".join(map(str, value))
        elif (key == "missing" and type(value) is float) or (key in _MAY_BE_NUMBERS and type(value) is int):
            spelt[key] = str(value)
        else:
            spelt[key] = value
    return spelt


def _with_table(shared: Values, table: Values, own_space: Values) -> Values:
    """What a `[[model]]` table sets or searches takes the place of the same setting at the top of the file.

    Its `steps` or `epochs` takes the place of either.
    """
    replaced = set(own_space)
    if {*table, *own_space} & set(LENGTH_SETTINGS):
        replaced.update(LENGTH_SETTINGS)
    shared = {key: value for key, value in shared.items() if key not in replaced}
    if isinstance(shared.get("args"), dict):
        shared["args"] = {key: value for key, value in shared["args"].items() if f"args.{key}" not in replaced}
    return _merge(shared, table)


def _merge(base: Values, changes: Values) -> Values:
    merged = base | changes
    for key, value in changes.items():
        if isinstance(value, dict) and isinstance(base.get(key), dict):
            merged[key] = base[key] | value
    return merged


def _grid(entry: Values) -> list[Values]:
    """Return every combination of the lists. Lists in `loss_args`, such as class weights, stay lists."""
    args = entry["args"] if isinstance(entry.get("args"), dict) else {}
    axes = {
        (key, inner): values
        for inner, table in ((False, entry), (True, args))
        for key, values in table.items()
        if isinstance(values, list)
    }
    for (key, _), values in axes.items():
        if not values:
            raise InputError(f"{key} is an empty list", remedy="give it at least one value")
    check_count(math.prod(map(len, axes.values())))
    points = []
    for choice in itertools.product(*axes.values()):
        point = dict(entry)
        if args:
            point["args"] = dict(args)
        for (key, inner), value in zip(axes, choice, strict=True):
            table = point["args"] if inner else point
            table[key] = value
        points.append(point)
    return points
