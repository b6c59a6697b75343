"""This module turns the text of `--model` into models with their weights."""

import re
from collections.abc import Sequence

from sgc.config.run_config import Config
from sgc.errors import InputError
from sgc.messages import Setting, suggestion
from sgc.results import Training, Trial
from sgc.sweeps import ranking
from sgc.sweeps.segments import by_segment


def chosen_models(run: Training, config: Config, wanted: str) -> dict[int, float]:
    """Return each wanted model's weight, relative to the others' of its segment.

    A choice by rank takes the models of every segment, and those of all rows. A name or a number takes only itself.
    """
    if not (run.segments and is_by_rank(wanted)):
        return _of_one_ranking(run, config, wanted)
    views = by_segment(run)
    weights = _of_one_ranking(views[None], config, wanted)
    for view in (views[segment.value] for segment in run.segments if segment.trial is not None):
        try:
            weights |= _of_one_ranking(view, config, wanted)
        except InputError:  # Some of the segment's trials have failed.
            weights |= _of_one_ranking(view, config, "best")
    return weights


def is_by_rank(wanted: str) -> bool:
    return bool(re.fullmatch(r"best|blend|ensemble|top *:.*", wanted.lower()))


def _of_one_ranking(run: Training, config: Config, wanted: str) -> dict[int, float]:
    if wanted.lower() == "ensemble":
        return dict.fromkeys(_all_models(run), 1.0)
    named = _best_models(run) if wanted.lower() == "best" else _named(run, wanted)
    if named:
        return dict.fromkeys(_latest(run, config, named), 1.0)
    weights: dict[int, float] = {}
    for trial, weight in _trials(run, wanted):
        models = _latest(run, config, [index for index in trial.models if ranking.is_sound(run.models[index])])
        if not models:
            raise InputError(f"every model of trial {trial.number} diverged or failed", remedy="choose another")
        weights |= dict.fromkeys(models, weight / len(models))
    largest = max(weights.values())
    return {index: weights[index] / largest for index in sorted(weights)}


def _latest(run: Training, config: Config, models: Sequence[int]) -> Sequence[int]:
    """Under `--time`, the earlier folds know only older rows."""
    if not (models and config.models[models[0]].time):
        return models
    latest = max(run.models[index].fold or 0 for index in models)
    return [index for index in models if (run.models[index].fold or 0) == latest]


def _best_models(run: Training) -> list[int]:
    best = ranking.best_models(run)
    if not best:
        raise InputError(
            "every model of the run diverged or failed", remedy="train again, or name one with " + Setting("model")
        )
    return best


def _all_models(run: Training) -> list[int]:
    _best_models(run)
    ranked = sorted(index for trial in ranking.trials_of(run) for index in trial.models)
    sound = [index for index in ranked if ranking.is_sound(run.models[index])]
    halved = {index for trial in ranking.trials_of(run) if trial.stopped == "halving" for index in trial.models}
    return [index for index in sound if index not in halved] or sound


def _named(run: Training, wanted: str) -> list[int]:
    """Of several models with one name, return the best. A trial's name stands for all of its folds."""
    order = ranking.best_first(run)
    if wanted in map(str, order):
        return [int(wanted)]
    named = [index for index in order if run.models[index].name == wanted]
    return named[:1] or next((trial.models for trial in ranking.trials_of(run) if trial.name == wanted), [])


def _trials(run: Training, wanted: str) -> list[tuple[Trial, float]]:
    by_number = {trial.number: trial for trial in ranking.trials_of(run)}
    if wanted.lower() == "blend":
        if run.blend is None:
            raise _no_blend(run)
        return list(zip(map(by_number.__getitem__, run.blend.trials), run.blend.weights, strict=True))
    found = re.fullmatch(r"(top|trial) *: *([0-9]{1,9})", wanted.lower())
    if found is None:
        names = ["best", "blend", "ensemble", "top:K", "trial:N", *dict.fromkeys(model.name for model in run.models)]
        raise InputError(
            f"the run has no model {wanted!r}, and its numbers are 0 to {len(run.models) - 1}",
            remedy=suggestion(wanted, names),
        )
    number = int(found[2])
    if found[1] == "trial":
        if number not in by_number:
            raise InputError(f"the run has no trial {number}", remedy=f"give a number from 0 to {max(by_number)}")
        return [(by_number[number], 1.0)]
    ranked = [trial for trial in ranking.groups_of(run)[0] if trial.stopped not in ("error", "diverged")]
    if not 1 <= number <= len(ranked):
        raise InputError(
            Setting("model", wanted) + f" asks for {number} trials, and {len(ranked)} can be ranked together",
            remedy=f"give a number from 1 to {len(ranked)}",
        )
    return [(trial, 1.0) for trial in ranked[:number]]


def _no_blend(run: Training) -> InputError:
    if run.models[0].fold is None or len(ranking.groups_of(run)[0]) < 2:
        return InputError(
            "the run has no blend, because that needs several trials and " + Setting("folds"),
            remedy="train such a run, or use " + Setting("model", "top:K"),
        )
    return InputError("the run has no blend", remedy="run `sgc resume` on it, which makes one or says why it cannot")
