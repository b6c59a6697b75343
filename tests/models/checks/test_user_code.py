from pathlib import Path

import pytest

import sgc
from tests.support.training import code, make_data, small_run

pytestmark = pytest.mark.usefixtures("quick_workers")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"model": "max_norm"}, "EmbeddingBag '' has max_norm"),
        ({"model": "lazy"}, "LazyLinear '' is lazy"),
        ({"model": "synced"}, "SyncBatchNorm '1' needs"),
        ({"model": "doubles"}, "'0.weight' is torch.float64"),
        ({"model": "too_wide"}, r"cannot be multiplied.*given float32 of shape \(7, 6\)"),
        ({"model": "needs_a_package"}, "cannot import no_such_package; install it here"),
        ({"model": "Counting"}, "changes 'calls' as it runs"),
        ({"model": "absent"}, "defines no function or class named 'absent'"),
        ({"model": "regression", "loss": "bare_loss"}, r"fails at line \d+: IndexError"),
        ({"model": "two_classes"}, "Target 2 is out of bounds"),
        ({"loss": "mean_loss"}, "does not add up"),
    ],
)
def test_what_cannot_work_is_refused_by_name_before_anything_is_written(settings, message):
    with pytest.raises(sgc.InputError, match=message):
        sgc.train(quiet=True, **small_run(out="run", **{key: code(name) for key, name in settings.items()}))
    assert not Path("run").exists()


def test_a_syntax_error_names_its_line():
    Path("model.py").write_text("import torch\n\ndef make(:\n")
    with pytest.raises(sgc.InputError, match="at line 3: SyntaxError"):
        sgc.train(quiet=True, **small_run(model="model.py:make"))


@pytest.mark.parametrize(
    ("model", "warning"), [("Centred", "mixes the samples"), ("batch_norm", "as few as 2 samples")]
)
def test_a_gradient_that_depends_on_the_chunks_is_warned_of(capsys, model, warning):
    assert sgc.train(**small_run(model=code(model), verify=True)).max_gradient_error < 1e-5
    assert warning in capsys.readouterr().err


def test_a_workers_error_stops_the_run_in_its_own_words():
    with pytest.raises(sgc.RunError, match=r"ValueError: the worker's own words.*sgc resume"):
        sgc.train(quiet=True, **small_run(model=code("BreaksOnLargeBatches"), batch_size=100))


@pytest.mark.parametrize("scheme", ["m-sgc", "hedged"])
def test_a_model_that_diverges_is_stopped_and_the_others_go_on(scheme):
    settings = small_run(model=code("regression"), data=make_data("amounts"), models=3, jobs=60, scheme=scheme)
    run = sgc.train(quiet=True, **settings | {"lr": [0.01, 1000.0, 0.02], "validation": 0.2})
    assert [(model.diverged, model.steps == 20) for model in run.models] == [
        (False, True),
        (True, False),
        (False, True),
    ]
    assert [model.name for model in run.models] == ["regression lr=0.01", "regression lr=1000.0", "regression lr=0.02"]
    assert (run.models[1].loss, run.models[0].accuracy) == (None, None)
