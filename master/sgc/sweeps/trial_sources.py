"""A source of trials gives a run its next wave, from the results so far.

A wave depends only on the seed, the scores and the steps. So faults and the number of workers change no trial.
"""

import itertools
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from statistics import fmean
from typing import Protocol

from sgc.config.run_config import Config, Draw
from sgc.config.settings import MAX_JOBS, MAX_NAME, ModelSettings, RunSettings
from sgc.results import Trial
from sgc.runs.run_unit import RunUnit
from sgc.sweeps import ranking, search_space
from sgc.sweeps.waves import wave_sizes

_REFIT_SUFFIX = " refit"


class TrialSource(Protocol):
    def next_wave(self, config: Config, units: Sequence[RunUnit]) -> Config | None:
        """Return the config with the next wave's units, or None if this source has no more. All units have ended."""


class RandomDraws:
    """This gives each point of the grid its trials, and draws their searched settings at random.

    It needs no results, so a run has these trials before it starts.
    """

    def next_wave(self, config: Config, units: Sequence[RunUnit] = ()) -> Config | None:
        sweep = config.sweep
        if not (sweep and (waves := wave_sizes(config.run, sweep))):
            return None
        draws = []
        for number, count in enumerate(waves[0]):
            points = search_space.Points(sweep.searches[number].space, config.run.seed, sweep.drawn_in(number).values())
            draws += [Draw(search=number, values=points.draw()) for _ in range(count)]
        return config.with_wave(draws)


class Tpe:
    def next_wave(self, config: Config, units: Sequence[RunUnit]) -> Config | None:
        from sgc.sweeps import tpe  # Optuna is optional.

        sweep = config.sweep
        if not (sweep and (waves := wave_sizes(config.run, sweep))):
            return None
        order = _order_of_trials(config.run, units)
        counters = defaultdict[object, Iterator[int]](itertools.count)
        in_segment = [next(counters[sweep.segment_of(trial)]) for trial in range(len(sweep.draws))]
        draws = []
        for number, count in enumerate(waves[0]):
            if not count:
                continue
            # TPE's seed follows from the trials' numbers, so each segment numbers its trials as if it were alone.
            trials = sweep.drawn_in(number)
            earlier = {in_segment[trial]: point for trial, point in trials.items()}
            places = {in_segment[trial]: order[trial] for trial in trials}
            points = tpe.propose(sweep.searches[number].space, config.run.seed, earlier, places, count)
            draws += [Draw(search=number, values=point) for point in points]
        return config.with_wave(draws)


class Refit:
    """This trains the best trial once more, on all the rows. Each segment has its own best trial."""

    def __init__(self, all_rows: Callable[[int], int]) -> None:
        """`all_rows` returns the number of rows that a trial's refit trains on."""
        self._all_rows = all_rows

    def next_wave(self, config: Config, units: Sequence[RunUnit]) -> Config | None:
        best_trials = {trial.settings.get("segment"): trial for trial in reversed(_ranked(config.run, units))}
        latest = {model.segment: (place.is_refit, place.trial, model) for _, place, model in config.entries}
        refits = {}
        for segment, best in best_trials.items():
            winners = _units_of(best, units)
            if all(ranking.is_sound(unit.so_far()) for unit in winners):
                refit = _refit_settings(winners, self._all_rows(best.number), was_halved=best.stopped == "halving")
                if latest[segment] != (True, best.number, refit):
                    refits[best.number] = refit
        return config.with_refits(dict(sorted(refits.items()))) if refits else None


def _ranked(run: RunSettings, units: Sequence[RunUnit]) -> list[Trial]:
    return ranking.rank_trials([unit.so_far() for unit in units], run.metric_name or "loss", run.direction)


def _units_of(trial: Trial, units: Sequence[RunUnit]) -> list[RunUnit]:
    return [units[index] for index in trial.models]


def _order_of_trials(run: RunSettings, units: Sequence[RunUnit]) -> dict[int, int]:
    """Scores of different comparison groups do not compare, so a trial counts by its place within its own."""
    groups = ranking.in_groups(_ranked(run, units), run.metric_name or "loss")
    trials = [trial for group in groups for trial in group]
    places = {trial.number: (place + 0.5) / len(group) for group in groups for place, trial in enumerate(group)}

    def standing(trial: Trial) -> tuple[bool, bool, int, float]:
        """Scores after different numbers of steps do not compare, so a trial that lost at an earlier rung is worse."""
        rungs = max(len(unit.progress.ranks) for unit in _units_of(trial, units)) if trial.stopped == "halving" else 0
        return trial.stopped in ("error", "diverged"), trial.stopped == "halving", -rungs, places[trial.number]

    return {trial.number: position for position, trial in enumerate(sorted(trials, key=standing))}


def _refit_settings(winners: Sequence[RunUnit], all_rows: int, *, was_halved: bool) -> ModelSettings:
    """The refit has no validation rows. So it trains for as long as the models whose scores have won.

    With early stopping, that is their mean best epoch. Halving may have stopped them early too.
    """
    settings = winners[0].definition.settings
    changes: dict[str, object] = {
        "name": (settings.name or "")[: MAX_NAME - len(_REFIT_SUFFIX)] + _REFIT_SUFFIX,
        "patience": None,
        "eval_every": None,
    }

    def steps_that_won(unit: RunUnit) -> float:
        model = unit.so_far()
        steps = model.best_step if settings.patience and model.best_step else model.steps
        if settings.patience or settings.epochs:
            return steps * all_rows / unit.definition.train_rows
        return steps

    if settings.patience or was_halved:
        steps = fmean(map(steps_that_won, winners))
        changes |= {"steps": min(MAX_JOBS, max(1, round(steps))), "epochs": None}
    return settings.model_copy(update=changes)
