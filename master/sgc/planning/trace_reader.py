"""This module reads a trace's file, in any form that people save a table in."""

from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sgc.data.cells.column_parser import NUMBERS, Cells
from sgc.data.tables.table_reader import TableReader
from sgc.errors import InputError
from sgc.estimates.latency.traces import COLUMNS, FORMAT, Trace

MAX_CELLS = 20_000_000


class _Piece(NamedTuple):
    """This holds some rows as numbers, so that their text need not be kept."""

    rounds: NDArray[np.float64]
    workers: NDArray[np.float64]
    samples: NDArray[np.float64]
    seconds: NDArray[np.float64]
    answered: NDArray[np.bool_]
    lines: NDArray[np.int64]


def read_trace(path: Path) -> Trace:
    pieces = deque[_Piece]()
    rounds = np.empty(0)
    workers = np.empty(0)
    for piece in _pieces(path):
        pieces.append(piece)
        rounds = np.union1d(rounds, piece.rounds)
        workers = np.union1d(workers, piece.workers)
        if len(rounds) * len(workers) > MAX_CELLS:
            raise InputError(
                f"{path} spans {len(rounds)} rounds of {len(workers)} workers", remedy=f"keep it to {MAX_CELLS:,} calls"
            )
    trace = Trace.empty(len(rounds), len(workers))
    while pieces:
        piece = pieces.popleft()
        cells = rounds.searchsorted(piece.rounds), workers.searchsorted(piece.workers)
        repeated = np.ones(len(piece.lines), bool)
        repeated[np.unique(cells[0] * len(workers) + cells[1], return_index=True)[1]] = False
        for row in np.flatnonzero(repeated | ~np.isnan(trace.seconds[cells]))[:1]:
            raise InputError(
                f"{path}, row {piece.lines[row]}: round {piece.rounds[row]:g} has worker {piece.workers[row]:g} twice",
                remedy="keep one",
            )
        trace.samples[cells] = piece.samples
        trace.seconds[cells] = piece.seconds
        trace.answered[cells] = piece.answered
    if not trace.answered.any():
        raise InputError(f"{path}: no call in it answered", remedy="record another with `sgc probe`")
    return trace


def _pieces(path: Path) -> Iterator[_Piece]:
    cells = None
    for table in TableReader().pieces(path, COLUMNS):
        cells = Cells(table, cells)
        if table.find("format") is not None and _measure(cells, "format").max() > FORMAT:
            raise InputError(f"{path} is a trace of a later format than {FORMAT}", remedy="upgrade sgc")
        rounds, workers, samples, seconds = (_measure(cells, name) for name in COLUMNS)
        if table.find("answered") is None:
            answered = np.ones(len(table), bool)
        else:
            answered = _measure(cells, "answered") == 1
        yield _Piece(rounds, workers, samples, seconds, answered, table.lines)


def _measure(cells: Cells, name: str) -> NDArray[np.float64]:
    column = cells.table.column(name)
    values = cells.values(NUMBERS, column)
    units = cells.readings(NUMBERS, column).units
    cells.refuse(column, np.isnan(values), "is not a plain number", "fill the cell or remove the row")
    if name == "answered":
        cells.refuse(column, (values != 0) & (values != 1), "must be 1 or 0", "correct it")
        return values
    cells.refuse(column, units.each(bool), "is not a plain number", "leave out the unit")
    if name == "seconds":
        wrong = values < 0
    else:
        wrong = (values < 0) | (values != values.round())
    if wrong.any():
        row = int(wrong.argmax())
        problem = "negative" if values[row] < 0 else "not a whole number"
        raise cells.table.cell_error(row, column, f"{values[row]:g} is {problem}", "correct or remove the row")
    return values
