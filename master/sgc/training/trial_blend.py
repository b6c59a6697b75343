"""At the end of a run with folds, this module saves the out-of-fold predictions, and blends the trials.

Under `--by`, each segment has a blend of its own trials.
"""

import functools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from statistics import fmean

import numpy as np

from sgc.activity import activity, tracked
from sgc.data.preprocessing.target_coding import TargetCoding
from sgc.models.definition import ModelUnit
from sgc.results import Blend, Training
from sgc.runs.folder import RunFolder
from sgc.sweeps import blending, ranking
from sgc.sweeps.segments import by_segment
from sgc.training.blend_scoring import BlendScorer
from sgc.training.out_of_fold import MOST_VALUES, NoPredictionsError, OutOfFold, Returned, layout, write_table
from sgc.training.validation_predictions import validator_from_file
from sgc_worker.train.metrics import Array
from sgc_worker.usercode.user_errors import USER_ERRORS, Failure

_ByFold = Mapping[int, Sequence[ModelUnit]]


@dataclass
class _Trials:
    """These trials have predicted the same rows. The best one comes first."""

    models: dict[int, _ByFold]
    predictions: dict[int, Array]
    target: TargetCoding
    rows: Array
    folds: Array

    @property
    def best(self) -> int:
        return next(iter(self.predictions))


def with_blend(
    result: Training, units: Sequence[ModelUnit], folder: RunFolder, returned: Returned
) -> tuple[Training, list[str]]:
    """Return the result with its blends, if it has any, and notes."""
    folder.out_of_fold.unlink(missing_ok=True)
    folder.trials_out_of_fold.unlink(missing_ok=True)
    collected = OutOfFold(units, folder, returned)
    views = by_segment(result)
    notes: list[str] = []
    found: dict[str | None, _Trials] = {}
    most_values = MOST_VALUES // (2 if result.segments else 1)  # A row's segment and all rows both predict it.
    room = 0
    for value in (None, *(segment.value for segment in result.segments if segment.trial is not None)):
        try:
            with activity("Predicting each fold's validation rows"):
                trials = _of_best_trial(views[value], collected)
        except NoPredictionsError as error:
            return result, [f"No out-of-fold predictions were saved, because {error}."]
        if trials is None and value is None:
            return result, []
        if trials is not None:
            room = room or max(1, most_values // trials.predictions[trials.best].size)
            notes += _add_others(trials, views[value], collected, room)
            found[value] = trials
    _write_tables(found, folder)
    notes.insert(0, f"The best trial's out-of-fold predictions are in {folder.out_of_fold.name}, in the run's folder.")
    if len(ranking.groups_of(views[None])[0]) < 2:
        return result, notes

    whole = found[None]
    by_fold = whole.models[whole.best]
    has_sequences = next(iter(by_fold.values()))[0].definition.collate or whole.predictions[whole.best].ndim > 2
    if has_sequences or whole.target.pixels or len(by_fold) < 2:
        return result, [*notes, "There is no blend, because that needs two folds, and one prediction for each row."]
    try:
        blends = {value: _blend(result, found[value], collected, folder) for value in tracked("Blending", found)}
    except USER_ERRORS as error:
        return result, [*notes, f"There is no blend, because scoring one failed: {Failure.of(error)}"]
    segments = [replace(segment, blend=blends.get(segment.value)) for segment in result.segments]
    return replace(result, blend=blends[None], segments=segments), list(dict.fromkeys(notes))


def _of_best_trial(result: Training, collected: OutOfFold) -> _Trials | None:
    best = result.trials[0]
    by_fold = collected.scored_by_fold(best.models)
    if not by_fold:
        return None
    target = collected.target_of(next(iter(by_fold.values()))[0])
    return _Trials({best.number: by_fold}, {best.number: collected.predictions(by_fold)}, target, *layout(by_fold))


def _add_others(trials: _Trials, result: Training, collected: OutOfFold, room: int) -> Iterator[str]:
    """Add the other trials of the best one's group, and yield notes."""
    _, *others = ranking.groups_of(result)[0]
    by_fold = trials.models[trials.best]
    for trial in tracked("Collecting the trials' out-of-fold predictions", others[: room - 1]):
        own = collected.scored_by_fold(trial.models)
        if own.keys() == by_fold.keys() and _predicts_alike(collected, own, by_fold):
            try:
                trials.predictions[trial.number] = collected.predictions(own)
                trials.models[trial.number] = own
            except NoPredictionsError as error:
                yield f"Trial {trial.number} has no out-of-fold predictions, because {error}."
    if len(others) >= room:
        yield f"Only the best {room:,} trials can be blended, because the limit is {MOST_VALUES:,} predictions."


def _predicts_alike(collected: OutOfFold, ours: _ByFold, theirs: _ByFold) -> bool:
    """Another loss may make another task of the same column. Other columns may make other folds."""
    first, second = (collected.target_of(next(iter(each.values()))[0]) for each in (ours, theirs))
    return first.means_the_same_as(second) and all(map(np.array_equal, layout(ours), layout(theirs)))


def _write_tables(found: Mapping[str | None, _Trials], folder: RunFolder) -> None:
    """In the table of the best trial, a row has the prediction of its own segment, if there is one."""
    target = found[None].target

    def predictions_of(trials: _Trials, number: int) -> Array:
        return target.from_segment(trials.target, trials.predictions[number])

    last_to_first = list(found.values())[::-1]
    rows, chosen = np.unique(np.concatenate([each.rows for each in last_to_first]), return_index=True)
    folds = np.concatenate([each.folds for each in last_to_first])[chosen]
    predictions = np.concatenate([predictions_of(each, each.best) for each in last_to_first])[chosen]
    write_table(folder.out_of_fold, target, [({"row": rows, "fold": folds}, predictions)])
    if any(len(each.predictions) > 1 for each in found.values()):
        parts = (
            (
                {"trial": np.full(len(each.rows), trial), "row": each.rows, "fold": each.folds},
                predictions_of(each, trial),
            )
            for each in found.values()
            for trial in sorted(each.predictions)
        )
        write_table(folder.trials_out_of_fold, target, parts)


def _blend(result: Training, trials: _Trials, collected: OutOfFold, folder: RunFolder) -> Blend:
    folds = trials.folds
    firsts = [units[0] for units in trials.models[trials.best].values()]
    models = [(unit.definition, collected.target_of(unit)) for unit in firsts]
    scorer = BlendScorer(models, validator_from_file(firsts[0], folder))
    badness_on = functools.partial(scorer.badness, ranking.metric_of(result), result.direction)
    weights = blending.choose_weights(trials.predictions, badness_on(np.ones(len(folds), bool)))

    unchosen = {trial: collected.predictions(by_fold, unchosen=True) for trial, by_fold in trials.models.items()}
    held_out = blending.held_out_blend(unchosen, folds, badness_on)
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
