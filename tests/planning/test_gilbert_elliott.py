"""The model's stragglers, as a run sees them, follow the Markov chain's own formulas."""

import itertools

import numpy as np
import pytest

import sgc
from sgc.cli.main import main
from sgc.planning.plan_builder import make_plan
from sgc.planning.trace_reader import read_trace
from sgc.sweeps.expansion import load_config


@pytest.mark.parametrize(("p_n", "p_s"), [(0.05, 0.9), (0.01, 0.05), (0.1, 0.3)])
def test_the_share_of_stragglers_and_the_length_of_bursts(p_n, p_s):
    plan = make_plan(load_config(None, {"workers": 4096, "latencies": f"gilbert-elliott:p_n={p_n},p_s={p_s}"}).run)
    seconds = np.array([plan.latencies.row(number)[:200] for number in range(1500)])
    assert len(seconds) > 2 * plan.latencies.rounds
    late = seconds > 2 * seconds.min(axis=1, keepdims=True)
    bursts = [len(list(run)) for worker in late.T for is_late, run in itertools.groupby(worker) if is_late]
    assert late.mean() == pytest.approx(p_n / (p_n + p_s), rel=0.1)
    assert np.mean(bursts) == pytest.approx(1 / p_s, rel=0.1)


def test_longer_bursts_make_m_sgc_wait_more_and_leave_gc_alone():
    def wait_outs(scheme, p_s):
        latencies = f"gilbert-elliott:p_n={0.01 * p_s},p_s={p_s}"
        return sgc.simulate(scheme=scheme, latencies=latencies, close="paper", jobs=800).wait_outs

    assert wait_outs("m-sgc:lambda=6", 0.2) > wait_outs("m-sgc:lambda=6", 1) + 20
    assert wait_outs("gc:s=6", 0.2) == wait_outs("gc:s=6", 1) == 0


def test_a_probe_saves_the_model_as_a_trace(tmp_path):
    assert main(["probe", "--latencies", "gilbert-elliott:p_n=1,p_s=1,slowdown=10", "--loads", "1"]) == 0
    late = read_trace(tmp_path / "trace.csv").seconds > 5
    assert (late[1:] != late[:-1]).all()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"latencies": "gilbert-elliot"}, "did you mean 'gilbert-elliott'"),
        ({"latencies": "gilbert-elliott:p=1"}, "no parameter 'p'"),
        ({"latencies": "gilbert-elliott:p_s=0"}, "p_s above 0"),
        ({"latencies": "gilbert-elliott:p_n=often"}, "p_n must be from 0 to 1"),
        ({"latencies": "gilbert-elliott:slowdown=inf"}, "slowdown must be"),
        ({"latencies": "gilbert-elliott", "trace": "trace.csv"}, "give one"),
    ],
)
def test_a_bad_model_is_named(settings, message):
    with pytest.raises(sgc.InputError, match=message):
        sgc.simulate(**settings)
