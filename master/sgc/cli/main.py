"""This module defines the commands."""

import atexit
import gc
import io
import json
import signal
import sys
from collections.abc import Callable, Sequence
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any, TypeVar

import click

from sgc.activity import activity
from sgc.cli import stack_commands
from sgc.cli.exits import exit_code_of, require_a_command
from sgc.cli.options import (
    CommandGroups,
    config_option,
    json_option,
    local_path,
    model_option,
    setting_options,
    stack_option,
    whole_numbers,
)
from sgc.config.function_config import MAX_TRIALS, FunctionConfig
from sgc.config.loading import names_models
from sgc.config.settings import FIELDS, Commands
from sgc.errors import RunError
from sgc.messages import Setting, counted, printable
from sgc.reporting.console import ConsoleReporter
from sgc.reporting.run_tables import side_by_side
from sgc.reporting.summary import print_summary, print_tables
from sgc.results import AnyRun, FunctionRun, Result, Training
from sgc.sweeps.expansion import load_config
from sgc.sweeps.ranking import is_sound
from sgc.version import VERSION

_Result = TypeVar("_Result", bound=Result)


def _print(result: Result, as_json: bool) -> None:
    if as_json:
        click.echo(json.dumps(result.to_dict(), indent=2, allow_nan=False))
        for note in result.notes:
            click.echo(printable(note), err=True)
    else:
        print_summary(result)


def _show(compute: Callable[[], _Result], as_json: bool, *, may_launch: bool = False) -> _Result:
    with redirect_stdout(sys.stderr), ConsoleReporter().showing_activities():  # A user's model may print.
        result = compute()
    if may_launch and isinstance(result, AnyRun) and result.detached and not as_json:
        print_tables([], result.notes)
        return result
    _print(result, as_json)
    if isinstance(result, Training) and result.status == "finished":
        _fail_if_every_model_failed(result)
    if may_launch and isinstance(result, FunctionRun):
        from sgc.commands.functions import require_success

        require_success(result)
    return result


def _fail_if_every_model_failed(result: Training) -> None:
    if any(map(is_sound, result.models)):
        return
    problem = "every model diverged"
    if any(model.error for model in result.models):
        problem += " or failed"
    raise RunError(problem, remedy="lower " + Setting("lr") + ", or set " + Setting("clip"))


@click.group(
    cls=CommandGroups,
    headings={
        "Train and use models": ("train", "resume", "predict", "export", "examples"),
        "Run your own function": ("map", "optimize"),
        "Look at runs (RUN is a folder, a name in runs/, or latest)": ("runs", "show", "logs", "report"),
        "Follow a run that --detach started": ("attach", "stop", "pull"),
        "Set up, check and clean up AWS": ("deploy", "doctor", "clean", "destroy"),
        "Choose a scheme (to sweep hyperparameters, use train)": ("simulate", "tune", "compare", "probe"),
        "Repeat the paper's experiments": ("reproduce",),
    },
    invoke_without_command=True,
    subcommand_metavar="COMMAND [ARGS]...",
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 120},
)
@click.version_option(VERSION)
@click.pass_context
def sgc(context: click.Context) -> None:
    """Train PyTorch models on AWS Lambda with exact gradients, even when workers are slow or dead."""
    require_a_command(context)


sgc.add_command(stack_commands.deploy)
sgc.add_command(stack_commands.destroy)


@sgc.command
@setting_options(Commands.TRAIN)
@config_option
@json_option
def train(config: str | None, as_json: bool, **settings: Any) -> None:
    """Train models, on Lambda or on this machine. Repeat a model's setting to sweep it, as in --lr 0.01 --lr 0.001."""
    from sgc.commands.train import start_run

    _show(lambda: start_run(load_config(config, settings), ConsoleReporter()), as_json, may_launch=True)


@sgc.command("map")
@click.argument("code", metavar="FILE.py:NAME")
@click.argument("items", type=local_path)
@setting_options(Commands.MAP)
@config_option
@json_option
def map_items(code: str, items: Path, config: str | None, as_json: bool, **given: Any) -> None:
    """Call a function on each item of a file, on Lambda or on this machine.

    ITEMS is a JSON Lines file, or a table whose rows become dicts. The results go to results.jsonl in the run's folder.
    """
    from sgc.commands.functions import map_file, settings_for

    settings = settings_for(Commands.MAP, config, given)
    _show(lambda: map_file(code, items, settings, ConsoleReporter()), as_json, may_launch=True)


