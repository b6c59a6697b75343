"""At the end of a run with folds, this module saves the out-of-fold predictions, and blends the trials."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from statistics import fmean

import numpy as np
from torch import Tensor

from sgc.activity import activity, tracked
from sgc.models.definition import ModelUnit
from sgc.results import Blend, Training
from sgc.runs.folder import RunFolder
from sgc.sweeps import blending, ranking
from sgc.training.blend_scoring import BlendScorer
from sgc.training.out_of_fold import MOST_VALUES, NoPredictionsError, OutOfFold, layout, write_table
from sgc.training.validation_predictions import validator_from_file
from sgc_worker.train.metrics import Array
from sgc_worker.usercode.user_errors import USER_ERRORS, Failure


def with_blend(
    result: Training, units: Sequence[ModelUnit], folder: RunFolder, returned: Mapping[int, Tensor]
) -> tuple[Training, list[str]]:
    """Return the result with its blend, if it has one, and notes."""
    folder.out_of_fold.unlink(missing_ok=True)
    folder.trials_out_of_fold.unlink(missing_ok=True)
    collected = OutOfFold(units, folder, returned)
    best, *others = ranking.groups_of(result)[0]
    by_fold = collected.scored_by_fold(best.models)
    if not by_fold:
        return result, []
    first = next(iter(by_fold.values()))[0]
    target = collected.target_of(first)
    rows, folds = layout(by_fold)
    try:
        with activity("Predicting each fold's validation rows"):
            predictions = {best.number: collected.predictions(by_fold)}
    except NoPredictionsError as error:
        return result, [f"No out-of-fold predictions were saved, because {error}."]
    write_table(folder.out_of_fold, target, [({"row": rows, "fold": folds}, predictions[best.number])])
    notes = [f"The best trial's out-of-fold predictions are in {folder.out_of_fold.name}, in the run's folder."]
    if not others:
        return result, notes

    room = MOST_VALUES // predictions[best.number].size
    for trial in tracked("Collecting the trials' out-of-fold predictions", others[: room - 1]):
        own = collected.scored_by_fold(trial.models)
        if own.keys() == by_fold.keys() and _predicts_alike(collected, own, by_fold):
            try:
                predictions[trial.number] = collected.predictions(own)
            except NoPredictionsError as error:
                notes.append(f"Trial {trial.number} has no out-of-fold predictions, because {error}.")
    if len(others) >= room:
        notes.append(f"Only the best {room:,} trials can be blended, because the limit is {MOST_VALUES:,} predictions.")
    parts = (
        ({"trial": np.full(len(rows), trial), "row": rows, "fold": folds}, predictions[trial])
        for trial in sorted(predictions)
    )
    write_table(folder.trials_out_of_fold, target, parts)

    if predictions[best.number].ndim > 2 or first.definition.collate or target.pixels or len(by_fold) < 2:
        return result, [*notes, "There is no blend, because that needs two folds, and one prediction for each row."]
    try:
        with activity("Blending the trials"):
            models = [(units[0].definition, collected.target_of(units[0])) for units in by_fold.values()]
            blend = _blend(result, predictions, folds, BlendScorer(models, validator_from_file(first, folder)))
    except USER_ERRORS as error:
        return result, [*notes, f"There is no blend, because scoring one failed: {Failure.of(error)}"]
    return replace(result, blend=blend), notes


def _predicts_alike(
    collected: OutOfFold, ours: Mapping[int, Sequence[ModelUnit]], theirs: Mapping[int, Sequence[ModelUnit]]
) -> bool:
    """Another loss may make another task of the same column. Other columns may make other folds."""
    first, second = (collected.target_of(next(iter(each.values()))[0]) for each in (ours, theirs))
    return first.means_the_same_as(second) and all(map(np.array_equal, layout(ours), layout(theirs)))


def _blend(result: Training, predictions: Mapping[int, Array], folds: Array, scorer: BlendScorer) -> Blend:
    badness_on = functools.partial(scorer.badness, ranking.metric_of(result), result.direction)
    weights = blending.choose_weights(predictions, badness_on(np.ones(len(folds), bool)))
    held_out = blending.held_out_blend(predictions, folds, badness_on)
    by_fold = {fold: scorer.scores(held_out[folds == fold], folds == fold) for fold in np.unique(folds).tolist()}
    names = dict.fromkeys(name for scores in by_fold.values() for name in scores)
    by_name = {name: [(fold, each[name]) for fold, each in by_fold.items() if name in each] for name in names}
    errors = {name: ranking.standard_error(scores) for name, scores in by_name.items()}
    return Blend(
        trials=list(weights),
        weights=list(weights.values()),
        metrics={name: fmean(score for _, score in scores) for name, scores in by_name.items()},
        errors={name: error for name, error in errors.items() if error is not None},
    )
