"""This process loads the user's function once, and forks a child in which items run. `children.py` is the other side.

It is started afresh, so it has none of the worker's threads, and it imports torch only if the function does.
Its connection carries the code, and then requests: to fork a child, or to end the child.
"""

import faulthandler
import functools
import gc
import importlib
import os
import resource
import signal
import socket
import sys
import threading
import traceback
from collections.abc import Mapping
from contextlib import suppress
from multiprocessing import queues
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, NoReturn

from sgc_worker.environment.on_demand import fetch_when_opened
from sgc_worker.functions import item, public
from sgc_worker.functions.item import Order, Outcome, RunningItem, Wanted
from sgc_worker.usercode.user_errors import USER_PACKAGE_PREFIX

_NO_SHARED_MEMORY = (
    "Lambda has no /dev/shm, which a DataLoader with workers and the pools of multiprocessing need; "
    "use num_workers=0, or threads"
)
_FIRST_TO_BE_KILLED = "1000"


class _Supervisor:
    """This is the worker, as the forker and then each child see it. The user's threads may call it too."""

    def __init__(self, connection: Connection) -> None:
        self.connection = connection
        self.has_asked_to_pause = False
        self._lock = threading.RLock()

    def tell(self, outcome: Outcome) -> None:
        with self._lock:
            self.connection.send(outcome)

    def wants_a_pause(self) -> bool:
        """While an item runs, the supervisor sends nothing else unasked."""
        with self._lock:
            return self.has_asked_to_pause or self.connection.poll()

    def fetch(self, path: str) -> None:
        with self._lock:
            if not self.connection.closed:  # It is closed in a process that the item has forked.
                self.connection.send(Wanted(path))
                while not isinstance(self.connection.recv(), Wanted):
                    self.has_asked_to_pause = True


def _serve(control: socket.socket) -> None:
    connection = Connection(os.dup(control.fileno()))
    supervisor = _Supervisor(connection)
    try:
        code, has_placeholders = connection.recv()
        if has_placeholders:
            fetch_when_opened(supervisor.fetch)
        objects = item.load(code)
        if "sampler" in objects:
            importlib.import_module("sgc_worker.functions.trial")
    except BaseException as error:
        connection.send(item.failure_of(error))
        return
    os.setsid()  # Until now it ended with a local worker. From now on it ends its child first.
    connection.send(None)

    while True:
        gc.freeze()  # A child's collections would otherwise copy every page.
        _, descriptors, _, _ = socket.recv_fds(control, 1, 1)
        if not descriptors:
            return
        child = os.fork()
        if not child:
            control.close()
            connection.close()
            supervisor.connection = Connection(descriptors[0])
            _be_a_child(supervisor, objects)
        os.close(descriptors[0])
        try:
            with suppress(OSError):
                os.setpgid(child, child)
            connection.send(child)
            imported = connection.recv()
        finally:
            with suppress(OSError):
                os.killpg(child, signal.SIGKILL)
        connection.send(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
        for name in imported:  # Later children then need not import them.
            with suppress(Exception, SystemExit):
                importlib.import_module(name)


def _be_a_child(supervisor: _Supervisor, objects: Mapping[str, Any]) -> NoReturn:
    connection = supervisor.connection
    try:
        os.setpgid(0, 0)
        os.set_inheritable(connection.fileno(), False)
        os.register_at_fork(after_in_child=connection.close)  # The supervisor waits for every copy to close.
        with suppress(OSError):
            Path("/proc/self/oom_score_adj").write_text(_FIRST_TO_BE_KILLED)
        modules = len(sys.modules)
        while True:
            order = connection.recv()
            if isinstance(order, Order):  # A request to pause may come after its item has ended.
                supervisor.has_asked_to_pause = False
                outcome = RunningItem(order, supervisor).run(objects)
                if len(sys.modules) > modules:
                    names = list(sys.modules)[modules:]
                    imported = tuple(name for name in names if not name.startswith(USER_PACKAGE_PREFIX))
                    outcome = outcome._replace(imported=imported)
                    modules = len(sys.modules)
                supervisor.tell(outcome)
    except BaseException:
        traceback.print_exc()
    finally:
        os._exit(1)


def _name_uses_of_shared_memory(queue_class: Any) -> None:
    """Every pool of processes makes such a queue. Where that works, the user is warned that Lambda differs."""
    create = queue_class.__init__

    @functools.wraps(create)
    def checked(*arguments: object, **keywords: object) -> None:
        try:
            create(*arguments, **keywords)
        except OSError as error:
            raise OSError(_NO_SHARED_MEMORY) from error
        if public.running:
            public.running.warn(f"The function would fail on Lambda. {_NO_SHARED_MEMORY}.")

    queue_class.__init__ = checked


def main() -> None:
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    faulthandler.enable(all_threads=False)
    faulthandler.register(signal.SIGUSR1, all_threads=False)
    public.provide_sgc()
    _name_uses_of_shared_memory(queues.Queue)
    _name_uses_of_shared_memory(queues.SimpleQueue)
    control = socket.socket(fileno=int(sys.argv.pop()))
    control.set_inheritable(False)
    with suppress(EOFError, ConnectionError):
        _serve(control)
    os._exit(0)


if __name__ == "__main__":
    main()
