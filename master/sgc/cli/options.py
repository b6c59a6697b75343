"""The flags are generated from the settings, so that the two never disagree."""

import ast
import functools
import json
import re
import warnings
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, get_args

import click

from sgc.config.settings import DECLARED, FIELDS, Commands, Group, ModelSettings, Trait, choices, having, taken_by
from sgc.errors import require_local
from sgc.messages import flag, shortened

_WORDS = {"true": True, "false": False, "none": None, "null": None}
_HARMLESS = ("as_json", "help")
_SWEEPING = Commands.TRAIN | Commands.SIMULATE | Commands.TUNE

_Command = TypeVar("_Command", bound=Callable[..., Any])


class _Option(click.Option):
    def __init__(self, *names: Any, group: Group, **options: Any) -> None:
        super().__init__(*names, **options)
        self.group = group


class CommandGroups(click.Group):
    """This group lists its commands under headings."""

    def __init__(self, *arguments: Any, headings: Mapping[str, Sequence[str]], **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._headings = headings
        self.command_class = Command

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        width = max(map(len, self.commands))
        for heading, names in self._headings.items():
            with formatter.section(heading):
                formatter.write_dl([(name.ljust(width), self.commands[name].get_short_help_str(100)) for name in names])


class Command(click.Command):
    """This command lists its options under headings. Options that only this command has come first."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """click keeps the last of a repeated option, and would drop the others unseen."""
        _, _, given = self.make_parser(ctx).parse_args(list(args))
        for option, count in Counter(given).items():
            if count > 1 and isinstance(option, click.Option) and not option.multiple and option.name not in _HARMLESS:
                hint = " To give several, separate them with commas." if option.name in having(Trait.COMMAS) else ""
                click.echo(f"{option.opts[0]} is given {count} times, and the last one counts.{hint}", err=True)
        return super().parse_args(ctx, args)

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        records: dict[Group, list[tuple[str, str]]] = {group: [] for group in Group}
        for param in self.get_params(ctx):
            if isinstance(param, click.Option):
                record = param.get_help_record(ctx)
                if record:
                    records[param.group if isinstance(param, _Option) else Group.FIRST].append(record)
        for group, listed in records.items():
            if listed:
                with formatter.section(group.value):
                    formatter.write_dl(listed)


def setting_options(use: Commands, *, without: Collection[str] = ()) -> Callable[[_Command], _Command]:
    """Add the flags of a command's settings. Each is None unless given, so that a config file's value stands."""

    def decorate(command: _Command) -> _Command:
        for name in reversed(taken_by(use)):
            group = DECLARED[name].group
            if group is not Group.NO_FLAG and name not in without:
                swept = (
                    bool(use & _SWEEPING)
                    and name in ModelSettings.model_fields
                    and name not in having(Trait.COMMAS | Trait.PER_ROW)
                )
                command = _option(name, group, swept=swept)(command)
        return command

    return decorate


def _option(name: str, group: Group, *, swept: bool) -> Callable[[_Command], _Command]:
    field = FIELDS[name]
    option = functools.partial(click.option, cls=_Option, group=group)
    kind = field.annotation
    text = field.description or ""
    if name == "prices":
        return option(flag(name), name, multiple=True, metavar="NAME=DOLLARS", callback=_prices, help=text)
    if name == "args":
        return option(flag(name), name, multiple=True, metavar="NAME=VALUE", callback=_arguments, help=text)
    if name in ("files", "packages"):
        return option(flag(name), name, multiple=True, callback=lambda _, __, given: list(given) or None, help=text)
    if name == "yes":
        return option(flag(name), is_flag=True, default=None, help=text)
    if bool in (kind, *get_args(kind)):
        return option(f"{flag(name)}/--no-{flag(name)[2:]}", default=None, help=text)
    if field.default is not None:
        text += f" Default: {field.default}."
    if swept:
        option = functools.partial(option, multiple=True, callback=_sweep)
    if name == "validation":
        return option(flag(name), metavar="SHARE|PATH", help=text)
    if choices(kind):
        return option(flag(name), type=click.Choice(choices(kind), case_sensitive=False), help=text)
    return option(flag(name), type=(*get_args(kind), kind)[0], help=text)


def _sweep(context: click.Context, parameter: click.Parameter, values: tuple[object, ...]) -> object:
    if len(values) > 1:
        return list(values)
    return next(iter(values), None)


def _prices(context: click.Context, parameter: click.Parameter, values: tuple[str, ...]) -> dict[str, str] | None:
    prices = {name: price for name, _, price in (value.partition("=") for value in values)}
    if len(prices) < len(values):
        click.echo(f"{parameter.opts[0]} names a price more than once, and the last one counts.", err=True)
    return prices or None


def _arguments(
    context: click.Context, parameter: click.Parameter, entries: tuple[str, ...]
) -> dict[str, list[object]] | None:
    """Return each name with the list of its values, which the config expands into a sweep."""
    arguments: dict[str, list[object]] = {}
    for entry in entries:
        name, equals, text = entry.partition("=")
        if not (equals and name.strip().isidentifier()):
            raise click.BadParameter(f"{shortened(entry)} must be NAME=VALUE, as in hidden=64")
        arguments.setdefault(name.strip(), []).append(_value_of(text))
    return arguments or None


def _value_of(text: str) -> object:
    """Read the text as a Python or JSON literal. Anything else is a string, and nothing is ever run."""
    if not re.search(r"[\w'\"(\[{]", text):  # The spaces of a separator such as ", " are part of it.
        return text
    text = text.strip()
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    for read in (json.loads, ast.literal_eval):
        with suppress(ValueError, SyntaxError, TypeError, RecursionError, MemoryError), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return json.loads(json.dumps(read(text), allow_nan=False))  # This turns tuples into lists.
    if text.startswith(("[", "(", "{")):
        raise click.BadParameter(f"cannot read {shortened(text)}; write it as in Python, such as [64, 'relu']")
    return text


def local_path(text: str) -> Path:
    """This is the type of each option that names a file or a folder."""
    require_local("the path", text)
    return Path(text)


local_path.__name__ = "path"  # click shows this in the help.


def whole_numbers(context: click.Context, parameter: click.Parameter, value: str) -> list[int]:
    try:
        numbers = [int(part) for part in value.split(",")]
    except ValueError:
        numbers = [0]
    if min(numbers) < 1:
        raise click.BadParameter(f"{value!r} must be whole numbers from 1 up, as in 16,256,1024")
    return list(dict.fromkeys(numbers))


config_option = click.option("--config", metavar="FILE", help="A TOML file with the same names, which flags override.")
json_option = click.option("--json", "as_json", is_flag=True, help="Print the result as JSON, alone on stdout.")
stack_option = click.option("--stack", help="The stack that has the run, if it is detached. Default: the usual stack.")
model_option = click.option(
    "--model",
    default="best",
    show_default=True,
    help="best, blend, top:K, trial:N, ensemble, or a model's number or name.",
)
