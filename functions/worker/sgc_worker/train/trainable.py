"""A trainable is what a worker runs in a segment. A model, a stack of models and a function are each one."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from sgc_worker.environment.environments import Environment
from sgc_worker.train.checkpoint import Checkpoint
from sgc_worker.train.progress import Evaluation
from sgc_worker.train.sampler import OpenArray
from sgc_worker.usercode.importer import ReadSource
from sgc_worker.usercode.output import Line
from sgc_worker.wire.protocol import Slot


class SegmentOutput(NamedTuple):
    checkpoint: Checkpoint
    losses: Sequence[tuple[int, float]] = ()
    """This holds some of the steps, each with its batch's loss."""
    evaluations: Sequence[Evaluation] = ()
    lines: Sequence[Line] = ()
    """The unit has printed these."""
    report: bytes = b""
    """Only the unit's kind of work reads this frame, which the master gets once."""
    needs_checkpoint: bool = True
    """This is false if the next call needs nothing from the checkpoint, which is then not stored."""
    only_failed: bool = False
    """The segment has ended some steps, and all of them in a failure."""

    def up_to_checkpoint(self) -> "SegmentOutput":
        """Drop what came after the checkpoint, which a failure may have set back."""
        steps = self.checkpoint.progress.steps
        return self._replace(
            losses=[point for point in self.losses if point[0] < steps],
            evaluations=[evaluation for evaluation in self.evaluations if evaluation.step <= steps],
        )


class Assignment(NamedTuple):
    """This is one unit's part of a call."""

    spec: dict[str, Any]
    checkpoint: Checkpoint | None = None
    """This is None at the unit's first step."""
    stop: int = 0


@dataclass(frozen=True)
class Call:
    assignments: Sequence[Assignment]
    read: ReadSource
    open_array: OpenArray
    slots: Sequence[Slot] = ()
    output_room: int = 0
    """The response has room for this many characters of each unit's output."""
    deadline: float = math.inf
    """The master has allowed the call this many seconds."""
    due: float = math.inf
    """The call is interrupted at this time, on `time.monotonic`."""
    should_hurry: Callable[[], bool] = bool
    """This tells whether the master wants the call to end early, and raises `CancelledError` if it wants no result."""
    has_terminal: bool = False
    environment: Environment | None = None


class Trainable(ABC):
    """Each call gets a new trainable, which starts its units or restores them from their checkpoints.

    A call may be repeated or doubled. So its result must follow from its assignments alone.
    The time in `run` counts as the units' own, and the rest as the call's overhead.
    What a trainable prints is logged once it has named its step with `output.at`.
    """

    def __init__(self, call: Call) -> None:
        self.call = call

    @abstractmethod
    def run(self, should_stop: Callable[[], bool]) -> None:
        """Take each unit to its `stop`. Ask `should_stop` after each step, and let its `CancelledError` pass."""

    @abstractmethod
    def save(self, printed: list[Line]) -> list[SegmentOutput]:
        """Return the checkpoint, the scores and the lines of each unit. `printed` is the call's output."""

    def warm_up(self, *, whole_batch: bool) -> Callable[[], object]:
        """Load what the first call will need. Return a function that takes a test step."""
        return lambda: None
