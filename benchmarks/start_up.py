"""This benchmark measures the time that the first and a later `sgc.train` of one process add to their training."""

import statistics
import tempfile
import time
from pathlib import Path

import sgc

REPEATS = 3
TARGET_SECONDS = 1.0


def added_seconds(**settings):
    with tempfile.TemporaryDirectory() as folder:
        started = time.perf_counter()
        run = sgc.train(fleet="local", scheme="solo", model="mlp", out=Path(folder, "run"), quiet=True, **settings)
        return time.perf_counter() - started - run.seconds


print(f"The first sgc.train of a process adds {added_seconds(models=4, steps=100):.2f} s to its training")
later = statistics.median(added_seconds(models=4, steps=100) for _ in range(REPEATS))
verdict = "met" if later <= TARGET_SECONDS else "MISSED"
print(f"A later one adds {later:.2f} s  (at most {TARGET_SECONDS}: {verdict})")
many = statistics.median(added_seconds(models=256, steps=1) for _ in range(REPEATS))
print(f"A later one with 256 models adds {many:.2f} s")
