"""This module reads what `--package` gives: requirements, wheels and requirements files."""

import re
import shlex
from collections.abc import Sequence
from pathlib import Path

from packaging.requirements import InvalidRequirement, Requirement

from sgc.config.named_files import PACKAGE_FILES
from sgc.errors import InputError
from sgc.files.text import read_text
from sgc.messages import Setting, shortened

_MOST_BYTES = 2**20
_DEEPEST = 10
_INDEX_OPTIONS = ("-i", "--index-url", "--extra-index-url", "-f", "--find-links", "--trusted-host", "--no-index")
_NO_REQUIREMENT = re.compile(r"(^|\s)#.*|\s--hash[= ]\S+")


class Requirements:
    def __init__(self, given: Sequence[str]) -> None:
        self.named: list[Requirement] = []
        self.wheels: list[Path] = []
        self.pip_options: list[str] = []
        for text in given:
            self._add(text, Setting("packages") + " has", Path(), 0)

    def _add(self, text: str, place: object, folder: Path, depth: int) -> None:
        text = re.sub(r"^(-r|--requirement)[ =]*", "", text)
        if text.startswith(_INDEX_OPTIONS):
            self.pip_options += shlex.split(text)
        elif text.lower().endswith(PACKAGE_FILES) and not text.startswith("-") and "://" not in text:
            self._add_file(folder / text, depth)
        else:
            try:
                requirement = Requirement(text)
            except InvalidRequirement:
                requirement = None
            if requirement is None or requirement.url:
                raise InputError(
                    f"{place} {shortened(text)}, which is no package of an index",
                    remedy="give a name such as 'timm>=1.0', a wheel or a .txt file; install any other package first",
                )
            self.named.append(requirement)

    def _add_file(self, path: Path, depth: int) -> None:
        if not path.is_file():
            raise InputError(Setting("packages") + f" names {path}, which is no file", remedy="check the path")
        if path.suffix.lower() == ".whl":
            self.wheels.append(path)
            return
        if depth > _DEEPEST:
            raise InputError(f"{path} includes itself", remedy="remove that line")
        continued = ""
        for number, line in enumerate(read_text(path, _MOST_BYTES, "list only packages").splitlines(), 1):
            continued += line.removesuffix("\\")
            if not line.endswith("\\"):
                text = _NO_REQUIREMENT.sub("", continued).strip()
                continued = ""
                if text:
                    self._add(text, f"{path}, line {number} has", path.parent, depth + 1)
