"""This benchmark measures the time that the first and a later `sgc.train` of one process add to their training.

It also times how the master builds a model and saves it, as it must if no worker has stored the final weights.
"""

import statistics
import tempfile
import time
from pathlib import Path
from unittest import mock

import sgc

REPEATS = 3
TARGET_SECONDS = 1.0


def added_seconds(model="mlp", **settings):
    with tempfile.TemporaryDirectory() as folder:
        started = time.perf_counter()
        run = sgc.train(fleet="local", scheme="solo", model=model, out=Path(folder, "run"), quiet=True, **settings)
        return time.perf_counter() - started - run.seconds


def seconds_to_build_and_save(**settings):
    # These load PyTorch, which the first run has to do itself.
    from sgc.training import final_weights, model_kind

    save_model = model_kind.save_model
    times = []

    def timed_save(*arguments):
        started = time.perf_counter()
        model = save_model(*arguments)
        times.append(time.perf_counter() - started)
        return model

    with (
        mock.patch.object(model_kind, "save_model", timed_save),
        mock.patch.object(final_weights, "part_to_save", return_value=None),
    ):
        added_seconds(**settings)
    return statistics.fmean(times)


print(f"The first sgc.train of a process adds {added_seconds(models=4, steps=100):.2f} s to its training")
later = statistics.median(added_seconds(models=4, steps=100) for _ in range(REPEATS))
verdict = "met" if later <= TARGET_SECONDS else "MISSED"
print(f"A later one adds {later:.2f} s  (at most {TARGET_SECONDS}: {verdict})")
many = statistics.median(added_seconds(models=256, steps=1) for _ in range(REPEATS))
print(f"A later one with 256 models adds {many:.2f} s")
building = seconds_to_build_and_save(model="cnn", models=32, steps=1)
print(f"The master builds and saves a CNN in {1000 * building:.1f} ms")
