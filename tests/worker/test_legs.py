import json

import pytest
import torch

from sgc.config.loading import load_config
from sgc.fleets import local_worker
from sgc.fleets.exchange import Exchange, handed_in
from sgc.models.lineup import Lineup
from sgc.planning.plans import make_plan
from sgc.scheduling.actions import Leg
from sgc.training.uploads import share_for_legs
from sgc_worker import protocol, roster
from sgc_worker.learner import Learner
from sgc_worker.states import State
from sgc_worker.stores import FolderStore
from tests.support.training import assert_same_weights, small_run, stateful_code


@pytest.fixture
def exchange(tmp_path, monkeypatch):
    monkeypatch.setenv("SGC_STORE", str(tmp_path))
    config = load_config(None, small_run(scheme="solo", model=stateful_code("everything"), models=1))
    lineup, exchange = Lineup(config, make_plan(config.run)), Exchange(FolderStore(tmp_path), "float32")
    share_for_legs(lineup.entrants(lineup.plan.courses), exchange)
    exchange.requests.solo = True
    return exchange


def take(exchange, task, state=None, seconds=60.0):
    request = exchange.requests.leg(task, Leg(0, 0, 8, seconds, 0.0), state, raw=True)
    return protocol.from_response(local_worker.invoke(json.dumps(request).encode())).header


@pytest.mark.parametrize("limit", ["its own", "the function's"])
def test_a_leg_at_its_deadline_hands_in_what_it_has(exchange, monkeypatch, limit):
    whole = handed_in(take(exchange, 1))
    with monkeypatch.context() as patch:
        if limit == "the function's":
            patch.setattr(local_worker._CONTEXT, "get_remaining_time_in_millis", lambda: 60_000)
            patch.setattr(protocol, "LEG_SHARE", 1e-9)
        early = handed_in(take(exchange, 2, seconds=1e-9 if limit == "its own" else 60.0))
    rest = handed_in(take(exchange, 3, early.key))
    assert (early.progress.steps, rest.progress) == (1, whole.progress)
    assert_same_weights(*(State.unpack(exchange.read_state(each.key)).tensors for each in (rest, whole)), 0)


def test_a_cancelled_leg_stops_and_stores_nothing(exchange, tmp_path, monkeypatch):
    monkeypatch.setattr(roster, "LEG_POLL_SECONDS", 0)
    exchange.put_roster(1, [])
    assert take(exchange, 1)["status"] == "cancelled"
    assert not list(tmp_path.glob("runs/*/results/*"))


@pytest.mark.parametrize(("memory_mb", "threads"), [(1024, 1), (2048, 1), (3538, 2), (10_240, 6)])
def test_a_leg_uses_the_cores_that_its_memory_pays_for(exchange, monkeypatch, memory_mb, threads):
    seen, step = set(), Learner.step
    monkeypatch.setattr(Learner, "step", lambda learner: seen.add(torch.get_num_threads()) or step(learner))
    monkeypatch.setattr(local_worker._CONTEXT, "memory_limit_in_mb", memory_mb)
    take(exchange, 1)
    assert (seen, torch.get_num_threads()) == ({threads}, 1)
