"""This script prints docs/reference/settings.md from the settings themselves. `make docs` writes that page."""

from typing import get_args, get_origin

from pydantic.fields import FieldInfo

from sgc.config.settings import DECLARED, FIELDS, Commands, Group, ModelSettings, choices
from sgc.messages import flag

_INTRODUCTION = """\
# Settings

<!-- `make docs` writes this page from master/sgc/config/settings.py. Change that file, not this one. -->

A setting has one name in three places: `--batch-size 64` on the command line, `batch_size = 64` in
[a config file](../guides/sweeps.md#config-files), and `batch_size=64` in Python.
A flag or a keyword overrides the file.
The [glossary](glossary.md) defines the terms.

"Per model" marks a setting that you can sweep, or set in a `[[model]]` table.
`sgc compare` takes the settings of `sgc train`.
"""
_COLUMNS = ("Flag", "Key", "Meaning", "Default", "Values", "Per model", "Commands")
_LIMITS = {"ge": "≥", "gt": ">", "le": "≤", "lt": "<"}
_TYPES = {bool: "true, false", int: "integer", float: "number", str: "text"}


def _values(field: FieldInfo) -> str:
    if choices(field.annotation):
        return ", ".join(f"`{choice}`" for choice in choices(field.annotation))
    kinds = [field.annotation]
    if get_origin(field.annotation) is not dict:
        kinds += get_args(field.annotation)
    words = [next((name for kind, name in _TYPES.items() if kind in kinds), "table")]
    for limit in field.metadata:
        for name, sign in _LIMITS.items():
            if hasattr(limit, name):
                words.append(f"{sign} {getattr(limit, name):,}".removesuffix(".0"))
    return ", ".join(words)


def _row(name: str) -> list[str]:
    field = FIELDS[name]
    declared = DECLARED[name]
    meaning, _, default = (field.description or "").partition(" Default: ")
    if isinstance(field.default, bool):
        default = f"`{str(field.default).lower()}`"
    elif isinstance(field.default, str | int | float):
        default = f"`{field.default}`"
    return [
        f"`{flag(name)}`" if declared.group is not Group.NO_FLAG else "",
        f"`{name}`",
        meaning,
        default.removesuffix("."),
        _values(field),
        "yes" if name in ModelSettings.model_fields else "",
        ", ".join(str(command.name).lower() for command in Commands if command & declared.uses),
    ]


def page() -> str:
    sections = [_INTRODUCTION]
    for group in Group:
        rows = [list(_COLUMNS), ["---"] * len(_COLUMNS)]
        rows += [_row(name) for name, declared in DECLARED.items() if declared.group is group]
        sections.append(f"## {group.value}\n\n" + "".join(f"| {' | '.join(row)} |\n" for row in rows))
    return "\n".join(sections)


if __name__ == "__main__":
    print(page(), end="")
