"""`sgc deploy` and `sgc destroy`. `make` runs this module alone, in SAM's environment, which has no torch."""

import sys
from collections.abc import Callable
from typing import Any, TypeVar

import click

from sgc.cli.exits import exit_code_of
from sgc.deploying.parameters import RUNTIMES
from sgc.messages import printable

_Command = TypeVar("_Command", bound=Callable[..., Any])
_PASSES_FLAGS_ON = {"ignore_unknown_options": True}


def _stack_options(command: _Command) -> _Command:
    options = [
        click.option("--stack", "--stack-name", help="The stack's name. Default: the last one deployed, else sgc."),
        click.option("--region", help="The AWS region. Default: the last one, else that of your AWS configuration."),
        click.option("--profile", help="The AWS profile."),
        click.option("--config-file", help="SAM's configuration. Default: the nearest samconfig.toml, if any."),
        click.option("--config-env", help="The environment in SAM's configuration."),
        click.argument("sam_flags", nargs=-1, type=click.UNPROCESSED),
    ]
    for option in reversed(options):
        command = option(command)
    return command


def _say(line: str) -> None:
    click.echo(printable(line))


def _ask(question: str) -> str:
    try:
        return input(question)
    except EOFError:
        return ""


@click.command(context_settings=_PASSES_FLAGS_ON)
@click.option(
    "--read-bucket",
    "buckets",
    multiple=True,
    metavar="NAME",
    help="Let workers read a bucket. Later deployments keep it.",
)
@click.option(
    "--no-read-bucket", "removed_buckets", multiple=True, metavar="NAME", help="Stop workers from reading a bucket."
)
@click.option(
    "--with", "added", multiple=True, metavar="PACKAGE", help="Put a package in the layer, so that no run sends it."
)
@click.option("--without", "removed", multiple=True, metavar="PACKAGE", help="Remove a package that --with added.")
@click.option(
    "--efs/--no-efs", default=None, help="Without EFS, the stack has no VPC. Default: as it is; a new stack has EFS."
)
@click.option(
    "--runtime",
    type=click.Choice(RUNTIMES),
    help="The workers' Python. Default: as it is; a new stack gets this Python, if Lambda has it.",
)
@_stack_options
def deploy(
    added: tuple[str, ...],
    removed: tuple[str, ...],
    buckets: tuple[str, ...],
    removed_buckets: tuple[str, ...],
    efs: bool | None,
    runtime: str | None,
    sam_flags: tuple[str, ...],
    **choice: str | None,
) -> None:
    """Create or update the AWS stack, with SAM CLI.

    Any other flag goes to `sam deploy`, as in --parameter-overrides MemorySize=3008.
    """
    from sgc.commands.deploy import StackChanges, StackChoice, deploy

    changes = StackChanges(
        added=added,
        removed=removed,
        buckets=buckets,
        removed_buckets=removed_buckets,
        efs=efs,
        runtime=runtime,
        sam_flags=sam_flags,
    )
    deploy(StackChoice(**choice), changes, _say)


@click.command(context_settings=_PASSES_FLAGS_ON)
@_stack_options
def destroy(sam_flags: tuple[str, ...], **choice: str | None) -> None:
    """Ask, empty the bucket, and delete the AWS stack.

    Any other flag goes to `sam delete`.
    """
    from sgc.commands.deploy import StackChoice, destroy

    destroy(StackChoice(**choice), sam_flags, _say, _ask)


if __name__ == "__main__":
    sys.exit(exit_code_of(click.Group(commands=[deploy, destroy]), None))
