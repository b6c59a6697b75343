"""These functions say how the models of a sweep differ, for their names and for the summary."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

from sgc.config.run_config import Config, Sweep
from sgc.config.settings import ModelSettings, Trait, having


def varied(models: Sequence[ModelSettings], searched: Collection[str] = ()) -> list[dict[str, Any]]:
    """Return each model's values of the settings on which the models differ. An argument is called `args.NAME`.

    A searched setting counts even if all draws so far agree on it.
    """
    flat = []
    for model in models:
        values = model.model_dump(exclude={"name", "args"})
        values |= {f"args.{key}": argument for key, argument in model.args.items()}
        flat.append({key: value for key, value in values.items() if value not in (None, {})})
    keys = dict.fromkeys(key for settings in flat for key in settings)
    differing = [
        key for key in keys if key in searched or any(settings.get(key) != flat[0].get(key) for settings in flat)
    ]
    return [{key: settings[key] for key in differing if key in settings} for settings in flat]


def swept_settings(config: Config) -> list[dict[str, Any]]:
    """Return each model's values of the settings on which the trials differ."""
    first: dict[int, ModelSettings] = {}
    for _, place, model in config.entries:
        first.setdefault(place.trial, model)
    searched = config.sweep.searched if config.sweep else ()
    by_trial = dict(zip(first, varied(list(first.values()), searched), strict=True))
    return [by_trial[place.trial] for place in config.places]


def trial_suffixes(sweep: Sweep) -> list[str]:
    models = [sweep.settings_of(draw) for draw in sweep.draws]
    return name_suffixes(models, [sweep.searches[draw.search].space for draw in sweep.draws])


def name_suffixes(models: Sequence[ModelSettings], searched: Sequence[Collection[str]] = ()) -> list[str]:
    """Return, for each model, the settings that distinguish it from the others with its name and architecture.

    `searched` has each model's searched settings.
    """
    families = defaultdict[object, list[ModelSettings]](list)
    always = defaultdict[object, set[str]](set)
    for model, names in zip(models, searched or [()] * len(models), strict=True):
        families[model.name, model.model].append(model)
        always[model.name, model.model].update(names)

    differing = {family: iter(varied(members, always[family] - {"model"})) for family, members in families.items()}
    return [_suffix(next(differing[model.name, model.model])) for model in models]


def _suffix(differing: dict[str, Any]) -> str:
    shown = differing | {key: Path(str(differing[key])).name for key in differing.keys() & having(Trait.OBJECT)}
    return "".join(f" {key.removeprefix('args.')}={value}" for key, value in shown.items())
