"""`Packages` finds the distributions that a worker lacks: those that the code imports, and their dependencies.

Nothing is resolved here. Each distribution keeps the version that is installed on this machine.
Only one that is not installed gets pip's choice. Markers are read as on Lambda, so a Mac gets Linux's dependencies.
"""

import functools
import importlib.metadata
import json
import os
import re
import sys
import zipfile
from collections import deque
from collections.abc import Collection, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from importlib.metadata import Distribution, PackageNotFoundError
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
from packaging.version import Version

from sgc.environment import own_packages
from sgc.environment.needs import ALWAYS_THERE
from sgc.environment.requirements import Requirements
from sgc.environment.wheels import NoWheelError, fetch_wheel
from sgc.errors import InputError
from sgc.files.zips import zipped
from sgc.fleets.interface import WorkerFacts
from sgc.usercode.local_modules import installed_folders, is_installed

_FIXED_IN_THE_LAYER = {"torch", "numpy", "safetensors", "cloudpickle", "xxhash", "pybase64", "typing-extensions"}
_FIXED_IN_THE_LAYER |= {"boto3", "botocore", "s3transfer", "jmespath", "urllib3", "python-dateutil", "zstandard"}
"""A worker has imported these before it knows of any run."""
_FOR_A_GPU = re.compile(r"(nvidia|cuda)-.*|cupy.*|(pytorch-)?triton.*|.*-cu(da)?\d+x?")
_FOR_DEVELOPERS = re.compile("all|bench|build|complete|dev|doc|example|full|install|lint|maint|quality|test|typ")
_VISION_MINOR_AHEAD = 15
_PIPS_AT_ONCE = 8
_ON_LAMBDA = {"sys_platform": "linux", "platform_system": "Linux", "platform_machine": "x86_64", "os_name": "posix"}


