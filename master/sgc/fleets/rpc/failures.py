"""This module classifies a failed call: whether another try can succeed, and what the user should do if none does.

A failure is classified once, where it arrives, by the name that AWS or the worker gave it.
"""

import json
from collections.abc import Mapping, Sequence
from enum import Enum, auto

from sgc.messages import Setting, Text
from sgc.scheduling.events import BillingStatus
from sgc_worker.environment.manifest import SupplyError
from sgc_worker.runtime.deadline import DeadlineError, FunctionTimeoutError, ModelDeadlineError
from sgc_worker.runtime.lambda_layer import LayerError
from sgc_worker.storage.base import AccessDeniedError, DiskFullError, UnwritableError
from sgc_worker.usercode.user_errors import BuildError, FunctionLoadError, MissingPackageError
from sgc_worker.wire.protocol import FunctionError, ProtocolError


class FailureKind(Enum):
    """Every kind but `FATAL` is retried."""

    FUNCTION = auto()
    CRASH = auto()
    OUT_OF_MEMORY = auto()
    TRANSIENT = auto()
    THROTTLED = auto()
    SILENT = auto()
    WAKING = auto()
    MOUNTING = auto()
    CREDENTIALS = auto()
    LOST_RESULT = auto()
    FATAL = auto()


MISSING_FILE = FileNotFoundError.__name__
BAD_CERTIFICATE = "BadCertificate"
KILLED_HERE = "KilledHere"

_SMALLER_PASSES = "lower " + Setting("micro_batch") + " (under solo, " + Setting("batch_size") + ")"
_SHORTER_CALLS = "lower " + Setting("batch_size") + ", or split each batch over more workers"
_LONGER_CALLS = "raise " + Setting("call_timeout") + " if it is below its limit of 900, or " + _SHORTER_CALLS
_LONGER_FUNCTION = (
    _SHORTER_CALLS + ". If the function's own Timeout is below Lambda's limit of 900 s, `sgc deploy` raises it to that"
)
_MORE_MEMORY = _SMALLER_PASSES + ", or raise the stack's MemorySize"
_ADD_PACKAGE = "install the package here, and name it with " + Setting("packages")
_NAME_FILES = "a worker has only the code and what " + Setting("files") + " names, by relative paths"
_ATTACH_POLICY = "attach the stack's MasterPolicy to these credentials"
_SMALLER_REQUEST = "the request is past Lambda's limit; use " + Setting("code", "groups")

_REMEDY_OF_KIND: dict[FailureKind, Text] = {
    FailureKind.FUNCTION: "the function's log has the traceback",
    FailureKind.CRASH: "if the worker ran out of memory, " + _SMALLER_PASSES,
    FailureKind.OUT_OF_MEMORY: _MORE_MEMORY,
    FailureKind.TRANSIENT: "check the network and AWS's health",
    FailureKind.THROTTLED: "lower " + Setting("workers") + ", or raise the account's concurrency",
    FailureKind.SILENT: "check the network, " + _LONGER_CALLS,
    FailureKind.WAKING: "the function is not ready yet; try again in some minutes",
    FailureKind.MOUNTING: "EFS can take some minutes after a deploy; try again then",
    FailureKind.CREDENTIALS: "log in again",
    FailureKind.LOST_RESULT: "find what deletes them, or use " + Setting("decode", "master"),
    FailureKind.FATAL: "run `sgc doctor`",
}
_REMEDY_OF_NAME: dict[str, Text] = {
    "ImportModuleError": "the layer was never built, or lacks a package; run `sgc deploy`, which builds it first",
    ModuleNotFoundError.__name__: _ADD_PACKAGE,
    MissingPackageError.__name__: _ADD_PACKAGE,
    BuildError.__name__: _NAME_FILES,
    FunctionLoadError.__name__: _NAME_FILES,
    SupplyError.__name__: "",
    MISSING_FILE: "the function and the master must share one store: check SGC_STORE and " + Setting("store"),
    DeadlineError.__name__: _LONGER_CALLS,
    ModelDeadlineError.__name__: _LONGER_CALLS,
    DiskFullError.__name__: "the disk is full, so free some disk space, or on Lambda, raise the stack's ScratchSize",
    BAD_CERTIFICATE: "if a proxy signs with its own certificate, name that in AWS_CA_BUNDLE",
    FunctionTimeoutError.__name__: _LONGER_FUNCTION,
    "Sandbox.Timedout": _LONGER_FUNCTION,
    KILLED_HERE: "if this machine ran out of memory, " + _SMALLER_PASSES + ", or use fewer " + Setting("workers"),
    "OutOfMemoryError": _MORE_MEMORY,
    AccessDeniedError.__name__: _ATTACH_POLICY,
    "AccessDenied": _ATTACH_POLICY,
    "EC2AccessDenied": _ATTACH_POLICY,
    "KMSAccessDenied": _ATTACH_POLICY,
    "ResourceNotFound": "check the function's name and the region, or run `sgc deploy`",
    "RequestEntityTooLarge": _SMALLER_REQUEST,
    "RequestTooLarge": _SMALLER_REQUEST,
    "RequestTimeTooSkewed": "set this machine's clock",
    "InvalidSignature": "check the secret key, and this machine's clock",
    "UnrecognizedClient": "AWS does not know these credentials; log in again",
}

