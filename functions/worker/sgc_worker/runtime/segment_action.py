"""The `segment` action runs a trainable, and stores the new checkpoints."""

import time
from collections.abc import Callable, Sequence
from typing import Any

from sgc_worker.runtime.running_task import Outcome, RunningTask
from sgc_worker.stacking.stack_loop import StackTrainable
from sgc_worker.train.segment_loop import ModelTrainable
from sgc_worker.train.trainable import Call, Trainable
from sgc_worker.usercode import importer, output
from sgc_worker.usercode.output import Capture
from sgc_worker.wire import frames, protocol
from sgc_worker.wire.protocol import CodeRef, Request, Work

_OUTPUT_OF_A_CALL = 2**18
_LEAST_OUTPUT_OF_A_MODEL = 2**14
_BUILT_IN: dict[str, Callable[[Call], Trainable]] = {"model": ModelTrainable, "stack": StackTrainable}


def output_room(request: Request) -> int:
    """Return how many characters of each unit's output the call returns at most."""
    return max(_OUTPUT_OF_A_CALL // len(request["works"]), _LEAST_OUTPUT_OF_A_MODEL)


def start_trainable(work: Work, call: Call) -> Trainable:
    ref = CodeRef(*(work["stacked"] if call.slots else work["trainable"]))
    make = importer.resolve(ref, call.read) if ref.source else _BUILT_IN[ref.name]
    trainable: Trainable = make(call)
    return trainable


def run_segment(request: Request, call: Call, task: RunningTask, capture: Capture, due: float) -> Outcome:
    """The call is interrupted at `due`."""
    now = time.monotonic()
    stop_at = now + min(request["seconds"], protocol.SEGMENT_SHARE * (due - now))
    output.repeat_warnings()
    trainable = start_trainable(request["works"][0], call)
    began_at = time.monotonic()
    trainable.run(lambda: task.should_hurry() or time.monotonic() >= stop_at)
    results = trainable.save(capture.take())
    task.output += [list(result.lines) for result in results]

    checkpoints = [result.checkpoint for result in results]
    fields: dict[str, Any] = {
        "compute_seconds": time.monotonic() - began_at,
        "steps": max(checkpoint.progress.steps for checkpoint in checkpoints),
    }
    keys: Sequence[str | None] = [None] * len(results)
    if request["keep"]:
        packed = [checkpoint.pack() for checkpoint in checkpoints]
        keys = task.store_results(packed, "store")
        fields["state_bytes"] = sum(map(len, packed))
    header = task.header("done", *(checkpoint.progress.error for checkpoint in checkpoints), **fields)
    units = [
        {"progress": checkpoint.progress.to_json(), "key": key, "losses": losses, "evaluations": evaluations}
        for (checkpoint, losses, evaluations, _), key in zip(results, keys, strict=True)
    ]
    return frames.pack(header | {"units": units}), header
