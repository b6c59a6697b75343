"""This module runs the real Lambda handler in processes on this machine.

Workers are forked from a server that has imported PyTorch, so that a run pays for that import only once.
The server outlives a run, and ends with this process. It runs none of the user's code, so each run has fresh workers.
"""

import json
import math
import sys
import time
from pathlib import Path
from typing import TYPE_CHECKING

from sgc_worker.usercode.user_errors import traceback_of
from sgc_worker.wire import protocol

if TYPE_CHECKING:
    from sgc_worker.runtime.service import Service
import asyncio
import atexit
import functools
import os
import queue
import shutil
import signal
import socket
import subprocess
import tempfile
import threading
import uuid
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from multiprocessing.connection import Pipe, wait
from typing import Protocol

from sgc.fleets.rpc.calls import Timing
from sgc.fleets.rpc.clock import unsuspended_time
from sgc.fleets.rpc.failures import KILLED_HERE, CallError, FailureKind, from_worker

# Left alone, glibc hands each large tensor back to the kernel, and pays for its pages again.
ALLOCATOR = {"MALLOC_MMAP_THRESHOLD_": str(2**25), "MALLOC_TRIM_THRESHOLD_": str(2**28)}
_STDERR = 2
_START_SECONDS = 120.0
_SLACK_SECONDS = 1.0
_POLL_SECONDS = 0.25
_UNUSUAL_SECONDS = 60.0

Waiting = Callable[[str, float], None]
"""This callback is told that a call has been silent for long, and since when."""
_READ_AT_IMPORT = ("PYTHON", "LD_", "MALLOC_", "OMP_", "MKL_", "ATEN_", "ONEDNN_", "DNNL_", "TORCH_", "POWERTOOLS_")
"""A worker whose variables with these prefixes differ from the server's needs a new server."""


def cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


class Worker(Protocol):
    def start(self) -> None: ...
    def invoke(self, payload: bytes, seconds: float, waiting: Waiting | None, /) -> bytes: ...
    def kill(self) -> None: ...
    def close(self) -> None: ...


class WorkerProcess:
    """A worker process ends when the master ends, whatever it is doing."""

    def __init__(self, store: Path, *, needs_torch: bool = True) -> None:
        self._needs_torch = needs_torch
        self._code = os.path.join(tempfile.gettempdir(), f"sgc-worker-{uuid.uuid4().hex}")
        settings = {"SGC_STORE": str(store), "SGC_CODE": self._code, "OMP_NUM_THREADS": "1"}
        environment = ALLOCATOR | os.environ | settings

        self._connection, their_connection = Pipe()
        their_lifeline, self._lifeline = os.pipe()
        self._exit_code, their_exit_code = os.pipe()
        with their_connection, open(their_lifeline, "rb"), open(their_exit_code, "wb"):
            descriptors = [their_connection.fileno(), their_lifeline, their_exit_code, _STDERR]
            fork_worker(environment, descriptors, needs_torch=needs_torch)
            self._connection.send_bytes(json.dumps([environment, os.getcwd()]).encode())
        self._started = False

    def start(self) -> None:
        """Wait until the process is there and has torch, so that no call's time includes the import."""
        if not self._started:
            ping = protocol.ping_request(loads_torch=self._needs_torch)
            self._send(json.dumps(ping).encode(), _START_SECONDS)
            self._started = True

    def invoke(self, payload: bytes, seconds: float = math.inf, waiting: Waiting | None = None) -> bytes:
        """Make one call. After a `CallError`, the process cannot be used again."""
        self.start()
        return self._send(payload, seconds + _SLACK_SECONDS, waiting)

    def kill(self) -> None:
        if not self._connection.closed:
            with suppress(BrokenPipeError):  # It has ended already.
                os.write(self._lifeline, b"k")

    def close(self) -> None:
        if self._connection.closed:
            return
        self.kill()
        if self._started:  # Otherwise it has written nothing, and may not even have been forked yet.
            wait([self._exit_code])
        self._connection.close()
        os.close(self._lifeline)
        os.close(self._exit_code)
        shutil.rmtree(self._code, ignore_errors=True)

    def _send(self, payload: bytes, seconds: float, waiting: Waiting | None = None) -> bytes:
        started = unsuspended_time()
        try:
            self._connection.send_bytes(payload)
            while not self._connection.poll(_POLL_SECONDS):
                if unsuspended_time() - started > seconds:
                    raise CallError(FailureKind.SILENT, f"a local worker gave no response in {seconds:.0f} s")
                if waiting and unsuspended_time() - started > _UNUSUAL_SECONDS:
                    waiting(f"no response in {unsuspended_time() - started:.0f} s so far", started)
            return self._connection.recv_bytes()
        except (EOFError, OSError):
            raise self._death() from None

    def _death(self) -> CallError:
        """The kernel kills a process that takes too much memory."""
        has_ended = not self._connection.closed and wait([self._exit_code], _POLL_SECONDS)
        if has_ended and os.read(self._exit_code, 16) == b"%d" % -signal.SIGKILL:
            return CallError(FailureKind.OUT_OF_MEMORY, "a local worker died of SIGKILL", KILLED_HERE)
        return CallError(FailureKind.CRASH, "a local worker died")


