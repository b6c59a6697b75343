"""This module builds the requests that the master sends to workers.

A request holds only keys, which the `RunStore` has filled.
"""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Literal

from sgc.fleets.store.result_index import ResultIndex
from sgc.scheduling.instructions import Job, SegmentCall, Shard, Slice
from sgc_worker.wire import protocol
from sgc_worker.wire.protocol import Part, Request, Slot, StoreKind, TrainerSpec, WireDtype

_WARMED_MODELS = 256
_TRIED_MODELS = 16


def weights_key(session: str, model: int, step: int) -> str:
    return f"{session}/weights/{model}-{step}"


def terms_key(session: str, job: Job) -> str:
    return f"{session}/terms/{job.model}-{job.step}"


class RequestBuilder:
    def __init__(self, session: str, wire: WireDtype, result_index: ResultIndex) -> None:
        self._session = session
        self._wire = wire
        self._result_index = result_index
        self.via: StoreKind = "store"
        self.uncopied: list[str] | None = None
        """Workers must not copy the arrays with these keys to their own disks. None stands for all arrays."""
        self.models: list[str] = []
        self.trainers: list[TrainerSpec] = []
        self.to_try: list[int] = []
        """This lists one model for each distinct piece of the user's code."""
        self.threads: int | None = None
        self.solo = False
        """True if segments train and write checkpoints. Otherwise they only evaluate."""

    def compute(self, task: int, shards: Sequence[Shard], *, raw: bool) -> Request:
        parts: list[Part] = []
        for shard in shards:
            weights = weights_key(self._session, shard.job.model, shard.job.step)
            parts.append({"model": self.models[shard.job.model], "weights": weights, "spans": shard.spans})
            if shard.job.slices:
                parts[-1]["slices"] = shard.job.slices
        return {**self._common("compute", raw=raw), "task": task, "parts": parts}

    def sum(self, task: int, reduce_slice: Slice, *, raw: bool) -> Request:
        terms = self._result_index.terms(reduce_slice)
        request: Request = {**self._common("sum", raw=raw), "task": task, "slice": reduce_slice.number, "terms": terms}
        if len(terms) < len(reduce_slice.terms):
            request["terms_key"] = terms_key(self._session, reduce_slice.job)
        return request

    def segment(self, task: int, call: SegmentCall, checkpoints: Sequence[str | None], *, raw: bool) -> Request:
        positions = {segment.model: position for position, segment in enumerate(call.segments)}
        return {
            **self._common("segment", raw=raw),
            "task": task,
            "trainers": [asdict(self.trainers[model]) for model in positions],
            "checkpoints": list(checkpoints),
            "stops": [segment.stop for segment in call.segments],
            "slots": [Slot(positions.get(model), steps) for model, steps in call.slots],
            "seconds": call.segments[0].seconds,
            "threads": self.threads,
            "keep": self.solo,
        }

    def warm(self, samples: int, hold_seconds: float, *, raw: bool, trying: bool = False) -> Request:
        """Return a warm-up request. `trying` is true for the one worker that goes first."""
        tried = self.to_try[:_TRIED_MODELS] if trying else []
        first = []
        if self.models:
            first = [self.models[index] for index in tried]
        return {
            **self._common("warm", raw=raw),
            "tried": len(tried),
            "models": list(dict.fromkeys([*first, *self.models[:_WARMED_MODELS]])),
            "trainers": [asdict(self.trainers[index]) for index in tried or [0]] if self.trainers else [],
            "samples": samples,
            "hold_seconds": hold_seconds,
        }

    def whole_step(self, model: int) -> Request:
        """Return a warm-up request for one whole step of this model."""
        return self.warm(1, 0, raw=False) | {
            "models": [],
            "trainers": [asdict(self.trainers[model])],
            "whole_batch": True,
        }

    def _common(self, action: Literal["compute", "sum", "segment", "warm"], *, raw: bool) -> Request:
        return {
            "protocol": protocol.VERSION,
            "action": action,
            "session": self._session,
            "via": self.via,
            "wire": self._wire,
            "uncopied": self.uncopied,
            "raw": raw,
        }
