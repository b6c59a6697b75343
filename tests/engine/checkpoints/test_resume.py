import json
import random
import resource
import shutil
import signal
import time
from pathlib import Path

import numpy as np
import pytest

import sgc
from sgc.cli.main import main
from sgc.runs.event_log import read_events
from sgc.runs.folder import RunFolder
from tests.support import features
from tests.support.masters import ERRORS, exit_code, master
from tests.support.project import RELEASES, run_sgc
from tests.support.training import as_flags, assert_same_weights, code, make_data, small_run, weights_of

pytestmark = pytest.mark.usefixtures("quick_workers")


def settings(**changes):
    return small_run(model=code("dropout"), optimizer="adam", lr=0.01, checkpoint_seconds=0, out="run") | changes


def left_alone(**changes):
    return weights_of(sgc.train(quiet=True, **settings(out="alone", checkpoint_seconds=60, **changes)))


def checkpoints():
    return sorted(Path("run/checkpoints").glob("*.safetensors"))


def a_few_more_jobs():
    return 4 * (max(job["step"] for job in read_events(Path("run/events.jsonl"), "job")) + 3)


def start_and_wait_for_progress(*arguments):
    before = checkpoints()
    return master(arguments, until=lambda: checkpoints()[-1:] not in ([], before[-1:]))


def test_a_run_killed_at_random_moments_ends_as_one_left_alone():
    generator = random.Random(0)
    for arguments in (["train", *as_flags(settings(jobs=100_000))], *[["resume", "run"]] * 3):
        with start_and_wait_for_progress(*arguments) as process:
            time.sleep(generator.uniform(0, 0.1))
        assert process.exitcode == -signal.SIGKILL
    jobs = a_few_more_jobs()
    assert_same_weights(weights_of(sgc.resume("run", quiet=True, jobs=jobs)), left_alone(jobs=jobs), 1e-4)
    recorded = [(job["model"], job["step"]) for job in read_events(Path("run/events.jsonl"), "job")]
    assert len(recorded) == len(set(recorded)) == jobs


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_saves_and_prints_the_command_that_resumes(number):
    with start_and_wait_for_progress("train", *as_flags(settings(jobs=100_000))) as process:
        with pytest.raises(sgc.InputError, match="another master is writing"):
            sgc.resume("run", quiet=True)
        assert exit_code(process, number) == 130
    assert ERRORS.read_text().splitlines()[-1].endswith(f"sgc resume {Path('run').absolute()}")
    jobs = a_few_more_jobs()
    assert_same_weights(weights_of(sgc.resume("run", quiet=True, jobs=jobs)), left_alone(jobs=jobs))


def test_a_finished_run_can_be_moved_and_extended():
    first = sgc.train(quiet=True, **settings(model=code("batch_norm")))
    shutil.move("run", "moved")
    assert sgc.resume("moved", quiet=True).invocations == first.invocations
    longer = sgc.resume("moved", quiet=True, jobs=24)
    assert longer.jobs == 24
    assert longer.cost_usd > 1.5 * first.cost_usd
    assert longer.seconds > 1.5 * first.seconds
    assert_same_weights(weights_of(longer), left_alone(model=code("batch_norm"), jobs=24))
    with pytest.raises(sgc.InputError, match="has done 24 steps"):
        sgc.resume("moved", quiet=True, jobs=12)


@pytest.mark.parametrize(
    "damage", [lambda data: data[:-9], lambda data: data[:-1] + bytes([data[-1] ^ 1]), lambda _: b""]
)
def test_a_damaged_last_checkpoint_leaves_the_one_before(damage, capsys):
    sgc.train(quiet=True, **settings())
    checkpoints()[-1].write_bytes(damage(checkpoints()[-1].read_bytes()))
    assert_same_weights(weights_of(sgc.resume("run", jobs=20)), left_alone(jobs=20))
    assert "is damaged" in capsys.readouterr().err


def test_a_disk_that_takes_no_checkpoint_leaves_the_last_one_usable():
    large = {"model": "mlp", "args": {"hidden": 2000}}
    sgc.train(quiet=True, **settings(**large))
    before = checkpoints()

    def limit_files():
        resource.setrlimit(resource.RLIMIT_FSIZE, (before[-1].stat().st_size // 2,) * 2)

    failed = run_sgc("resume", "run", "--jobs", 20, preexec_fn=limit_files)
    assert (failed.returncode, checkpoints()) == (1, before)
    assert "sgc resume" in failed.stderr
    assert "Traceback" not in failed.stderr
    assert_same_weights(weights_of(sgc.resume("run", quiet=True)), left_alone(jobs=20, **large), 1e-4)


def test_changed_data_or_source_is_noticed():
    source = Path(shutil.copy(features.__file__, "mine.py"))
    sgc.train(quiet=True, **settings(model="mine.py:plain"))
    original = source.read_text()
    source.write_text(original.replace("Tanh", "ReLU"))
    with pytest.raises(sgc.InputError, match=r"the model .*mine.py:plain has changed"):
        sgc.resume("run", quiet=True, jobs=20)
    source.write_text(original)
    arrays = dict(np.load(make_data()))
    arrays["x"][-1, -1] += 1
    np.savez("classes.npz", **arrays)
    with pytest.raises(sgc.InputError, match=r"the data .*classes.npz has changed"):
        sgc.resume("run", quiet=True, jobs=20)


@pytest.mark.parametrize("scheme", ["m-sgc", "hedged"])
def test_a_budget_is_kept_and_the_run_can_go_on(scheme):
    whole = sgc.train(quiet=True, **settings(out="alone", jobs=200, scheme=scheme))
    budget = whole.cost_usd / 2
    stopped = sgc.train(quiet=True, **settings(jobs=200, scheme=scheme, max_cost=budget))
    assert stopped.stopped == "max-cost"
    assert 0.7 * budget < stopped.cost_usd <= budget
    assert sgc.resume("run", quiet=True).cost_usd <= budget, "the budget covers the whole run"
    assert_same_weights(weights_of(sgc.resume("run", quiet=True, max_cost=1)), weights_of(whole))


def test_a_folder_from_a_later_release_is_refused():
    sgc.train(quiet=True, **settings())
    config = RunFolder(Path("run")).config
    config.write_text(json.dumps(json.loads(config.read_text()) | {"format": 3}))
    with pytest.raises(sgc.InputError, match="upgrade sgc"):
        sgc.resume("run", quiet=True)


def test_a_folder_of_format_1_still_opens():
    """The folder is as the first release wrote it. Never write it again: add another for a new format."""
    shutil.copytree(RELEASES / "0a9a998" / "run", "run")
    assert main(["report", "run"]) == 0
    fresh = sgc.train(quiet=True, fleet="local", model="mlp", args={"hidden": 2}, workers=2, models=2, jobs=8)
    assert_same_weights(weights_of(sgc.resume("run", quiet=True, jobs=8)), weights_of(fresh), 1e-3)
