"""This module works out the stack's parameters from flags, from samconfig.toml and from the deployed stack."""

import itertools
import os
import re
from collections.abc import Mapping, Sequence
from typing import Any

from sgc.errors import InputError
from sgc.files.names import package_name
from sgc.machine import this_python
from sgc.messages import listed, shortened

RUNTIMES = ("python3.12", "python3.13", "python3.14")
USUAL_RUNTIME = "python3.13"
OVERRIDES = "--parameter-overrides"

_PAIR = re.compile(r"""(?:ParameterKey=)?(\w+)(?:,ParameterValue)?=("[^"]*"|'[^']*'|\S*)""")
_REQUIREMENT = re.compile(r"[A-Za-z0-9][\w.-]*(\[[\w.,-]+\])?((?:[<>=!~]=?=?[\w.*+!]+,?)*)", re.ASCII)
_WHEEL = re.compile(r"[\w@%+=:,./-]+\.whl", re.ASCII)
_BUCKET = re.compile(r"[a-z0-9][a-z0-9.-]{1,61}[a-z0-9]")
_LONGEST_VALUE = 4096


def own_runtime() -> str:
    """Return this Python's runtime, if Lambda has one that torch runs on."""
    ours = f"python{this_python()}"
    return ours if ours in RUNTIMES else USUAL_RUNTIME


def split_overrides(flags: Sequence[str], configured: Any) -> tuple[list[str], list[str]]:
    """Return the overrides, and SAM's other flags. Overrides in the flags replace the configured ones, as in SAM."""
    overrides: list[str] = []
    others: list[str] = []
    rest = list(flags)
    while rest:
        flag, _, value = rest[0].partition("=")
        if flag != OVERRIDES:
            others.append(rest.pop(0))
            continue
        following = list(itertools.takewhile(lambda each: not each.startswith("-"), rest[1:]))
        overrides += filter(None, [value, *following])
        del rest[: 1 + len(following)]
    return overrides or _flattened(configured), others


def values_in(overrides: Sequence[str]) -> dict[str, str]:
    return {name: value.strip("\"'") for text in overrides for name, value in _PAIR.findall(text)}


def as_overrides(values: Mapping[str, str]) -> list[str]:
    return [f'{name}="{value}"' for name, value in values.items()]


def changed_packages(kept: Sequence[str], added: Sequence[str], removed: Sequence[str]) -> list[str]:
    """Return the layer's added packages. A package that is given again replaces its earlier version."""
    packages = {package_name(each): each for each in kept}
    for name in map(package_name, removed):
        if packages.pop(name, None) is None:
            remedy = f"its added packages are {listed(packages)}" if packages else "it has no added packages"
            raise InputError(f"--without names {shortened(name)}, which the layer does not have", remedy=remedy)
    for requirement in map(_checked, added):
        packages[package_name(requirement)] = requirement
    if len(" ".join(packages.values())) > _LONGEST_VALUE:
        raise InputError(f"the packages' names take more than {_LONGEST_VALUE:,} characters", remedy="give fewer")
    return list(packages.values())


def buckets_in(arns: str) -> list[str]:
    return [arn.rpartition(":")[2] for arn in arns.split(",") if arn and not arn.endswith("/*")]


def changed_buckets(arns: str, added: Sequence[str], removed: Sequence[str], partition: str) -> str:
    """Return the ARNs of the buckets that the workers may read, and of their objects."""
    names = dict.fromkeys(buckets_in(arns))
    for given in (*removed, *added):
        name = given.removeprefix("s3://").rstrip("/")
        if not _BUCKET.fullmatch(name):
            raise InputError(f"{shortened(given)} is no name of a bucket", remedy="give the name alone, with no prefix")
        if given in added:
            names[name] = None
        else:
            names.pop(name, None)
    changed = ",".join(f"arn:{partition}:s3:::{name}{objects}" for name in names for objects in ("", "/*"))
    if len(changed) > _LONGEST_VALUE:
        raise InputError(f"the buckets' ARNs take more than {_LONGEST_VALUE:,} characters", remedy="give fewer")
    return changed


def _checked(given: str) -> str:
    if given.endswith(".whl"):
        path = os.path.abspath(os.path.expanduser(given))
        if os.path.isfile(path) and _WHEEL.fullmatch(path):
            return path
        raise InputError(f"--with {shortened(given)} is no wheel", remedy="give a file whose path has no spaces")
    requirement = re.sub(r"\s*([<>=!~,\[\]])\s*", r"\1", given.strip())
    if len(requirement) > _LONGEST_VALUE or not _REQUIREMENT.fullmatch(requirement):
        raise InputError(
            f"--with {shortened(given)} is no package",
            remedy="give one name for each --with, as in --with timm or --with 'timm==1.0.9'",
        )
    return requirement


def _flattened(configured: Any) -> list[str]:
    if isinstance(configured, Mapping):
        return as_overrides(configured)
    if isinstance(configured, list):
        return [text for each in configured for text in _flattened(each)]
    return [str(configured)] if configured else []
