"""`ledger.json` records what a run may have stored or spent outside its folder. Each entry is written in advance."""

from pathlib import Path
from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field, NonNegativeFloat

from sgc.files.stored import read_stored, write_stored
from sgc_worker.storage.maintenance import SESSION

FORMAT = 1


class _Entries(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)

    sessions: dict[Annotated[str, Field(pattern=f"^{SESSION}$")], bool] = {}
    most_usd: NonNegativeFloat = 0.0
    master_usd: NonNegativeFloat = 0.0


class Ledger:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._entries = read_stored(path, _Entries, FORMAT, "sessions") if path.exists() else _Entries()

    @property
    def sessions(self) -> dict[str, bool]:
        """Return the attempts that may have files in the store, each with whether some of the files are on EFS."""
        return dict(self._entries.sessions)

    @property
    def most_usd(self) -> float:
        """Return an upper bound of the dollars spent, apart from `master_usd`."""
        return self._entries.most_usd

    @property
    def master_usd(self) -> float:
        """Return what the run's detached masters have cost."""
        return self._entries.master_usd

    def restore(self, most_usd: float, master_usd: float) -> None:
        """Take over the account that a detached run has kept in the bucket."""
        self._entries = _Entries(most_usd=most_usd, master_usd=master_usd)
        self._write()

    def open(self, session: str, *, mounted: bool) -> None:
        self._entries.sessions[session] = mounted
        self._write()

    def promise(self, most_usd: float) -> None:
        self._entries.most_usd = most_usd
        self._write()

    def settle(self, cleared: set[str], spent_usd: float) -> None:
        self._entries.sessions = {name: mounted for name, mounted in self.sessions.items() if name not in cleared}
        self.promise(spent_usd)

    def _write(self) -> None:
        fields = self._entries.model_dump()
        if not self.master_usd:  # The ledger of a run that was never detached reads as it always has.
            del fields["master_usd"]
        write_stored(self._path, fields, FORMAT)
