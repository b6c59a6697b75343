"""This benchmark measures what the logs, the scores, the live table and TensorBoard cost in the sweep of 16 MLPs.

Whole runs vary by more than that. So this times those parts within one run, and counts each as if it held the run up.
"""

import io
import multiprocessing
import os
import tempfile
import time
from collections import Counter
from contextlib import ExitStack, redirect_stderr
from unittest import mock

from benchmarks.common import show

SWEEP = {"scheme": "solo", "model": "mlp", "models": 16, "steps": 1000, "batch_size": 128}
seconds = Counter()


class Terminal(io.StringIO):
    def isatty(self):
        return True


def timed(owner, name, part):
    original = getattr(owner, name)

    def timing(*arguments, **keywords):
        began_at = time.thread_time()
        try:
            return original(*arguments, **keywords)
        finally:
            seconds[part] += time.thread_time() - began_at

    return mock.patch.object(owner, name, timing)


def capturing_on_workers():
    from sgc_worker.usercode import output

    began_at = time.thread_time()
    with output.capturing(2**18, redirect=True):
        for step in range(SWEEP["models"] * SWEEP["steps"]):
            output.at(step, "training")
            output.pause()
    return time.thread_time() - began_at


def measure(tensorboard):
    from rich.live import Live

    import sgc
    from sgc.engine.monitoring.monitor import RunMonitor
    from sgc.engine.monitoring.recorder import Recorder
    from sgc.reporting import live_view
    from sgc.training import model_kind

    parts = {
        "the status": [(RunMonitor, name) for name in ("_status", "_store", "observe")],
        "the live table": [(live_view, "live_table"), (Live, "update")],
        "logs and scores": [(Recorder, name) for name in ("__init__", "printed", "trained", "scored")],
        "the check of the best model": [(model_kind, "check_winner")],
    }
    with tempfile.TemporaryDirectory() as folder, ExitStack() as scope:
        for part, places in parts.items():
            for owner, name in places:
                scope.enter_context(timed(owner, name, part))
        scope.enter_context(mock.patch.dict(os.environ, TERM="xterm"))
        scope.enter_context(redirect_stderr(Terminal()))
        whole = sgc.train(fleet="local", tensorboard=tensorboard, out=f"{folder}/run", **SWEEP).wall_seconds
    seconds["capturing on the workers"] = capturing_on_workers()

    added = sum(seconds.values())
    what = "The sweep on a terminal" + ", with TensorBoard" * tensorboard
    show(f"{what} / unmonitored", whole, whole - added, 1.03, "s")
    print(f"  {added / whole:.1%}:", ", ".join(f"{part} {taken * 1e3:.0f} ms" for part, taken in seconds.items()))


if __name__ == "__main__":
    for tensorboard in (False, True):
        process = multiprocessing.get_context("spawn").Process(target=measure, args=(tensorboard,))
        process.start()
        process.join()
        assert not process.exitcode
