"""An `Invocation` is one call of the master function."""

from dataclasses import dataclass

from sgc.estimates.detached_master import DetachedMaster


@dataclass(frozen=True, kw_only=True)
class Invocation:
    store: str
    worker: str
    memory_mb: int
    began_at: float
    """This is on `time.time`, because masters compare it."""
    ends_at: float
    """Lambda ends the call then. This is on `time.monotonic`."""

    @property
    def master(self) -> DetachedMaster:
        return DetachedMaster(self.memory_mb)
