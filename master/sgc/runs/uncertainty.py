"""These functions say how far a mean score can be trusted, and whether two means can be told apart."""

import math
from collections import defaultdict
from collections.abc import Sequence
from statistics import fmean

Scores = Sequence[tuple[int | None, float]]
"""Each of a trial's models has its fold here, and its score."""
_T_QUANTILES = (12.706, 4.303, 3.182, 2.776)
"""These are the two-sided 95% quantiles of Student's t, for 1 to 4 degrees of freedom."""


def standard_error(scores: Scores) -> float | None:
    """Repeats of one fold share its rows, so they count as one observation."""
    return _error_of_mean(list(_observations(scores).values()))


def can_be_told_apart(first: Scores, second: Scores) -> bool:
    """Apply a t-test at 95% to the difference of two trials' means.

    Folds are compared in pairs. The correction of Nadeau and Bengio (2003) allows for their shared training rows.
    """
    ours = _observations(first)
    theirs = _observations(second)
    if first[0][0] is None:
        errors = [standard_error(first), standard_error(second)]
        count = min(len(ours), len(theirs))
        difference = fmean(ours.values()) - fmean(theirs.values())
        error = math.hypot(*(each or 0.0 for each in errors))
    else:
        differences = [ours[fold] - theirs[fold] for fold in ours if fold in theirs]
        count = len(differences)
        difference = fmean(differences or [0.0])
        error = (_error_of_mean(differences) or 0.0) * math.sqrt(1 + count / max(1, count - 1))
    return count > 1 and abs(difference) > _t_quantile(count - 1) * error


def _observations(scores: Scores) -> dict[int, float]:
    grouped = defaultdict(list)
    for position, (fold, score) in enumerate(scores):
        grouped[position if fold is None else fold].append(score)
    return {key: fmean(values) for key, values in grouped.items()}


def _error_of_mean(values: Sequence[float]) -> float | None:
    if len(values) < 2:
        return None
    mean = fmean(values)
    return math.hypot(*(value - mean for value in values)) / math.sqrt(len(values) * (len(values) - 1))


def _t_quantile(degrees: int) -> float:
    """Past the table, the first terms of the quantile's series are right to within half a percent."""
    if degrees <= len(_T_QUANTILES):
        return _T_QUANTILES[degrees - 1]
    return 1.96 + 2.372 / degrees + 2.823 / degrees**2 + 2.556 / degrees**3
