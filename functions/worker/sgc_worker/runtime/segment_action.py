"""The `segment` action trains one model, or one stack of models, and stores the new checkpoints."""

import functools
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import asdict
from typing import Any

from sgc_worker.runtime.running_task import Outcome, RunningTask
from sgc_worker.stacking.stack_loop import Member, StackLoop
from sgc_worker.train.checkpoint import Checkpoint
from sgc_worker.train.sampler import OpenArray
from sgc_worker.train.segment_loop import SegmentOutput, run_segment
from sgc_worker.train.trainer import Trainer
from sgc_worker.usercode import output
from sgc_worker.usercode.importer import ReadSource
from sgc_worker.usercode.output import Capture
from sgc_worker.wire import frames, protocol
from sgc_worker.wire.protocol import Request, Slot, TrainerSpec

_OUTPUT_OF_A_CALL = 2**18
_LEAST_OUTPUT_OF_A_MODEL = 2**14


def output_room(request: Request) -> int:
    """Return how many characters of each model's output the call returns at most."""
    return max(_OUTPUT_OF_A_CALL // len(request["trainers"]), _LEAST_OUTPUT_OF_A_MODEL)


class SegmentAction:
    def __init__(self, request: Request, task: RunningTask, capture: Capture, read: ReadSource) -> None:
        self._request = request
        self._task = task
        self._capture = capture
        self._read = read
        self._began_at = time.monotonic()

    def run(
        self, specs: Sequence[TrainerSpec], checkpoints: Sequence[Checkpoint | None], open_array: OpenArray, due: float
    ) -> Outcome:
        """The call is interrupted at `due`."""
        seconds = min(self._request["seconds"] or math.inf, protocol.SEGMENT_SHARE * (due - self._began_at))
        builders = [
            functools.partial(Trainer, spec, self._read, open_array, checkpoint)
            for spec, checkpoint in zip(specs, checkpoints, strict=True)
        ]
        output.repeat_warnings()
        train = self._train_stack if self._request.get("slots") else self._train_one
        return self._reply(train(builders, self._began_at + seconds))

    def _train_one(self, builders: Sequence[Callable[[], Trainer]], stop_at: float) -> list[SegmentOutput]:
        if self._request["checkpoints"][0] is None:
            output.at(0, "build")
        result = run_segment(builders[0], self._request["stops"][0], stop_at, self._task.should_hurry)
        self._task.output.append(self._capture.take())
        return [result]

    def _train_stack(self, builders: Sequence[Callable[[], Trainer]], stop_at: float) -> list[SegmentOutput]:
        request = self._request
        members = [
            Member(build, stop, Capture(output_room(request)), is_new=key is None)
            for build, stop, key in zip(builders, request["stops"], request["checkpoints"], strict=True)
        ]
        loop = StackLoop(members, [Slot(*slot) for slot in request["slots"]], self._read)
        # Building so many models counts as the call's overhead, so that the master makes the segments longer.
        self._began_at = time.monotonic()
        loop.run(stop_at, self._task.should_hurry)

        shared_lines = self._capture.take()
        results, lines = zip(*(member.finish(shared_lines) for member in members), strict=True)
        self._task.output += lines
        return list(results)

    def _reply(self, results: Sequence[SegmentOutput]) -> Outcome:
        checkpoints = [result.checkpoint for result in results]
        fields: dict[str, Any] = {
            "compute_seconds": time.monotonic() - self._began_at,
            "steps": max(checkpoint.progress.steps for checkpoint in checkpoints),
        }
        keys: Sequence[str | None] = [None] * len(results)
        if self._request["keep"]:
            packed = [checkpoint.pack() for checkpoint in checkpoints]
            keys = self._task.store_results(packed, "store")
            fields["state_bytes"] = sum(map(len, packed))

        header = self._task.header("done", *(checkpoint.progress.error for checkpoint in checkpoints), **fields)
        models = [
            {"progress": asdict(checkpoint.progress), "key": key, "losses": losses, "evaluations": evaluations}
            for (checkpoint, losses, evaluations), key in zip(results, keys, strict=True)
        ]
        return frames.pack(header | {"models": models}), header
