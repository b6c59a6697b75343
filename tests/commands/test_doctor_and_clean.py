"""`sgc doctor`, `sgc clean`, and what a killed master leaves."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from aiohttp import web

import sgc
from sgc.cli.main import main
from sgc.fleets.aws import heartbeat
from sgc_worker.storage.factory import open_store
from sgc_worker.storage.folder_store import FolderStore
from tests.support.masters import master, training
from tests.support.training import FREE_EFS, small_run

pytestmark = pytest.mark.usefixtures("quick_workers")
OTHER = f"runs/{'a' * 32}"


def command(name, endpoint, *flags):
    return main([name, "--function", "function", "--store", str(endpoint.store), *flags])


def error(kind):
    return lambda request: web.json_response({"errorType": kind, "errorMessage": "x"})


def test_doctor_has_a_worker_use_each_store_and_compute_a_gradient(s3_endpoint, capsys):
    assert command("doctor", s3_endpoint) == 0
    said = capsys.readouterr().out
    assert "ok       worker: it reads from and writes to the store and EFS" in said
    assert "ok       gradient" in said
    assert open_store(s3_endpoint.store).sizes("runs/") == FolderStore(s3_endpoint.mount).sizes("runs/") == []


@pytest.mark.parametrize(
    ("change", "remedy"),
    [
        ({"fault": lambda request: web.json_response({"protocol": 0})}, "speaks protocol 0"),
        ({"fault": error("Runtime.ImportModuleError")}, "the layer was never built"),
        ({"store": "another"}, "a worker cannot use the store"),
    ],
)
def test_doctor_names_the_remedy(endpoint, monkeypatch, capsys, change, remedy):
    for name, value in change.items():
        monkeypatch.setattr(endpoint, name, value)
    assert command("doctor", endpoint) == 1
    assert remedy in capsys.readouterr().out


def test_doctor_only_warns_of_a_new_account_s_quota(endpoint, capsys):
    endpoint.quota = 10
    assert command("doctor", endpoint) == 0
    assert "warning  quota: only 10 calls may run at once, too few for 32 workers; use" in capsys.readouterr().out


def test_doctor_finds_a_mount_that_takes_no_file(s3_endpoint, capsys):
    runs = s3_endpoint.mount / "runs"
    shutil.rmtree(runs, ignore_errors=True)
    runs.touch()
    assert command("doctor", s3_endpoint) == 1
    runs.unlink()
    assert "a worker cannot use EFS" in capsys.readouterr().out


def test_a_bare_folder_is_not_taken_for_the_mount(s3_endpoint, monkeypatch, tmp_path):
    monkeypatch.setenv("SGC_MOUNT", str(tmp_path))
    with pytest.raises(sgc.RunError, match="do not see what is written to SGC_MOUNT"):
        sgc.train(quiet=True, **small_run(decode="master", prices=FREE_EFS, **s3_endpoint.settings))
    assert [request["action"] for request in s3_endpoint.requests] == ["ping", "warm"]


def test_data_that_fits_is_kept_in_the_worker(s3_endpoint):
    np.savez("own.npz", x=np.ones((20, 6), np.float32), y=np.arange(20) % 3)
    shutil.rmtree(s3_endpoint.mount / "data", ignore_errors=True)
    sgc.train(quiet=True, **small_run(jobs=4, workers=2, data="own.npz", **s3_endpoint.settings))
    assert (20, 6) in {np.load(path).shape for path in Path(s3_endpoint.workers[0].scratch).rglob("*.npy")}
    assert not (s3_endpoint.mount / "data").exists()


def test_a_resume_from_a_laptop_clears_what_a_killed_master_left_on_efs(s3_endpoint, monkeypatch):
    places = open_store(s3_endpoint.store), FolderStore(s3_endpoint.mount)
    with monkeypatch.context() as patch:
        patch.setenv("SGC_MOUNT", str(s3_endpoint.mount))
        # With a given bandwidth, no measurement on a busy machine decides between S3 and EFS.
        settings = small_run(jobs=10_000, workers=2, bandwidth=1000, out="run", **s3_endpoint.settings)
        with master(training(settings), until=lambda: len(s3_endpoint.statuses) > 10):
            pass
    assert all(place.sizes("runs/") for place in places)
    sgc.resume("run", quiet=True, jobs=40, scheme="solo")
    assert not any(place.sizes("runs/") for place in places)


def test_clean_deletes_all_that_is_ours_unless_a_live_run_needs_it(s3_endpoint, monkeypatch, capsys):
    monkeypatch.setattr(heartbeat, "HEARTBEAT_SECONDS", 0.2)
    store = open_store(s3_endpoint.store)
    places = [store, FolderStore(s3_endpoint.mount)]
    data = f"data/{'c' * 32}.npy"
    dead = f"runs/{'b' * 32}"
    foreign = ["data/mine.npy", "runs/sweep/config.json"]
    for place in places:
        for key in (f"{OTHER}/weights/0-0", f"{dead}/results/1", data, *foreign):
            place.write(key, b"12345")
    for session in (OTHER, dead):
        store.write(heartbeat.key_of(session), b"0")

    def cleaned():
        assert command("clean", s3_endpoint, "--json") == 0
        return json.loads(capsys.readouterr().out)

    beating = heartbeat.start_beating(store, OTHER)
    first = cleaned()
    beating.stop()
    assert (first["runs"], first["live_runs"], first["bytes_deleted"]) == (1, 1, 11)
    assert all(place.exists(data) and place.sizes(f"{OTHER}/") and not place.sizes(f"{dead}/") for place in places)
    assert cleaned()["runs"] == 1
    for place in places:
        assert sorted(key for prefix in ("code/", "data/", "runs/") for key, _ in place.sizes(prefix)) == foreign
        place.delete(foreign[1])
