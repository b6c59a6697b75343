"""The worker's actions, apart from Lambda's calling convention."""

import time
from pathlib import Path
from typing import Any

import torch

from sgc_worker import frames, protocol, roster
from sgc_worker.protocol import Request, Via
from sgc_worker.replica import Replica
from sgc_worker.stores import FolderStore, Store, open_store
from sgc_worker.tensors import pack_partials

_CACHE_BYTES = 512 * 2**20
_CACHE_MODELS = 256

# One thread suits Lambda's one vCPU, and makes the rounding the same on every worker.
torch.set_num_threads(1)


class Service:
    """Data always comes from `location`. Weights and results go through `mount` if a request says so."""

    def __init__(self, location: str, mount: Path | None, scratch: Path) -> None:
        self._stores: dict[Via, Store] = {"store": open_store(location)}
        if mount:
            self._stores["mount"] = FolderStore(mount)
        self._staging = mount or scratch
        self._replicas: dict[str, Replica] = {}

    def warm(self, request: Request) -> tuple[bytes, dict[str, Any]]:
        for key in request["models"]:
            self._replica(key, request["via"])
        time.sleep(request["hold_seconds"])
        # Every byte value, so that the master learns whether raw bytes survive the trip.
        header = {"status": "done"}
        return frames.pack(header, [bytes(range(256))]), header

    def compute(self, request: Request) -> tuple[bytes, dict[str, Any]]:
        """The frame to answer with, and a description of it for the log."""
        store, task = self._stores[request["via"]], request["task"]
        watch = roster.Watch(store, request["session"], task)
        header: dict[str, Any] = {"session": request["session"], "task": task, "status": "cancelled"}
        try:
            partials, seconds = [], 0.0
            for part in request["parts"]:
                replica = self._replica(part["model"], request["via"])
                replica.load(part["weights"])
                started = time.perf_counter()
                partials.append(replica.compute(part["spans"], watch.check))
                seconds += time.perf_counter() - started
            watch.check()
        except roster.CancelledError:
            return frames.pack(header), header
        except FileNotFoundError:
            if watch.is_wanted():
                raise
            return frames.pack(header), header  # The job was decoded without us, and its weights deleted.
        header |= {"status": "done", "compute_seconds": seconds}
        frame = pack_partials(partials, request["wire"], header)
        if protocol.fits_response(len(frame), raw=request.get("raw", False)):
            return frame, header
        header |= {"status": "stored", "key": f"{request['session']}/results/{task}", "bytes": len(frame)}
        store.write(header["key"], frame)
        return frames.pack(header), header

    def _replica(self, key: str, via: Via) -> Replica:
        """Least recently used replicas make room."""
        replicas = self._replicas
        if key in replicas:
            replicas[key] = replicas.pop(key)
            return replicas[key]
        replica = replicas[key] = Replica(key, self._stores[via], self._stores["store"], self._staging)
        while len(replicas) > 1 and (
            len(replicas) > _CACHE_MODELS or sum(each.size_bytes for each in replicas.values()) > _CACHE_BYTES
        ):
            del replicas[next(iter(replicas))]
        return replica
