"""A laptop cannot mount EFS, so `sgc doctor` and `sgc clean` ask a worker to run these functions."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

from sgc_worker.storage.base import Store
from sgc_worker.wire.protocol import StoreKind

SESSION = r"runs/[0-9a-f]{32}"
_OURS = re.compile(
    rf"{SESSION}(?=/|$)|(data/[0-9a-f]{{32}}\.npy|code/[0-9a-f]{{64}}\.[a-z]+|(data|code)/\.[0-9a-f]{{32}}\.partial)$"
)
"""Only these keys are ours. A store may be a folder of the user's, with their own `data` or `runs` in it."""
PROBE = b"sgc"


def stored_bytes_by_name(store: Store) -> dict[str, int]:
    """Return the size of each attempt, array and source file."""
    sizes = Counter[str]()
    for prefix in ("runs/", "data/", "code/"):
        for key, size in store.sizes(prefix):
            found = _OURS.match(key)
            if found:
                sizes[found[0]] += size
    return sizes


def remove(store: Store, names: Iterable[str]) -> None:
    """Delete these names, as `stored_bytes_by_name` gives them. Any other name is left alone."""
    for name in filter(_OURS.fullmatch, names):
        if name.startswith("runs/"):
            store.clear(f"{name}/")
        else:
            store.delete(name)


def tidy(mount: Store | None, names: Iterable[str]) -> dict[str, Any]:
    if mount is None:
        return {"sizes": {}}
    remove(mount, names)
    return {"sizes": stored_bytes_by_name(mount)}


def probe_keys(session: str) -> tuple[str, str]:
    """Return the key that the master writes, and the key that the worker writes."""
    return f"{session}/probe", f"{session}/results/probe"


def check(stores: Mapping[StoreKind, Store], session: str) -> dict[str, Any]:
    """Try each store, and report what went wrong with it, or None."""
    master_key, worker_key = probe_keys(session)
    problems: dict[StoreKind, str | None] = dict.fromkeys(stores)
    for via, store in stores.items():
        try:
            content = store.read(master_key) if via == "store" else PROBE
            store.write(worker_key, content)
            if store.read(worker_key) != PROBE:
                problems[via] = "it read other bytes than were written"
            if via == "mount":
                remove(store, [session])
        except OSError as error:
            problems[via] = f"{type(error).__name__}: {error}"
    return {"problems": problems}
