"""This module describes a data set's targets before any model or loss is known."""

import functools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from sgc.data.cells.typed_labels import TypedLabel
from sgc.data.dataset import Array, blocks
from sgc_worker.train.metrics import IGNORED

Nature = Literal["classes", "one-hot", "labels", "amounts"]
MOST_CLUES = 64
_FEW = 10
_SOME = 20
_ROWS_PER_CLASS = 3


@dataclass(frozen=True, kw_only=True)
class Labels:
    parts: list[Array]
    """These are the training targets, and the data's own validation targets if it has any. Words are numbered."""
    names: list[str] | None = None
    """These are the names of the classes, if the classes are words."""
    spell: Callable[[Array], list[str]] = lambda values: [str(each).removesuffix(".0") for each in values.tolist()]
    typed: Callable[[Array], list[TypedLabel]] | None = None
    """This gives each class its own value and type. It is None if the source has no types."""
    declared: bool = False
    """True if the source or the user says that the targets are classes."""
    spelt_out: bool = False
    """True if the targets are numbers written with words or units.

    They are then not positions among a model's outputs.
    """
    clues: Callable[[], Iterable[Array]] | None = None
    """These are some numeric features. Images and sequences have None."""
    columns: Sequence[str] = ()

    @property
    def shape(self) -> tuple[int, ...]:
        return self.parts[0].shape[1:]

    @property
    def single(self) -> bool:
        return self.shape in ((), (1,))

    @property
    def floats(self) -> bool:
        return self.parts[0].dtype.kind == "f"

    @functools.cached_property
    def values(self) -> Array | None:
        """Return the distinct values in order, or None if any value has a fraction."""
        if self.names:
            return np.arange(len(self.names))
        found = []
        for _, block in (block for part in self.parts for block in blocks(part)):
            if self.floats and (block % 1).any():
                return None
            found.append(np.unique(block))
        return np.unique(np.concatenate(found))

    def among(self, *allowed: int) -> bool:
        return self.values is not None and bool(np.isin(self.values, allowed).all())

    @functools.cached_property
    def nature(self) -> Nature:
        if self.single:
            if self.names or (self.declared and self.values is not None) or self._are_classes():
                return "classes"
            return "amounts"
        if not self.among(0, 1):
            return "amounts"
        one_hot = len(self.shape) == 1 and all((part.sum(1) == 1).all() for part in self.parts)
        if one_hot:
            return "one-hot"
        return "labels"

    @functools.cached_property
    def strata(self) -> Array | None:
        """Return each training row's class, or its rarest label."""
        targets = self.parts[0]
        if self.nature == "amounts" or len(self.shape) > 1:
            return None
        if self.single:
            return targets.reshape(-1)
        return np.where(targets.any(1), (targets / np.maximum(1, targets.sum(0))).argmax(1), -1)

    def _are_classes(self) -> bool:
        """Return whether whole numbers are classes.

        A few values that repeat are classes. So are many consecutive values that have no natural order.
        """
        values = self.values
        if values is None:
            return False
        if values[0] == IGNORED and (values[1:] >= 0).all():
            values = values[1:]
        if len(values) <= 2:
            return True
        targets = self.parts[0].reshape(-1)
        count = len(values)
        numbered = values[0] in (0, 1) and count >= 0.8 * (float(values[-1]) + 1 - float(values[0]))
        if numbered and self.clues is None:
            return True
        if not (numbered and count <= _SOME) and len(targets) < _ROWS_PER_CLASS * count:
            return False
        if count <= _FEW or not (numbered or count <= _SOME):
            return count <= _FEW
        codes = np.searchsorted(values, targets)
        sizes = np.bincount(codes, minlength=count)
        if sizes.var() > 3 * sizes.mean() and roughness(np.sqrt(sizes)) < 0.5:
            return False  # The frequencies vary smoothly, as those of ages or counts do.
        clues = self.clues() if self.clues and count > _SOME else ()
        return not any(roughness(np.bincount(codes, clue, count) / np.maximum(1, sizes)) < 0.25 for clue in clues)


def roughness(series: Array) -> float:
    """Return half of von Neumann's ratio. It is near 1 for a series in random order, and near 0 for a smooth one."""
    if np.ptp(series) > 0:
        return float(np.mean(np.diff(series) ** 2) / 2 / series.var())
    return 1.0