@sgc.command
@click.argument("code", metavar="FILE.py:NAME")
@click.option("--trials", required=True, type=click.IntRange(1, MAX_TRIALS), help="The number of trials to add.")
@click.option(
    "--direction",
    "directions",
    required=True,
    multiple=True,
    type=click.Choice(["minimize", "maximize"], case_sensitive=False),
    help="Give it once for each value that the objective returns.",
)
@click.option("--storage", metavar="URL", help="The database of the study, such as sqlite:///study.db.")
@click.option("--study", metavar="NAME", help="The study in that database. It is created if it is missing.")
@setting_options(Commands.OPTIMIZE)
@config_option
@json_option
def optimize(
    code: str,
    trials: int,
    directions: Sequence[Any],
    storage: str | None,
    study: str | None,
    config: str | None,
    as_json: bool,
    **given: Any,
) -> None:
    """Run an Optuna study of an objective, with Optuna's default sampler and pruner."""
    from sgc.commands.functions import optimize_file, settings_for

    settings = settings_for(Commands.OPTIMIZE, config, given)
    asked = FunctionConfig(
        command="optimize", function=code, items=trials, directions=list(directions), storage=storage, study_name=study
    )
    _show(lambda: optimize_file(asked, settings, ConsoleReporter()), as_json, may_launch=True)


@sgc.command
@click.argument("run")
@setting_options(Commands.RESUME)
@stack_option
@json_option
def resume(run: str, stack: str | None, as_json: bool, **settings: Any) -> None:
    """Continue or extend the run in the folder RUN.

    --steps, --jobs or --epochs gives its new length, counted from the run's start.
    A setting that is not given stays as it was.
    """
    from sgc.commands.resume import resume_run

    _show(lambda: resume_run(run, settings, ConsoleReporter(), stack=stack), as_json, may_launch=True)


@sgc.command
@click.argument("run")
@click.argument("data")
@click.option("--out", type=local_path, help="The .csv or .parquet file to write. Default: predictions.csv.")
@click.option(
    "--include", multiple=True, metavar="COLUMN", help="Copy an input column to the output. You can repeat it."
)
@model_option
@json_option
def predict(run: str, data: str, out: Path | None, include: Sequence[str], model: str, as_json: bool) -> None:
    """Predict each row of DATA with a trained model from the folder RUN.

    If DATA has the target, the metrics are printed too.
    """
    from sgc.commands.predict import predict

    _show(lambda: predict(run, data, out, model, include), as_json)


@sgc.command
@click.argument("run")
@click.option(
    "--out", required=True, type=local_path, help="The file to write: FILE.pt2 for torch.export, or FILE.onnx."
)
@model_option
@click.option("--data", help="The data to check the file on. Default: the first rows of the training data.")
@json_option
def export(run: str, out: Path, model: str, data: str | None, as_json: bool) -> None:
    """Write a trained model as a .pt2 or ONNX file, which needs no sgc.

    The file is checked against sgc predict. A JSON file beside it describes its inputs and its output.
    """
    from sgc.commands.predict import export

    _show(lambda: export(run, out, model, data), as_json)


@sgc.command
@click.argument("folder", default="examples", type=local_path)
def examples(folder: Path) -> None:
    """Copy the manual's example files to examples/, or to FOLDER."""
    from sgc.deploying.sources import copy_examples

    written, kept = copy_examples(folder.expanduser())
    note = f" {counted(kept, 'file')} of the same names stayed as they were." if kept else ""
    click.echo(printable(f"Wrote {counted(written, 'file')} to {folder}.{note}"))


@sgc.command
@click.argument("run")
@stack_option
@json_option
def attach(run: str, stack: str | None, as_json: bool) -> None:
    """Watch a detached run until it ends. Ctrl-C ends only the watching."""
    from sgc.commands.attach import attach

    _show(lambda: attach(run, stack, ConsoleReporter()), as_json)


@sgc.command
@click.argument("run")
@stack_option
@json_option
def stop(run: str, stack: str | None, as_json: bool) -> None:
    """Stop a detached run, which saves its models as they are."""
    from sgc.commands.attach import stop

    _show(lambda: stop(run, stack, ConsoleReporter()), as_json)


