"""This module defines the requests that the master sends, and the responses of a worker.

A request is JSON. Its `action` is one of:

ping      Respond in plain JSON whatever the request's version, so any master can read it. It may ask for `padding`.
          With `loads_torch`, import torch first. With `hold_seconds`, stay busy for that long.
warm      Load these `models` and `works` with their data, run a pass of `samples`, then stay busy for `hold_seconds`.
          The first `tried` of them are all run, and a package or file that they lack is an error.
compute   Return one weighted sum of gradients for each part. If the parts have `slices`, leave them in the store.
sum       Reduce one `slice` of the partial gradients in the store, and leave the sum there too.
          With `terms_key`, the `terms` are only the first ones. The worker reads them, and waits for the whole list.
segment   Take each unit in `works` from its checkpoint to its step in `stops`, or as far as `seconds` allow.
          With `slots`, the units train as one stack.
          The response has `units`, each with its progress and the `key` of its new checkpoint.
          If the unit may end there, `weights` says where its weights file lies within that checkpoint.
          A unit's `report` is the response's blob, or is in the store if it is large.
try       Unpack the `environment`, and import its packages in a new process.
check     Read from and write to each store.
tidy      Delete these `names` from the mount, and list what is left there.

`warm`, `compute`, `sum` and `segment` get a frame: raw if the request asks for that, else as base64 in JSON.
The rest get plain JSON. A frame's `status` is one of:

done       It holds the result.
stored     The result is too large for a response, and is at `key`.
left       The result is at `result_key`, as was asked. For `compute`, `edges` says where each part's slices lie in it.
lost       The terms that `lost` numbers are missing or damaged, and there is no sum.
early      The list at `terms_key` did not appear in time, and there is no sum.
cancelled  The task is no longer wanted.

A frame's `notes` are lines for the user.
"""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from enum import StrEnum
from typing import Any, Literal, NamedTuple, NotRequired, Self, TypedDict

import pybase64

from sgc_worker.train.metrics import Problem
from sgc_worker.train.progress import EvalSchedule
from sgc_worker.wire import frames

VERSION = 17
PAYLOAD_LIMIT_BYTES = 6_291_456
_ENVELOPE_BYTES = 1024
_SHORTEST_HEARTBEAT_SECONDS = 2.0
_LONGEST_HEARTBEAT_SECONDS = 30.0
REPORT_BYTES = 2**20
"""A larger report goes through the store."""
SEGMENT_SHARE = 0.4
"""A segment may train for this share of the time until its deadline.

A segment that fails at its last step is computed twice, and must still be stored.
"""

TERMS_WAIT_SECONDS = 2.0
"""A reduce call waits at most this long for the whole list of its terms. A lost partial gradient then costs little."""
TERMS_POLL_SECONDS = 0.1

BLOCK_BYTES = 2**24
"""A detached run keeps a weights file in blocks of this size."""

FEWEST_STACKED = 3
"""Fewer models than this train faster one by one than in a stack."""

WireDtype = Literal["float32", "float16", "bfloat16"]
FinalPart = Literal["model", "best"]
StoreKind = Literal["store", "mount"]
Conversion = Literal["reshape_target", "reshape_output", "squeeze_target", "float_target", "long_target"]
Span = tuple[int, int, float]
"""A span is the positions start to stop of a batch, and the coefficient of their gradient."""


class ProtocolError(Exception):
    """The two sides run different releases, or the function is set up wrongly."""


class Part(TypedDict):
    model: str
    weights: str
    spans: list[Span]
    slices: NotRequired[int]


class Term(NamedTuple):
    """A term is one slice of one part: bytes `start` to `stop` of a task's result. `coded` terms can cancel out."""

    task: int
    part: int
    start: int
    stop: int
    coefficient: float
    coded: bool


class Slot(NamedTuple):
    """A slot is one model's place in a stack."""

    position: int | None
    """This is the model's position in the request. It is None for a model that takes no step in this call."""
    steps: int
    """The model has taken this many steps."""


class FinalWeights(NamedTuple):
    """Bytes `start` to `stop` of a packed checkpoint are the model's weights file."""

    part: FinalPart
    start: int
    stop: int
    digests: list[str]
    """There is one for each `BLOCK_BYTES` of the file."""


