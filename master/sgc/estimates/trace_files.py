"""Reads a trace's file, in any form that people save a table in."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from sgc.errors import InputError
from sgc.estimates.traces import COLUMNS, FORMAT, Trace, assemble
from sgc.files.cells import NUMBERS, Cells
from sgc.files.reading import read_table

MAX_CELLS = 20_000_000


def read_trace(path: Path) -> Trace:
    table = read_table(path, COLUMNS)
    cells = Cells(table)
    if table.find("format") is not None and _measure(cells, "format").max() > FORMAT:
        raise InputError(f"{path} is a trace of a later format than {FORMAT}; upgrade sgc")
    rounds, workers, samples, seconds = (_measure(cells, name) for name in COLUMNS)
    answered = np.ones(len(table), bool) if table.find("answered") is None else _measure(cells, "answered") == 1
    round_names, round_index = np.unique(rounds, return_inverse=True)
    worker_names, worker_index = np.unique(workers, return_inverse=True)
    shape = len(round_names), len(worker_names)
    if shape[0] * shape[1] > MAX_CELLS:
        raise InputError(f"{path} spans {shape[0]} rounds of {shape[1]} workers; keep it to {MAX_CELLS:,} calls")
    _, firsts = np.unique(round_index * shape[1] + worker_index, return_index=True)
    if len(firsts) < len(rounds):
        row = int(np.setdiff1d(np.arange(len(rounds)), firsts)[0])
        raise InputError(f"{table.place(row)}: round {rounds[row]:g} has worker {workers[row]:g} twice; keep one")
    if not answered.any():
        raise InputError(f"{path}: no call in it answered; record another with `sgc probe`")
    return assemble(shape, (round_index, worker_index), samples, seconds, answered)


def _measure(cells: Cells, name: str) -> NDArray[np.float64]:
    column = cells.table.column(name)
    values, units = cells.values(NUMBERS, column), cells.readings(NUMBERS, column).units
    cells.refuse(column, np.isnan(values), "is not a plain number; fill the cell or remove the row")
    if name == "answered":
        cells.refuse(column, (values != 0) & (values != 1), "must be 1 or 0")
        return values
    cells.refuse(column, units.each(bool), "is not a plain number; leave out the unit")
    wrong = values < 0 if name == "seconds" else (values < 0) | (values != values.round())
    if wrong.any():
        row = int(wrong.argmax())
        problem = "negative" if values[row] < 0 else "not a whole number"
        raise InputError(f"{cells.table.place(row, column)}: {values[row]:g} is {problem}; correct or remove the row")
    return values
