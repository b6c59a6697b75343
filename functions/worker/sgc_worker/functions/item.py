"""This module runs one item in this process, and turns whatever happens into an entry of the call's report."""

import functools
import io
import pickle
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple, Protocol

from sgc_worker.functions import generators, public
from sgc_worker.functions.curves import Curves
from sgc_worker.functions.loops import Loops
from sgc_worker.functions.report import (
    MOST_FILE_BYTES,
    MOST_FILES,
    MOST_RESULT_BYTES,
    MOST_STATE_BYTES,
    Entry,
    ItemFailure,
)
from sgc_worker.runtime.lambda_layer import is_on_lambda
from sgc_worker.usercode import importer
from sgc_worker.usercode.user_errors import Failure, traceback_of
from sgc_worker.wire import plain
from sgc_worker.wire.protocol import CodeRef

_RUN_IN_SETUPS = 10
"""If it has the time, a loop runs for this many times as long as the code before it, which each call repeats."""
_ITERATION_MARGIN = 1.5
_SAVING_SHARE = 0.15
"""A loop leaves this share of its time for saving its state."""
_PLAIN = "return numbers, text, bytes, lists, tuples, dicts, arrays or tensors, or write a file to sgc.output_dir()"
_NOT_CACHED = "a worker has a pretrained model only if your code names it and this machine's cache has it; load it here"
_ON_LAMBDA = {
    "LocalEntryNotFoundError": _NOT_CACHED,
    "OfflineModeIsEnabled": _NOT_CACHED,
    "download_url_to_file": _NOT_CACHED,
    "ModuleNotFoundError": "send the package with --package, or packages=[...]",
    "FileNotFoundError": "send the file with --file, or files=[...], and open it by its relative path",
}
"""A traceback with one of these words gets this remedy."""


class Code(NamedTuple):
    """This is what all the items of a run have in common."""

    objects_key: str
    """This pickle has the run's `objects`."""
    file: CodeRef | None
    """This names the function, if it is not among the objects."""
    sources: Mapping[str, bytes]


class Order(NamedTuple):
    """This tells a process to run one item. The times are on `time.monotonic`."""

    item: int
    trial: int | None
    seed: int
    arguments: bytes
    """These are a map's pickled arguments, or the study that a trial starts from."""
    checkpoint: bytes | None
    folder: str
    pause_at: float
    ends_at: float


class Outcome(NamedTuple):
    entry: Entry
    checkpoint: bytes | None = None
    is_final: bool = True
    """An outcome that is not final holds what is known so far, in case the process dies."""
    cannot_pause: str = ""
    imported: tuple[str, ...] = ()
    """The item has imported these modules."""


class Wanted(NamedTuple):
    """The user's code is about to open this file, which is still in S3."""

    path: str


class Supervisor(Protocol):
    def tell(self, outcome: Outcome) -> None: ...
    def wants_a_pause(self) -> bool: ...


class LimitError(Exception):
    def __init__(self, what: str, size: float, limit: float, unit: str = "MiB") -> None:
        super().__init__(f"{what} {size:,.0f} {unit}, and the limit is {limit:,.0f}")


def load(code: Code) -> dict[str, Any]:
    """Return the `function`, the objects that items have `shared`, and a study's `sampler`, `pruner` and `catch`."""
    objects: Any = importer.unpickle(code.sources[code.objects_key])
    if code.file:
        objects["function"] = importer.resolve(code.file, code.sources.__getitem__)
    return dict(objects)


