"""This benchmark measures the master's peak memory for ResNet-18, whose 45 MB results go through the store."""

import multiprocessing
import resource
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from benchmarks.common import show, train
from tests.support.files import write_cifar_100


def peak_mb(workers, data):
    run = train(fleet="local", model="resnet18", data=data, workers=workers, models=2, jobs=4, batch_size=256)
    assert run.jobs == 4
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


if __name__ == "__main__":
    with (
        tempfile.TemporaryDirectory() as folder,
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as fresh,
    ):
        write_cifar_100(Path(folder), 512)
        many, few = (fresh.submit(peak_mb, workers, folder).result() for workers in (64, 8))
    show("Master's peak memory, 64 workers / 8", many, few, 1.5, "MB")