@sgc.command
@click.argument("run")
@click.option("--all", "everything", is_flag=True, help="Fetch every model's weights, and the checkpoints.")
@click.option("--out", type=local_path, help="The folder to write. Default: the run's own, or else a new one in runs/.")
@stack_option
@json_option
def pull(run: str, everything: bool, out: Path | None, stack: str | None, as_json: bool) -> None:
    """Fetch a detached run's folder, with the best model's weights."""
    from sgc.commands.pull import pull

    _show(lambda: pull(run, out, stack, everything=everything), as_json)


@sgc.command
@click.argument("folder", required=False, type=local_path)
@stack_option
@json_option
def runs(folder: Path | None, stack: str | None, as_json: bool) -> None:
    """List the runs in runs/ and the detached ones, or those in FOLDER."""
    from sgc.commands.runs import list_all_runs

    _show(lambda: list_all_runs(folder, stack), as_json)


@sgc.command
@click.argument("names", nargs=-1, required=True, metavar="RUN...")
@stack_option
@json_option
def show(names: Sequence[str], stack: str | None, as_json: bool) -> None:
    """Show a run's summary, finished or not, or several runs side by side."""
    from sgc.commands.runs import read_anywhere

    found = [read_anywhere(name, stack) for name in names]
    if len(found) == 1:
        _print(found[0].result, as_json)
    elif as_json:
        click.echo(json.dumps({"runs": [run.result.to_dict() for run in found]}, indent=2, allow_nan=False))
    else:
        print_tables(side_by_side(found), ())


@sgc.command
@click.argument("run")
@click.option(
    "--model", "--item", "--trial", help="A model's number or name, or an item's or a trial's number. Default: all."
)
@click.option("--follow", "-f", is_flag=True, help="Go on printing new lines until the run ends.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object on each line.")
@stack_option
def logs(run: str, model: str | None, follow: bool, stack: str | None, as_json: bool) -> None:
    """Print what the models or the function printed, logged and warned of, and their tracebacks."""
    from sgc.commands import logs

    for index, line in logs.log_lines(run, model, stack, ConsoleReporter().say, follow=follow):
        click.echo(logs.as_json(index, line) if as_json else logs.as_text(index, line))


@sgc.command
@setting_options(Commands.SIMULATE)
@config_option
@json_option
def simulate(config: str | None, as_json: bool, **settings: Any) -> None:
    """Estimate the time and cost of one scheme, without training."""
    from sgc.commands.planning import run_simulation

    _show(lambda: run_simulation(load_config(config, settings), from_flags=names_models(settings)), as_json)


@sgc.command
@setting_options(Commands.TUNE)
@config_option
@json_option
def tune(config: str | None, as_json: bool, **settings: Any) -> None:
    """Find the best scheme (not hyperparameters) by simulation.

    A scheme is the way that workers share the work. Without --steps or --jobs, each candidate takes as many steps
    as the trace has rounds. With --scheme FILE.py:NAME, your own scheme joins the built-in ones.
    """
    from sgc.commands.planning import run_tuning

    _show(lambda: run_tuning(load_config(config, settings), from_flags=names_models(settings)), as_json)


@sgc.command
@click.option(
    "--loads",
    default="16,256,1024",
    show_default=True,
    callback=whole_numbers,
    help="The numbers of samples per call to try.",
)
@click.option(
    "--rounds", default=10, show_default=True, type=click.IntRange(1, 1000), help="The number of rounds at each load."
)
@click.option("--out", default="trace.csv", show_default=True, type=local_path, help="The trace to write.")
@setting_options(Commands.PROBE)
@config_option
@json_option
def probe(loads: list[int], rounds: int, out: Path, config: str | None, as_json: bool, **settings: Any) -> None:
    """Record a fleet's latencies as a trace, for simulate and tune."""
    from sgc.commands.probe import probe

    _show(lambda: probe(load_config(config, settings), loads, rounds, out, ConsoleReporter(hints=False)), as_json)


@sgc.command
@click.option(
    "--scheme",
    "schemes",
    multiple=True,
    help="Give it once for each scheme. If you name no built-in one, all of them are compared.",
)
@click.option(
    "--repeats", default=3, show_default=True, type=click.IntRange(1, 100), help="The number of runs of each scheme."
)
@setting_options(Commands.TRAIN, without={"scheme", "detach"})
@config_option
@json_option
def compare(schemes: Sequence[str], repeats: int, config: str | None, as_json: bool, **settings: Any) -> None:
    """Compare schemes (not hyperparameters) by training under each."""
    from sgc.commands.compare import compare

    _show(lambda: compare(load_config(config, settings), schemes, repeats, ConsoleReporter(hints=False)), as_json)


