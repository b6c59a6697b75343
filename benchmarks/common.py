import statistics
import subprocess
import sys
import tempfile
import time
from itertools import pairwise
from pathlib import Path
from unittest import mock

from sgc.commands.train import start_run
from sgc.engine.monitoring.recorder import Recorder
from sgc.reporting.console import ConsoleReporter
from sgc.sweeps.expansion import load_config
from tests.support.project import TRACES
from tests.support.training import as_flags

PAPER_SIZE = {"workers": 256, "models": 4, "batch_size": 4096}


def show(what, ours, baseline, target, unit="ms"):
    scale = 1e3 if unit == "ms" else 1
    ratio = ours / baseline
    verdict = "met" if ratio <= target else "MISSED"
    figures = f"{ours * scale:8.3f} / {baseline * scale:8.3f} {unit:2}"
    print(f"{what:58} {figures} = {ratio:5.2f}  (at most {target}: {verdict})")


def show_agreement(real, predicted, tolerance):
    ratio = real["seconds"] / predicted
    verdict = "met" if abs(ratio - 1) <= tolerance else "MISSED"
    times = f"wall {real['seconds']:6.2f} / simulated {predicted:6.2f} s"
    print(f"{real['scheme']:42} {times} = {ratio:.3f}  (within {tolerance:.0%}: {verdict})")


def peak_mb():
    return int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) / 1024


def recorded_trace(name="cnn-canada"):
    """Settings for the authors' trace where it is at hand, and else for the built-in model."""
    path = TRACES / f"{name}.csv"
    print(f"Latencies: {path.name if path.exists() else 'the built-in model'}")
    return {"trace": path} if path.exists() else {}


def train(**settings):
    with tempfile.TemporaryDirectory() as folder:
        return start_run(load_config(None, {"out": Path(folder, "run"), **settings}), ConsoleReporter(quiet=True))


def time_a_job(clock, skip, **settings):
    """The median, over groups of one job for each model, in a real run."""
    readings = []

    with mock.patch.object(Recorder, "trained", side_effect=lambda *_: readings.append(clock())):
        models = len(train(**settings).models)
    return statistics.median((later - earlier) / models for earlier, later in pairwise(readings[skip::models]))


def whole_process(*arguments, **options):
    """Seconds from start to exit."""
    started = time.perf_counter()
    subprocess.run([sys.executable, "-m", *map(str, arguments)], check=True, capture_output=True, **options)
    return time.perf_counter() - started


def plain_process(runner, model, models, steps, batch_size):
    return whole_process("benchmarks.plain", runner, model, models, steps, batch_size)


def local_process(scheme, model, models, steps, batch_size):
    job = {"scheme": scheme, "model": model, "models": models, "jobs": models * steps, "batch_size": batch_size}
    with tempfile.TemporaryDirectory() as folder:
        return whole_process("sgc", "train", *as_flags(job | {"fleet": "local", "out": Path(folder, "run")}))
