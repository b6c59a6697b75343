"""Real handlers for an endpoint, which come back after a crash as Lambda's do."""

import os
import tempfile
from unittest import mock

from sgc.fleets.local.processes import WorkerProcess
from sgc.fleets.rpc.failures import CallError

EXITED = b'{"errorType": "Runtime.ExitError", "errorMessage": "Runtime exited with error: exit status 1"}'


class Sandbox:
    def __init__(self, store, **environment):
        self._scratch = tempfile.TemporaryDirectory()
        self._store = store
        self._environment = os.environ | {"TMPDIR": self._scratch.name} | environment
        self.scratch = self._scratch.name
        self.deaths = 0
        self._start()

    def invoke(self, payload):
        try:
            return self._process.invoke(payload)
        except CallError:
            self.deaths += 1
            self._process.close()
            self._start()
            return EXITED

    def close(self):
        self._process.close()
        self._scratch.cleanup()

    def _start(self):
        with mock.patch.dict(os.environ, self._environment):
            self._process = WorkerProcess(self._store)
