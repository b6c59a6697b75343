"""This benchmark runs the built layer in AWS's emulator.

It measures its size, its cold start with and without bytecode, and the first timed call.
"""

import json
import os
import re
import shutil
import statistics
import sys
import tarfile
import tempfile
import time
from contextlib import closing
from pathlib import Path

import zstandard

from benchmarks.common import show
from sgc.fleets.store.request_builder import WarmUp
from sgc_worker.storage.factory import open_store
from sgc_worker.wire import protocol
from tests.support import emulator
from tests.support.cloud import Cloud
from tests.support.workbench import Workbench

REPEATS = 5
SAMPLES = (16, 256)
LAYER = emulator.BUILD / "PyTorchLayer" / "python"


def megabytes(folder):
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file()) / 1e6


def without_bytecode(copy):
    shutil.copytree(LAYER, copy)
    (archive,) = LAYER.glob("sgc-packages-*.tar.zst")
    with (
        zstandard.open(archive) as reading,
        zstandard.open(copy / archive.name, "wb") as writing,
        tarfile.open(fileobj=reading, mode="r|") as whole,
        tarfile.open(fileobj=writing, mode="w|") as bare,
    ):
        for member in whole:
            if "__pycache__" not in member.name:
                bare.addfile(member, whole.extractfile(member) if member.isfile() else None)
    return copy


def timed(function, payload):
    started = time.perf_counter()
    assert not protocol.function_error(function.invoke(payload))
    return time.perf_counter() - started


def one_worker(layer, bench, samples):
    """Its cold start, its init phase, and its calls after the warm-up. Each call has weights of its own."""
    with tempfile.TemporaryDirectory() as folder:
        with closing(emulator.Emulator(Path(folder), layer, SGC_STORE="s3://bucket")) as function:
            cold = timed(function, b'{"action": "ping"}')
            timed(
                function,
                json.dumps(bench.run_store.requests.warm(WarmUp([bench.unit], [], samples), raw=False)).encode(),
            )
            first, *later = (timed(function, bench.request([(0, samples, 1.0)], step)) for step in range(10))
        init = float(re.search(r"INIT REPORT\(durationMs: ([\d.]+)", function.log.read_text())[1]) / 1e3
        return cold, init, first, statistics.median(later), megabytes(Path(folder, "sgc-packages"))


if not emulator.READY:
    print(f"cold_start: skipped, since {emulator.REMEDY}")
    sys.exit()
with Cloud() as cloud, tempfile.TemporaryDirectory() as scratch:
    os.environ["AWS_ENDPOINT_URL"] = cloud.url
    cloud.client("s3").create_bucket(Bucket="bucket")
    bench = Workbench(open_store("s3://bucket"), max(SAMPLES))
    for step in range(1, 10):
        bench.publish(step)
    for name, layer in (("With bytecode", LAYER), ("Without", without_bytecode(Path(scratch, "python")))):
        runs = {samples: [one_worker(layer, bench, samples) for _ in range(REPEATS)] for samples in SAMPLES}
        cold, init, *_, size = zip(*(run for own in runs.values() for run in own), strict=True)
        print(
            f"{name}: {size[0]:.0f} MB unpacked; "
            f"cold start {statistics.median(cold):.1f} s, init at most {max(init):.1f} s"
        )
        for samples, own in runs.items():
            first, later = (statistics.median(run[column] for run in own) for column in (2, 3))
            show(f"  First call of {samples} samples after the warm-up / a later one", first, later, 1.5)
print(f"The layer has {megabytes(LAYER):.0f} MB")
