"""From a response's body to the answer in it, and from a worker that keeps dying to its model's failure."""

from sgc.errors import RunError
from sgc.fleets.live.failures import CallError, Kind
from sgc.fleets.live.health import Attempts, Health
from sgc.scheduling.actions import Handed, Leg, Slice, Work
from sgc_worker import frames, protocol
from sgc_worker.blame import Failure
from sgc_worker.progress import Progress

_EXITING_SECONDS = 10.0
"""A `sys.exit` counts as a crash of the worker, until it has kept coming back for this long."""


def read_answer(body: bytes, request: protocol.Request, attempts: Attempts | None, health: Health) -> frames.Frame:
    try:
        frame = protocol.from_response(body)
    except frames.FrameError as error:
        raise CallError(Kind.TRANSIENT, str(error)) from error
    if (frame.header.get("session"), frame.header.get("task")) != (request["session"], request["task"]):
        raise CallError(Kind.TRANSIENT, "the answer is that of another task")
    if frame.header["status"] == "cancelled":
        raise CallError(Kind.FUNCTION, "the worker finds no sign of this run in its store: FileNotFoundError")
    if frame.header.get("exited") and not (
        attempts and attempts.seconds >= min(_EXITING_SECONDS, health.wait_seconds / 2)
    ):
        raise CallError(Kind.CRASH, "the model's code called sys.exit")
    return frame


def blamed(leg: Leg, error: CallError, attempts: Attempts, health: Health) -> Handed | None:
    """Under `solo`, a model whose leg has done nothing but crash for the whole wait is stopped, and the rest go on."""
    if error.kind is not Kind.CRASH or attempts.seconds < health.wait_seconds:
        return None
    failure = Failure("Crash", f"its calls failed for {attempts.seconds:.0f} s: {error}; {error.remedy}")
    return Handed(Progress(steps=leg.start, stopped="error", error=failure))


def lost_terms(frame: frames.Frame, piece: Slice | None) -> list[Work]:
    """The stored answers that a call could not sum."""
    terms = list(piece.terms) if piece else []
    return [terms[number] for number in frame.header.get("lost", ())]


def bear_loss(attempts: Attempts, health: Health) -> None:
    """Computing lost answers again succeeds every time, so the rule for failures alone would never end it."""
    attempts.count()
    if attempts.seconds >= health.wait_seconds:
        raise RunError(
            f"results have kept vanishing from the store, or changing in it, for {attempts.seconds:.0f} s; "
            "find what deletes them, or use --decode master"
        )
