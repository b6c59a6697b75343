"""This module reads settings from a TOML file or from keywords, and corrects their spelling and their paths."""

import functools
import numbers
import os
import re
from collections.abc import Collection, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from sgc.coding.spec_text import is_plain, joined
from sgc.config.handles import handle_for
from sgc.config.named_files import sources_by_path, with_full_paths
from sgc.config.settings import FIELDS, OPTIMIZERS, SCHEDULES, TABULAR, ModelSettings, Trait, check_count, having
from sgc.errors import InputError
from sgc.estimates.cost.prices import Prices
from sgc.files.toml import read_toml
from sgc.messages import Setting, shortened, suggestion

_LOSSES = ("mse", "mae", "huber", "quantile")
_NO_PATHS = ("digits", "mnist", "cnn", "mlp", "resnet18", TABULAR, "", *_LOSSES, *OPTIMIZERS, *SCHEDULES)

Values = dict[str, Any]


def names_models(overrides: Mapping[str, Any]) -> bool:
    return any(overrides.get(key) is not None for key in ("model", "data"))


def read_config_file(path: Path) -> tuple[Values, list[Values]]:
    document, text = read_toml(path)
    if not text.strip():
        raise InputError(f"{path} is empty", remedy="put settings in it, or leave out " + Setting("config"))
    shared, tables = split_tables(document, f"{path}: ")
    spaces = [values["search"] for values in (shared, *tables) if isinstance(values.get("search"), dict)]
    for values in (shared, *tables, *spaces):
        values |= with_paths_in(path.parent, values)
    return shared, tables


def with_paths_in(folder: Path, values: Values) -> Values:
    found = {key: _beside(folder, key, values[key]) for key in values.keys() & having(Trait.PATH)}
    with suppress(ValueError):  # Checking the settings names the fault.
        for key, resolve in (("packages", with_full_paths), ("files", sources_by_path)):
            found |= {key: resolve(values[key], folder)} if key in values else {}
    return values | found


def _beside(folder: Path, key: str, value: Any) -> Any:
    """A path in a config is relative to the config, if it exists there."""
    if isinstance(value, list):
        return [_beside(folder, key, each) for each in value]
    if not isinstance(value, str) or value.lower() in _NO_PATHS:
        return value
    if key in having(Trait.PER_ROW) and not value.lower().endswith(".npy"):
        return value
    if (key == "metric" and ":" not in value) or (key in having(Trait.CODING) and ".py:" not in value.lower()):
        return value
    if os.path.exists(folder / re.sub(r"(?<=\.py):\w+(:.*)?$", "", value, flags=re.IGNORECASE)):
        return str(folder / value)
    return value


def split_tables(document: Mapping[str, Any], where: str) -> tuple[Values, list[Values]]:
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
    misplaced = [key for table in tables for key in table if key not in (*ModelSettings.model_fields, "search")]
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
        elif key in having(Trait.NEVER_SWEPT) and isinstance(value, list | tuple):
            spelt[key] = ",".join(map(str, value))
        elif (key == "missing" and type(value) is float) or (key in having(Trait.COLUMNS) and type(value) is int):
            spelt[key] = str(value)
        else:
            spelt[key] = value
    return spelt


def has_objects(settings: Mapping[str, Any]) -> bool:
    """Tell whether any setting holds a Python object. This does not import torch."""

    def holds_one(key: str, value: Any) -> bool:
        if key == "model" and isinstance(value, Mapping):
            return has_objects(value)
        if isinstance(value, list) and key not in having(Trait.PER_ROW):
            return any(holds_one(key, each) for each in value)
        if key == "validation" and isinstance(value, numbers.Number):
            return False
        return not (value is None or isinstance(value, str | os.PathLike))

    return any(holds_one(key, settings.get(key)) for key in having(Trait.OBJECT))


def with_coding_handles(settings: Mapping[str, Any], objects: dict[str, object]) -> dict[str, Any]:
    """Return the keywords with handles in place of the user's code and scheme. The objects are added to `objects`.

    The keywords of a scheme's `functools.partial` become its parameters, so that results show them.
    """
    changed = dict(settings)
    for key in having(Trait.CODING):
        value = settings.get(key)
        if value is None or isinstance(value, str | os.PathLike | numbers.Number):
            continue
        parameters = {}
        is_partial = key == "scheme" and isinstance(value, functools.partial) and not value.args
        if is_partial and all(map(is_plain, value.keywords.values())):
            parameters = value.keywords
            value = value.func
        changed[key] = joined(handle_for(value, objects), parameters)
    return changed
