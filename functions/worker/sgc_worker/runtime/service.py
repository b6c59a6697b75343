"""`Service` implements the actions that compute. It knows nothing of Lambda's calling convention."""

import functools
import math
import os
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from sgc_worker.environment.environments import Environments
from sgc_worker.functions.trainable import FunctionTrainable
from sgc_worker.gradients import sliced_reduce
from sgc_worker.gradients.replica import Replica
from sgc_worker.runtime import cancellation
from sgc_worker.runtime.running_task import Outcome, RunningTask
from sgc_worker.stacking.stack_loop import StackTrainable
from sgc_worker.storage.base import Store, in_parallel
from sgc_worker.storage.data_cache import DataCache
from sgc_worker.storage.factory import open_store
from sgc_worker.storage.folder_store import FolderStore
from sgc_worker.train.checkpoint import Checkpoint
from sgc_worker.train.sampler import OpenArray
from sgc_worker.train.segment_loop import ModelTrainable
from sgc_worker.train.trainable import Assignment, Call, Trainable
from sgc_worker.usercode import importer, output
from sgc_worker.usercode.importer import ReadSource
from sgc_worker.usercode.output import Capture
from sgc_worker.usercode.user_errors import USER_ERRORS, Failure
from sgc_worker.wire import frames, protocol
from sgc_worker.wire.protocol import CodeRef, Request, Slot, StoreKind, Term, Work
from sgc_worker.wire.tensors import PartialGradient, pack_partials

_CACHE_BYTES = 512 * 2**20
_CACHE_MODELS = 256
_OUTPUT_OF_GRADIENTS = 2**15
"""A call returns at most this many characters of what its models print."""
_IDLE_CHANGE = (
    "A model changes {!r} as it runs. No effect on its result was found, and each worker keeps a copy of its own. "
    "--scheme solo is exact."
)

# A gradient's share is small, and one thread makes its rounding the same on every worker.
torch.set_num_threads(1)


_OUTPUT_OF_A_CALL = 2**18
_LEAST_OUTPUT_OF_A_MODEL = 2**14
_BUILT_IN: dict[str, Callable[[Call], Trainable]] = {
    "model": ModelTrainable,
    "stack": StackTrainable,
    "function": FunctionTrainable,
}


