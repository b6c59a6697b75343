"""`next_wave` decides which models a run adds once all of its models have ended. Only their scores and steps count."""

from collections.abc import Sequence
from statistics import fmean

from sgc.config.run_config import Config, Draw, Sweep
from sgc.config.settings import MAX_JOBS, MAX_NAME, ModelSettings
from sgc.engine.kind import PreparedRun
from sgc.results import TrainedModel, Trial
from sgc.sweeps import ranking
from sgc.sweeps.waves import wave_sizes
from sgc.training.adding import refit_template
from sgc_worker.train.progress import Progress

_REFIT_SUFFIX = " refit"


def next_wave(run: PreparedRun, progress: Sequence[Progress]) -> Config | None:
    """Return the run's config with the next wave's models, or None if the run is complete."""
    config = run.config
    settings = config.run
    if not (config.sweep and settings.adds_models):
        return None
    models = [facts.so_far(each) for facts, each in zip(run.model_facts, progress, strict=True)]
    metric = settings.metric_name or "loss"
    trials = ranking.rank_trials(models, metric, settings.direction)
    waves = wave_sizes(settings, config.sweep)
    if waves:
        return config.with_wave(
            _draws(config.sweep, settings.seed, ranking.in_groups(trials, metric), progress, waves[0])
        )

    best = trials[0]
    if not (settings.refit and all(ranking.is_sound(models[index]) for index in best.models)):
        return None
    refit = _refit_settings(run, best, models)
    last = config.places[-1]
    if last.is_refit and last.trial == best.number and config.models[-1] == refit:
        return None
    return config.with_refit(best.number, refit)


def _draws(
    sweep: Sweep, seed: int, groups: Sequence[list[Trial]], progress: Sequence[Progress], counts: Sequence[int]
) -> list[Draw]:
    from sgc.sweeps import tpe  # Optuna is optional.

    # Scores of different comparison groups do not compare, so a trial counts by its place within its own.
    trials = [trial for group in groups for trial in group]
    places = {trial.number: (place + 0.5) / len(group) for group in groups for place, trial in enumerate(group)}

    def standing(trial: Trial) -> tuple[bool, bool, int, float]:
        """Scores after different numbers of steps do not compare, so a trial that lost at an earlier rung is worse."""
        rungs = max(len(progress[index].ranks) for index in trial.models) if trial.stopped == "halving" else 0
        return trial.stopped in ("error", "diverged"), trial.stopped == "halving", -rungs, places[trial.number]

    order = {trial.number: position for position, trial in enumerate(sorted(trials, key=standing))}
    return [
        Draw(search=number, values=point)
        for number, count in enumerate(counts)
        if count
        for point in tpe.propose(sweep.searches[number].space, seed, sweep.drawn_in(number), order, count)
    ]


def _refit_settings(run: PreparedRun, best: Trial, models: Sequence[TrainedModel]) -> ModelSettings:
    """The refit has no validation rows. So it trains for as long as the models whose scores have won.

    With early stopping, that is their mean best epoch. Halving may have stopped them early too.
    """
    settings = run.definitions[best.models[0]].settings
    changes: dict[str, object] = {
        "name": (settings.name or "")[: MAX_NAME - len(_REFIT_SUFFIX)] + _REFIT_SUFFIX,
        "patience": None,
        "eval_every": None,
    }
    all_rows = len(refit_template(run, best.number).definition.data.train_rows)

    def steps_that_won(index: int) -> float:
        model = models[index]
        steps = model.best_step if settings.patience and model.best_step else model.steps
        if settings.patience or settings.epochs:
            return steps * all_rows / len(run.definitions[index].data.train_rows)
        return steps

    if settings.patience or best.stopped == "halving":
        steps = fmean(map(steps_that_won, best.models))
        changes |= {"steps": min(MAX_JOBS, max(1, round(steps))), "epochs": None}
    return settings.model_copy(update=changes)
