"""This module loads the user's code and scheme. They run only on the master, so no worker ever needs them."""

import functools
import hashlib
import importlib
import operator
import os
import re
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType

from sgc.coding.codes import Code, CodeSource, own_code
from sgc.coding.spec_text import own_name, split
from sgc.coding.specs import OwnSpec, own_scheme
from sgc.coding.user_calls import Own, calling
from sgc.config.handles import is_handle, is_user_code
from sgc.config.settings import RunSettings
from sgc.errors import InputError
from sgc.messages import Setting, suggestion
from sgc.usercode.local_modules import read_source


def load_code(run: RunSettings, objects: Mapping[str, object], *, is_tuned: bool) -> CodeSource:
    if not is_user_code(run.code):
        return run.built_in_code
    found = _find("code", run.code, run, objects)
    if is_tuned and not (callable(found) or isinstance(found, Code)):
        raise InputError(
            Setting("code", run.code) + " does not say how many stragglers it tolerates, so it cannot be tuned",
            remedy="give a function of (workers, max_stragglers), or Code.from_matrix(matrix, max_stragglers)",
        )
    return own_code(_shown(run.code), found)


def load_scheme(run: RunSettings, objects: Mapping[str, object]) -> Own | None:
    name = own_name(run.scheme)
    return own_scheme(_shown(name), _find("scheme", name, run, objects)) if name else None


def scheme_to_tune(run: RunSettings, objects: Mapping[str, object], workers: int) -> OwnSpec | None:
    """Return the user's scheme, which may still lack some of its parameters."""
    own = load_scheme(run, objects)
    if own is None:
        return None
    given = split(run.scheme or "").given
    if "n" in given:
        raise InputError(
            "a search chooses n itself", remedy="give " + Setting("workers") + " and " + Setting("fixed_workers")
        )
    return OwnSpec(own, workers, tuple(given.items()))


def with_full_path(text: str) -> str:
    """A run stores this text, so that it can be resumed from any folder."""
    found = re.fullmatch(r"(.*?\.py)(:.*)", text, re.IGNORECASE | re.DOTALL)
    return os.path.abspath(os.path.expanduser(found[1])) + found[2] if found else text


def _shown(text: str) -> str:
    return with_full_path(text).removeprefix(os.path.join(os.getcwd(), ""))


def _find(setting: str, text: str, run: RunSettings, objects: Mapping[str, object]) -> object:
    if run.detach:
        raise InputError(
            Setting("detach") + " runs the master in AWS, which has only the built-in codes and schemes",
            remedy="leave it out, or give a built-in " + Setting(setting),
        )
    if is_handle(text):
        if text not in objects:
            raise InputError(
                f"the {setting} {text} is a Python object, and this process does not have it",
                remedy=f"give it again from Python, as in sgc.resume(run, {setting}=...), or name a built-in one",
            )
        return objects[text]
    place, _, name = text.rpartition(":")
    with calling(f"the {setting} {_shown(text)}"):
        if place.lower().endswith(".py"):
            path = Path(place).expanduser()
            module = _run_file(path.absolute(), read_source(path).decode())
        else:
            with _importing_from(Path.cwd()):
                module = importlib.import_module(place)
    try:
        return operator.attrgetter(name)(module)
    except AttributeError:
        known = [key for key, each in vars(module).items() if getattr(each, "__module__", None) == module.__name__]
        remedy = suggestion(name, known) if known else "define it there"
        raise InputError(Setting(setting) + f": {place} has no {name!r}", remedy=remedy) from None


@functools.lru_cache(maxsize=8)
def _run_file(path: Path, source: str) -> ModuleType:
    """A file runs again only if it has changed. It can import the modules beside it."""
    module = ModuleType("sgc_coding_" + hashlib.sha256(os.fsencode(path)).hexdigest()[:16])
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    with _importing_from(path.parent):
        exec(compile(source, path, "exec", dont_inherit=True), vars(module))
    return module


@contextmanager
def _importing_from(folder: Path) -> Iterator[None]:
    sys.path.insert(0, str(folder))
    try:
        yield
    finally:
        sys.path.remove(str(folder))
