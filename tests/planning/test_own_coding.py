"""A user's code or scheme meets the built-in ones on equal terms, in `simulate` and `tune`."""

import codecs
import functools
import shutil
from pathlib import Path

import numpy as np
import pytest

import sgc
from sgc.cli.main import main
from sgc.coding import Code
from sgc.coding.codes import Cyclic
from sgc.planning.plan_builder import make_plan
from sgc.planning.simulation import simulate
from sgc.scheduling.instructions import Decode, RoundEnded, Start
from sgc.sweeps.expansion import load_config
from tests.support import own_coding
from tests.support.own_coding import MyMultiplexed, Plain, repetition
from tests.support.project import ROOT, TRACES, needs_traces

OWN = own_coding.__file__
RETRY = ROOT / "examples" / "coding" / "retry.py"


def history(**settings):
    """Every call with its work, every round, and the time of every job."""
    plan = make_plan(load_config(None, settings).run)
    seen = []

    def watch(_, message):
        if isinstance(message, Start):
            work = [
                sorted((each.job.model, each.job.step, each.layer) for each in task.shards) for task in message.tasks
            ]
            seen.append([(task.worker, task.reason, task.samples) for task in message.tasks] + work)
        elif isinstance(message, RoundEnded):
            seen.append(message)
        elif isinstance(message, Decode):
            seen.append((message.job.model, message.time))

    result = simulate(plan.spec, plan.workload(), plan.latencies, watch)
    return seen, result.seconds, result.cost_usd, result.load, result.load_bound


@pytest.mark.parametrize("close", ["paper", "early"])
@pytest.mark.parametrize(("code", "burst", "window", "most"), [("cyclic", 1, 2, 27), ("groups", 2, 3, 40)])
@pytest.mark.parametrize(
    "latencies",
    [
        pytest.param({"trace": TRACES / "cnn-canada.csv", "batch_size": 4096}, marks=needs_traces, id="recorded"),
        pytest.param({"latencies": "gilbert-elliott:p_n=0.1,p_s=0.5", "workers": 48}, id="bursts"),
    ],
)
def test_m_sgc_written_with_public_names_has_the_same_rounds_and_times(latencies, code, burst, window, most, close):
    shared = {"jobs": 26, "code": code, "close": close, **latencies}
    ours = history(scheme=f"m-sgc:B={burst},W={window},lambda={most}", **shared)
    assert history(scheme=f"{OWN}:MyMultiplexed:B={burst},W={window},lam={most}", **shared) == ours
    assert sum(isinstance(each, RoundEnded) and len(each.stragglers) for each in ours[0]) > 50


def cyclic_as_a_matrix(workers, stragglers):
    matrix = np.zeros((workers, workers))
    for worker in range(workers):
        for chunk, value in Cyclic(workers, stragglers).encoding(worker):
            matrix[worker, chunk] = value
    return matrix


@pytest.mark.parametrize("close", ["paper", "early"])
@pytest.mark.parametrize("scheme", ["gc:s=3", "sr-sgc:B=1,W=2,lambda=6", "m-sgc:B=1,W=2,lambda=4"])
@pytest.mark.parametrize(("name", "function"), [("groups", repetition), ("cyclic", cyclic_as_a_matrix)])
def test_a_built_in_code_is_no_faster_than_its_matrix(name, function, scheme, close):
    ours, theirs = (
        sgc.simulate(scheme=scheme, code=code, close=close, workers=40, jobs=40) for code in (name, function)
    )
    assert theirs == ours


@pytest.mark.parametrize("close", ["paper", "early"])
def test_tuning_finds_as_good_a_setting_for_the_rewritten_m_sgc(close):
    shared = {"workers": 8, "close": close, "code": "cyclic", "solo": False, "fixed_workers": True}
    tuning = sgc.tune(scheme=MyMultiplexed, **shared)
    by_name = {each.scheme.partition(":")[0]: each for each in tuning.candidates}
    mine = by_name["<MyMultiplexed>"]
    # The built-in scheme also takes a lambda of all the workers, which the rewritten one does not.
    built_in = (f"m-sgc:B=1,W={window},lambda={lam}" for window in (2, 3) for lam in range(8))
    fastest = min(sgc.simulate(scheme=scheme, jobs=tuning.jobs, **shared).seconds for scheme in built_in)
    assert mine.seconds_per_job == pytest.approx(fastest / tuning.jobs, rel=0.02)
    assert "it needs 0 < B < W" in tuning.notes[-1] or "needs 5 models" in tuning.notes[-1]
    again = sgc.simulate(scheme=mine.scheme, jobs=tuning.jobs, **shared)
    assert again.seconds / again.jobs == mine.seconds_per_job


def test_tuning_keeps_a_given_parameter_and_skips_what_a_code_refuses():
    tuning = sgc.tune(scheme=f"{RETRY}:Retry:s=2", code=repetition, workers=12, fixed_workers=True)
    schemes = [each.scheme for each in tuning.candidates]
    assert f"{RETRY}:Retry:s=2" in schemes
    assert next(each for each in schemes if each.startswith("gc")) in [f"gc:s={s}" for s in (1, 2, 3, 5, 11)]
    assert "s + 1 must divide n" in tuning.notes[-1]


