"""This module does for the handler what Lambda's runtime does, over a socket from the master."""

import json
import math
from contextlib import suppress
from multiprocessing.connection import Connection
from types import SimpleNamespace
from typing import Any

from sgc.estimates.workload import MEMORY_MB
from sgc_worker.handler import handler

_CONTEXT: Any = SimpleNamespace(
    function_name="local",
    memory_limit_in_mb=MEMORY_MB,
    aws_request_id="local",
    get_remaining_time_in_millis=lambda: math.inf,
)


def invoke(payload: bytes) -> bytes:
    try:
        response = handler(json.loads(payload), _CONTEXT)
    except Exception as error:
        response = {"errorMessage": str(error), "errorType": type(error).__name__}
    if isinstance(response, bytes):
        return response
    return json.dumps(response).encode()


def serve(connection: Connection) -> None:
    with suppress(EOFError, ConnectionError):
        while True:
            connection.send_bytes(invoke(connection.recv_bytes()))
