"""An *environment* is the packages and the files that a run's code needs. Its manifest lists them by their keys.

A worker unpacks the wheels into one folder, and puts the files into another. That one has these subfolders:

work     the user's files; the code's working folder is in it
hub      the cache of Hugging Face's hub
torch    the cache of torch's hub
"""

import json
from collections.abc import Sequence
from typing import Literal, NamedTuple, Self

FORMAT = 1
"""A detached run keeps its manifest in the bucket."""

WORK = "work"
HUB = "hub"
TORCH = "torch"


class SupplyError(Exception):
    """A package or a file cannot be given to the code. The message has the remedy."""


class File(NamedTuple):
    path: str
    """A bundle has none, because it is a zip of many small files with their paths."""
    kind: Literal["stored", "bundle", "link", "s3"]
    source: str
    """This is a key of the store, a path on the master's own machine, or a URL."""
    size: int = 0
    etag: str = ""


class Manifest(NamedTuple):
    wheels: dict[str, str]
    """Each distribution has its key here."""
    imports: Sequence[str]
    """The code cannot do without these modules."""
    files: Sequence[File]
    working_folder: str
    """This is empty if the user has named no file."""
    has_models: bool
    """The files include pretrained models."""
    disk_bytes: int
    on_demand_bytes: int
    """Unless this is 0, an object in S3 is fetched only when it is opened, and a worker keeps this much of them."""

    def pack(self) -> bytes:
        return json.dumps(
            {"format": FORMAT, **self._asdict(), "files": [each._asdict() for each in self.files]}
        ).encode()

    @classmethod
    def unpack(cls, content: bytes) -> Self:
        fields = json.loads(content)
        if fields.pop("format") > FORMAT:
            raise SupplyError(
                "a later release of sgc has listed the run's packages and files; run `sgc deploy` with it"
            )
        return cls(**fields | {"files": [File(**each) for each in fields["files"]]})

    @property
    def keys(self) -> list[str]:
        return [*self.wheels.values(), *(file.source for file in self.files if file.kind in ("stored", "bundle"))]
