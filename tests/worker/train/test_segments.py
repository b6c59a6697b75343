import pytest
import torch

from sgc.fleets.local import worker_main
from sgc.fleets.rpc.responses import segment_results_of
from sgc.sweeps.expansion import load_config
from sgc_worker.runtime import cancellation
from sgc_worker.storage.folder_store import FolderStore
from sgc_worker.train.checkpoint import Checkpoint
from sgc_worker.train.trainer import Trainer
from sgc_worker.wire import protocol
from tests.support.training import assert_same_weights, small_run, stateful_code
from tests.support.workbench import SoloBench


@pytest.fixture
def bench(tmp_path, monkeypatch):
    monkeypatch.setenv("SGC_STORE", str(tmp_path))
    config = load_config(None, small_run(scheme="solo", model=stateful_code("everything"), models=1))
    return SoloBench(FolderStore(tmp_path), config)


def take(bench, task, state=None, seconds=60.0):
    return protocol.from_response(worker_main.invoke(bench.request(task, 0, 8, state, seconds))).header


@pytest.mark.parametrize("limit", ["its own", "the function's"])
def test_a_segment_at_its_deadline_returns_what_it_has(bench, monkeypatch, limit):
    (whole,) = segment_results_of(take(bench, 1))
    with monkeypatch.context() as patch:
        if limit == "the function's":
            patch.setattr(worker_main._CONTEXT, "get_remaining_time_in_millis", lambda: 60_000)
            patch.setattr(protocol, "SEGMENT_SHARE", 1e-9)
        (early,) = segment_results_of(take(bench, 2, seconds=1e-9 if limit == "its own" else 60.0))
    (rest,) = segment_results_of(take(bench, 3, early.key))
    assert (early.progress.steps, rest.progress) == (1, whole.progress)
    assert_same_weights(
        *(Checkpoint.unpack(bench.run_store.checkpoints.read(each.key)).tensors for each in (rest, whole)), 0
    )


def test_a_cancelled_segment_stops_and_stores_nothing(bench, tmp_path, monkeypatch):
    monkeypatch.setattr(cancellation, "SEGMENT_POLL_SECONDS", 0)
    bench.run_store.put_task_list(1, [])
    assert take(bench, 1)["status"] == "cancelled"
    assert not list(tmp_path.glob("runs/*/results/*"))


@pytest.mark.parametrize(("memory_mb", "threads"), [(1024, 1), (2048, 1), (3538, 2), (10_240, 6)])
def test_a_segment_uses_the_cores_that_its_memory_pays_for(bench, monkeypatch, memory_mb, threads):
    seen = set()
    step = Trainer.step
    monkeypatch.setattr(Trainer, "step", lambda trainer: seen.add(torch.get_num_threads()) or step(trainer))
    monkeypatch.setattr(worker_main._CONTEXT, "memory_limit_in_mb", memory_mb)
    take(bench, 1)
    assert (seen, torch.get_num_threads()) == ({threads}, 1)
