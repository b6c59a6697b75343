"""The paper's own examples and tables. Its rounds and jobs count from 1, and ours from 0."""

from fractions import Fraction

import pytest

from sgc.coding.layout import Layout
from sgc.coding.specs import parse
from sgc.scheduling.config import SchedulerConfig
from tests.support.scripted import following, play


def spec(text, workers):
    return parse(text, workers=workers, models=8)


@pytest.mark.parametrize(
    ("scheme", "load"),
    [
        ("m-sgc:B=1,W=2,lambda=24", 0.007512),
        ("m-sgc:B=1,W=2,lambda=27", 0.007543),
        ("sr-sgc:B=2,W=3,lambda=15", 0.035156),
        ("sr-sgc:B=2,W=3,lambda=20", 0.042969),
        ("sr-sgc:B=2,W=3,lambda=22", 0.046875),
        ("sr-sgc:B=2,W=3,lambda=23", 0.050781),
        ("gc:s=9", 0.039062),
        ("gc:s=10", 0.042969),
        ("gc:s=11", 0.046875),
        ("gc:s=14", 0.058594),
        ("gc:s=15", 0.062500),
        ("uncoded", 0.003906),
    ],
)
def test_the_loads_of_the_parameter_selection_table(scheme, load):
    found, bound = spec(scheme, 256).loads("cyclic")
    assert found == pytest.approx(load, abs=1e-6)
    assert found >= bound


def test_the_worked_example_places_its_data_as_the_paper_does():
    scheme = spec("m-sgc:B=2,W=3,lambda=2", 4).build("cyclic")
    layout = Layout(scheme.layers, 32)
    assert [stop - start for start, stop in layout.chunks] == [3] * 8 + [1] * 8
    held = {layout.chunks.index(span[:2]) for layer in layout.spans for span in layer[0]}
    assert held == {0, 1, 8, 9, 10, 12, 13, 14}
    assert (scheme.delay, Fraction(scheme.load)) == (3, Fraction(12, 32))


def test_the_worked_example_repeats_and_decodes_as_the_paper_does():
    pattern = [set(), {0, 1}, {1}, set(), {2}]
    rules = SchedulerConfig(batch_size=32, code="cyclic", close="paper")
    ledger = play(spec("m-sgc:B=2,W=3,lambda=2", 4), rules, jobs=6, models=6, latency=following(pattern))

    def layers_of_job_2(round_number):
        tasks = [task for task in ledger.tasks if task.round == round_number]
        return [shard.layer for task in tasks for shard in task.shards if shard.job.model == 1]

    assert layers_of_job_2(3) == [0, 0, 2, 2], "both stragglers repeat their first chunk"
    assert layers_of_job_2(4) == [3, 1, 3, 3], "worker 1 repeats its second"
    job, round_index = ledger.decoded[1]
    assert (job.model, round_index) == (1, 4)
    assert sorted(job.tallies[2].used) == [2, 3]
    assert sorted(job.tallies[3].used) == [0, 3]
    assert not any(each.waited for each in ledger.rounds)


@pytest.mark.parametrize(("family", "load"), [("sr-sgc", 3 / 4), ("m-sgc", 1 / 2)])
def test_the_example_in_which_everyone_straggles_every_other_round(family, load):
    assert spec(f"{family}:B=1,W=2,lambda=4", 4).loads("cyclic") == (load, 1 / 2)
    rules = SchedulerConfig(batch_size=16, code="cyclic", close="paper")
    # With nobody fast, no cutoff could fall; so here a straggler is a call that fails.
    ledger = play(spec(f"{family}:B=1,W=2,lambda=4", 4), rules, 6, 2, lambda task: 1 if task.round % 2 else -1)
    assert [round_index for _, round_index in ledger.decoded] == [1, 1, 3, 3, 5, 5]
    assert not any(each.waited for each in ledger.rounds)
