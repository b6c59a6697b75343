"""A user's function calls these as `sgc.log`, `sgc.output_dir` and `sgc.resumable`.

This module needs only the standard library, so that `import sgc` is quick.
"""

import operator
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any, NoReturn, SupportsFloat, TypeVar

if TYPE_CHECKING:
    from sgc_worker.functions.item import RunningItem

_Element = TypeVar("_Element")

running: "RunningItem | None" = None
"""This process is running this item."""


def log(step: int | None = None, **scores: SupportsFloat) -> None:
    """Record scores for the live table, the report and TensorBoard. Outside a run of `sgc`, this does nothing.

    Without `step`, each call takes the step after the last one.
    """
    if running is None:
        return
    numbers = {}
    for name, score in scores.items():
        try:
            numbers[name] = float(score.item() if hasattr(score, "item") else score)
        except (TypeError, ValueError, RuntimeError):
            raise TypeError(f"sgc.log takes single numbers, and {name} is a {type(score).__name__}") from None
    running.curves.add(None if step is None else operator.index(step), numbers)


def output_dir() -> Path:
    """Return a folder of this item's or this trial's own. Its files come back to the run's folder.

    Outside a run of `sgc`, it is the folder `outputs` in the working folder.
    """
    folder = running.folder if running else Path("outputs").absolute()
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def resumable(iterable: Iterable[_Element], *state: object) -> Iterator[_Element]:
    """Loop over `iterable`, so that the loop can go on in another call. Outside a run of `sgc`, it is a plain loop.

    `state` is all that the loop changes: objects with a `state_dict`, dicts and lists of plain data,
    arrays, tensors and random generators.
    """
    if running is None:
        return iter(iterable)
    return running.loops.begin(iterable, state, sys._getframe(1))


class _WorkersSgc(ModuleType):
    def __getattr__(self, name: str) -> Any:
        """A file may import any name of `sgc` for the part of it that runs on the user's machine."""
        if name.startswith("_"):
            raise AttributeError(name)

        def refuse(*arguments: object, **keywords: object) -> NoReturn:
            raise RuntimeError(f'sgc.{name} cannot run on a worker; call it under `if __name__ == "__main__":`')

        return type(name, (Exception,), {"__init__": refuse})  # A class suits annotations and `except` too.


def provide_sgc() -> None:
    """Make `import sgc` work. A worker on Lambda lacks the master's package."""
    module = _WorkersSgc("sgc")
    vars(module).update(log=log, output_dir=output_dir, resumable=resumable, coding=_WorkersSgc("sgc.coding"))
    sys.modules.update({"sgc": module, "sgc.coding": module.coding})
