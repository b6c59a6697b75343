"""This is the one place where errors become messages and exit codes."""

from collections.abc import Sequence

import click

from sgc.errors import InputError, Interrupted, RunError, SgcError, as_sgc_error
from sgc.messages import printable

_LONGEST_MESSAGE = 2000


def exit_code_of(commands: click.Group, arguments: Sequence[str] | None) -> int:
    """Run one of the commands."""
    try:
        commands.main(arguments, "sgc", standalone_mode=False)
    except _NoCommandError as error:
        click.echo(error.message, err=True)
        return InputError.exit_code
    except click.ClickException as error:
        return _fail(error.format_message(), error.exit_code)
    except (click.Abort, KeyboardInterrupt):
        return _fail("interrupted", Interrupted.exit_code)
    except SgcError as error:
        return _fail(str(error), error.exit_code)
    except OSError as error:
        return _fail(str(as_sgc_error(error)), RunError.exit_code)
    except MemoryError:
        return _fail("out of memory; use fewer --models, or keep large data in .npy files", RunError.exit_code)
    return 0


def require_a_command(context: click.Context) -> None:
    """Show the help if no command was given. Versions of click differ in how they would do that."""
    if context.invoked_subcommand is None:
        raise _NoCommandError(context.get_help())


class _NoCommandError(click.ClickException):
    """The message is the help."""


def _fail(message: str, code: int) -> int:
    if len(message) > _LONGEST_MESSAGE:  # It quotes an absurd value.
        message = f"{message[: _LONGEST_MESSAGE // 2]} ... {message[-_LONGEST_MESSAGE // 2 :]}"
    click.echo(f"sgc: {printable(message)}", err=True)
    return code
