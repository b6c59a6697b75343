"""`sgc` uploads, replaces and deletes only the files that it wrote, and keeps the only copy of unfinished work."""

import socket
from pathlib import Path

import numpy as np
import pytest

import sgc
from sgc.cli.main import main
from sgc.detached import mirror
from sgc_worker.train.checkpoint import Checkpoint
from sgc_worker.train.progress import Progress
from tests.support.detached import another_machine, command, sweep

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("quick_workers")]

SECRET = b"this is the user's own"
FOLDERS = [
    *("", "code", "weights", "scaled-weights", "checkpoints", "states", "model-logs", "tensorboard"),
    *("scratch", "scratch/data", "scratch/runs", "weights/mine"),
]
NAMES = [
    *("notes.txt", "model.py", "partial", "out-of-fold.csv", "model-0-copy.safetensors", "model-99.safetensors"),
    *("model-99.sgc", "model-99.jsonl", "00000001-backup.safetensors"),
]


def plant(run, folders, names=NAMES):
    paths = [Path(run, folder, name) for folder in folders for name in names]
    for path in paths:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(SECRET)
    return paths


def test_the_users_files_stay_as_they_are_and_where_they_are(stack, capsys):
    planted = plant("run", ["code"]) + plant("run", [""], ["notes.txt"])

    def check():
        assert [path for path in planted if not path.exists() or path.read_bytes() != SECRET] == []
        for key in stack.stored(""):
            assert SECRET not in stack.runs.bucket.read(key)
        for record in stack.runs.records.read_all()[0]:
            uploaded = mirror.read_manifest(stack.runs.bucket, record.manifest)
            assert uploaded.keys().isdisjoint(path.relative_to("run").as_posix() for path in planted)

    sgc.train(**sweep(fleet="local", steps=4, scale=True, tensorboard=True))
    planted = plant("run", FOLDERS)
    assert {path.parent for path in Path("run").glob("*/*")} <= {path.parent for path in planted}
    for steps, changes in enumerate(({}, {"scheme": "hedged"}, {"scheme": "solo"}, {"detach": True}), 5):
        assert "Missing" not in " ".join(sgc.resume("run", quiet=True, steps=steps, **changes).notes)
        check()
    stack.wait_for_end()
    for arguments in (["pull", "run"], ["pull", "run", "--all"], ["resume", "run", "--detach", "--steps", 9]):
        command(capsys, *arguments)
        check()
    stack.wait_for_end()
    for arguments in (["pull", "run", "--all"], ["clean", "--yes"], ["resume", "run", "--steps", 10]):
        command(capsys, *arguments)
        check()
    for path in planted:
        path.unlink()
    assert "Missing" not in " ".join(sgc.resume("run", quiet=True, steps=11).notes)


def test_a_detached_start_neither_sends_nor_reverts_the_users_code(stack, capsys):
    (mine,) = plant("run", ["code"], ["helpers.py"])
    sgc.train(detach=True, **sweep(steps=4))
    record = stack.wait_for_end()
    assert "code/helpers.py" not in mirror.read_manifest(stack.runs.bucket, record.manifest)
    mine.write_text("changed")
    command(capsys, "pull", "run", "--all")
    assert mine.read_text() == "changed"


@pytest.mark.parametrize("name", ["ledger.json", "master-log.jsonl", "stored-checkpoints.json"])
def test_a_folder_with_a_file_of_one_of_our_names_is_refused(name):
    (mine,) = plant("run", [""], [name])
    with pytest.raises(sgc.InputError, match="would overwrite it"):
        sgc.train(**sweep(fleet="local"))
    assert mine.read_bytes() == SECRET


def test_clean_keeps_the_checkpoints_of_a_stopped_run_until_they_are_pulled(stack, capsys):
    sgc.train(detach=True, **sweep(steps=10**5))
    stack.wait_for_steps(20)
    steps = [model["steps"] for model in command(capsys, "stop", "run")["models"]]
    command(capsys, "pull", "run")
    cleaned = command(capsys, "clean", "--yes")
    assert (cleaned["runs"], cleaned["unpulled_runs"]) == (0, ["run"])
    command(capsys, "pull", "run", "--all")
    assert command(capsys, "clean", "--yes")["runs"] == 1
    assert stack.stored() == []
    kept = [Checkpoint.unpack(Path(f"run/states/model-{index}.sgc").read_bytes()) for index in range(3)]
    assert [checkpoint.progress.steps for checkpoint in kept] == steps


def test_clean_keeps_the_checkpoints_of_a_run_that_was_cut_off_if_it_cannot_ask(stack, capsys):
    key = f"runs/{'d' * 32}/results/1"
    stack.runs.bucket.write(key, Checkpoint(Progress(steps=5), {}).pack())
    assert "--yes deletes them" in " ".join(command(capsys, "clean")["notes"])
    assert stack.runs.bucket.exists(key)
    command(capsys, "clean", "--yes")
    assert not stack.runs.bucket.exists(key)


@pytest.mark.parametrize("first", [["show", "run"], ["runs", "."], ["report", "run"]], ids=lambda words: words[0])
def test_the_first_folder_opens_and_says_where_the_run_went(stack, capsys, first):
    sgc.train(detach=True, **sweep(steps=4))
    stack.wait_for_end()
    with another_machine():
        moved = sgc.resume("run", quiet=True, steps=8)
    where = f"resumed in {moved.out} on {socket.gethostname()}"

    def says_where(*arguments):
        capsys.readouterr()
        code = main(list(arguments))
        said = "".join(capsys.readouterr()) + (Path("run/report.html").read_text() if arguments[0] == "report" else "")
        assert where in " ".join(said.split()), arguments
        return code

    assert says_where(*first) == 0
    assert stack.stored() == []
    assert [says_where(name, "run") for name in ("show", "logs", "report")] == [0, 0, 0]
    assert says_where("runs", ".") == 0
    assert sgc.read("run").status == "unfinished"
    np.save("rows.npy", np.zeros((2, 6), np.float32))
    assert [says_where("predict", "run", "rows.npy"), says_where("pull", "run"), says_where("attach", "run")] == [2] * 3
    assert says_where("resume", "run") == 0


def test_a_run_that_once_seemed_gone_is_found_again(stack, capsys):
    sgc.train(detach=True, **sweep(steps=4))
    stack.wait_for_end()
    key = "detached/records/run.json"
    record = stack.runs.bucket.read(key)
    stack.runs.bucket.delete(key)  # Another account's stack would look like this.
    assert sgc.read("run").status == "unfinished"
    stack.runs.bucket.write(key, record)
    assert sgc.read("run").status == "finished"
    assert command(capsys, "pull", "run")["status"] == "finished"
