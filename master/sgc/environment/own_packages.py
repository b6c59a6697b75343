"""A package that no index has goes to the workers as a zip of its files on this machine."""

import importlib.metadata
import importlib.util
import re
from collections.abc import Mapping
from pathlib import Path

from sgc.environment.named_files import walk
from sgc.errors import InputError
from sgc.messages import Setting
from sgc.usercode.local_modules import Imports

_COMPILED = (".so", ".pyd", ".dylib")
_OF_THE_INSTALLATION = re.compile(r"\.\./.*|.*\.pyc|.*\.dist-info/(direct_url\.json|INSTALLER|RECORD|REQUESTED)")
"""`direct_url.json` may have a password."""


def is_pure(distribution: importlib.metadata.Distribution) -> bool:
    return "-none-any" in (distribution.read_text("WHEEL") or "") and bool(distribution.files)


def installed_files(distribution: importlib.metadata.Distribution) -> dict[str, Path]:
    listed = (each for each in distribution.files or () if not _OF_THE_INSTALLATION.fullmatch(each.as_posix()))
    files = {each.as_posix(): Path(str(each.locate())) for each in listed}
    return _without_compiled(distribution.name, {name: path for name, path in files.items() if path.is_file()})


def source_files(module: str, *, with_data: bool) -> dict[str, Path]:
    """Only a package that the user has named gets its other files along, because one of them may be a secret."""
    spec = importlib.util.find_spec(module)
    if spec is None:
        return {}
    sources = map(Path, spec.submodule_search_locations or filter(None, [spec.origin]))
    files = {
        (Path(module if source.is_dir() else source.name) / path.relative_to(source)).as_posix(): path
        for source in sources
        for path in walk(source, [])
    }
    return {name: path for name, path in _without_compiled(module, files).items() if with_data or name.endswith(".py")}


def imported_by(files: Mapping[str, Path]) -> set[str]:
    sources = (path.read_bytes() for name, path in files.items() if name.endswith(".py"))
    return {each.parts[0] for source in sources for each in Imports(source) if not each.level}


def _without_compiled(package: str, files: dict[str, Path]) -> dict[str, Path]:
    for name in (name for name in files if name.endswith(_COMPILED)):
        raise InputError(
            f"the package {package} comes from no index, and has the compiled file {name}",
            remedy="build its wheel for x86_64 Linux, and give that with " + Setting("packages"),
        )
    return files
