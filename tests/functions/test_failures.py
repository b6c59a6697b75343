"""Whatever a function does, it costs its own item and no other."""

import ctypes
import multiprocessing
import os
import resource
import signal
import sys
import time
from pathlib import Path

import pytest
import torch

import sgc
from sgc.cli.main import main
from sgc_worker.functions.trainable import TRIES

pytestmark = pytest.mark.usefixtures("quick_workers")
LOCAL = {"fleet": "local", "quiet": True}


def endless():
    while True:
        pass


def fill_the_memory():
    resource.setrlimit(resource.RLIMIT_AS, (2**32, 2**32))
    return len(bytearray(2**33))


def fill_the_memory_with_torch():
    return len(torch.empty(2**50))


def write_too_many_files():
    for number in range(1001):
        (sgc.output_dir() / str(number)).touch()


MISHAPS = {
    "exception": (lambda: 1 / 0, "ZeroDivisionError", "division by zero", 1),
    "sys.exit": (lambda: sys.exit(3), "SystemExit", "3", 1),
    "segfault": (lambda: ctypes.string_at(0), "Crash", "Segmentation fault", TRIES),
    "os._exit": (lambda: os._exit(0), "Crash", "exit code 0", TRIES),
    "endless loop": (endless, "Timeout", "sgc.resumable", None),
    "killed for memory": (lambda: os.kill(os.getpid(), signal.SIGKILL), "OutOfMemory", "MemorySize", TRIES),
    "MemoryError": (fill_the_memory, "OutOfMemory", "MemorySize", TRIES),
    "torch's allocator": (fill_the_memory_with_torch, "OutOfMemory", "MemorySize", TRIES),
    "not plain": (lambda: {"a": [{1, 2}]}, "NotPlainData", "write a file", 1),
    "100 MB result": (lambda: bytes(100_000_000), "TooLarge", "the limit is 64", 1),
    "many files": (write_too_many_files, "TooLarge", "1,001 files", 1),
}


@pytest.mark.parametrize("name", MISHAPS)
def test_a_mishap_costs_one_item(endpoint, name):
    mishap, kind, text, tries = MISHAPS[name]
    tried = Path("tried").absolute()

    def function(item):
        if item != 17:
            return item
        with tried.open("a") as file:
            file.write(".")
        return mishap()

    deaths = sum(worker.deaths for worker in endpoint.workers)
    settings = endpoint.settings | {"workers": 2, "backups": False, "call_timeout": 1.5 if tries is None else 60}
    *before, failure = sgc.map(function, range(18), errors="return", **settings, quiet=True)
    assert before == list(range(17))
    assert (failure.item, failure.kind) == (17, kind)
    assert text in failure.message + failure.remedy
    assert len(tried.read_text()) in ([tries] if tries else [TRIES, TRIES + 1])
    assert sum(worker.deaths for worker in endpoint.workers) == deaths


def test_a_crash_among_items_that_share_a_process_costs_one_item():
    results = sgc.map(lambda item: os._exit(1) if item == 700 else item, range(1200), errors="return", **LOCAL)
    assert [getattr(each, "kind", each) for each in results] == [*range(700), "Crash", *range(701, 1200)]


def test_a_crash_that_does_not_repeat_costs_nothing():
    mark = Path("mark").absolute()

    def once(item):
        if not mark.exists():
            mark.touch()
            os._exit(1)
        return item

    assert sgc.map(once, [5], **LOCAL) == [5]


def test_100_mb_of_output_is_cut_and_the_result_stays(endpoint, capsys):
    def shout(item):
        for number in range(100_000 * item):
            print(number, "x" * 1000)
        os.write(2, b"the end\n")
        return item

    assert sgc.map(shout, [0, 1], out="run", **endpoint.settings, quiet=True) == [0, 1]
    assert sum(path.stat().st_size for path in Path("run").rglob("*")) < 2**21
    assert main(["logs", "run", "--item", "1"]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert lines[0].startswith("[1] 0 xxx")
    assert lines[-1] == "[1] the end"


def test_the_others_finish_before_the_first_failure_is_raised():
    def invert(number):
        return 1 / number

    with pytest.raises(sgc.RunError, match=r"item 1 failed \(2 items of 4 failed\).*ZeroDivisionError") as caught:
        sgc.map(invert, [1, 0, 2, 0], out="run", **LOCAL)
    assert "return 1 / number" in "".join(caught.value.__notes__)
    assert sgc.read("run")[::2] == [1, 0.5]


def test_a_run_stops_if_its_first_items_all_fail_alike(endpoint):
    def typo(item):
        time.sleep(0.02)
        return item.lenght

    with pytest.raises(sgc.RunError, match=r"the first 10 items all failed in one way.*lenght"):
        sgc.map(typo, range(2000), out="run", workers=200, **endpoint.settings, quiet=True)
    assert sum(len(request["works"]) for request in endpoint.requests if "task" in request) < 40


def test_a_resume_goes_on_past_first_items_that_failed():
    def late(item):
        return 1 // (item >= 12)

    with pytest.raises(sgc.RunError, match="the first 10 items"):
        sgc.map(late, range(30), out="run", workers=1, errors="return", **LOCAL)
    results = sgc.map(late, range(30), out="run", resume=True, errors="return", **LOCAL)
    assert [getattr(each, "kind", each) for each in results] == ["ZeroDivisionError"] * 12 + [1] * 18


def test_a_file_that_fails_to_load_is_named_once():
    Path("broken.py").write_text("import no_such_package\n\ndef f(item): ...\n")
    with pytest.raises(sgc.SgcError, match="no_such_package"):
        sgc.map("broken.py:f", range(50), **LOCAL)


def with_loader_workers(_):
    return sum(int(batch) for batch in torch.utils.data.DataLoader(range(4), num_workers=1))


def test_the_local_fleet_warns_that_lambda_has_no_shared_memory():
    with pytest.warns(UserWarning, match=r"would fail on Lambda.*num_workers=0"):
        assert sgc.map(with_loader_workers, [0], **LOCAL) == [6]


def test_without_shared_memory_a_pool_is_named_and_joblib_works():
    def as_on_lambda(uses_joblib):
        import _multiprocessing

        import joblib

        def refuse(*arguments):
            raise OSError(38, "Function not implemented")

        import multiprocessing.synchronize

        _multiprocessing.SemLock = refuse
        if uses_joblib:
            return joblib.Parallel(n_jobs=-1)(joblib.delayed(abs)(each) for each in (-1, -2))
        return multiprocessing.Pool(2).map(abs, [-1])

    failure, result = sgc.map(as_on_lambda, [False, True], errors="return", **LOCAL)
    assert result == [1, 2]
    assert "no /dev/shm" in failure.message


def test_a_process_that_an_item_leaves_behind_is_ended():
    def leave(_):
        process = multiprocessing.get_context("fork").Process(target=time.sleep, args=(600,))
        process.start()
        return process.pid

    (pid,) = sgc.map(leave, [0], **LOCAL)
    status = Path(f"/proc/{pid}/status")
    assert not status.exists() or "zombie" in status.read_text()


@pytest.mark.slow
def test_an_item_that_ends_whole_workers_is_found_among_the_others(endpoint, impatient):
    def kills(item):
        if item == 37:
            worker = int(Path(f"/proc/{os.getppid()}/stat").read_text().split()[3])
            os.kill(worker, signal.SIGKILL)
            time.sleep(5)
        return item

    results = sgc.map(kills, range(60), errors="return", workers=2, backups=False, **endpoint.settings, quiet=True)
    assert [getattr(each, "kind", each) for each in results] == [*range(37), "Crash", *range(38, 60)]
