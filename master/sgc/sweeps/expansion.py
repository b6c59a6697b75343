"""`load_config` turns a TOML file and overrides into a checked `Config`, with each sweep expanded into trials."""

import functools
import itertools
import math
import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from sgc.config.loading import Values, read_config_file, split_tables, with_paths_in
from sgc.config.run_config import Config, Draw, Search, Sweep, prepared_values, with_values
from sgc.config.settings import ModelSettings, RunSettings, Trait, check, check_count, having, two_lengths
from sgc.errors import InputError
from sgc.messages import Setting, Text, listed
from sgc.sweeps import search_space
from sgc.sweeps.trial_sources import RandomDraws
from sgc.sweeps.waves import jobs_as_steps

_MOST_PREPARED_CHOICES = 128
DEFAULT_MODELS = 4


def load_config(path: str | os.PathLike[str] | None, overrides: Mapping[str, Any]) -> Config:
    """An override beats the file, its `[[model]]` tables included. None leaves a setting as it is."""
    shared: Values = {}
    tables: list[Values] = []
    if path:
        shared, tables = read_config_file(Path(path))
    given, given_tables = split_tables({key: value for key, value in overrides.items() if value is not None}, "")

    def origin(key: str) -> Text:
        if path and key not in given:
            return f"{path}: {key}"
        return Setting(key)

    if given.keys() & having(Trait.LENGTH):
        for table in (shared, *tables):
            for key in having(Trait.LENGTH):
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
        _check_segments(run, entry | space)
        points = _grid({key: entry[key] for key in entry if key in ModelSettings.model_fields})
        draws = run.trials if space else None
        trials += len(points) * (draws or 1)
        check_count(trials)
        searches += [_checked_search(run, point, space, origin) for point in points]

    is_sweep = trials > 1 or given_tables or tables or run.trials or run.folds or values.get("by")
    count = run.models or (trials if is_sweep else DEFAULT_MODELS)
    if count % trials:
        raise InputError(
            origin("models") + f" is {count} and the sweep has {trials}", remedy="use a multiple, or omit it"
        )
    check_count(count * (run.folds or 1) + run.refit)
    sweep = Sweep(searches=searches, repeats=count // trials)
    config = RandomDraws().next_wave(Config(run, [], sweep=sweep))
    assert config is not None
    assert config.sweep is not None
    config = replace(config, sweep=with_absolute_paths(config.sweep))
    return jobs_as_steps(config) if run.adds_models else config


def _entries(
    run: RunSettings, shared: Values, tables: list[Values], given: Values, origin: Callable[[str], Text]
) -> list[tuple[Values, Values]]:
    """Return each table's settings, and what is left to draw for it once the overrides have fixed theirs."""
    shared_space = search_space.read_space(run.search)
    entries = []
    is_searched = bool(shared_space)
    for table in tables:
        own_space = search_space.read_space(check(RunSettings, {"search": table.get("search", {})}, origin).search)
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


def with_absolute_paths(sweep: Sweep) -> Sweep:
    """Return the sweep as a run stores it, so that more trials can be drawn from any working folder."""

    absolute = functools.partial(with_paths_in, Path.cwd())
    searches = [Search(base=absolute(each.base), space=absolute(each.space)) for each in sweep.searches]
    draws = [Draw(search=draw.search, values=absolute(draw.values)) for draw in sweep.draws]
    return sweep.model_copy(update={"searches": searches, "draws": draws})


def _with_table(shared: Values, table: Values, own_space: Values) -> Values:
    """What a `[[model]]` table sets or searches takes the place of the same setting at the top of the file.

    Its `steps` or `epochs` takes the place of either.
    """
    replaced = set(own_space)
    if {*table, *own_space} & set(having(Trait.LENGTH)):
        replaced.update(having(Trait.LENGTH))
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


def _checked_search(run: RunSettings, point: Values, space: Values, origin: Callable[[str], Text]) -> Search:
    base = check(ModelSettings, point, origin).model_dump(exclude_unset=True)
    for name, options in space.items():
        is_range = not isinstance(options, list)
        for value in search_space.extremes(options):
            if is_range and run.sampler == "random":  # A limit itself may be out of bounds, and is seldom drawn.
                value = search_space.random_value(name, options, run.seed, 0)
            check(ModelSettings, with_values(base, {name: value}), lambda key: f"[search]: a draw of {key}")

    def origin_of(key: str) -> Text:
        return f"[search]: a draw of {key}" if key in space else origin(key)

    given = {name for name, value in (base | space | {"jobs": run.jobs}).items() if value}
    lengths = [origin_of(key) for key in having(Trait.LENGTH) if key in given]
    if len(lengths) > 1:
        raise two_lengths(lengths[0], lengths[1])
    _check_split(run, base | space)
    if run.sampler == "tpe":
        _check_prepared(prepared_values(space))
    return Search(base=base, space=space)


def _check_prepared(space: Values) -> None:
    """TPE draws as the run goes, so each choice of data and code is prepared before it starts."""
    for name, options in space.items():
        if not isinstance(options, list):
            raise InputError(
                Setting("sampler", "tpe")
                + f" cannot search a range of {name}, because each value prepares the data anew",
                remedy="give a list",
            )
    choices = math.prod(map(len, space.values()))
    if choices > _MOST_PREPARED_CHOICES:
        raise InputError(
            Setting("sampler", "tpe") + f" would prepare {choices:,} choices of {listed(space)}, "
            f"and the limit is {_MOST_PREPARED_CHOICES}",
            remedy="shorten those lists",
        )


def _check_split(run: RunSettings, values: Values) -> None:
    validation = values.get("validation")
    if run.folds and validation is not None:
        raise InputError(
            Setting("folds") + " and " + Setting("validation") + " both say which rows to validate on",
            remedy="give one",
        )
    for key in having(Trait.PER_ROW):
        if values.get(key) and isinstance(validation, str):
            raise InputError(
                Setting(key) + " divides the rows, and " + Setting("validation") + " gives rows of its own",
                remedy="give one",
            )


def _check_segments(run: RunSettings, values: Values) -> None:
    if "segment" in values:
        raise InputError("a run sets each model's segment itself", remedy="give only " + Setting("by"))
    if values.get("by") and run.jobs:
        raise InputError(
            Setting("jobs") + " counts the steps of all models, and their number under " + Setting("by") + " is open",
            remedy="give " + Setting("steps"),
        )
