"""The template, the functions, the layer's recipe and the examples are in a clone, or in the installed package."""

import shutil
from pathlib import Path

from sgc.errors import InputError

_PACKAGE = Path(__file__).resolve().parents[1]
_INSTALLED = _PACKAGE.parent / "sgc_stack"
"""A wheel has these files here."""
_TEMPLATE = "template.yaml"
_BYTECODE = shutil.ignore_patterns("__pycache__")


def root() -> Path:
    for folder in (_INSTALLED, _PACKAGE.parents[1]):
        if (folder / _TEMPLATE).is_file():
            return folder
    raise InputError(f"this installation of sgc lacks its {_TEMPLATE}", remedy="install it again")


def template_for_sam(scratch: Path) -> Path:
    """Return a template that has its sources beside it, as in a clone. An installed package is copied to `scratch`."""
    if root() != _INSTALLED:
        return root() / _TEMPLATE
    shutil.copytree(_INSTALLED, scratch, ignore=_BYTECODE, dirs_exist_ok=True)
    shutil.copytree(_PACKAGE, scratch / "master/sgc", ignore=_BYTECODE)
    shutil.copytree(_PACKAGE.with_name("sgc_worker"), scratch / "functions/worker/sgc_worker", ignore=_BYTECODE)
    return scratch / _TEMPLATE


def copy_examples(folder: Path) -> tuple[int, int]:
    """Return the number of files that were written, and of those that were there already and stay as they are."""
    examples = root() / "examples"
    files = [path for path in sorted(examples.rglob("*")) if path.is_file() and "__pycache__" not in path.parts]
    missing = [path for path in files if not (folder / path.relative_to(examples)).exists()]
    for path in missing:
        copy = folder / path.relative_to(examples)
        copy.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(path, copy)
    return len(missing), len(files) - len(missing)