class Service:
    """Data and checkpoints are always at `location`. Weights and results go through `mount` if a request says so."""

    def __init__(self, location: str, mount: Path | None, scratch: Path, *, has_terminal: bool = False) -> None:
        """With `has_terminal`, the user's code runs in the master's process, and its output is not redirected."""
        self._has_terminal = has_terminal
        self.stores: dict[StoreKind, Store] = {"store": open_store(location)}
        if mount:
            self.stores["mount"] = FolderStore(mount)
        self._replicas: dict[str, Replica] = {}
        self._code: dict[str, bytes] = {}
        self.environments = Environments(lambda: _folder_for_environments(scratch))
        self._data_cache = DataCache(
            self.stores["store"], mount, scratch, self._replicas.clear, self.environments.free_disk
        )

    def enter_environment(self, request: Request) -> None:
        if self.environments.use(request.get("environment"), self.stores["store"]):
            self._replicas.clear()
            importer.forget_files()  # The user's modules may have read other files as they were imported.

    def act(self, request: Request, threads: int, began_at: float, due: float) -> Outcome:
        """Billing began at `began_at`, and the call is interrupted at `due`."""
        action = request["action"]
        if action == "sum":
            return self._sum(request, began_at)
        self.enter_environment(request)
        if action == "segment":
            room = output_room(request)
        else:
            room = _OUTPUT_OF_GRADIENTS // len(request.get("parts") or [0])
        with output.capturing(room, redirect=not self._has_terminal) as capture:
            if action == "warm":
                with output.muted():
                    return self._warm(request, threads, due)
            if action == "segment":
                return self._segment(request, threads, began_at, due, capture)
            return self._compute(request, began_at, capture)

    def _warm(self, request: Request, threads: int, due: float) -> Outcome:
        started = time.monotonic()
        samples = request["samples"]
        tried = request.get("tried", 0)
        self.stores[request["via"]].read(cancellation.key_of(request["session"]))
        for key in reversed(request["models"]):
            self._replica(key, request)
        test_steps = []
        for work in request["works"]:
            self._fetch_data([work], request)
            call = self._call(request, [Assignment(work["spec"])], due)
            test_steps.append(start_trainable(work, call).warm_up(whole_batch=request.get("whole_batch", False)))
        header = {"status": "done", "loading_seconds": time.monotonic() - started}
        if samples:
            for key in request["models"][: tried or 1]:
                with _warming_up(strictly=bool(tried)):
                    pack_partials([self._replica(key, request).warm_up(samples)], request["wire"], {})
            for test_step in test_steps:
                with _warming_up(strictly=bool(tried)), _threads(threads):
                    test_step()
        time.sleep(request["hold_seconds"])
        # The response holds every byte value, so the master can check that raw bytes arrive unchanged.
        return frames.pack(header, [bytes(range(256))]), header

    def _compute(self, request: Request, began_at: float, capture: Capture) -> Outcome:
        with RunningTask(request, self.stores, cancellation.POLL_SECONDS, began_at) as task:
            partials = []
            seconds = 0.0
            sliced = sliced_reduce.SlicedResult(request["task"], request["wire"])
            for part in request["parts"]:
                replica = self._replica(part["model"], request)
                replica.load(part["weights"], task.read_weights)
                started = time.perf_counter()
                output.repeat_warnings()
                output.at(0, "training")  # Only the master knows the step.
                try:
                    partials.append(replica.compute(part["spans"], task.token.check))
                except cancellation.CancelledError:
                    raise
                except USER_ERRORS as error:
                    output.record_failure(error)
                    partials.append(PartialGradient(0.0, 0.0, [], [], Failure.of(error)))
                task.output.append(capture.take())
                seconds += time.perf_counter() - started
                task.notes += [_IDLE_CHANGE.format(place) for place in replica.idle_changes[:1]]
                if "slices" in part:
                    sliced.add(partials[-1], replica.result_sizes, replica.gradients, part["slices"])
            task.notes += self._data_cache.take_notes()
            failures = [partial.failure for partial in partials]
            if sliced.edges:
                data = sliced.pack()
                task.store_result(data)
                return task.reply("left", *failures, compute_seconds=seconds, bytes=len(data), edges=sliced.edges)
            task.token.check()
            header = task.header("done", *failures, compute_seconds=seconds)
            frame = pack_partials(partials, request["wire"], header)
            if protocol.fits_response(len(frame), raw=request.get("raw", False)):
                return frame, header
            key = task.store_result(frame)
            return task.reply("stored", *failures, compute_seconds=seconds, key=key, bytes=len(frame))
        return task.reply("cancelled")

    def _sum(self, request: Request, began_at: float) -> Outcome:
        with RunningTask(request, self.stores, cancellation.POLL_SECONDS, began_at) as task:
            store = self.stores[request["via"]]
            terms = [Term(*term) for term in request["terms"]]
            with sliced_reduce.SliceReader(store, request["session"], request["slice"], task.token.check) as reader:
                if "terms_key" in request:
                    all_terms = reader.wait_for_all_terms(terms, request["terms_key"])
                    if all_terms is None:
                        return task.reply("early")
                    terms = all_terms
                total, lost = reader.add_up(terms)
            if lost:
                task.require_wanted()  # If another call has reduced this job, its partial gradients are deleted.
                return task.reply("lost", lost=lost)
            header = task.header("done", coded_squares=total.coded_squares)
            data = pack_partials([total.as_partial()], protocol.dtype_of_sums(request["wire"]), header)
            task.store_result(data)
            return task.reply("left", bytes=len(data))
        return task.reply("cancelled")

    def _segment(self, request: Request, threads: int, began_at: float, due: float, capture: Capture) -> Outcome:
        works = request["works"]
        with (
            RunningTask(request, self.stores, cancellation.SEGMENT_POLL_SECONDS, began_at) as task,
            task.beating(request["seconds"]) if request.get("heartbeats") else nullcontext(),
            _threads(threads),
        ):
            stored = in_parallel(self.stores["store"].read, [key for key in request["checkpoints"] if key])
            unpacked = map(Checkpoint.unpack, stored)
            checkpoints = [next(unpacked) if key else None for key in request["checkpoints"]]
            self._fetch_data(works, request)
            task.notes += self._data_cache.take_notes()
            assignments = list(map(Assignment, (work["spec"] for work in works), checkpoints, request["stops"]))
            slots = [Slot(*slot) for slot in request["slots"]]
            call = self._call(request, assignments, due)
            call = replace(call, slots=slots, output_room=output_room(request), should_hurry=task.should_hurry)
            return run_segment(request, call, task, capture, due)
        return task.reply("cancelled")

    def recover(self) -> None:
        """Reset the process after an interruption, which may have left anything half done."""
        self._replicas.clear()
        torch.set_grad_enabled(True)
        torch.set_num_threads(1)

    def _call(self, request: Request, assignments: Sequence[Assignment], due: float) -> Call:
        return Call(
            assignments,
            self._reader(request),
            self._opener(request),
            deadline=request.get("deadline", math.inf),
            due=due,
            has_terminal=self._has_terminal,
            environment=self.environments.current,
        )

    def _reader(self, request: Request) -> ReadSource:
        """Return a reader that caches code and initial weights, which every segment needs.

        It evicts the oldest first.
        """

        def read(key: str) -> bytes:
            if not key.startswith("code/"):
                return self.stores[request["via"]].read(key)
            kept = self._code
            if key not in kept:
                kept[key] = self.stores[request["via"]].read(key)
                while len(kept) > 1 and sum(map(len, kept.values())) > _CACHE_BYTES:
                    del kept[next(iter(kept))]
            return kept[key]

        return read

    def _opener(self, request: Request) -> OpenArray:
        return functools.partial(self._data_cache.open, uncopied=request.get("uncopied"))

    def _fetch_data(self, works: Sequence[Work], request: Request) -> None:
        """Fetch the data before the model runs, so that a failure of the store is not blamed on the model."""
        keys = tuple(dict.fromkeys(key for work in works for key in work.get("arrays", ())))
        self._data_cache.note_use(keys)  # Making room for one of them must not remove another.
        for key in keys:
            self._opener(request)(key)

    def _replica(self, key: str, request: Request) -> Replica:
        """Return a cached or a new replica. The cache evicts the least recently used ones."""
        replicas = self._replicas
        replica = replicas.pop(key, None)
        if replica and not replica.needs_rebuild:
            replicas[key] = replica
            self._data_cache.note_use(replica.data_keys)
            return replica
        replica = Replica(key, self._reader(request), self._opener(request))
        replicas[key] = replica
        while len(replicas) > 1 and (
            len(replicas) > _CACHE_MODELS or sum(replica.size_bytes for replica in replicas.values()) > _CACHE_BYTES
        ):
            del replicas[next(iter(replicas))]
        return replica