def test_auto_tunes_with_the_users_code():
    result = sgc.simulate(scheme="auto", code=repetition, workers=8, jobs=40, solo=False)
    assert "auto chose" in result.notes[-1]


@pytest.mark.parametrize(
    ("given", "same_as"),
    [
        ({"scheme": Plain}, {"scheme": "gc:s=1"}),
        ({"scheme": functools.partial(Plain, s=2)}, {"scheme": "gc:s=2"}),
        ({"scheme": Plain(6, lambda s: Code.from_matrix(repetition(6, s), s), s=2)}, {"scheme": "gc:s=2"}),
        ({"scheme": "gc:s=2", "code": repetition(6, 2).tolist()}, {"scheme": "gc:s=2"}),
        ({"scheme": "gc:s=2", "code": Code.from_matrix(repetition(6, 2), 2)}, {"scheme": "gc:s=2"}),
        ({"scheme": "tests.support.own_coding:Plain:s=1,n=4"}, {"scheme": "gc:s=1,n=4"}),
    ],
)
def test_each_way_to_give_one(given, same_as):
    assert sgc.simulate(workers=6, jobs=60, **given).seconds == sgc.simulate(workers=6, jobs=60, **same_as).seconds


@pytest.mark.parametrize("saved", [bytes, lambda text: codecs.BOM_UTF8 + text.replace(b"\n", b"\r\n")])
def test_a_config_finds_the_files_beside_it_and_they_find_theirs(saved):
    folder = Path("my study")
    folder.mkdir()
    shutil.copy(RETRY, folder / "beside_the_code.py")
    np.save(folder / "matrix.npy", repetition(4, 1))
    source = b"import numpy, pathlib\nfrom beside_the_code import Retry\n"
    source += b"MATRIX = numpy.load(pathlib.Path(__file__).with_name('matrix.npy'))\n"
    (folder / "mine.py").write_bytes(saved(source))
    (folder / "run.toml").write_text('scheme = "mine.py:Retry:s=1"\ncode = "mine.py:MATRIX"\nworkers = 4\n')
    assert sgc.simulate(folder / "run.toml", jobs=8).scheme == "my study/mine.py:Retry:s=1"


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (
            f"simulate --scheme gc:s=2 --code {OWN}:all_ones",
            "must tolerate 2 stragglers of 7, but the code cannot decode without the worker",
        ),
        (f"simulate --scheme {OWN}:NeverRetries", "misses its delay of 1 when round 0 has the stragglers [0]"),
        (f"simulate --scheme {OWN}:Overloads", "gives worker 0 a load of 0.2857, and claims 0.1429 when round 0"),
        (f"train --scheme {OWN}:ForgetsTheEnd", "of own_coding.py: TypeError"),
        (f"simulate --scheme {OWN}:BreaksLate", "of own_coding.py: KeyError: 'too late'"),
        (f"tune --scheme {OWN}:NeverRetries", "misses its delay"),
        (f"tune --code {OWN}:all_ones", "cannot decode"),
        (f"tune --scheme {OWN}:MyMultiplexed:B=3,W=3", "no setting of"),
        (f"simulate --scheme {OWN}:MyMultiplexed:B=1", "missing a required argument: 'W'"),
        (f"simulate --scheme {OWN}:MyMultiplexed:B=2,W=4,lam=1", "needs at least 5 models"),
        (f"simulate --scheme {OWN}:Plain:t=1", "unexpected keyword argument 't'"),
        (f"simulate --scheme {OWN}:Plain:3", "must be NAME=VALUE"),
        (f"simulate --scheme {OWN}:Plain:s=9", "0 <= max_stragglers < workers"),
        (f"simulate --scheme {OWN}:Plain:s=-1", "0 <= max_stragglers < workers"),
        (f"simulate --scheme {OWN}:Plian", "did you mean 'Plain'"),
        (f"simulate --scheme {OWN}:Halves", "subclass sgc.coding.Scheme"),
        (f"simulate --scheme {OWN}", "names no class"),
        (f"simulate --code {OWN}", "FILE.py:NAME"),
        (f"simulate --scheme gc:s=1 --code {OWN}:repetition", "ValueError: s + 1 must divide n"),
        (f"train --detach --scheme {OWN}:Plain", "only the built-in codes and schemes"),
        ("simulate --scheme missing.py:Mine", "missing.py"),
        ("simulate --scheme no.such.module:Mine", "No module named 'no'"),
        ("simulate --scheme broken.py:Mine", "at line 2 of broken.py: SyntaxError"),
        ("simulate --code exits.py:mine", "at line 1 of exits.py: SystemExit"),
        ("tune --code fixed.py:MATRIX", "does not say how many stragglers"),
        ("tune --scheme fixed.py:Wide", "over 4,096 settings"),
    ],
)
def test_a_fault_gets_one_line(flags, message, capsys):
    Path("broken.py").write_text("x = 1\nclass Mine(\n")
    Path("exits.py").write_text("raise SystemExit(0)\n")
    wide = "class Wide(Plain):\n    ranges = staticmethod(lambda workers: {'s': range(10**12)})\n"
    Path("fixed.py").write_text(f"from tests.support.own_coding import Plain\nMATRIX = [[1]] * 7\n{wide}")
    assert main([*flags.split(), "--workers", "7"]) == 2
    error = capsys.readouterr().err
    assert message in error
    assert len(error.splitlines()) == 1
