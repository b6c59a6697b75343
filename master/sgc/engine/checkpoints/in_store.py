"""A detached master leaves the checkpoints of `solo` where the workers have put them, and passes them on by key."""

import functools
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace

from sgc.engine.checkpoints.manager import CheckpointManager
from sgc.engine.checkpoints.run_state import Format1Defaults, RunState
from sgc.engine.reporter import Say
from sgc.fleets.store.run_store import RunStore
from sgc.runs.folder import RunFolder
from sgc.runs.stored_checkpoints import StoredCheckpoint, read_stored_checkpoints, write_stored_checkpoints
from sgc_worker.train.checkpoint import Checkpoint
from sgc_worker.train.progress import Progress

TRANSFERS_AT_ONCE = 4


class StoreCheckpointManager(CheckpointManager):
    def __init__(self, folder: RunFolder, models: int, say: Say, format_1: Format1Defaults) -> None:
        self._run_folder = folder
        self._stored: dict[int, StoredCheckpoint] = {}
        super().__init__(folder, models, say, format_1)

    @property
    def own_files(self) -> list[int]:
        """Pulling the run turns each stored checkpoint into a file."""
        return sorted({*super().own_files, *self._stored.copy()})

    def fetch_stored(self, run_store: RunStore) -> None:
        """Download nothing. The launch has fetched what an attached attempt had left in the store."""
        self._run_store = run_store
        self.state = self.state.model_copy(update={"stored": {}})

    def has(self, index: int) -> bool:
        return index in self._stored or super().has(index)

    def read_all(self) -> Iterator[Checkpoint | None]:
        """Download the next few checkpoints while the caller works on one."""
        pool = ThreadPoolExecutor(TRANSFERS_AT_ONCE, "sgc-download")
        ahead: deque[Future[Checkpoint | None]] = deque()
        try:
            for index in range(len(self.progress)):
                ahead.append(pool.submit(self.read, index))
                if len(ahead) > TRANSFERS_AT_ONCE:
                    yield ahead.popleft().result()
            while ahead:
                yield ahead.popleft().result()
        finally:
            pool.shutdown(wait=False, cancel_futures=True)

    def stored_key(self, index: int) -> str | None:
        return self._stored[index].key if index in self._stored else None

    def keep_in_store(self, index: int, key: str, progress: Progress) -> bool:
        self._stored[index] = StoredCheckpoint(key, replace(progress))
        return True

    def copy_keys(self) -> Callable[[], None]:
        return functools.partial(write_stored_checkpoints, self._run_folder, dict(self._stored))

    def move_to_own_files(self) -> None:
        """Upload the checkpoints that are in the folder, so that no later hand-over has to move them."""

        def upload(index: int) -> StoredCheckpoint:
            progress = replace(self.progress[index])
            return StoredCheckpoint(self._run_store.put_checkpoint(index, progress.steps, self.packed(index)), progress)

        in_folder = [index for index in range(len(self.progress)) if self.has(index) and index not in self._stored]
        with ThreadPoolExecutor(TRANSFERS_AT_ONCE, "sgc-upload") as pool:
            self._stored |= dict(zip(in_folder, list(pool.map(upload, in_folder)), strict=True))
        write_stored_checkpoints(self._run_folder, self._stored)
        for index in range(len(self.progress)):
            self._path(index).unlink(missing_ok=True)
        self._in_own_file = set()
        self._embedded = {}

    def save_embedded(self, state: RunState, checkpoints: Sequence[Checkpoint]) -> None:
        super().save_embedded(state, checkpoints)
        self._stored = {}
        self._run_folder.stored_checkpoints.unlink(missing_ok=True)

    def _find_own_checkpoints(self, models: int) -> None:
        super()._find_own_checkpoints(models)
        for index, stored in read_stored_checkpoints(self._run_folder).items():
            if not self.has(index) or stored.progress.steps >= self.progress[index].steps:
                self._stored[index] = stored
                self.progress[index] = replace(stored.progress)

    def _checkpoint(self, index: int) -> Checkpoint:
        if index not in self._stored:
            return super()._checkpoint(index)
        checkpoint = Checkpoint.unpack(self._run_store.read_checkpoint(self._stored[index].key))
        return replace(checkpoint, progress=replace(self.progress[index]))
