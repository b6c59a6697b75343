"""Preparing a run finds out its `Needs`. A `Supply` is what the store then has for them."""

import sys
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

ALWAYS_THERE = {*sys.stdlib_module_names, "__main__", "__mp_main__", "numpy", "sgc", "sgc_worker", "torch"}


class Needs(NamedTuple):
    imports: Collection[str] = ()
    """The code imports these top-level modules."""
    rare_imports: Collection[str] = ()
    """The code names these too, but it has run without them."""
    texts: Sequence[bytes] = ()
    """These are the code and its arguments, in which a pretrained model may be named."""
    opened: Collection[str] = ()
    """The code has opened these files in the caches of pretrained models."""


class Supply(NamedTuple):
    manifest: str
    keys: Sequence[str]
    """The manifest refers to these."""
    download_bytes: int
    reads: int
    """A new worker makes this many requests to S3."""
    disk_bytes: int
    seconds: float = 0.0
    """One worker has taken this long to fetch, unpack and import it all."""

    @property
    def all_keys(self) -> list[str]:
        return list(dict.fromkeys([self.manifest, *self.keys]))


def needs_of(packages: set[str], sources: Mapping[str, bytes], opened: Collection[str], arguments: object) -> Needs:
    """Return the needs of code that has had its dry run. A module that is built already loads no model."""
    imports = packages & sys.modules.keys()
    texts = [source for key, source in sources.items() if key.endswith((".py", ".zip", ".pickle"))]
    return Needs(imports, packages - imports, [*texts, repr(arguments).encode()], opened)