class Packages:
    def __init__(
        self, imports: Collection[str], given: Requirements, worker: WorkerFacts, texts: Sequence[bytes] = ()
    ) -> None:
        """The code's `texts` may show that it uses an extra of a package, as `read_parquet` does of pandas."""
        self._texts = texts
        self.archives: dict[str, Path | bytes] = {}
        """The worker lacks these, by their names."""
        self.versions: dict[str, str] = {}
        """The code needs these, whether or not the worker has them."""
        self.modules: list[str] = []
        """Of the imports, this machine has these."""
        self._worker = worker
        self._pip_options = tuple(given.pip_options)
        self._named = {canonicalize_name(each.name) for each in given.named}
        self._requires: dict[str, list[str]] = {}
        self._extras: set[tuple[str, str]] = set()
        self._to_fetch: dict[str, Distribution] = {}
        self._seen_modules: set[str] = set()
        self._waiting = deque[tuple[Requirement, str]]()
        """Each requirement comes with the package that has it, if any."""

        for wheel in given.wheels:
            self._waiting.append((Requirement(self._add_wheel(wheel)), ""))
        self._waiting += ((each, "") for each in given.named if self._applies(each, ""))
        self.modules = [module for module in sorted(imports) if self._add_module(module)]
        while self._waiting:
            self._add(*self._waiting.popleft())
        with ThreadPoolExecutor(_PIPS_AT_ONCE) as pool:
            list(pool.map(self._fetch, self._to_fetch))

    @functools.cached_property
    def _distributions_of(self) -> dict[str, list[str]]:
        folders = filter(os.path.isdir, installed_folders())
        return _distributions_by_module(tuple(sorted(map(os.path.getmtime, folders))), tuple(sys.path))

    def _add_module(self, module: str) -> bool:
        if module in ALWAYS_THERE or module in self._seen_modules or not module.isidentifier():
            return False
        self._seen_modules.add(module)
        names = self._distributions_of.get(module, [])
        if not names and _installed(module) and not is_installed(module):  # An editable one may list no module.
            names = [module]
        self._waiting += ((Requirement(name), "") for name in names)
        return bool(names) or self._add_source(module, [module], {})

    def _add_source(self, name: str, modules: Iterable[str], metadata: dict[str, bytes]) -> bool:
        files: dict[str, Path] = {}
        for module in modules:
            with suppress(ImportError, ValueError):
                files |= own_packages.source_files(module, with_data=name in self._named)
        if files:
            self.archives[name] = zipped({**files, **metadata})
        if not metadata:  # Without a list of its dependencies, only its imports show them.
            for module in sorted(own_packages.imported_by(files)):
                self._add_module(module)
        return bool(files)

    def _add(self, requirement: Requirement, needed_by: str) -> None:
        name = canonicalize_name(requirement.name)
        if _FOR_A_GPU.fullmatch(name) or name == "sgc":
            return
        if name not in self.versions:
            self._choose(name, requirement, needed_by)
        if name in _FIXED_IN_THE_LAYER and not requirement.specifier.contains(self.versions[name], prereleases=True):
            remedy = f"install a release of {needed_by} that accepts it" if needed_by else f"leave {name} out"
            problem = f"{needed_by or 'the run'} needs {name}{requirement.specifier}"
            raise InputError(f"{problem}, and the workers' layer has {self.versions[name]}", remedy=remedy)
        if not needed_by:
            self._waiting += ((each, name) for each in self._optional_dependencies(name))
        for extra in ("", *sorted(requirement.extras)):
            if (name, extra) not in self._extras:
                self._extras.add((name, extra))
                found = map(Requirement, self._requires.get(name, ()))
                self._waiting += ((each, name) for each in found if self._applies(each, extra))

    def _optional_dependencies(self, name: str) -> Iterator[Requirement]:
        """Yield what this machine has of each extra whose name is a word of the code."""
        ours = _installed(name) if name in self._requires else None
        for extra in (ours and ours.metadata.get_all("Provides-Extra")) or ():
            word = re.compile(rb"%s(?![a-z])(?<![a-z]%s)" % (re.escape(extra.encode()), re.escape(extra.encode())))
            if not _FOR_DEVELOPERS.match(extra) and any(map(word.search, self._texts)):
                wanted = (each for each in map(Requirement, self._requires[name]) if self._applies(each, extra))
                yield from (each for each in wanted if _installed(each.name))

    def _choose(self, name: str, requirement: Requirement, needed_by: str) -> None:
        theirs = self._worker.packages.get(name)
        ours = _installed(name)
        if ours and not (needed_by or requirement.specifier.contains(ours.version, prereleases=True)):
            ours = None
        is_fixed = name in _FIXED_IN_THE_LAYER or (name in self._worker.deployed and name not in self._named)
        if theirs and (is_fixed or (not ours and requirement.specifier.contains(theirs, prereleases=True))):
            self.versions[name] = theirs
        elif name == "torchvision" and not (ours and ours.version == theirs):
            self._add_wheel(self._wheel_of(f"{name}=={_torchvision_for(self._worker.packages['torch'])}+cpu"))
        elif name == "torchaudio" and ours and ours.version != theirs:
            self._add_wheel(self._wheel_of(f"{name}=={Version(ours.version).base_version}+cpu"))
        elif ours:
            self._add_installed(name, ours, is_there=ours.version == theirs)
        else:
            self._add_wheel(self._wheel_of(f"{name}{requirement.specifier}"))

    def _add_installed(self, name: str, ours: Distribution, *, is_there: bool) -> None:
        self.versions[name] = ours.version
        self._requires[name] = ours.requires or []
        origin = json.loads(ours.read_text("direct_url.json") or "{}")
        if origin.get("dir_info", {}).get("editable"):
            modules = [module for module, names in self._distributions_of.items() if ours.name in names]
            metadata = {f"{name.replace('-', '_')}-{ours.version}.dist-info/METADATA": str(ours.metadata).encode()}
            self._add_source(name, modules or [name.replace("-", "_")], metadata)
        elif is_there:
            return
        elif origin and own_packages.is_pure(ours):  # It may differ from the index's release of that version.
            self.archives[name] = zipped(own_packages.installed_files(ours))
        else:
            self._to_fetch[name] = ours

    def _fetch(self, name: str) -> None:
        ours = self._to_fetch[name]
        try:
            self.archives[name] = self._wheel_of(f"{name}=={ours.version}")
        except NoWheelError:
            if own_packages.is_pure(ours):
                self.archives[name] = zipped(own_packages.installed_files(ours))
            elif name not in self._worker.packages:
                raise

    def _wheel_of(self, requirement: str) -> Path:
        return fetch_wheel(requirement, self._worker.python, self._pip_options)

    def _add_wheel(self, wheel: Path) -> str:
        try:
            with zipfile.ZipFile(wheel) as archive:
                (listed,) = (each for each in archive.namelist() if re.fullmatch(r"[^/]+\.dist-info/METADATA", each))
                found = importlib.metadata.PathDistribution(zipfile.Path(archive, listed.removesuffix("METADATA")))
                name = canonicalize_name(found.name)
                self.versions[name] = found.version
                self._requires[name] = found.requires or []
        except (zipfile.BadZipFile, ValueError):
            raise InputError(f"{wheel} is no wheel", remedy="build it again, or delete it") from None
        if name in _FIXED_IN_THE_LAYER and name in self._worker.packages:
            raise InputError(f"{wheel.name} cannot replace the workers' own {name}", remedy="leave it out")
        self.archives[name] = wheel
        return name

    def _applies(self, requirement: Requirement, extra: str) -> bool:
        python = self._worker.python
        versions = {"python_version": python, "python_full_version": f"{python}.99", "extra": extra}
        return requirement.marker.evaluate(_ON_LAMBDA | versions) if requirement.marker else not extra


@functools.lru_cache(1)
def _distributions_by_module(*state_of_the_folders: object) -> dict[str, list[str]]:
    return {module: list(filter(None, names)) for module, names in importlib.metadata.packages_distributions().items()}


def _installed(name: str) -> Distribution | None:
    try:
        return importlib.metadata.distribution(name)
    except PackageNotFoundError:
        return None


def _torchvision_for(torch_version: str) -> str:
    """Each release of torch has one release of torchvision."""
    torch = Version(torch_version)
    return f"0.{torch.minor + _VISION_MINOR_AHEAD}.{torch.micro}"
