"""All that joins this machine to one deployment: credentials, connections, stores, and how each is faring."""

import json
import os
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from sgc.errors import InputError, RunError
from sgc.fleets.aws.deployment import Deployment
from sgc.fleets.aws.errands import Errands
from sgc.fleets.aws.invoker import Invoker
from sgc.fleets.aws.keys import Keys
from sgc.fleets.live.background import BackgroundLoop
from sgc.fleets.live.health import Health
from sgc.fleets.live.patient_store import PatientStore
from sgc_worker import protocol
from sgc_worker.protocol import Request
from sgc_worker.stores import FolderStore, open_store

_TRIES_IN_BOTO = 2
"""So that one lost part does not restart a long upload."""


class Link:
    def __init__(self, deployment: Deployment, wait_seconds: float, alert: Callable[[str], None]) -> None:
        folder = os.environ.get("SGC_MOUNT")
        if folder and not Path(folder).is_dir():
            raise InputError(f"SGC_MOUNT is {folder}, which is no folder; mount EFS there, or unset it")
        self.keys = keys = Keys(deployment)
        self.health, self.store_health = Health("Lambda", wait_seconds, alert), Health("the store", wait_seconds, alert)
        self.bare_store = open_store(deployment.store, keys.session, _TRIES_IN_BOTO)
        self.store = PatientStore(self.bare_store, self.store_health, keys.renew)
        self.mount = PatientStore(FolderStore(Path(folder)), self.store_health, keys.renew) if folder else None
        self.invoker = Invoker(deployment, keys)
        self.errands = Errands(self.invoker, self.health)
        self.network = BackgroundLoop()
        self.network.run(self.invoker.open())

    def ping(self) -> dict[str, Any]:
        reply = self.ask({"protocol": protocol.VERSION, "action": "ping"})
        if reply.get("protocol") != protocol.VERSION:
            raise RunError(
                f"the worker speaks protocol {reply.get('protocol')} and this master {protocol.VERSION}; "
                "run `make deploy` from the master's release"
            )
        return reply

    def tidy_mount(self, names: Iterable[str] = ()) -> dict[str, int]:
        """Has a worker delete these from EFS. Returns the bytes of each thing that is left there."""
        return dict(self.ask({"protocol": protocol.VERSION, "action": "tidy", "names": list(names)})["holdings"])

    def ask(self, request: Request) -> dict[str, Any]:
        return self.network.run(self.errands.insist(request, _fields))

    def close(self) -> None:
        self.store_health.stop_within(0)
        self.keys.close()
        self.network.cancel_all()
        self.network.run(self.invoker.close())
        self.network.close()


def _fields(body: bytes) -> dict[str, Any]:
    return fields if isinstance(fields := json.loads(body), dict) else {}
