"""Each validation score reaches TensorBoard, the run's folder and `on_score` once."""

import importlib.util
import threading
from pathlib import Path

import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams import metadata

import sgc
from sgc.cli.main import main
from tests.support.masters import master, training
from tests.support.training import assert_same_weights, small_run, weights_of

pytestmark = pytest.mark.usefixtures("quick_workers")

SCHEMES = ["solo:steps=7", "hedged:shards=1"]


def settings(scheme, **changes):
    sweep = {"lr": [0.1, 0.3], "models": 2, "jobs": None, "steps": 12, "workers": 2}
    return small_run(scheme=scheme, validation=0.2, **{"eval_every": 2} | sweep | changes)


def read_by_tensorboard(run):
    folders = sorted(Path(run, "tensorboard").iterdir())
    return [EventAccumulator(str(folder), {"scalars": 0}, purge_orphaned_data=False).Reload() for folder in folders]


def scores_written():
    path = Path("run/validation-scores.jsonl")
    return len(path.read_text().splitlines()) if path.exists() else 0


@pytest.mark.slow
@pytest.mark.parametrize("scheme", SCHEMES)
def test_tensorboard_finds_every_score_of_a_sweep_that_was_killed_twice_each_once(scheme):
    long = settings(scheme, steps=300)
    with master(training(long | {"out": "run", "tensorboard": True}), until=lambda: scores_written() > 40):
        pass
    with master(["resume", "run"], until=lambda: scores_written() > 120):
        pass
    assert sgc.read("run").status == "killed"
    sgc.resume("run", quiet=True)

    expected = []
    sgc.train(quiet=True, on_score=expected.append, **long)
    for index, found in enumerate(read_by_tensorboard("run")):
        own = [score for score in expected if score.model == index]
        assert [score.step for score in own] == list(range(2, 301, 2))
        for name in ("loss", "accuracy", "f1", "auc"):
            points = found.Scalars(f"validation/{name}")
            assert [point.step for point in points] == [score.step for score in own]
            assert [point.value for point in points] == pytest.approx([score.metrics[name] for score in own], abs=1e-4)
        steps = [point.step for point in found.Scalars("train/loss")]
        assert steps == list(range(1, 301))


def test_tensorboard_gets_each_models_settings_even_after_the_run():
    run = sgc.train(quiet=True, **settings("solo", out="run", name="../<b>"))
    assert not Path("run/tensorboard").exists()
    sgc.resume("run", quiet=True, tensorboard=True)
    for model, found in zip(run.models, read_by_tensorboard("run"), strict=True):
        (content,) = found.PluginTagToContent("hparams").values()
        assert metadata.parse_session_start_info_plugin_data(content).hparams["lr"].number_value == model.swept["lr"]
        assert found.Scalars("validation/loss")[-1].value == pytest.approx(model.loss)


def test_tensorboard_is_an_extra(monkeypatch, capsys):
    find_spec = importlib.util.find_spec
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None if name == "tensorboard" else find_spec(name))
    assert main(["train", "--tensorboard", "--out", "run"]) == 2
    assert capsys.readouterr().err == "sgc: --tensorboard needs tensorboard; run `pip install tensorboard`\n"
    assert not Path("run").exists()


@pytest.mark.parametrize("scheme", SCHEMES)
def test_on_score_gets_each_score_once_on_the_callers_thread(scheme):
    scores = []
    threads = set()

    def note(score):
        scores.append(score)
        threads.add(threading.current_thread())

    run = sgc.train(quiet=True, on_score=note, **settings(scheme, steps=5))
    run = sgc.resume(run.out, quiet=True, on_score=note, steps=8)
    assert threads == {threading.current_thread()}
    for index, model in enumerate(run.models):
        own = [score for score in scores if score.model == index]
        assert [score.step for score in own] == [2, 4, 5, 6, 8]
        assert (own[-1].name, own[-1].metrics) == (model.name, model.metrics)


def test_on_score_gets_the_last_score_of_a_run_with_no_evaluations_on_the_way():
    scores = []
    run = sgc.train(quiet=True, on_score=scores.append, **settings("m-sgc", eval_every=None, workers=6))
    assert [score.metrics for score in scores] == [model.metrics for model in run.models]


@pytest.mark.parametrize("scheme", SCHEMES)
def test_an_error_in_on_score_saves_the_run(scheme):
    with pytest.raises(sgc.RunError, match=r"on_score failed: ZeroDivisionError.*sgc resume"):
        sgc.train(quiet=True, on_score=lambda score: 1 / 0, **settings(scheme, out="run"))
    stopped = sgc.read("run")
    assert stopped.status == "failed"
    assert "on_score failed" in stopped.notes[0]
    resumed = sgc.resume("run", quiet=True)
    assert_same_weights(weights_of(resumed), weights_of(sgc.train(quiet=True, **settings(scheme))))
    with pytest.raises(sgc.InputError, match="give a function"):
        sgc.train(on_score="mlflow")
