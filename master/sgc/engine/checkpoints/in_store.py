"""A detached master leaves the checkpoints of `solo` where the workers have put them, and passes them on by key."""

import functools
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace

from torch import Tensor

from sgc.engine.checkpoints.manager import CheckpointManager
from sgc.fleets.store.run_store import CheckpointStore
from sgc.runs.run_state import RunState
from sgc.runs.stored_checkpoints import StoredCheckpoint, read_stored_checkpoints, write_stored_checkpoints
from sgc.scheduling.unit import Unit
from sgc_worker.train.checkpoint import Checkpoint

TRANSFERS_AT_ONCE = 4


class StoreCheckpointManager(CheckpointManager):
    _stored: dict[int, StoredCheckpoint]

    @property
    def own_files(self) -> list[int]:
        """Pulling the run turns each stored checkpoint into a file."""
        return sorted({*super().own_files, *self._stored.copy()})

    def fetch_stored(self, store: CheckpointStore) -> None:
        """Download nothing. The launch has fetched what an attached attempt had left in the store."""
        self._store = store
        self.state.stored = {}

    def has(self, unit: Unit) -> bool:
        return unit.index in self._stored or super().has(unit)

    def read_all(self) -> Iterator[Checkpoint | None]:
        """Download the next few checkpoints while the caller works on one."""
        pool = ThreadPoolExecutor(TRANSFERS_AT_ONCE, "sgc-download")
        ahead: deque[Future[Checkpoint | None]] = deque()
        try:
            for unit in self._units:
                ahead.append(pool.submit(self.read, unit))
                if len(ahead) > TRANSFERS_AT_ONCE:
                    yield ahead.popleft().result()
            while ahead:
                yield ahead.popleft().result()
        finally:
            pool.shutdown(wait=False, cancel_futures=True)

    def stored_key(self, unit: Unit) -> str | None:
        stored = self._stored.get(unit.index)
        return stored.key if stored else None

    def keep_in_store(self, unit: Unit, key: str) -> bool:
        self._stored[unit.index] = StoredCheckpoint(key, replace(unit.progress))
        return True

    def copy_keys(self) -> Callable[[], None]:
        return functools.partial(write_stored_checkpoints, self._folder, dict(self._stored))

    def move_to_own_files(self) -> None:
        """Upload the checkpoints that are in the folder, so that no later hand-over has to move them."""

        def upload(unit: Unit) -> str:
            return self._store.put(unit, unit.progress.steps, self.packed(unit))

        in_folder = [unit for unit in self._units if self.has(unit) and not self.stored_key(unit)]
        with ThreadPoolExecutor(TRANSFERS_AT_ONCE, "sgc-upload") as pool:
            keys = list(pool.map(upload, in_folder))
        for unit, key in zip(in_folder, keys, strict=True):
            self.keep_in_store(unit, key)
        write_stored_checkpoints(self._folder, self._stored)
        self._delete_own_files()
        self._in_own_file = set()
        self._embedded = {}

    def save_embedded(self, state: RunState, tensors: list[dict[str, Tensor]]) -> None:
        super().save_embedded(state, tensors)
        self._stored = {}
        self._folder.stored_checkpoints.unlink(missing_ok=True)

    def _find_own_checkpoints(self) -> None:
        super()._find_own_checkpoints()
        listed = read_stored_checkpoints(self._folder)
        self._stored = {}
        for unit in self._units:
            stored = listed.get(unit.index)
            if stored and (not self.has(unit) or stored.progress.steps >= unit.progress.steps):
                self._stored[unit.index] = stored
                unit.progress = replace(stored.progress)

    def _checkpoint(self, unit: Unit) -> Checkpoint:
        key = self.stored_key(unit)
        if key is None:
            return super()._checkpoint(unit)
        return replace(Checkpoint.unpack(self._store.read(key)), progress=replace(unit.progress))
