"""A blend is a weighted mean of trials. This module chooses the weights greedily, as Caruana et al. (2004) do.

The choice starts with no trial. Each step adds the trial that gives the best mean, and a trial may be added again.
"""

from collections import Counter
from collections.abc import Callable, Mapping

import numpy as np

from sgc_worker.train.metrics import Array

STEPS = 20
MOST_CANDIDATES = 32
MOST_PARTS = 5

Badness = Callable[[Array], tuple[float, float]]
"""This judges some rows' predictions. Less is better, and the second number breaks ties."""


def choose_weights(predictions: Mapping[int, Array], badness: Badness) -> dict[int, float]:
    """Return the weight of each chosen trial, the largest first. Of two equal trials, the lower number wins."""
    alone = {trial: badness(predictions[trial]) for trial in sorted(predictions)}
    candidates = sorted(sorted(alone, key=alone.__getitem__)[:MOST_CANDIDATES])
    total = np.zeros_like(predictions[candidates[0]])
    added = []
    after_step = []
    for count in range(1, STEPS + 1):
        outcome, trial = min((badness((total + predictions[each]) / count), each) for each in candidates)
        total += predictions[trial]
        added.append(trial)
        after_step.append(outcome)
    kept = added[: 1 + after_step.index(min(after_step))]
    return {trial: count / len(kept) for trial, count in Counter(sorted(kept)).most_common()}


def blended(predictions: Mapping[int, Array], weights: Mapping[int, float]) -> Array:
    return np.asarray(sum(weight * predictions[trial] for trial, weight in weights.items()))


def held_out_blend(predictions: Mapping[int, Array], folds: Array, badness_on: Callable[[Array], Badness]) -> Array:
    """Predict each fold with weights that were chosen on the other folds. `badness_on` takes a mask of the rows.

    Many folds are joined into a few parts, because each part needs a choice of its own.
    """
    parts = folds % MOST_PARTS
    result = np.empty_like(next(iter(predictions.values())))
    for part in np.unique(parts):
        others = parts != part
        weights = choose_weights({trial: each[others] for trial, each in predictions.items()}, badness_on(others))
        result[~others] = blended(predictions, weights)[~others]
    return result
