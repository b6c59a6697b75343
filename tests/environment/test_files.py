"""The code finds the files that the user has named, and no other file leaves this machine."""

import os
from pathlib import Path

import numpy as np
import pytest

import sgc
from sgc.cli.main import main
from sgc.environment.named_files import linked
from tests.support.detached import command
from tests.support.training import as_flags, assert_same_weights, small_run, weights_of
from tests.support.wheels import write_files

pytestmark = pytest.mark.usefixtures("quick_workers")


def read(path):
    return Path(path).read_text()


def everything(_):
    return sorted(str(path) for path in Path().rglob("*") if path.is_file())


def blobs(endpoint):
    return {path.name: path.stat().st_size for path in endpoint.store.glob("code/*.blob")}


@pytest.fixture(params=["lambda", "local", "debug"])
def anywhere(request, endpoint, fresh_workers):
    return {"lambda": endpoint.settings, "local": {"fleet": "local"}, "debug": {"debug": True}}[request.param]


def test_files_and_folders_are_at_the_paths_that_the_code_uses(anywhere, tmp_path, monkeypatch):
    write_files(tmp_path, {"here/data/é b.txt": "a", "above.txt": "b", "elsewhere/deep/c.txt": "c"})
    monkeypatch.chdir("here")
    files = {"data": "data", "../above.txt": "../above.txt", "in/put": tmp_path / "elsewhere"}
    paths = ["data/é b.txt", "../above.txt", "in/put/deep/c.txt"]
    assert sgc.map(read, paths, files=files, workers=1, quiet=True, **anywhere) == ["a", "b", "c"]
    assert sorted(os.listdir()) == ["data", "runs"]


def test_only_named_files_are_sent_and_they_are_read_only(endpoint, capsys):
    write_files(".", {"data/a.txt": "a", "data/.env": "SECRET", "data/.git/config": "SECRET", "b.txt": "SECRET"})
    Path("data/link.txt").symlink_to("../b.txt")
    settings = endpoint.settings | {"files": [Path("data").absolute()], "workers": 1}
    assert sgc.map(everything, [0], **settings) == [["data/a.txt"]]
    assert not any(b"SECRET" in path.read_bytes() for path in endpoint.store.glob("code/*.blob"))
    said = capsys.readouterr().err
    assert "Workers get data (1 file, 1 kB)" in said
    assert "Not sent from data, unless you name them: '.git', '.env', 'link.txt'" in said
    assert sgc.map(lambda path: os.stat(path).st_mode & 0o222, ["data/a.txt"], **settings) == [0]


@pytest.mark.parametrize("count", [3, 600])
def test_a_changed_file_is_sent_again_and_the_others_are_not(endpoint, count):
    write_files("data", {f"{number}.txt": f"{count} {number:1000}" for number in range(count)})
    settings = endpoint.settings | {"files": ["data"], "workers": 2, "quiet": True}
    sgc.map(read, ["data/1.txt"] * 4, **settings)
    before = blobs(endpoint)
    Path("data/1.txt").write_text("new")
    assert sgc.map(read, ["data/1.txt", "data/2.txt"] * 2, **settings) == ["new", f"{count} {2:1000}"] * 2
    added = [size for name, size in blobs(endpoint).items() if name not in before]
    assert len(added) == 2  # One is the manifest.
    assert sum(added) < 1000 * count / 4


def test_a_file_that_has_vanished_from_the_store_is_uploaded_again(endpoint):
    Path("a.txt").write_text("vanishes")

    def delete_once(request):
        if request["action"] == "try":
            endpoint.fault = lambda request: None
            next(path for path in endpoint.store.glob("code/*.blob") if path.read_bytes() == b"vanishes").unlink()

    endpoint.fault = delete_once
    assert sgc.map(read, ["a.txt"], files=["a.txt"], **endpoint.settings) == ["vanishes"]


@pytest.mark.parametrize(
    ("files", "message"),
    [
        (["missing"], "no file or folder"),
        (["/etc/hostname"], "cannot have the path '/etc/hostname'; give a relative one"),
        ({"a": "a.txt", "a/b": "a.txt"}, "both as a whole and with files inside"),
        ([3], "must be a list of paths"),
    ],
)
def test_bad_files_are_refused(endpoint, files, message):
    Path("a.txt").touch()
    with pytest.raises(sgc.InputError, match=message):
        sgc.map(read, ["a"], files=files, **endpoint.settings)


SCALED = """
import numpy as np
import torch

SCALE = torch.from_numpy(np.load("tables/scale.npy"))


class Scaled(torch.nn.Linear):
    def __init__(self):
        super().__init__(6, 3)

    def forward(self, x):
        return super().forward(x * SCALE)
"""


@pytest.mark.parametrize("scheme", ["solo", pytest.param("m-sgc", marks=pytest.mark.slow)])
def test_a_model_reads_its_file_in_training_resuming_and_predicting(endpoint, fresh_workers, capsys, scheme):
    Path("scaled.py").write_text(f"{SCALED}# {scheme}\n")
    settings = small_run(model="scaled.py:Scaled", scheme=scheme, workers=4, jobs=4) | {"fleet": None}
    flags = as_flags({name: value for name, value in (settings | endpoint.settings).items() if value is not None})
    assert "scale.npy" in command(capsys, "train", *flags, code=2)

    for factor in (2, 3):  # The warm workers have imported the model with the first.
        np.save("source.npy", np.full(6, factor, np.float32))
        command(capsys, "train", *flags, "--file", "tables/scale.npy=source.npy", "--out", f"run-{factor}")
    assert not Path("tables").exists()
    here = sgc.train(**settings | {"fleet": "local", "jobs": 8}, files={"tables/scale.npy": "source.npy"})
    Path("elsewhere").mkdir()
    os.chdir("elsewhere")
    assert_same_weights(weights_of(sgc.resume("../run-3", jobs=8)), weights_of(here), 1e-5)
    np.save("rows.npy", np.ones((2, 6), np.float32))
    assert main(["predict", "../run-3", "rows.npy"]) == 0


def test_a_config_s_files_lie_beside_it(endpoint):
    write_files("project", {"a.txt": "beside", "run.toml": 'files = ["a.txt"]\n'})
    assert sgc.map(read, ["a.txt"], config="project/run.toml", **endpoint.settings) == ["beside"]


def test_a_dangling_link_of_the_users_is_put_back(tmp_path):
    write_files(".", {"source.txt": "a"})
    Path("name.txt").symlink_to("unmounted/disk")
    with linked({"name.txt": str(tmp_path / "source.txt")}):
        assert Path("name.txt").read_text() == "a"
    assert os.readlink("name.txt") == "unmounted/disk"