def _folder_for_environments(scratch: Path) -> Path:
    """Local workers share a disk, and their master removes each one's folder for code."""
    return (importer.scratch_folder() if "SGC_CODE" in os.environ else scratch.parent) / "sgc-environments"


@contextmanager
def _threads(count: int) -> Iterator[None]:
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(1)


@contextmanager
def _warming_up(*, strictly: bool) -> Iterator[None]:
    """Raise only for a missing package or file. The model's first real call reports any other failure."""
    try:
        yield
    except USER_ERRORS as error:
        if strictly and isinstance(error, ImportError | FileNotFoundError):
            raise


def output_room(request: Request) -> int:
    """Return how many characters of each unit's output the call returns at most. Only a stack divides the room."""
    sharers = len(request["works"]) if request["slots"] else 1
    return max(_OUTPUT_OF_A_CALL // sharers, _LEAST_OUTPUT_OF_A_MODEL)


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
    if request["keep"] and any(result.needs_checkpoint for result in results):
        packed = [result.checkpoint.pack() for result in results if result.needs_checkpoint]
        stored = iter(task.store_results(packed, "store"))
        keys = [next(stored) if result.needs_checkpoint else None for result in results]
        fields["state_bytes"] = sum(map(len, packed))
    units: list[dict[str, Any]] = [
        {"progress": checkpoint.progress.to_json(), "key": key, "losses": losses, "evaluations": evaluations}
        for (checkpoint, losses, evaluations, *_), key in zip(results, keys, strict=True)
    ]
    report = results[0].report
    is_stored = len(report) > protocol.REPORT_BYTES
    if report:
        stored_at = task.store_report(report) if is_stored else None
        units[0]["report"] = {"key": stored_at, "bytes": len(report), "only_failed": results[0].only_failed}
    header = task.header("done", *(checkpoint.progress.error for checkpoint in checkpoints), **fields)
    return frames.pack(header | {"units": units}, [report] if report and not is_stored else []), header
