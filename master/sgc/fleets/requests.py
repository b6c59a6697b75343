"""What the master asks of its workers. A request holds only keys, which the `Exchange` has filled."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Literal

from sgc.fleets.depot import Depot
from sgc.scheduling.actions import Leg, Slice, Work
from sgc_worker import protocol
from sgc_worker.protocol import LearnerSpec, Part, Request, Via, Wire

_WARMED_MODELS, _TRIED_MODELS = 256, 16


def weights_key(session: str, model: int, step: int) -> str:
    return f"{session}/weights/{model}-{step}"


class Requests:
    def __init__(self, session: str, wire: Wire, depot: Depot) -> None:
        self._session, self._wire, self._depot = session, wire, depot
        self.via: Via = "store"
        self.uncopied: list[str] | None = None
        """The keys of the arrays that workers are not to copy to their own disks. None for all of them."""
        self.models: list[str] = []
        self.learners: list[LearnerSpec] = []
        self.to_try: list[int] = []
        """A model for each distinct piece of the user's own code."""
        self.threads: int | None = None
        self.solo = False
        """Legs leave states behind. Otherwise they only score."""

    def compute(self, task: int, works: Sequence[Work], *, raw: bool) -> Request:
        parts: list[Part] = []
        for work in works:
            weights = weights_key(self._session, work.job.model, work.job.step)
            parts.append({"model": self.models[work.job.model], "weights": weights, "spans": work.spans})
            if work.job.slices:
                parts[-1]["slices"] = work.job.slices
        return {**self._common("compute", raw=raw), "task": task, "parts": parts}

    def sum(self, task: int, piece: Slice, *, raw: bool) -> Request:
        terms = self._depot.terms(piece)
        return {**self._common("sum", raw=raw), "task": task, "slice": piece.number, "terms": terms}

    def leg(self, task: int, leg: Leg, state: str | None, *, raw: bool) -> Request:
        return {
            **self._common("leg", raw=raw),
            "task": task,
            "learners": [asdict(self.learners[leg.model])],
            "state": state,
            "stop": leg.stop,
            "seconds": leg.seconds,
            "threads": self.threads,
            "keep": self.solo,
        }

    def warm(self, samples: int, hold_seconds: float, *, raw: bool, trying: bool = False) -> Request:
        """`trying` is for the one worker that goes first."""
        tried = self.to_try[:_TRIED_MODELS] if trying else []
        first = [self.models[index] for index in tried] if self.models else []
        return {
            **self._common("warm", raw=raw),
            "tried": len(tried),
            "models": list(dict.fromkeys([*first, *self.models[:_WARMED_MODELS]])),
            "learners": [asdict(self.learners[index]) for index in tried or [0]] if self.learners else [],
            "samples": samples,
            "hold_seconds": hold_seconds,
        }

    def _common(self, action: Literal["compute", "sum", "leg", "warm"], *, raw: bool) -> Request:
        return {
            "protocol": protocol.VERSION,
            "action": action,
            "session": self._session,
            "via": self.via,
            "wire": self._wire,
            "uncopied": self.uncopied,
            "raw": raw,
        }
