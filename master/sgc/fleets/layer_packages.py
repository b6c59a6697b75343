"""This module warns of packages that the user's code imports, and that Lambda's layer lacks."""

import importlib.metadata
import re
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

from sgc.errors import InputError
from sgc.fleets.aws import remembered_stack
from sgc.messages import listed

IN_THE_LAYER = {"torch", "numpy", "safetensors", "cloudpickle", "sgc", "sgc_worker", "boto3", "botocore", "xxhash"}
IN_THE_LAYER |= {"pybase64"}
IN_THE_LAYER |= {"sympy", "networkx", "jinja2", "fsspec", "filelock", "typing_extensions", "aws_lambda_powertools"}

_REQUIREMENTS = Path("layers/pytorch/requirements.txt")


def lacking_on_lambda(packages: Collection[str], added: Collection[str] | None = None) -> list[str]:
    """`added` has the requirements of `sgc deploy --with`. By default, they are those of the last deployment."""
    unusual = sorted(name for name in packages if name not in IN_THE_LAYER)
    if not unusual:
        return []
    requirements = [*(_last_added() if added is None else added), *_in_the_recipe()]
    names = set(map(package_name, requirements))
    installed = importlib.metadata.packages_distributions()
    distributions = {name: [each for each in installed.get(name, ()) if each] or [name] for name in unusual}
    lacking = [name for name in unusual if names.isdisjoint(map(package_name, [name, *distributions[name]]))]
    if not lacking:
        return []
    flags = " ".join(f"--with {distributions[name][0]}" for name in lacking)
    return [f"The code imports {listed(lacking)}, which workers on Lambda lack until you run `sgc deploy {flags}`."]


def package_name(requirement: str) -> str:
    """Return the name in a requirement or in the path of a wheel, in the one spelling that pip compares."""
    if requirement.endswith(".whl"):
        requirement = Path(requirement).name.partition("-")[0]
    name = re.split(r"[^\w.-]", requirement.strip())[0]
    return re.sub(r"[-_.]+", "-", name).lower()


def _last_added() -> list[str]:
    with suppress(InputError):  # A local run does without it.
        last = remembered_stack.read()
        return last.packages if last else []
    return []


def _in_the_recipe() -> list[str]:
    """Read the requirements of the clone that holds the working folder, or else of the one that holds this package."""
    for folder in (Path.cwd(), *Path.cwd().parents, *Path(__file__).parents):
        with suppress(OSError, ValueError):
            return (folder / _REQUIREMENTS).read_text().splitlines()
    return []
