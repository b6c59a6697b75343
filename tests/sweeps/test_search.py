import json
import statistics
from pathlib import Path

import pytest

from sgc.cli.main import main
from sgc.errors import InputError
from sgc.sweeps.expansion import load_config


def models(text, **overrides):
    Path("search.toml").write_text(text)
    return load_config("search.toml", overrides).models


SEARCH = """[search]
lr = {low = 1e-4, high = 1, log = true}
momentum = {low = 0, high = 0.9}
warmup = {low = 0, high = 3}
"args.hidden" = [32, 64]
args.depth = {low = 1, high = 2}
"""


def test_draws_cover_their_ranges_evenly():
    drawn = models(SEARCH, trials=4096)
    assert statistics.quantiles([each.lr for each in drawn]) == pytest.approx([1e-3, 1e-2, 1e-1], rel=0.25)
    assert statistics.quantiles([each.momentum for each in drawn]) == pytest.approx([0.225, 0.45, 0.675], abs=0.03)
    assert [[each.warmup for each in drawn].count(value) for value in range(4)] == pytest.approx([1024] * 4, rel=0.1)
    assert {(each.args["hidden"], each.args["depth"]) for each in drawn} == {(32, 1), (32, 2), (64, 1), (64, 2)}


def test_draws_follow_the_seed_and_more_trials_keep_the_first():
    assert models(SEARCH, trials=5) == models(SEARCH, trials=9)[:5] != models(SEARCH, trials=5, seed=1)


def test_a_flag_fixes_a_setting_and_a_grid_repeats_the_draws():
    drawn = models(SEARCH, trials=3, lr=0.5, optimizer=["adam", "sgd"])
    assert [(each.optimizer, each.lr) for each in drawn] == [("adam", 0.5)] * 3 + [("sgd", 0.5)] * 3
    assert [each.momentum for each in drawn[:3]] == [each.momentum for each in drawn[3:]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("trials = 2", r"needs a \[search\] table"),
        ("[search]\nlr = [1]", "needs a number of draws"),
        ("trials = 2\nlr = 1\n[search]\nlr = [1]", "lr is both set and in"),
        ("trials = 2\n[search]\nworkers = [1]", "'workers' is no setting of a model"),
        ("trials = 2\n[search]\nlr = 0.1", "give a list of values"),
        ("trials = 2\n[search]\nlr = []", "give a list of values"),
        ("trials = 2\n[search]\nlr = {low = 1}", "both low and high"),
        ("trials = 2\n[search]\nlr = {low = 1, high = inf}", "both low and high|search is"),
        ("trials = 2\n[search]\nlr = {low = 2, high = 1}", "swap them"),
        ("trials = 2\n[search]\nlr = {low = 0, high = 1, log = true}", "low above 0"),
        ("trials = 2\n[search]\nlr = {low = 0, hihg = 1}", "did you mean 'high'"),
        ("trials = 2\n[search]\nlr = [-1]", "a draw of lr is -1"),
        ("trials = 2\nargs = 3\n[search]\nargs.hidden = [1]", "args"),
        ("trials = 4096\nlr = [1, 2]\n[search]\nclip = [1]", "8,192 models"),
    ],
)
def test_a_bad_search_is_named(text, message):
    with pytest.raises(InputError, match=message):
        models(text)


def test_a_models_flag_given_twice_is_swept(capsys):
    assert main(["simulate", "--batch-size", "10", "--batch-size", "20", "--batch-size", "30", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["jobs"] == 3 * 50


@pytest.mark.parametrize(
    ("twice", "once"),
    [
        ("--workers 2 --workers 3", "--workers 3"),
        ("--in-region --no-in-region", "--no-in-region"),
        ("--price lambda_request=1 --price lambda_request=2", "--price lambda_request=2"),
        ("--config absent.toml --config seed.toml", "--seed 3"),
    ],
)
def test_of_any_other_flag_given_twice_the_last_counts_and_a_line_says_so(twice, once, capsys):
    Path("seed.toml").write_text("seed = 3")
    assert main(["simulate", "--jobs", "4", "--json", *once.split()]) == 0
    expected = capsys.readouterr()
    assert main(["simulate", "--jobs", "4", "--json", *twice.split()]) == 0
    found = capsys.readouterr()
    assert found.out == expected.out
    assert "the last one counts" in found.err
    assert "the last one counts" not in expected.err
