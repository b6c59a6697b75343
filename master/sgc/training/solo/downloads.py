"""This module downloads checkpoints from the store into the run's folder, on background threads."""

import itertools
import queue
import threading
from collections.abc import Callable

from sgc.fleets.store.run_store import RunStore
from sgc.training.checkpointing.manager import CheckpointManager

_THREADS = 4
_FINAL, _LATER, _STOP = range(3)


class Downloads:
    """Downloads wait in a queue. Each takes the model's latest checkpoint at the time when it starts."""

    def __init__(
        self, run_store: RunStore, checkpoints: CheckpointManager, on_disk_error: Callable[[OSError], None]
    ) -> None:
        self._run_store = run_store
        self._checkpoints = checkpoints
        self._on_disk_error = on_disk_error
        self._stored: dict[int, str] = {}
        self._lock = threading.Lock()
        self._order = itertools.count()
        self._queues = [queue.PriorityQueue[tuple[int, int, int]]() for _ in range(_THREADS)]
        self._threads = [
            threading.Thread(target=self._serve, args=(requests,), name="sgc-download", daemon=True)
            for requests in self._queues
        ]
        self._abandoned = False
        self.last_error: Exception | None = None
        for thread in self._threads:
            thread.start()

    @property
    def stored(self) -> dict[int, str]:
        """Return the key of each latest checkpoint that the folder lacks."""
        with self._lock:
            return dict(self._stored)

    def note(self, model: int, key: str) -> None:
        with self._lock:
            self._stored[model] = key

    def ask(self, model: int, *, final: bool) -> None:
        self._queues[model % _THREADS].put((_FINAL if final else _LATER, next(self._order), model))

    def finish(self, go_on: Callable[[], bool]) -> None:
        """Download every missing checkpoint, for as long as `go_on` returns true."""
        for model in self.stored:
            self.ask(model, final=True)
        for requests in self._queues:
            requests.put((_STOP, 0, 0))
        for thread in self._threads:
            while thread.is_alive() and go_on():
                thread.join(0.05)
        self._abandoned = True

    def _serve(self, requests: "queue.PriorityQueue[tuple[int, int, int]]") -> None:
        while True:
            priority, _, model = requests.get()
            if priority == _STOP or self._abandoned:
                return
            try:
                self._fetch(model)
            except Exception as error:  # The checkpoint stays in the store, and the run ends by saying why.
                self.last_error = error

    def _fetch(self, model: int) -> None:
        while key := self._stored.get(model):
            try:
                data = self._run_store.read_checkpoint(key)
            except FileNotFoundError:
                if self._stored.get(model) == key:
                    raise
                continue  # A later checkpoint has taken its place.
            if not self._abandoned:
                self._write(model, data)
                with self._lock:
                    if self._stored[model] == key:
                        del self._stored[model]
            return

    def _write(self, model: int, data: bytes) -> None:
        try:
            self._checkpoints.write(model, data)
        except OSError as error:
            self._on_disk_error(error)
            raise
