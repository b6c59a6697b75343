"""Files and data in a bucket of the user's own, in moto."""

import io
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

import sgc
from sgc.environment import packing
from sgc.fleets.aws.lambda_fleet import LambdaFleet
from tests.support.cloud import OwnBucket
from tests.support.detached import command
from tests.support.training import assert_same_weights, weights_of

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("quick_workers")]
ON_LAMBDA = {"fleet": "lambda", "workers": 2, "quiet": True}
TRAINING = {"target": "y", "steps": 3, "models": 1, "fleet": "local", "scheme": "solo", "quiet": True}


def read(path):
    return Path(path).read_text()


def frame(rows=60):
    draws = np.random.default_rng(0)
    return pd.DataFrame({"x": draws.normal(size=rows), "n": draws.integers(0, 9, rows), "y": ["a", "b"] * (rows // 2)})


def reads_by(cloud, who):
    return [key for each, action, key in cloud.calls if (each, action) == (who, "s3:GetObject") and "parts/" in key]


@pytest.fixture
def small_disk(monkeypatch):
    """It has room for 300 kB of files."""
    facts = LambdaFleet.worker_facts
    monkeypatch.setattr(packing, "_SPARE_BYTES", 0)
    monkeypatch.setattr(LambdaFleet, "worker_facts", lambda self: facts(self)._replace(room_bytes=400_000))


def test_workers_fetch_a_prefix_of_over_1000_keys_by_themselves(stack_workers, bucket, cloud):
    for number in range(1005):
        bucket.put(f"parts/{number}.txt", str(number))
    bucket.put("parts-of-another/0.txt", "not ours")
    bucket.put("parts/folder/", "")

    def add_up(_):
        return sum(int(path.read_text()) for path in Path().rglob("*.txt"))

    assert sgc.map(add_up, [0], files=[f"{bucket.url}/parts"], **ON_LAMBDA | {"workers": 1}) == [sum(range(1005))]
    assert not reads_by(cloud, "test")


def test_local_workers_get_a_prefix_too(bucket, fresh_workers):
    bucket.put("parts/a b.txt", "a")
    for settings in ({"fleet": "local"}, {"debug": True}):
        assert sgc.map(read, ["data/a b.txt"], files={"data": f"{bucket.url}/parts/"}, **settings) == ["a"]
    assert os.listdir() == ["runs"]


READERS = {
    "pandas": lambda path: pd.read_parquet(path)["x"].sum(),
    "pandas with a pattern": lambda path: sum(pd.read_parquet(each)["x"].sum() for each in Path().glob(path)),
    "arrow, which opens it by itself": lambda path: pq.read_table(path)["x"].to_numpy().sum(),
}


@pytest.mark.parametrize("reader", READERS)
def test_a_prefix_larger_than_the_disk_is_fetched_part_by_part(stack_workers, bucket, cloud, small_disk, reader):
    parts = [frame(8000) + pd.DataFrame({"x": [number], "n": [0], "y": [""]}).iloc[0] for number in range(12)]
    for number, part in enumerate(parts):
        bucket.put(f"parts/{number}.parquet", part.to_parquet())

    def total(number):
        sizes = {path.name: path.stat() for path in Path("parts").iterdir() if path.is_file()}
        result = READERS[reader](f"parts/{number}.parquet")
        return result, len(sizes), sum(each.st_blocks * 512 for each in sizes.values())

    sums, listed, used = zip(*sgc.map(total, range(12), files=[f"{bucket.url}/parts"], **ON_LAMBDA), strict=True)
    assert list(sums) == pytest.approx([part["x"].sum() for part in parts])
    assert set(listed) == {12}
    assert max(used) < 320_000 < 12 * len(parts[0].to_parquet()) / 2
    assert len(reads_by(cloud, "worker")) <= 14


def test_an_object_that_changes_during_the_run_is_named(stack_workers, bucket, small_disk):
    for number in range(3):
        bucket.put(f"parts/{number}.txt", "old" * 50_000)
    stack_workers.fault = lambda request: "task" in request and bucket.put("parts/1.txt", "new")
    with pytest.raises(sgc.RunError, match=r"parts/1\.txt has changed or was deleted since it was listed"):
        sgc.map(read, ["parts/1.txt"], files=[f"{bucket.url}/parts"], **ON_LAMBDA)


@pytest.mark.parametrize("size", [1, 200_000], ids=["whole", "on demand"])
def test_a_bucket_that_workers_may_not_read_is_named_before_the_fleet_starts(
    stack_workers, bucket, cloud, small_disk, monkeypatch, size
):
    for name in "ab":
        bucket.put(f"parts/{name}", bytes(size))
    monkeypatch.setattr(cloud, "denies", lambda who, path: who == "worker" and bucket.name in path)
    with pytest.raises(sgc.RunError, match=f"was denied; run `sgc deploy --read-bucket {bucket.name}`"):
        sgc.map(read, ["parts/a"], files=[f"{bucket.url}/parts"], **ON_LAMBDA)
    assert {request["action"] for request in stack_workers.requests} == {"ping", "try"}


def test_a_bucket_in_another_region_is_named(stack_workers, cloud):
    OwnBucket(cloud, "far-away", "eu-west-1").put("a.txt", "a")
    with pytest.raises(sgc.InputError, match=r"is in eu-west-1.*only the buckets in us-east-1.*--no-efs"):
        sgc.map(read, ["a.txt"], files=["s3://far-away/a.txt"], **ON_LAMBDA)


@pytest.mark.parametrize("use", ["files", "data"])
@pytest.mark.parametrize(
    ("keys", "url", "message"),
    [
        ([], "s3://no-such-bucket/parts", "there is no bucket 'no-such-bucket'"),
        (["other/a.csv"], "{}/parts", "neither an object nor a folder"),
        (["denied/a.csv"], "{}/denied", "was denied; these credentials need"),
        (["parts/a.csv", "parts/../../escaped.csv"], "{}/parts", r"\.\./escaped\.csv cannot be the path of a file"),
        (["parts/a", "parts/a/b.csv"], "{}/parts", "parts/a cannot be the path of a file"),
    ],
)
def test_a_url_that_cannot_be_read_is_named(stack_workers, bucket, cloud, monkeypatch, use, keys, url, message):
    for key in keys:
        bucket.put(key, "x,y\n1,a\n")
    monkeypatch.setattr(cloud, "denies", lambda who, path: "denied" in url and bucket.name in path)
    attempts = {
        "files": lambda url: sgc.map(read, ["a"], files=[url], **ON_LAMBDA),
        "data": lambda url: sgc.train(data=url, **TRAINING),
    }
    with pytest.raises(sgc.InputError, match=message):
        attempts[use](url.format(bucket.url))


def test_data_validation_and_prediction_read_s3_and_a_second_run_downloads_nothing(bucket, cloud, capsys):
    whole = frame()
    for number in range(3):
        bucket.put(f"parts/part-{number}.parquet", whole[20 * number : 20 * number + 20].to_parquet(index=False))
    bucket.put("parts/_SUCCESS", "")
    bucket.put("new.csv", frame(10).to_csv(index=False))
    whole.to_parquet("whole.parquet")
    frame(10).to_csv("new.csv", index=False)

    expected = sgc.train(data="whole.parquet", validation="new.csv", **TRAINING)
    run = sgc.train(data=f"{bucket.url}/parts/", validation=f"{bucket.url}/new.csv", out="run", **TRAINING)
    assert_same_weights(weights_of(run), weights_of(expected), 0)
    assert command(capsys, "predict", "run", f"{bucket.url}/parts")["rows"] == 60
    cloud.calls.clear()
    sgc.resume("run", steps=5, quiet=True)
    assert not reads_by(cloud, "test")

    bucket.put("parts/part-0.parquet", whole[:10].to_parquet(index=False))
    with pytest.raises(sgc.InputError, match="has changed since the run began"):
        sgc.resume("run", steps=7, quiet=True)
    assert reads_by(cloud, "test") == ["parts/part-0.parquet"]


def test_arrays_in_s3_are_read_too(bucket):
    file = io.BytesIO()
    np.savez(file, x=np.ones((20, 3), np.float32), y=np.arange(20) % 2)
    bucket.put("own.npz", file.getvalue())
    assert sgc.train(data=f"{bucket.url}/own.npz", **TRAINING | {"target": None}).jobs == 3