_INVOKE_ERRORS = {
    FailureKind.THROTTLED: ("TooManyRequests", "Throttling", "EC2Throttled"),
    FailureKind.TRANSIENT: (
        "Service",
        "EC2Unexpected",
        "EFSMountTimeout",
        "EFSIO",
        "ServiceUnavailable",
        "InternalFailure",
        "InternalServerError",
        "RequestTimeout",
    ),
    FailureKind.WAKING: ("ResourceNotReady", "ENINotReady", "ResourceConflict", "CodeArtifactUserPending"),
    FailureKind.MOUNTING: ("EFSMountConnectivity", "EFSMountFailure"),
    FailureKind.CREDENTIALS: ("ExpiredToken", "RequestExpired"),
}
_FUNCTION_ERRORS = {
    FailureKind.FATAL: (
        "ImportModuleError",
        "HandlerNotFound",
        ModuleNotFoundError.__name__,
        PermissionError.__name__,
        LayerError.__name__,
        ProtocolError.__name__,
        BuildError.__name__,
        SupplyError.__name__,
        FunctionLoadError.__name__,
        MissingPackageError.__name__,
        AccessDeniedError.__name__,
        DiskFullError.__name__,
        UnwritableError.__name__,
    ),
    FailureKind.CRASH: ("ExitError", ModelDeadlineError.__name__, FunctionTimeoutError.__name__),
    FailureKind.OUT_OF_MEMORY: ("OutOfMemory", MemoryError.__name__),
    FailureKind.SILENT: ("Sandbox.Timedout", DeadlineError.__name__),
}
_UNNAMED_BY_LAMBDA = {"Runtime exited": "ExitError", "Task timed out": "Sandbox.Timedout"}
"""Lambda may report these two errors with a text and no type."""


class CallError(Exception):
    def __init__(self, kind: FailureKind, message: str, name: str = "") -> None:
        """`name` is the error's type, as AWS or the worker gave it."""
        super().__init__(" ".join(message.split())[:1000])
        self.kind = kind
        self.name = name
        self.own_remedy = ""
        """This takes the place of the usual remedy."""
        self.seconds = 0.0
        """The call took this long to fail, if the caller measured that."""

    @property
    def remedy(self) -> Text:
        return self.own_remedy or _REMEDY_OF_NAME.get(self.name, _REMEDY_OF_KIND[self.kind])


def lost_result() -> CallError:
    return CallError(FailureKind.LOST_RESULT, "a stored result is missing or damaged")


def from_worker(error: FunctionError) -> CallError:
    name = error.type.removeprefix("Runtime.")
    if not name:
        name = next((name for text, name in _UNNAMED_BY_LAMBDA.items() if text in error.message), "")
    if name == "ExitError" and "signal: killed" in error.message:  # Only the kernel kills a worker so.
        name = "OutOfMemory"
    kind = _kind_of(name, _FUNCTION_ERRORS, FailureKind.FUNCTION)
    return CallError(kind, f"the worker said {error}", name)


def from_http(status: int, headers: Mapping[str, str], body: bytes) -> tuple[CallError, BillingStatus]:
    """Classify an HTTP error. An error without a name comes from a proxy, so the call may or may not be running."""
    try:
        fields = {key.lower(): str(value) for key, value in json.loads(body).items()}
    except (ValueError, AttributeError):
        fields = {"message": body[:200].decode(errors="replace")}
    error_type = (headers.get("x-amzn-ErrorType") or fields.get("__type", "")).partition(":")[0].rpartition("#")[2]
    name = error_type.removesuffix("Exception")
    message = fields.get("message", "")

    if not error_type:
        kind = _kind_of_status(status)
    elif "Signature expired" in message:  # A laptop may have slept between signing and sending.
        kind = FailureKind.TRANSIENT
    else:
        kind = _kind_of(name, _INVOKE_ERRORS, FailureKind.FATAL)

    billing: BillingStatus = "refused"
    if kind is FailureKind.TRANSIENT:
        billing = "ended" if error_type else "unknown"
    return CallError(kind, f"HTTP {status} {error_type} {message}", name), billing


def _kind_of(name: str, table: Mapping[FailureKind, Sequence[str]], default: FailureKind) -> FailureKind:
    return next((kind for kind, names in table.items() if name in names), default)


def _kind_of_status(status: int) -> FailureKind:
    if status == 429:
        return FailureKind.THROTTLED
    if status >= 500 or status == 408 or 300 <= status < 400:
        return FailureKind.TRANSIENT
    return FailureKind.FATAL