class Processes:
    """This pool starts and ends the worker processes.

    A call waits for an idle process. The pool replaces a process that dies or that outlasts the call's deadline.
    """

    loses_calls = False

    def __init__(self, store: Path, count: int, *, needs_torch: bool, in_process: bool) -> None:
        self._make_worker: Callable[[], Worker] = functools.partial(WorkerProcess, store, needs_torch=needs_torch)
        if in_process:
            self._make_worker = functools.partial(InProcessWorker, store)
        self.count = count
        self._all: list[Worker] = [self._make_worker() for _ in range(count)]
        self._idle: queue.SimpleQueue[Worker] = queue.SimpleQueue()
        for process in self._all:
            self._idle.put(process)
        self.threads = ThreadPoolExecutor(count, "sgc-local")
        self._lock = threading.Lock()
        self._killed = False

    def call(self, payload: bytes, seconds: float, waiting: Waiting | None = None) -> bytes:
        process = self._idle.get()
        try:
            body = process.invoke(payload, seconds, waiting)
        except CallError:
            process = self._replace(process)
            raise
        finally:
            self._idle.put(process)
        problem = protocol.function_error(body)
        if problem:
            raise from_worker(problem)
        return body

    async def invoke(self, payload: bytes, timing: Timing) -> bytes:
        body = await asyncio.wrap_future(self.threads.submit(self.call, payload, timing.deadline))
        timing.mark_response()
        return body

    def keep(self, count: int) -> None:
        """End all but this many processes. Call this before the first call."""
        while self.count > count:
            process = self._idle.get()
            self._all.remove(process)
            process.close()
            self.count -= 1

    def wait_until_started(self) -> None:
        for process in self._all:
            with suppress(CallError):  # The first real call finds it dead, and replaces it.
                process.start()

    def kill(self) -> None:
        """Kill all processes, so that every call fails at once. Any thread may call this."""
        with self._lock:
            self._killed = True
            for process in self._all:
                process.kill()

    def close(self) -> None:
        self.kill()
        self.threads.shutdown(wait=False, cancel_futures=True)
        with self._lock:  # Another thread may be about to kill them.
            for process in self._all:
                process.close()

    def _replace(self, dead: Worker) -> Worker:
        with self._lock:
            if self._killed:
                return dead
            dead.close()
            fresh = self._make_worker()
            self._all[self._all.index(dead)] = fresh
            return fresh


class _Server:
    def __init__(self, environment: Mapping[str, str]) -> None:
        self._control, theirs = socket.socketpair()
        with theirs:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", "sgc.fleets.local.forking", str(theirs.fileno())],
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

    def fork(self, descriptors: Sequence[int], *, needs_torch: bool) -> None:
        socket.send_fds(self._control, [b"t" if needs_torch else b"f"], descriptors)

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


def fork_worker(environment: Mapping[str, str], descriptors: Sequence[int], *, needs_torch: bool) -> None:
    """Ask for a worker, and do not wait for it. `forking.py` says what the descriptors are."""
    global _server
    with _lock:
        if _server is None or not _server.suits(environment):
            if _server:
                _server.retire()
            _server = _Server(environment)
        _server.fork(descriptors, needs_torch=needs_torch)


class InProcessWorker:
    """Its calls have no deadline, because a person may be stepping through one."""

    def __init__(self, store: Path) -> None:
        self._store = store
        self._service: Service | None = None

    def start(self) -> None:

        from sgc_worker.runtime.service import Service

        self._service = self._service or Service(str(self._store), None, self._store / "copies", has_terminal=True)

    def invoke(self, payload: bytes, seconds: float = math.inf, waiting: object = None) -> bytes:
        self.start()
        assert self._service is not None
        try:
            frame, _ = self._service.act(json.loads(payload), 1, time.monotonic(), math.inf)
        except Exception as error:
            print(traceback_of(error), file=sys.stderr)
            return json.dumps({"errorMessage": str(error), "errorType": type(error).__name__}).encode()
        response = protocol.to_response(frame, raw=True)
        assert isinstance(response, bytes)
        return response

    def kill(self) -> None:
        """Do nothing, because a thread cannot be killed. Its call ends at the next check of the task list."""

    def close(self) -> None:
        self._service = None