class Request(TypedDict):
    protocol: int
    action: Literal["ping", "warm", "compute", "sum", "segment", "check", "tidy", "try"]
    deadline: NotRequired[float]
    """The call may be billed for at most this many seconds, its cold start included."""
    uncopied: NotRequired[list[str] | None]
    """These arrays are too large to copy to the worker. None stands for all of them."""
    environment: NotRequired[str | None]
    """This is the key of the manifest of the run's packages and files."""
    lists_packages: NotRequired[bool]
    loads_torch: NotRequired[bool]
    names: NotRequired[list[str]]
    padding: NotRequired[int]
    """The response is padded with this many bytes, to measure the bandwidth."""
    samples: NotRequired[int]
    via: NotRequired[StoreKind]
    raw: NotRequired[bool]
    models: NotRequired[list[str]]
    tried: NotRequired[int]
    whole_batch: NotRequired[bool]
    """A warm-up takes each trainer's step on its whole batch, and not on one micro-batch."""
    hold_seconds: NotRequired[float]
    session: NotRequired[str]
    task: NotRequired[int]
    wire: NotRequired[WireDtype]
    parts: NotRequired[list[Part]]
    slice: NotRequired[int]
    terms: NotRequired[list[Term]]
    terms_key: NotRequired[str]
    """The master will write JSON there, with the list of each slice's terms."""
    works: NotRequired[list["Work"]]
    checkpoints: NotRequired[list[str | None]]
    """An entry is None for a model's first segment, which builds the model from its seed."""
    stops: NotRequired[list[int]]
    slots: NotRequired[list[Slot]]
    seconds: NotRequired[float]
    heartbeats: NotRequired[bool]
    threads: NotRequired[int | None]
    """None asks for as many threads as the function's memory pays for."""
    keep: NotRequired[bool]
    """This is false for a segment that only evaluates the master's weights."""


class Passes(StrEnum):
    """This says how a model's samples may be grouped into forward passes without changing the gradient."""

    SHARED = "shared"
    PER_CHUNK = "per-chunk"
    """The model draws random numbers, or its output cannot be sliced by sample."""
    WHOLE_CHUNK = "whole-chunk"
    """The model mixes samples, so a chunk cannot be cut into micro-batches either."""


class CodeRef(NamedTuple):
    """This names a callable and its keyword arguments. The callable is built in, or is the user's code at `source`."""

    name: str
    args: dict[str, Any]
    source: str | None = None
    module: str | None = None
    """The callable is in this file of the source. It is None if the callable was pickled."""
    init: str | None = None
    """A model may have this key of its initial weights."""
    conversions: tuple[Conversion, ...] = ()
    """The user's loss needs these changes to its arguments."""
    pretrained: tuple[str, ...] = ()
    """Each build of the model loads these frozen parameters, whatever its seed is."""

    @property
    def suffix(self) -> str:
        """Return the kind of `source`, as `importer.py` lists them. It is empty for a built-in callable."""
        return (self.source or "").rpartition(".")[2]


class Work(TypedDict):
    """This tells a worker how to run one unit."""

    trainable: CodeRef
    """This names a subclass of `Trainable`."""
    stacked: NotRequired[CodeRef]
    """This one runs several such units in one call."""
    spec: dict[str, Any]
    """Only the trainable reads this."""
    arrays: NotRequired[list[str]]
    """The worker fetches these before the trainable starts."""


def _code(fields: list[Any] | None) -> CodeRef | None:
    if not fields:
        return None
    return CodeRef(*fields)


class BatchLayout(NamedTuple):
    """This says how the result of a `collate_fn` holds the inputs and the targets."""

    target: int | str | None
    """This is the position or the key of the targets. It is None for a batch without any."""
    unpacks: bool = True
    """A list that is the only input holds the model's arguments. If this is false, it is one argument."""


class CollateSpec(NamedTuple):
    """The stored inputs are items, from which a worker makes each batch."""

    function: CodeRef | None
    """This is None for the built-in function, which pads."""
    layout: BatchLayout
    whole_batch: bool = False
    """A worker collates the whole batch and takes its chunk from that. Otherwise it collates the chunk alone."""


def _collate(fields: list[Any] | None) -> CollateSpec | None:
    if not fields:
        return None
    function, layout, whole_batch = fields
    return CollateSpec(_code(function), BatchLayout(*layout), whole_batch)


class OptimizerConfig(NamedTuple):
    """This says how a model's weights are updated. The names are those of the settings."""

    optimizer: str
    lr: float
    momentum: float | None
    weight_decay: float | None
    schedule: str
    warmup: int
    clip: float | None
    total_steps: int
    custom_optimizer: CodeRef | None = None
    custom_schedule: CodeRef | None = None


@dataclass(frozen=True, kw_only=True)
class ModelSpec:
    """A worker needs this in order to compute a model's gradients. The lists name tensors, in wire order."""

    architecture: CodeRef
    loss: CodeRef
    augment: CodeRef | None
    seed: int
    inputs: str
    targets: str
    passes: Passes
    pairs: bool
    """A pass needs two samples or more."""
    micro_batch: int
    trainable: list[str]
    statistics: list[str]
    """A forward pass changes these buffers. A worker returns their change with the gradient."""
    counters: list[str]
    """The master advances these integer buffers once per step."""
    constants: list[str]
    """These are the other buffers, and the frozen parameters that the user did not give.

    Models with the same values share `constants_key`.
    """
    constants_key: str | None
    harmless: list[str]
    """A pass writes to these places, and the dry run found no effect of their earlier content."""
    collate: CollateSpec | None = None
    batch_scaling: str | None = None
    """If the stored inputs are not standardised yet, this is the key of their scaling."""

    @property
    def merged(self) -> list[str]:
        """Return the buffers that come with each step's weights, in their order there."""
        return [*self.statistics, *self.counters]

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> Self:
        typed: dict[str, Any] = {name: _code(fields[name]) for name in ("architecture", "loss", "augment")}
        return cls(**fields | typed | {"passes": Passes(fields["passes"]), "collate": _collate(fields["collate"])})


