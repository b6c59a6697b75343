"""A parsed column holds what a parser made of each cell."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import pyarrow.compute as pc
from numpy.typing import NDArray

from sgc.data.cells.numbers import Reading

Floats = NDArray[np.float64]
Mask = NDArray[np.bool_]
Texts = Any
"""This is an Arrow array of strings, which takes a tenth of the memory of a list."""


def as_mask(flags: Any) -> Mask:
    """Convert an Arrow array of booleans."""
    return np.asarray(flags.to_numpy(zero_copy_only=False))


class Categorical(NamedTuple):
    distinct: list[str]
    codes: NDArray[np.integer]

    @classmethod
    def of(cls, texts: Texts) -> "Categorical":
        encoded = pc.dictionary_encode(texts)
        return cls(encoded.dictionary.to_pylist(), encoded.indices.to_numpy())

    def each(self, function: Callable[[str], object], dtype: type = bool) -> NDArray[Any]:
        """Return the function's result for each cell. It is called once for each distinct word."""
        return np.take(np.array([function(word) for word in self.distinct], dtype), self.codes)


@dataclass(frozen=True)
class Readings:
    """This is a `Reading` for each cell. A cell that could not be read is NaN under both conventions."""

    values: Floats
    """This has one row for each of the two conventions."""
    units: Categorical
    """The first unit is the empty one."""

    @classmethod
    def certain(cls, values: Floats, unit: str = "") -> Self:
        """Wrap values that have one meaning and one unit."""
        codes = ~np.isnan(values) if unit else np.zeros(len(values), bool)
        units = Categorical(list(dict.fromkeys(["", unit])), codes.astype(np.int32))
        return cls(np.broadcast_to(values, (2, len(values))), units)

    @classmethod
    def unread(cls, count: int) -> Self:
        return cls.certain(np.full(count, np.nan))

    @classmethod
    def of_each(cls, texts: Texts, read: Callable[[str], Reading | None]) -> Self:
        """Read each distinct text once."""
        words = Categorical.of(texts)
        units = {"": 0}
        values = np.full((2, len(words.distinct)), np.nan)
        unit_codes = np.zeros(len(words.distinct), np.int32)
        for index, word in enumerate(words.distinct):
            reading = read(word)
            if reading:
                values[0, index], values[1, index], unit = reading
                unit_codes[index] = units.setdefault(unit, len(units))
        return cls(values[:, words.codes], Categorical(list(units), unit_codes[words.codes]))

    @classmethod
    def joined(cls, count: int, parts: Sequence[tuple[Mask, "Readings"]]) -> "Readings":
        """Put each part in the rows of its mask. The other rows are unread."""
        values = np.full((2, count), np.nan)
        units = {"": 0}
        codes = np.zeros(count, np.int32)
        for rows, part in parts:
            if rows.all():
                return part
            values[:, rows] = part.values
            renumbered = np.array([units.setdefault(unit, len(units)) for unit in part.units.distinct], np.int32)
            codes[rows] = renumbered[part.units.codes]
        return cls(values, Categorical(list(units), codes))

    def take(self, rows: NDArray[np.integer]) -> "Readings":
        return Readings(self.values.take(rows, axis=1), self.units._replace(codes=self.units.codes.take(rows)))

    @functools.cached_property
    def has_fractions(self) -> bool:
        values = np.fmax(*self.values)
        return bool((np.floor(values) < values).any())

    @functools.cached_property
    def read(self) -> Mask:
        return np.asarray(~(np.isnan(self.values[0]) & np.isnan(self.values[1])))


@dataclass(frozen=True)
class ParsedColumn(Readings):
    missing: Mask

    @functools.cached_property
    def unreadable(self) -> Mask:
        return ~(self.read | self.missing)

    @functools.cached_property
    def fits(self) -> bool:
        """Tell whether the parser read most of the cells that hold anything."""
        return bool(np.count_nonzero(self.read) > np.count_nonzero(self.unreadable))

    @functools.cached_property
    def conventions(self) -> set[int]:
        """Return the conventions that some cell needs."""
        unfit = np.isnan(self.values)
        return {index for index in (0, 1) if (~unfit[index] & unfit[1 - index]).any()}
