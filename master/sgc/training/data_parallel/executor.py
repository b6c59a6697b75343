"""This module runs the master's arithmetic in order on its own thread, so that scheduling never waits for it."""

import queue
import threading
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, TypeVar

_POLL_SECONDS = 0.1
_Value = TypeVar("_Value")


class OrderedExecutor:
    """This class runs steps one at a time, in the order given, and prefetches the inputs of the next few.

    After a failure or `abandon`, the remaining steps are skipped.
    """

    def __init__(self, fetches_at_once: int, on_failure: Callable[[BaseException], None]) -> None:
        self._steps: queue.SimpleQueue[Callable[[], None] | None] = queue.SimpleQueue()
        self._fetchers = ThreadPoolExecutor(fetches_at_once, "sgc-fetch")
        self._room = fetches_at_once + 1
        self._waiting: deque[Callable[[], Any]] = deque()
        self._fetching: deque[Future[Any]] = deque()
        self._lock = threading.Lock()
        self._on_failure = on_failure
        self._skipping = False
        self._thread = threading.Thread(target=self._run, name="sgc-update", daemon=True)
        self._thread.start()

    def then(self, step: Callable[[], None]) -> None:
        self._steps.put(step)

    def fetch_then(self, fetch: Callable[[], _Value], step: Callable[[_Value], None]) -> None:
        def use() -> None:
            while not wait([self._fetching[0]], _POLL_SECONDS).done:
                if self._skipping:
                    return
            step(self._fetching[0].result())
            self._fetching.popleft()
            self._top_up()

        self._waiting.append(fetch)
        self._top_up()
        self.then(use)

    def abandon(self) -> None:
        self._skipping = True

    def join(self) -> None:
        self._steps.put(None)
        self._thread.join()
        self._fetchers.shutdown(wait=False, cancel_futures=True)

    def _top_up(self) -> None:
        with self._lock:
            while self._waiting and len(self._fetching) < self._room:
                self._fetching.append(self._fetchers.submit(self._waiting.popleft()))

    def _run(self) -> None:
        for step in iter(self._steps.get, None):
            if not self._skipping:
                try:
                    step()
                except BaseException as error:
                    self.abandon()
                    self._on_failure(error)