class StoredRows(NamedTuple):
    """These are the keys of three arrays: the inputs, the targets, and the rows to use."""

    inputs: str
    targets: str
    rows: str


@dataclass(frozen=True, kw_only=True)
class TrainerSpec:
    """A worker needs this in order to take whole steps of a model. `seed` is the run's, and `index` seeds the model."""

    architecture: CodeRef
    loss: CodeRef
    augment: CodeRef | None
    seed: int
    index: int
    batch_size: int
    micro_batch: int
    channels_last: bool
    optimizer_config: OptimizerConfig
    eval_schedule: EvalSchedule
    problem: Problem
    train: StoredRows
    validation: StoredRows
    collate: CollateSpec | None = None
    batch_scaling: str | None = None
    metric: CodeRef | None = None
    """This is the user's own metric."""
    given_targets: str | None = None
    """If the stored targets are standardised, the user's metric gets this array in their place."""
    returns_scores: bool = False
    """The model's last checkpoint holds its outputs on the validation rows. So does one at a rung of halving."""

    @property
    def array_keys(self) -> list[str]:
        return [key for key in (*self.train, *self.validation, self.given_targets) if key]

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> Self:
        kinds: dict[str, Any] = {
            "eval_schedule": EvalSchedule,
            "problem": Problem,
            "train": StoredRows,
            "validation": StoredRows,
        }
        typed = {name: kind(*fields[name]) for name, kind in kinds.items()}
        typed |= {name: _code(fields[name]) for name in ("architecture", "loss", "augment", "metric")}
        *plain, optimizer, schedule = fields["optimizer_config"]
        optimizer_config = OptimizerConfig(*plain)._replace(
            custom_optimizer=_code(optimizer), custom_schedule=_code(schedule)
        )
        return cls(**fields | typed | {"optimizer_config": optimizer_config, "collate": _collate(fields["collate"])})


def ping_request(*, loads_torch: bool) -> Request:
    return {"protocol": VERSION, "action": "ping", "loads_torch": loads_torch}


def needs_torch(request: Request) -> bool:
    """The user's function runs in a process of its own, which imports torch only if the function does."""
    if request.get("protocol") != VERSION:
        return False
    if request["action"] in ("compute", "sum") or request.get("models") or request.get("loads_torch"):
        return True
    return any(CodeRef(*work["trainable"]).name != "function" for work in request.get("works", ()))


def dtype_of_sums(wire: WireDtype) -> WireDtype:
    """Workers add in float32, and send the sum in this type. A sum in bfloat16 would keep only two or three digits."""
    return "float16" if wire == "float16" else "float32"


def result_key(session: str, task: int, position: int = 0) -> str:
    """A stack leaves one checkpoint for each position in its request."""
    if position:
        return f"{session}/results/{task}-{position}"
    return f"{session}/results/{task}"


def report_key(session: str, task: int) -> str:
    return f"{session}/results/{task}-report"


def heartbeat_key(session: str, task: int) -> str:
    return f"{session}/results/{task}-heartbeat"


def heartbeat_times(planned_seconds: float) -> Iterator[float]:
    """Yield the time of each heartbeat, from the call's start. The gaps grow, because each write has a price."""
    seconds = min(max(planned_seconds, _SHORTEST_HEARTBEAT_SECONDS), _LONGEST_HEARTBEAT_SECONDS)
    while True:
        yield seconds
        seconds += min(seconds, _LONGEST_HEARTBEAT_SECONDS)


def fits_response(frame_bytes: int, *, raw: bool) -> bool:
    return (frame_bytes if raw else frame_bytes * 4 / 3) + _ENVELOPE_BYTES <= PAYLOAD_LIMIT_BYTES


def to_response(frame: bytes, *, raw: bool) -> bytes | dict[str, str]:
    if raw:
        return frame
    return {"frame": pybase64.b64encode_as_string(frame)}


class FunctionError(NamedTuple):
    """Lambda reports a failed handler with these two fields. Either may be empty."""

    type: str
    message: str

    def __str__(self) -> str:
        return ": ".join(filter(None, self))


def function_error(body: frames.Bytes) -> FunctionError | None:
    """Return the error that the body holds, or None if the handler did not fail."""
    start = bytes(body[:200])
    if not (start.startswith(b"{") and (b'"errorMessage"' in start or b'"errorType"' in start)):
        return None
    try:
        error = json.loads(bytes(body))
    except ValueError:
        return FunctionError("", start.decode(errors="replace"))
    return FunctionError(str(error.get("errorType") or ""), str(error.get("errorMessage") or ""))


def from_response(body: frames.Bytes) -> frames.Frame:
    if body[:1] != b"{":
        return frames.unpack(body)
    try:
        frame = pybase64.b64decode(json.loads(bytes(body))["frame"], validate=True)
    except (ValueError, KeyError, TypeError) as error:
        raise frames.FrameError(f"the response holds no frame: {bytes(body[:80])!r}") from error
    return frames.unpack(frame)
