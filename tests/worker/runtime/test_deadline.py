"""A worker ends its own call in time, whatever the model's code is doing."""

import json
import re
from contextlib import closing

import pytest
import torch

from sgc_worker.storage.folder_store import FolderStore
from sgc_worker.wire import protocol
from tests.support.mishaps import unlucky
from tests.support.training import make_data
from tests.support.workbench import Workbench
from tests.support.workers import Sandbox


@pytest.fixture(scope="module")
def sandbox(tmp_path_factory):
    store = tmp_path_factory.mktemp("store")
    with closing(Sandbox(store)) as worker:
        worker.store = FolderStore(store)
        yield worker


@pytest.mark.parametrize(
    ("mishap", "problem"),
    [("sleeps", r"DeadlineError.*after 1 s, on line \d+"), ("swallows", "DeadlineError"), ("stubborn", "ExitError")],
)
def test_a_call_ends_at_its_deadline_and_the_next_is_right(sandbox, mishap, problem):
    bench = Workbench(sandbox.store, 8, data=make_data(), **unlucky())
    request = json.dumps(json.loads(bench.request([(0, 8, 1.0)])) | {"deadline": 1}).encode()
    expected = bench.gradients(sandbox.invoke(request))
    unlucky(mishap)
    assert re.search(problem, str(protocol.function_error(sandbox.invoke(request))))
    torch.testing.assert_close(bench.gradients(sandbox.invoke(request)), expected, atol=0, rtol=0)
