"""These functions say what a finished run's ranking means: which model is its refit, and how sure its winner is."""

from collections.abc import Sequence

from sgc.config.run_config import Config
from sgc.results import Training, Trial
from sgc.sweeps import ranking
from sgc.sweeps.ranking import Scores, can_be_told_apart

_MOST_NAMED = 6


def finished_refit(result: Training) -> int | None:
    """A run that was extended may also hold refits of earlier winners. Only the last model can be the current one."""
    last = result.models[-1]
    if last.is_refit and last.trial == result.trials[0].number and ranking.is_sound(last) and not result.stopped:
        return len(result.models) - 1
    return None


def remarks_on_ranking(result: Training, config: Config) -> list[str]:
    return [*_not_compared(result), *_lacking_folds(result), *_too_close(result), *_of_prediction(result, config)]


def _not_compared(result: Training) -> list[str]:
    note = ranking.note_on_groups(result)
    return [note] if note else []


def _lacking_folds(result: Training) -> list[str]:
    metric = ranking.metric_of(result)
    lacking = [
        trial.number
        for trial in result.trials
        if metric not in trial.metrics and any(metric in result.models[index].metrics for index in trial.models)
    ]
    if not lacking:
        return []
    return [f"Some folds gave no {metric} for {_named(lacking)}. Such a trial has no mean, and ranks below the others."]


def _named(trials: Sequence[int]) -> str:
    noun = "trial" if len(trials) == 1 else "trials"
    text = f"{noun} {', '.join(map(str, trials[:_MOST_NAMED]))}"
    if len(trials) > _MOST_NAMED:
        text += f" and {len(trials) - _MOST_NAMED:,} more"
    return text


def _too_close(result: Training) -> list[str]:
    metric = ranking.metric_of(result)

    def scores(trial: Trial) -> Scores:
        models = (result.models[index] for index in trial.models)
        return [(model.fold, model.metrics[metric]) for model in models if metric in model.metrics]

    best, *others = result.trials
    rivals = [trial for trial in others if not trial.stopped and metric in trial.metrics and len(scores(trial)) > 1]
    if len(scores(best)) < 2 or not rivals or len(ranking.groups_of(result)) > 1:
        return []
    basis = "folds" if result.models[best.models[0]].fold is not None else "repeats"
    close = [trial.number for trial in rivals if not can_be_told_apart(scores(best), scores(trial))]
    if not close:
        return [f"Trial {best.number} beats the other trials by more than the noise between {basis} (95%)."]
    return [
        f"The best trial, {best.number}, cannot be told apart from {_named(close)}: "
        f"the difference in {metric} is within the noise between {basis} (95%)."
    ]


def _of_prediction(result: Training, config: Config) -> list[str]:
    if result.refit is not None:
        return [f"Model {result.refit} is the best trial, refitted on all the rows. `sgc predict` uses it."]
    if result.models[-1].is_refit and not result.stopped:
        return ["The refit has failed, so `sgc predict` uses the models that were validated."]
    if config.run.folds and config.models[result.trials[0].models[0]].time:
        return ["`sgc predict` uses the last fold's model, which has seen the latest rows. --refit trains on all rows."]
    return []
