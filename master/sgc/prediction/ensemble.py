"""One model of a run, or the mean of several, with the preparation that its data had."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from sgc.data.dataset import Array
from sgc.errors import InputError, listed
from sgc.files.cells import Cells
from sgc.prediction.members import Member
from sgc.prediction.pieces import Piece, pieces_of
from sgc.preparation.columns import UNSEEN, Category
from sgc.preparation.inputs import Features, TableInputs, in_blocks
from sgc.preparation.preparations import Preparation, model_inputs

_FAR_OUT = 100
"""Standard deviations."""


class Ensemble:
    """One model is an ensemble of one."""

    def __init__(self, members: Sequence[Member]) -> None:
        self.members, self.target = members, members[0].preparation.target
        self._groups: defaultdict[int, list[Member]] = defaultdict(list)
        for member in members:
            own = member.preparation.target
            if any(getattr(own, name) != getattr(self.target, name) for name in ("kind", "labels", "shape", "columns")):
                raise InputError(
                    f"models {members[0].index} and {member.index} predict different things, so they make no ensemble; "
                    "choose one with --model"
                )
            self._groups[id(member.preparation)].append(member)

    def answers(self, data: Any, notes: dict[str, None]) -> Iterator[tuple[Piece, Array]]:
        """Each piece of the data, with the mean of the models' answers. `notes` is complete at the end."""
        preparations = [group[0].preparation for group in self._groups.values()]
        unseen, far_out = Counter[str](), 0
        for piece in pieces_of(data, preparations, notes):
            total: Any = 0
            for preparation, group in zip(preparations, self._groups.values(), strict=True):
                answers, far = _sum_of(group, piece.features(preparation.inputs))
                total += answers
            far_out += far
            unseen.update(_unseen(piece, preparations[-1]))
            yield piece, total / len(self.members)
        if names := [f"{name} ({count:,})" for name, count in unseen.items() if count]:
            notes[f"Cells with a category that training did not learn count as none: {listed(names)}."] = None
        if far_out:
            how = f"over {_FAR_OUT} standard deviations from the training data's mean"
            notes[f"Rows with a number {how}: {far_out:,}. Check the units."] = None

    def choose(self, answers: Array) -> Array:
        """The position of each likeliest class, whether each label is likelier than not, or the amounts."""
        kind = self.target.kind
        return answers.argmax(-1) if kind == "classes" else answers > 0.5 if kind == "labels" else answers


def _sum_of(members: Sequence[Member], features: Features) -> tuple[Array, int]:
    preparation, sums, far_out = members[0].preparation, [], 0
    for rows in in_blocks(np.arange(features.rows), shape := preparation.inputs.shape):
        inputs = model_inputs(features, preparation.scaling, shape, rows)
        sums.append(sum((member.answers(inputs) for member in members[1:]), members[0].answers(inputs)))
        if preparation.scaling:
            far_out += int((np.abs(inputs).reshape(len(rows), -1).max(1) > _FAR_OUT).sum())
    return np.concatenate(sums), far_out


def _unseen(piece: Piece, preparation: Preparation) -> dict[str, int]:
    if not (isinstance(cells := piece.samples, Cells) and isinstance(preparation.inputs, TableInputs)):
        return {}
    categories = (column for column in preparation.inputs.columns if isinstance(column, Category))
    return {column.name: int((column.values(cells) == UNSEEN).sum()) for column in categories}
