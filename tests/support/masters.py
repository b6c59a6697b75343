"""Masters in processes of their own, for tests to signal. They are forked from one that has loaded torch."""

import json
import multiprocessing
import os
import signal
import sys
import time
from contextlib import contextmanager
from pathlib import Path

from sgc.cli.main import main
from tests.support.training import as_flags

_FORKS = multiprocessing.get_context("forkserver")
_FORKS.set_forkserver_preload(
    ["sgc.engine.driver", "sgc.training.setup.decisions", "sgc.fleets.aws.lambda_fleet", "sgc.cli.main"]
)
OUTPUT = Path("master.out")
ERRORS = Path("master.err")


def _run_command(arguments, environment, folder, prepare):
    os.environ.clear()
    os.environ.update(environment)
    os.chdir(folder)
    for stream, path in enumerate((OUTPUT, ERRORS), 1):
        os.dup2(os.open(path, os.O_WRONLY | os.O_APPEND | os.O_CREAT), stream)
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A shell makes its background jobs ignore it.
    if prepare:
        prepare()
    sys.exit(main(arguments))


def training(settings):
    """The arguments that start a run."""
    settings = {name: value for name, value in settings.items() if value is not None}
    lines = [f"args.{name} = {json.dumps(value)}\n" for name, value in settings.pop("args", {}).items()]
    Path("master.toml").write_text("".join(["# Flags cannot give these.\n", *lines]))
    return ["train", "--json", "--config", "master.toml", *as_flags(settings)]


@contextmanager
def master(arguments, until=lambda: True, environment=None, prepare=None):
    """Yields once `until()` holds, and kills the master after the block."""
    process = _FORKS.Process(
        target=_run_command, args=(arguments, dict(environment or os.environ), os.getcwd(), prepare)
    )
    process.start()
    try:
        wait_for(until, process)
        yield process
    finally:
        process.kill()
        process.join()


def wait_for(condition, process):
    while not condition():
        assert process.is_alive(), ERRORS.read_text()[-2000:]
        time.sleep(0.005)


def exit_code(process, number=0, seconds=None):
    """After this signal. None if it is still there after so many seconds."""
    os.kill(process.pid, number)
    process.join(seconds)
    return process.exitcode
