"""Flags, made from the settings so that the two never disagree."""

from collections.abc import Callable, Iterable
from typing import Any, Literal, TypeVar, get_args, get_origin

import click

from sgc.config.loading import flag
from sgc.config.settings import ModelSettings, RunSettings

_Command = TypeVar("_Command", bound=Callable[..., Any])
_FIELDS = RunSettings.model_fields | ModelSettings.model_fields
_CONFIG_ONLY = ("name", "args", "loss_args")


def setting_options(names: Iterable[str]) -> Callable[[_Command], _Command]:
    """Each is None unless given, so that a config file's value stands."""
    wanted = set(names).difference(_CONFIG_ONLY)

    def decorate(command: _Command) -> _Command:
        for name in reversed(_FIELDS):
            if name in wanted:
                command = _option(name)(command)
        return command

    return decorate


def _option(name: str) -> Callable[[_Command], _Command]:
    field = _FIELDS[name]
    kind, text = field.annotation, field.description or ""
    if name == "prices":
        return click.option(flag(name), name, multiple=True, metavar="NAME=DOLLARS", callback=_prices, help=text)
    if kind is bool:
        return click.option(f"{flag(name)}/--no-{flag(name)[2:]}", default=None, help=text)
    if field.default is not None:
        text += f" Default: {field.default}."
    if get_origin(kind) is Literal:
        return click.option(flag(name), type=click.Choice(get_args(kind), case_sensitive=False), help=text)
    return click.option(flag(name), type=(*get_args(kind), kind)[0], help=text)


def _prices(context: click.Context, parameter: click.Parameter, values: tuple[str, ...]) -> dict[str, str] | None:
    return {name: price for name, _, price in (value.partition("=") for value in values)} or None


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