_SETTINGS_OF_REPRODUCE = {
    "trace",
    "latencies",
    "seconds_per_sample",
    "seed",
    "stack",
    "function",
    "store",
    "max_cost",
    "yes",
}


@sgc.command
@click.option("--out", default="paper", show_default=True, type=local_path, help="The folder to write.")
@click.option("--scheme", "schemes", multiple=True, help="Add a scheme, such as FILE.py:NAME:s=3. You can repeat it.")
@click.option("--code", "codes", multiple=True, help="Add rows for a code: groups or FILE.py:NAME. You can repeat it.")
@click.option("--item", "items", multiple=True, help="Make only this item, such as table-1. You can repeat it.")
@click.option("--fleet", type=click.Choice(["local", "lambda"]), help="With lambda, real workers run the CNN's items.")
@click.option("--repeats", default=10, show_default=True, type=click.IntRange(1, 100), help="The runs of each scheme.")
@click.option("--workers", type=int, help="The number of workers. Default: the trace's number, else 256.")
@click.option("--jobs", type=click.IntRange(1, 10_000), help="The steps of a run, over its four models. Default: 480.")
@click.option("--batch-size", type=int, help="The number of samples in one step. Default: 16 per worker.")
@click.option("--resnet-trace", metavar="FILE", help="Recorded latencies for the items on ResNet-18.")
@setting_options(Commands.TRAIN, without=FIELDS.keys() - _SETTINGS_OF_REPRODUCE)
@json_option
def reproduce(
    out: Path,
    schemes: Sequence[str],
    codes: Sequence[str],
    items: Sequence[str],
    repeats: int,
    resnet_trace: str | None,
    as_json: bool,
    **settings: Any,
) -> None:
    """Write the paper's tables and figures, with the published values beside ours.

    By default the times are simulated, which needs no account and no download.
    """
    from sgc.commands.reproduce import Request, reproduce

    request = Request(out=out, schemes=schemes, codes=codes, items=items, repeats=repeats, resnet_trace=resnet_trace)
    _show(lambda: reproduce(request, settings, ConsoleReporter(hints=False)), as_json)


@sgc.command
@click.argument("runs", nargs=-1, required=True, type=local_path, metavar="RUN...")
@click.option("--out", type=local_path, help="The page to write. Default: report.html in, or beside, the first RUN.")
@setting_options(Commands.REPORT)
@json_option
def report(runs: Sequence[Path], out: Path | None, as_json: bool, **settings: Any) -> None:
    """Write one offline HTML page for runs, comparisons or traces.

    The settings apply only to a trace, because a run has its own.
    """
    from sgc.reporting.report import write_report

    reporter = ConsoleReporter()
    with reporter.showing_activities(), activity("Drawing the report"):
        path = write_report(runs, out, load_config(None, settings).run, reporter.say)
    click.echo(json.dumps({"report": str(path)}) if as_json else printable(f"Wrote {path}"))


@sgc.command
@setting_options(Commands.DOCTOR)
@config_option
@json_option
def doctor(config: str | None, as_json: bool, **settings: Any) -> None:
    """Check the credentials, the stack and the quota, and try a worker."""
    from sgc.commands.doctor import examine

    findings = []
    for finding in examine(load_config(config, settings).run, ConsoleReporter().alert):
        findings.append(finding._asdict())
        click.echo(printable(f"{finding.status:8} {finding.check}: {finding.message}"), err=as_json)
    if as_json:
        click.echo(json.dumps({"checks": findings}, indent=2))
    failed = [finding["check"] for finding in findings if finding["status"] == "problem"]
    if failed:
        raise RunError(f"these checks failed: {', '.join(failed)}")


@sgc.command
@setting_options(Commands.CLEAN)
@config_option
@json_option
def clean(config: str | None, as_json: bool, **settings: Any) -> None:
    """Delete what runs have left in the bucket and on EFS.

    Live runs keep their files, and so do detached runs that nobody has pulled.
    If no run is live, the uploaded data is deleted too.
    """
    from sgc.commands.clean import clean

    _show(lambda: clean(load_config(config, settings).run, ConsoleReporter()), as_json)


def main(arguments: Sequence[str] | None = None) -> int:
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    if arguments is None:  # The process is ours. Collections would walk all of torch, as it loads and at the exit.
        gc.set_threshold(100_000)
        atexit.register(gc.freeze)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # A model's name may not fit the terminal's encoding.
    return exit_code_of(sgc, arguments)
