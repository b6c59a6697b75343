"""The live table, drawn from the statuses of real runs."""

import io
import re
from dataclasses import replace
from unittest import mock

import pytest
from rich.console import Console

import sgc
from sgc.engine.monitoring import monitor
from sgc.reporting import live_view
from tests.support.training import small_run

pytestmark = pytest.mark.usefixtures("quick_workers")


def statuses_of(**settings):
    seen = []
    with (
        mock.patch.object(monitor, "write_status", side_effect=lambda _, status: seen.append(status)),
        mock.patch.object(monitor, "_EVERY_SECONDS", 0.002),
        mock.patch.object(monitor, "_TIME_SHARE", 0.5),
    ):
        return sgc.train(quiet=True, **small_run(**{"validation": 0.2, "jobs": None} | settings)), seen


def drawn(status, columns, lines=24):
    console = Console(file=io.StringIO(), width=columns, height=lines)
    console.print(live_view.live_table(status, columns, lines))
    return console.file.getvalue().splitlines()


@pytest.mark.parametrize("scheme", ["solo:steps=3", "hedged:shards=1"])
def test_under_halving_the_total_is_what_the_run_will_take(scheme):
    run, seen = statuses_of(scheme=scheme, lr=[0.01, 0.03, 0.1], models=9, steps=27, halving=3)
    assert run.jobs < 9 * 27
    assert {status.result.jobs + status.steps_left for status in seen} == {run.jobs}
    assert len({status.result.jobs for status in seen}) > 2


@pytest.mark.parametrize("columns", [60, 80, 200])
def test_the_table_fits_leads_with_the_best_and_keeps_names_as_text(columns):
    name = "[red]\x1b[2J" + "long " * 30
    _, seen = statuses_of(
        scheme="solo:steps=4", name=name, lr=[n / 100 for n in range(40)], models=40, steps=8, eval_every=4
    )
    status = seen[-1]
    lines = drawn(status, columns, 16)
    assert len(lines) <= 16
    assert max(map(len, lines)) <= columns
    assert "\x1b" not in "".join(lines)
    counts = re.fullmatch(r"40 models: (\d+) running, 0 stopped, (\d+) done", lines[1])
    assert int(counts[2]) == sum(model.steps == 8 for model in status.result.models) == 40 - int(counts[1])
    number, first_word = lines[6].split()[:2]
    best = max(model.accuracy or 0 for model in status.result.models)
    assert (status.result.models[int(number)].accuracy, first_word) == (best, "[red]")
    assert f"{best:.1%}" in lines[6]


def test_with_folds_a_row_is_a_trial_with_its_mean():
    _, seen = statuses_of(
        scheme="solo:steps=2", lr=[0.0, 0.3], models=2, folds=3, validation=None, steps=8, eval_every=2
    )
    status = seen[-1]
    lines = drawn(status, 80)
    scored = [model.accuracy for model in status.result.models[3:] if model.metrics]
    assert (lines[4].split()[:2], len(lines)) == (["#", "Trial"], 8)
    assert lines[6].split()[:3] == ["1", "plain", "lr=0.3"]
    assert f"{sum(scored) / len(scored):.1%}" in lines[6]


def test_only_a_run_on_lambda_shows_dollars():
    _, seen = statuses_of(scheme="m-sgc", steps=6)
    status = seen[-1]
    assert status.result.cost_usd > 0
    assert "$" not in "".join(drawn(status, 100)) + live_view.status_line(status)
    assert "--eval-every" in drawn(status, 100)[-1]
    on_lambda = replace(status, result=replace(status.result, fleet="lambda", cost_usd=1.5))
    assert "$1.50 spent" in "".join(drawn(on_lambda, 100))
    assert "$1.50 spent" in live_view.status_line(on_lambda)


def test_a_pipe_gets_plain_lines_even_if_colour_is_forced(monkeypatch, capsys):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setattr(live_view, "_LOG_EVERY_SECONDS", 0)
    sgc.train(**small_run(scheme="solo", validation=0.2, patience=3))
    said = capsys.readouterr().err
    assert re.search(r"\d+ of up to 12 steps; \d running, 0 stopped, \d done; ", said)
    assert "\x1b" not in said
