"""A `RoutedEnsemble` predicts each row with the models of the row's segment."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from sgc.data.cells.column_parser import Cells
from sgc.data.dataset import Array
from sgc.data.preprocessing.columns.encoders import UNSEEN, matcher
from sgc.data.preprocessing.segment_rows import rows_by_segment
from sgc.errors import InputError
from sgc.messages import counted, listed
from sgc.prediction.ensemble import Ensemble, Findings
from sgc.prediction.input_batches import InputBatch
from sgc.prediction.trained_models import LoadedModel


class RoutedEnsemble(Ensemble):
    """Its target and its own predictions are those of the models of all rows."""

    by: str

    def __init__(self, members: Sequence[LoadedModel], by: str, values: Sequence[str]) -> None:
        """`values` are all that the column had in training, with or without a model."""
        of_segment: dict[str | None, list[LoadedModel]] = {}
        for member in members:
            of_segment.setdefault(member.settings.segment, []).append(member)
        self._of_all_rows = Ensemble(of_segment.pop(None))
        super().__init__(self._of_all_rows.members)
        self.members = members
        self._own: Mapping[str | None, Ensemble] = {value: Ensemble(each) for value, each in of_segment.items()}
        self.by = by
        self._values = values
        self._position = matcher(values)

    def predictions(self, data: Any, notes: dict[str, None]) -> Iterator[tuple[InputBatch, Array]]:
        findings = Findings()
        unknown = Counter[str]()
        untrained = Counter[str]()
        for batch in self.batches(data, notes):
            cells = batch.samples
            if not isinstance(cells, Cells):
                raise InputError(
                    f"{batch.source} has no column {self.by!r}, which chooses each row's model",
                    remedy="give a table with names",
                )
            routes: dict[Ensemble, list[Array]] = {}
            for word, rows in rows_by_segment(cells, self.by).items():
                position = self._position(word)
                own = None if position == UNSEEN else self._own.get(self._values[position])
                if own is None:
                    (unknown if position == UNSEEN else untrained)[word] += len(rows)
                routes.setdefault(own or self._of_all_rows, []).append(rows)

            pieces = []
            for ensemble, parts in routes.items():
                part = type(cells)(cells.table.take(np.concatenate(parts)), cells, cells.spellings)
                found = ensemble.predict_batch(batch._replace(samples=part), findings, notes)
                pieces.append(self.target.from_segment(ensemble.target, found))
            order = np.concatenate([rows for parts in routes.values() for rows in parts])
            yield batch, np.concatenate(pieces)[order.argsort()]

        for counts, why in ((unknown, "is new"), (untrained, "has no model of its own")):
            if counts:
                rows_served = counted(counts.total(), "row")
                notes[f"The model of all rows predicted {rows_served} whose {self.by} {why}: {listed(counts)}."] = None
        notes |= dict.fromkeys(findings.notes())