class RunningItem:
    def __init__(self, order: Order, supervisor: Supervisor) -> None:
        self.order = order
        self.folder = Path(order.folder)
        self.curves = Curves()
        self.own_state: list[object] = [self.curves]
        self._supervisor = supervisor
        self._value = b""
        self._notes: list[str] = []
        self._cannot_pause = ""
        self._began_at = time.monotonic()
        self._earlier = plain.loads(order.checkpoint) if order.checkpoint else {"loops": [], "files": {}}
        self.loops = Loops(self, self._earlier["loops"])

    def run(self, objects: Mapping[str, Any]) -> Outcome:
        try:
            try:
                with self._as_current():
                    self._value = _within_limit(plain.dumps(self._call(objects)))
            except BaseException:
                if not self.loops.has_paused:
                    raise
            if self.loops.has_paused:
                return self._paused()
            return Outcome(self._entry(files=self._files()))
        except BaseException as error:
            return Outcome(self._entry(state="failed", failure=failure_of(error), files=self._files_if_few()))

    def warn(self, note: str) -> None:
        if note not in self._notes:
            self._notes.append(note)
            self._tell()

    def keep(self, value: object) -> None:
        """The entry has this value if the item fails."""
        self._value = plain.dumps(value)
        self._tell()

    def should_pause(self, setup_seconds: float, iteration_seconds: float) -> bool:
        order = self.order
        now = time.monotonic()
        latest = self._began_at + (1 - _SAVING_SHARE) * (order.ends_at - self._began_at)
        wanted = max(order.pause_at, self._began_at + _RUN_IN_SETUPS * setup_seconds)
        is_late = now + _ITERATION_MARGIN * iteration_seconds >= latest
        return is_late or now >= wanted or self._supervisor.wants_a_pause()

    def cannot_pause(self, reason: str) -> None:
        self._cannot_pause = reason
        self.warn(f"The function cannot go on in another call, because {reason}.")

    def restore_files(self) -> None:
        for name, content in self._earlier["files"].items():
            (self.folder / name).parent.mkdir(parents=True, exist_ok=True)
            (self.folder / name).write_bytes(content)

    def _call(self, objects: Mapping[str, Any]) -> object:
        order = self.order
        if order.trial is None:
            unpickler = _ItemUnpickler(io.BytesIO(order.arguments))
            unpickler.shared = objects["shared"]
            call: Callable[[], object] = functools.partial(objects["function"], *unpickler.load())
        else:
            from sgc_worker.functions.trial import RunningTrial  # Optuna is optional.

            call = RunningTrial(self, objects).run
        generators.seed_all(order.seed)
        return call()

    @contextmanager
    def _as_current(self) -> Iterator[None]:
        public.running = self
        try:
            yield
        finally:
            public.running = None

    def _paused(self) -> Outcome:
        checkpoint = plain.dumps({"loops": self.loops.records, "files": self._files()})
        if len(checkpoint) > MOST_STATE_BYTES:
            raise LimitError("the state of the resumable loops takes", len(checkpoint) / 2**20, MOST_STATE_BYTES >> 20)
        return Outcome(self._entry(state="running", has_checkpoint=True), checkpoint)

    def _tell(self) -> None:
        self._supervisor.tell(Outcome(self._entry(), is_final=False, cannot_pause=self._cannot_pause))

    def _entry(self, **fields: Any) -> Entry:
        order = self.order
        scores = self.curves.by_step()
        return Entry(order.item, trial=order.trial, value=self._value, scores=scores, notes=self._notes, **fields)

    def _files(self) -> dict[str, bytes]:
        if not self.folder.exists():
            return {}
        paths = sorted(path for path in self.folder.rglob("*") if path.is_file())
        size = sum(path.stat().st_size for path in paths)
        if len(paths) > MOST_FILES:
            raise LimitError("sgc.output_dir() holds", len(paths), MOST_FILES, "files")
        if size > MOST_FILE_BYTES:
            raise LimitError("sgc.output_dir() holds", size / 2**20, MOST_FILE_BYTES >> 20)
        return {path.relative_to(self.folder).as_posix(): path.read_bytes() for path in paths}

    def _files_if_few(self) -> dict[str, bytes]:
        try:
            return self._files()
        except (LimitError, OSError):
            return {}


class _ItemUnpickler(pickle.Unpickler):
    shared: list[object]

    def persistent_load(self, place: int) -> object:
        return self.shared[place]


def _within_limit(result: bytes) -> bytes:
    if len(result) > MOST_RESULT_BYTES:
        raise LimitError("the result takes", len(result) / 2**20, MOST_RESULT_BYTES >> 20)
    return result


def failure_of(error: BaseException) -> ItemFailure:
    if isinstance(error, plain.NotPlainError):
        return ItemFailure("NotPlainData", f"the result holds {error}", remedy=_PLAIN)
    if isinstance(error, LimitError):
        return ItemFailure("TooLarge", str(error), remedy="return or save less")
    kind, message, file, line = Failure.of(error)
    traceback = traceback_of(error)
    remedy = next((remedy for sign, remedy in _ON_LAMBDA.items() if sign in traceback and is_on_lambda()), "")
    return ItemFailure(kind, message, f"{file}, line {line}" if file else "", traceback, remedy)
