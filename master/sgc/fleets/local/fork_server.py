"""Local workers are forked from a server that has imported PyTorch, so that a run pays for that import only once.

The server outlives a run, and ends with this process. It runs none of the user's code, so each run has fresh workers.
"""

import atexit
import os
import socket
import subprocess
import sys
import threading
from collections.abc import Mapping, Sequence

_READ_AT_IMPORT = ("PYTHON", "LD_", "MALLOC_", "OMP_", "MKL_", "ATEN_", "ONEDNN_", "DNNL_", "TORCH_", "POWERTOOLS_")
"""A worker whose variables with these prefixes differ from the server's needs a new server."""


class _Server:
    def __init__(self, environment: Mapping[str, str]) -> None:
        self._control, theirs = socket.socketpair()
        with theirs:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", "sgc.fleets.local.fork_server_main", str(theirs.fileno())],
                env=environment,
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
                start_new_session=True,  # Ctrl-C is the master's to handle.
            )
        self._owner = os.getpid()
        self._variables = _read_at_import(environment)
        atexit.register(self._kill)

    def suits(self, environment: Mapping[str, str]) -> bool:
        is_running = self._owner == os.getpid() and self._process.poll() is None
        return is_running and self._variables == _read_at_import(environment)

    def fork(self, descriptors: Sequence[int]) -> None:
        socket.send_fds(self._control, [b"f"], descriptors)

    def retire(self) -> None:
        """The server ends once its workers have."""
        self._control.close()

    def _kill(self) -> None:
        if self._owner == os.getpid():
            self._process.kill()
            self._process.wait()


def _read_at_import(environment: Mapping[str, str]) -> dict[str, str]:
    return {name: value for name, value in environment.items() if name.startswith(_READ_AT_IMPORT)}


_lock = threading.Lock()
_server: _Server | None = None


def fork_worker(environment: Mapping[str, str], descriptors: Sequence[int]) -> None:
    """Ask for a worker, and do not wait for it. `fork_server_main.py` says what the descriptors are."""
    global _server
    with _lock:
        if _server is None or not _server.suits(environment):
            if _server:
                _server.retire()
            _server = _Server(environment)
        _server.fork(descriptors)
