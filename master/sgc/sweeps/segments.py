"""A run with `--by` ranks each segment's trials among themselves. This module gives the ranking of one, and sums up.

The trials without a segment train on all the rows.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from statistics import fmean

from sgc.config.run_config import Config
from sgc.messages import counted, listed
from sgc.results import Segment, Training, Trial
from sgc.sweeps import ranking
from sgc.sweeps.winner import finished_refit

FEWEST_ROWS = 20
"""A smaller segment would be validated on one row."""
_MOST_REASONS = 3


def by_segment(run: Training) -> dict[str | None, Training]:
    """Return the result as it would be with only one segment's trials. The first, under None, is that of all rows."""
    trials = defaultdict[str | None, list[Trial]](list, {None: []})
    for trial in ranking.trials_of(run):
        trials[trial.settings.get("segment")].append(trial)
    views = {value: replace(run, trials=own, segments=[], refit=None, blend=None) for value, own in trials.items()}
    views[None] = replace(views[None], refit=run.refit, blend=run.blend)
    for segment in run.segments:
        if segment.value in views:
            views[segment.value] = replace(views[segment.value], refit=segment.refit, blend=segment.blend)
    return views


def predicting_models(run: Training) -> set[int]:
    """Return the models of `best` and `blend`, and those of each comparison group's best trial."""
    models = {index for group in ranking.groups_of(run) for index in group[0].models}
    for view in by_segment(run).values():
        models.update(ranking.best_models(view), ranking.blended_models(view))
    return models


def with_winners(run: Training, config: Config) -> Training:
    """Return the finished result with its refit, and with its segments if it has any."""
    views = by_segment(run)
    run = replace(run, refit=finished_refit(views[None]))
    if not (config.sweep and config.sweep.segment_rows):
        return run
    segments = [_segment(value, rows, views.get(value)) for value, rows in config.sweep.segment_rows.items()]
    return replace(run, by=config.models[0].by, segments=segments, total=_total(segments))


def _segment(value: str, rows: int, view: Training | None) -> Segment:
    if view is None:
        why = f"it has under {FEWEST_ROWS} rows" if value else "the value is missing"
        return Segment(value=value, rows=rows, reason=why)
    best = view.trials[0]
    models = [view.models[index] for index in best.models]
    if not all(map(ranking.is_sound, models)):
        why = next((model.error for model in models if model.error), "its models diverged")
        return Segment(value=value, rows=rows, reason=why.removeprefix("at step 0: ").removeprefix("dry run: "))
    return Segment(
        value=value, rows=rows, trial=best.number, metrics=best.metrics, errors=best.errors, refit=finished_refit(view)
    )


def _total(segments: Sequence[Segment]) -> dict[str, float]:
    """Each segment counts by its rows. A metric that some segment lacks is the mean over the others."""
    total = {}
    for name in dict.fromkeys(name for segment in segments for name in segment.metrics):
        scores, rows = zip(*((each.metrics[name], each.rows) for each in segments if name in each.metrics), strict=True)
        total[name] = math.sqrt(fmean([each**2 for each in scores], rows)) if name == "rmse" else fmean(scores, rows)
    return total


def remarks_on_segments(run: Training) -> list[str]:
    """Name the segments that have no model of their own."""
    values = defaultdict[str, list[str]](list)
    for segment in run.segments:
        if segment.reason:
            values[segment.reason].append(segment.value)
    lines = [
        f"The model of all rows serves {run.by} {listed(each)}, because {reason.rstrip('.')}."
        if any(each)
        else f"The model of all rows serves the rows whose {run.by} is missing."
        for reason, each in values.items()
    ]
    others = sum(map(len, list(values.values())[_MOST_REASONS:]))
    if others:
        lines[_MOST_REASONS:] = [f"It serves {counted(others, 'more segment')} too. result.json says why."]
    return lines
