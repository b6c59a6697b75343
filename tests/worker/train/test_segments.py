import json

import pytest
import torch

from sgc.fleets.local import worker_main
from sgc.fleets.store.run_store import RunStore, segment_results_of
from sgc.models.model_set import ModelSet
from sgc.models.sizing import size_models
from sgc.planning.plan_builder import make_plan
from sgc.scheduling.instructions import Segment, SegmentCall
from sgc.sweeps.expansion import load_config
from sgc.training.uploads import upload_for_segments
from sgc_worker.runtime import cancellation
from sgc_worker.storage.folder_store import FolderStore
from sgc_worker.train.checkpoint import Checkpoint
from sgc_worker.train.trainer import Trainer
from sgc_worker.wire import protocol
from tests.support.training import assert_same_weights, small_run, stateful_code


@pytest.fixture
def run_store(tmp_path, monkeypatch):
    monkeypatch.setenv("SGC_STORE", str(tmp_path))
    config = load_config(None, small_run(scheme="solo", model=stateful_code("everything"), models=1))
    sized = size_models(ModelSet(config), make_plan(config.run), for_solo=True)
    run_store = RunStore(FolderStore(tmp_path), "float32")
    upload_for_segments(sized.definitions, sized.plan.model_plans, run_store)
    run_store.requests.solo = True
    return run_store


def take(run_store, task, state=None, seconds=60.0):
    request = run_store.requests.segment(task, SegmentCall([Segment(0, 0, 8, seconds, 0.0)]), [state], raw=True)
    return protocol.from_response(worker_main.invoke(json.dumps(request).encode())).header


@pytest.mark.parametrize("limit", ["its own", "the function's"])
def test_a_segment_at_its_deadline_returns_what_it_has(run_store, monkeypatch, limit):
    (whole,) = segment_results_of(take(run_store, 1))
    with monkeypatch.context() as patch:
        if limit == "the function's":
            patch.setattr(worker_main._CONTEXT, "get_remaining_time_in_millis", lambda: 60_000)
            patch.setattr(protocol, "SEGMENT_SHARE", 1e-9)
        (early,) = segment_results_of(take(run_store, 2, seconds=1e-9 if limit == "its own" else 60.0))
    (rest,) = segment_results_of(take(run_store, 3, early.key))
    assert (early.progress.steps, rest.progress) == (1, whole.progress)
    assert_same_weights(*(Checkpoint.unpack(run_store.read_checkpoint(each.key)).tensors for each in (rest, whole)), 0)


def test_a_cancelled_segment_stops_and_stores_nothing(run_store, tmp_path, monkeypatch):
    monkeypatch.setattr(cancellation, "SEGMENT_POLL_SECONDS", 0)
    run_store.put_task_list(1, [])
    assert take(run_store, 1)["status"] == "cancelled"
    assert not list(tmp_path.glob("runs/*/results/*"))


@pytest.mark.parametrize(("memory_mb", "threads"), [(1024, 1), (2048, 1), (3538, 2), (10_240, 6)])
def test_a_segment_uses_the_cores_that_its_memory_pays_for(run_store, monkeypatch, memory_mb, threads):
    seen = set()
    step = Trainer.step
    monkeypatch.setattr(Trainer, "step", lambda trainer: seen.add(torch.get_num_threads()) or step(trainer))
    monkeypatch.setattr(worker_main._CONTEXT, "memory_limit_in_mb", memory_mb)
    take(run_store, 1)
    assert (seen, torch.get_num_threads()) == ({threads}, 1)
