"""CSV and TSV data: one label column, and numeric features in all the others."""

import unicodedata
from collections import Counter
from pathlib import Path

import numpy as np

from sgc.data.dataset import Array, Dataset, Samples, number_labels
from sgc.errors import InputError
from sgc.files.tables import Table, is_number, read_table

SUFFIXES = (".csv", ".tsv", ".tab", ".txt")
_LARGE_FEATURE = 100
_MISSING = ("nan", "n/a", "#n/a", "null", "?")


def read_tabular(path: Path, target: str | None, drop: str | None) -> Dataset:
    if not target:
        raise InputError(f"{path} is a table, so it needs --target with the name of its label column")
    table = read_table(path, [target])
    label = table.column(target)
    unused = {label, *(table.column(name.strip()) for name in (drop.split(",") if drop else ()))}
    columns = [column for column in range(len(table.names)) if column not in unused]
    if not columns:
        raise InputError(f"{path} has no column but {target!r}; add features, separated by commas, semicolons or tabs")
    for column in columns:
        if not any(map(is_number, table.cells(column))):
            name = table.names[column]
            raise InputError(f"{table.place(0, column)}: no cell of this column is a number; pass --drop {name!r}")
    features = np.stack([table.numbers(column) for column in columns], axis=1)
    classes, targets = _targets(table, label)
    notes = []
    if (sizes := np.abs(features).mean(axis=0)).max() > _LARGE_FEATURE:
        name = table.names[columns[sizes.argmax()]]
        notes.append(f"Column {name!r} averages {sizes.max():.3g}. Features are not scaled, and train best near 1.")
    with np.errstate(over="ignore"):  # The loader reports the infinities.
        return Dataset(Samples(features.astype(np.float32), targets), None, classes, tuple(notes))


def _loosely(label: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", label).casefold().rstrip(".").split())


def _targets(table: Table, column: int) -> tuple[list[str] | None, Array]:
    cells = table.texts(column)
    # A stray word among many numbers is a mistake, and no reason to make each number a class.
    if sum(map(is_number, cells)) > len(cells) / 2:
        values = table.numbers(column)
        whole = (values == values.round()).all() and np.abs(values).max() < 2**53
        return None, values.astype(np.int64 if whole else np.float32)
    spellings: dict[str, str] = {}
    for name, _ in Counter(cells).most_common():
        place = table.place(cells.index(name), column)
        if name.lower() in _MISSING:
            raise InputError(f"{place}: {name!r} marks a missing label; fill it or remove the row")
        # Single letters may well be classes in both cases.
        if len(name) > 1 and (usual := spellings.setdefault(_loosely(name), name)) != name:
            raise InputError(f"{place}: {name!r} is spelt {usual!r} elsewhere; use one spelling")
    classes, (labels,) = number_labels(cells)
    return classes, labels
