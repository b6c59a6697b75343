"""`AwsClient` holds this machine's credentials, connections and stores for one deployment, and their retry policies."""

import json
import os
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from sgc.errors import InputError, RunError
from sgc.fleets.aws.control import ControlClient
from sgc.fleets.aws.credentials import RefreshingCredentials
from sgc.fleets.aws.deployment import Deployment
from sgc.fleets.aws.invoker import LambdaInvoker
from sgc.fleets.rpc.event_loop import BackgroundLoop
from sgc.fleets.rpc.retry import RetryPolicy
from sgc.fleets.store.retrying import RetryingStore
from sgc_worker.storage.factory import open_store
from sgc_worker.storage.folder_store import FolderStore
from sgc_worker.wire import protocol
from sgc_worker.wire.protocol import Request

_TRIES_IN_BOTO = 2
"""boto tries each part twice, so that one lost part does not restart a long upload."""


class AwsClient:
    def __init__(self, deployment: Deployment, wait_seconds: float, alert: Callable[[str], None]) -> None:
        folder = os.environ.get("SGC_MOUNT")
        if folder and not Path(folder).is_dir():
            raise InputError(f"SGC_MOUNT is {folder}, which is no folder", remedy="mount EFS there, or unset it")
        keys = RefreshingCredentials(deployment)
        self.keys = keys
        self.retry_policy = RetryPolicy("Lambda", wait_seconds, alert)
        self.store_retry_policy = RetryPolicy("the store", wait_seconds, alert)
        self.bare_store = open_store(deployment.store, keys.session, _TRIES_IN_BOTO)
        self.store = RetryingStore(self.bare_store, self.store_retry_policy, keys.renew)
        self.mount = RetryingStore(FolderStore(Path(folder)), self.store_retry_policy, keys.renew) if folder else None
        self.invoker = LambdaInvoker(deployment, keys)
        self.control = ControlClient(self.invoker, self.retry_policy)
        self.network = BackgroundLoop()
        self.network.run(self.invoker.open())

    def ping(self) -> dict[str, Any]:
        reply = self.ask({"protocol": protocol.VERSION, "action": "ping"})
        if reply.get("protocol") != protocol.VERSION:
            raise RunError(
                f"the worker speaks protocol {reply.get('protocol')} and this master {protocol.VERSION}",
                remedy="run `sgc deploy` from the master's release",
            )
        return reply

    def clean_mount(self, names: Iterable[str] = ()) -> dict[str, int]:
        """Have a worker delete these names from EFS. Return the size of each thing that is left there."""
        return dict(self.ask({"protocol": protocol.VERSION, "action": "tidy", "names": list(names)})["sizes"])

    def ask(self, request: Request) -> dict[str, Any]:
        return self.network.run(self.control.call_with_retries(request, _fields))

    def close(self) -> None:
        self.store_retry_policy.stop_within(0)
        self.keys.close()
        self.network.cancel_all()
        self.network.run(self.invoker.close())
        self.network.close()


def _fields(body: bytes) -> dict[str, Any]:
    fields = json.loads(body)
    if not isinstance(fields, dict):
        return {}
    return fields
