"""`validation-scores.jsonl` has each validation score of a run once, in the order in which they arrived."""

import math
import time
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import NamedTuple

from sgc.runs.folder import RunFolder
from sgc.runs.json_lines import RowReader, append_rows
from sgc_worker.train.progress import Evaluation

FORMAT = 1


class StoredScore(NamedTuple):
    model: int
    step: int
    metrics: dict[str, float]
    time: float
    """This is when the score arrived, in seconds since 1970."""


def finite(metrics: dict[str, float]) -> dict[str, float]:
    return {name: value for name, value in metrics.items() if math.isfinite(value)}


def read_scores(folder: RunFolder) -> Iterator[StoredScore]:
    for row in RowReader(folder.scores, FORMAT).new_rows():
        with suppress(KeyError, TypeError, ValueError, AttributeError):
            yield StoredScore(int(row["model"]), int(row["step"]), finite(row["metrics"]), float(row["time"]))


class ScoreLog:
    """After a crash, a model takes some steps again. Their scores are not written a second time."""

    def __init__(self, folder: RunFolder) -> None:
        self._path = folder.scores
        self._known = {(score.model, score.step) for score in read_scores(folder)}

    def new_among(self, model: int, evaluations: Iterable[Evaluation]) -> list[StoredScore]:
        """Return the evaluations that no earlier call or attempt has seen."""
        now = round(time.time(), 3)
        scores = []
        for step, metrics, _ in evaluations:
            if (model, step) not in self._known:
                self._known.add((model, step))
                scores.append(StoredScore(model, step, finite(metrics), now))
        return scores

    def write(self, scores: Iterable[StoredScore]) -> None:
        append_rows(self._path, (score._asdict() for score in scores), FORMAT)
