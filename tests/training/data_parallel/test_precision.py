"""Rounding at the paper's size: 256 workers and batches of 4,096."""

import pytest
import torch

import sgc
from sgc.coding.specs import RoundSpec
from sgc.scheduling.config import ReduceConfig, SchedulerConfig
from sgc.scheduling.instructions import Job, Shard
from sgc.scheduling.scheduler import layout_for
from sgc.scheduling.unit import Unit, UnitPlan
from sgc.training.data_parallel import aggregation
from sgc_worker.wire.tensors import PartialGradient
from tests.support.training import small_run

pytestmark = [pytest.mark.usefixtures("quick_workers"), pytest.mark.slow]

SIZE = {"fleet": "local", "workers": 256, "batch_size": 4096, "jobs": 2, "verify": True, "quiet": True}
SMALL_MODEL = {"model": "mlp", "args": {"hidden": 8}}
CODED = ["gc:s=15", "sr-sgc:B=2,W=3,lambda=23", "m-sgc:B=1,W=2,lambda=27"]


@pytest.mark.parametrize(("wire", "least", "most"), [("float32", 0, 1e-5), ("float16", 1e-6, 1e-3)])
@pytest.mark.parametrize("scheme", ["uncoded", *CODED, "hedged"])
def test_groups(scheme, wire, least, most):
    assert least < sgc.train(scheme=scheme, wire=wire, **SIZE, **SMALL_MODEL).max_gradient_error <= most


@pytest.mark.parametrize("wire", ["float32", "float16", "bfloat16"])
@pytest.mark.parametrize("scheme", CODED)
def test_cyclic(scheme, wire):
    assert 0 < sgc.train(scheme=scheme, wire=wire, code="cyclic", **SIZE, **SMALL_MODEL).max_gradient_error <= 1e-2


@pytest.mark.parametrize(
    ("scheme", "code", "wire", "most"),
    [
        ("uncoded", "groups", "float32", 1e-5),
        (CODED[2], "groups", "float16", 1e-3),
        (CODED[0], "cyclic", "bfloat16", 1e-2),
    ],
)
def test_the_fleet_sums_as_exactly_as_the_master(scheme, code, wire, most):
    settings = {"scheme": scheme, "code": code, "wire": wire, **SIZE, **SMALL_MODEL}
    assert 0 < sgc.train(decode="fleet", **settings).max_gradient_error <= most


def test_the_fleet_estimates_the_cyclic_codes_error_as_the_master_does(monkeypatch):
    monkeypatch.setattr(aggregation, "MAX_ESTIMATED_ERROR", 0)
    monkeypatch.setitem(aggregation._ROUNDING, "float32", 0.7)
    monkeypatch.setattr(ReduceConfig, "slices", lambda *given: 4)
    for decode in ("master", "fleet"):
        with pytest.raises(
            sgc.RunError, match=r"an error of about 0\.[2-6] in step 0 of model 0, so it was not applied"
        ):
            sgc.train(quiet=True, **small_run(scheme="gc:s=2", code="cyclic", close="paper", mu=100, decode=decode))


def test_a_sum_that_cancels_too_much_is_refused():
    job = Job(
        Unit(index=0, plan=UnitPlan(steps=1, batch_size=4)),
        0,
        layout_for(RoundSpec("gc", 4, 1), SchedulerConfig(batch_size=4, code="cyclic")),
        0,
    )
    chunks = torch.tensor([[1000.0], [1000.0], [-1000.0], [-999.9]])
    total = aggregation.GradientAccumulator(1)
    for worker in range(3):
        shard = Shard(job, 0, worker)
        shard.tally.add(worker)
        total.add(
            shard, PartialGradient(0, 1, [sum(value * chunks[start] for start, _, value in shard.spans).half()], [1])
        )
    with pytest.raises(sgc.RunError, match="use --code groups or --wire float32"):
        total.finish(job, "float16")


def test_verify_notices_a_wrong_gradient(monkeypatch):
    add = aggregation.GradientAccumulator.add
    monkeypatch.setattr(
        aggregation.GradientAccumulator,
        "add",
        lambda self, shard, partial: shard.worker == 0 or add(self, shard, partial),
    )
    assert sgc.train(quiet=True, **small_run(scheme="uncoded", verify=True)).max_gradient_error > 0.05
