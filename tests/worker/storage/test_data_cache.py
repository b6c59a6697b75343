"""Where data is kept, and what reading it costs."""

import errno
import io
import sys
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from sgc.planning.plan_builder import make_plan
from sgc.planning.simulation import simulate
from sgc.scheduling.unit import StoredArray
from sgc.sweeps.expansion import load_config
from sgc_worker.storage.data_cache import DataCache

KEY = "data/array.npy"
ARRAY = np.arange(1000)


class Bucket:
    def __init__(self, during=lambda: None):
        self.during = during

    def path_of(self, key):
        return None

    def read_range(self, key, start, stop):
        content = io.BytesIO()
        np.save(content, ARRAY)
        return content.getvalue()[start:stop]

    def download(self, key, path):
        self.during()
        content = io.BytesIO()
        np.save(content, ARRAY)
        path.write_bytes(content.getvalue())


def cache(tmp_path, store, drop_mapped=None):
    return DataCache(store, tmp_path / "efs", tmp_path / "own", drop_mapped)


@pytest.mark.parametrize(("uncopied", "place"), [([], "own"), ([KEY], "efs")])
def test_only_what_is_too_large_is_put_on_efs(tmp_path, uncopied, place):
    np.testing.assert_array_equal(cache(tmp_path, Bucket()).open(KEY, uncopied), ARRAY)
    assert [path for path in tmp_path.rglob("*") if path.is_file()] == [tmp_path / place / KEY]


def test_of_two_workers_that_stage_at_once_the_first_keeps_its_file(tmp_path):
    inodes = []

    def other_worker_finishes():
        cache(tmp_path, Bucket()).open(KEY, [KEY])
        inodes.append((tmp_path / "efs" / KEY).stat().st_ino)

    np.testing.assert_array_equal(cache(tmp_path, Bucket(other_worker_finishes)).open(KEY, [KEY]), ARRAY)
    assert [path.stat().st_ino for path in (tmp_path / "efs/data").iterdir()] == inodes


def test_a_full_disk_is_emptied_of_earlier_data(tmp_path):
    earlier = tmp_path / "own/data/earlier.npy"
    freed = []
    earlier.parent.mkdir(parents=True)
    earlier.touch()

    def full():
        if earlier.exists():
            raise OSError(errno.ENOSPC, "No space left on device")

    np.testing.assert_array_equal(cache(tmp_path, Bucket(full), lambda: freed.append(1)).open(KEY, []), ARRAY)
    assert freed == [1]


def test_the_array_that_was_used_least_recently_makes_room_and_a_second_copy_is_named(tmp_path, monkeypatch):
    def disk_usage(folder):
        return SimpleNamespace(free=20_000 - sum(path.stat().st_size for path in folder.rglob("*.npy")))

    monkeypatch.setattr("shutil.disk_usage", disk_usage)
    copies = []
    data = cache(tmp_path, Bucket(lambda: copies.append(1)), lambda: None)

    def use(names):
        for name in names:
            data.open(f"data/{name}.npy", [])
        return "".join(sorted(path.stem for path in tmp_path.rglob("*.npy"))), len(copies), len(data.take_notes())

    assert use("abac") == ("ac", 3, 0)
    assert use("acac") == ("ac", 3, 0)
    assert use("b") == ("bc", 4, 1)


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
@pytest.mark.parametrize("uncopied", [[], [KEY]])
def test_only_an_array_on_efs_is_mapped_with_no_read_ahead(tmp_path, uncopied):
    array = cache(tmp_path, Bucket()).open(KEY, uncopied)
    flags = Path("/proc/self/smaps").read_text().partition(str(tmp_path))[2].partition("VmFlags:")[2].partition("\n")[0]
    assert ("rr" in flags.split(), array[5]) == (bool(uncopied), 5)


def test_batches_that_are_read_from_efs_are_priced():
    plan = make_plan(load_config(None, {"scheme": "uncoded", "models": 1, "jobs": 5, "batch_size": 64}).run)
    images = StoredArray("images", 50_000 * 3072, 50_000, validation=False)
    workload = plan.workload().with_plans((replace(plan.unit_plans[0], arrays=(images,)),))
    fitting, too_large = (
        simulate(plan.spec, replace(workload, room_bytes=room), plan.latencies).cost_usd
        for room in (images.size_bytes, images.size_bytes - 1)
    )
    assert too_large - fitting == pytest.approx(5 * 64 * (3072 + 2**17) / 2**30 * 0.03, rel=0.2)
