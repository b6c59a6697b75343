"""`Packer` turns a run's needs and the user's settings into a manifest, and the content of each of its keys."""

import hashlib
import io
import math
import os
import posixpath
import zipfile
from collections import defaultdict
from collections.abc import Collection, Mapping
from pathlib import Path

import xxhash

from sgc.config.settings import RunSettings
from sgc.environment import model_caches
from sgc.environment.named_files import walk
from sgc.environment.needs import Needs
from sgc.environment.packages import Packages
from sgc.environment.requirements import Requirements
from sgc.errors import InputError
from sgc.estimates.workload import LARGEST_SCRATCH_MB
from sgc.files import s3
from sgc.files.zips import zipped
from sgc.fleets.interface import WorkerFacts
from sgc.messages import Setting, counted, in_bytes, listed
from sgc_worker.environment.manifest import WORK, File, Manifest
from sgc_worker.runtime.lambda_layer import UNPACKED_BYTES

_SMALL_BYTES = 2**20
_MOST_SINGLE_FILES = 128
"""Beyond this many, small files go in bundles, because each request to the store takes time."""
_BUNDLE_BYTES = 4 * 2**20
_MOST_EAGER_BYTES = 256 * 2**20
_SPARE_BYTES = 128 * 2**20


class Packer:
    def __init__(self, settings: RunSettings, worker: WorkerFacts) -> None:
        self.contents: dict[str, Path | bytes] = {}
        self.parts: list[str] = []
        """These say what the workers get, and how large each part is."""
        self.notes: list[str] = []
        self.download_bytes = 0
        self._settings = settings
        self._worker = worker
        self._disk_bytes = 0
        self._files: dict[str, File | Path] = {}

    def pack(self, needs: Needs, *, may_fetch_on_demand: bool) -> Manifest:
        wheels: dict[str, str] = {}
        imports: list[str] = []
        if not self._worker.shares_this_machine:
            packages = self._packages(needs)
            wheels = self._add_packages(packages)
            imports = [module for module in packages.modules if module in needs.imports and wheels]
            for model in model_caches.loaded_models(
                needs, self.notes.append, uses_the_hub="huggingface-hub" in packages.versions
            ):
                self._files |= model.files
                self.parts.append(f"the model {model.name} ({in_bytes(sum(map(size_of, model.files.values())))})")

        has_models = bool(self._files)
        named = self._settings.files or {}
        working_folder = _working_folder(named)
        for path, source in named.items():
            self._add_named(path, source, posixpath.normpath(f"{working_folder}/{path}"))
        self._require_a_tree()
        files = self._stored_files()

        sizes = [file.size for file in files if file.kind == "s3"]
        room = self._worker.room_bytes - self._disk_bytes - _SPARE_BYTES
        on_demand_bytes = 0
        if may_fetch_on_demand and sizes and sum(sizes) > min(_MOST_EAGER_BYTES, room // 2):
            on_demand_bytes = max(min(sum(sizes), room * 3 // 4), *sizes)
            self.notes.append("Workers fetch each object in S3 when an item opens it.")
        else:
            self.download_bytes += sum(sizes)
        self._disk_bytes += on_demand_bytes or sum(sizes)
        self._require_room()
        return Manifest(wheels, imports, files, working_folder, has_models, self._disk_bytes, on_demand_bytes)

    def _packages(self, needs: Needs) -> Packages:
        given = Requirements(self._settings.packages or ())
        try:
            return Packages({*needs.imports, *needs.rare_imports}, given, self._worker, needs.texts)
        except InputError as error:
            packages = Packages(needs.imports, given, self._worker)
            self.notes.append(f"Workers get only the packages that the code surely needs, because {error}.")
            return packages

    def _add_packages(self, packages: Packages) -> dict[str, str]:
        archives = dict(sorted(packages.archives.items()))
        for archive in archives.values():
            with zipfile.ZipFile(io.BytesIO(archive) if isinstance(archive, bytes) else archive) as opened:
                self._disk_bytes += sum(member.file_size for member in opened.infolist())
        if archives:
            largest = sorted(archives, key=lambda name: -size_of(archives[name]))
            names = listed([f"{name} {packages.versions.get(name, '')}".strip() for name in largest])
            size = in_bytes(sum(map(size_of, archives.values())))
            self.parts.append(f"{counted(len(archives), 'package')} ({size}: {names})")
        return {name: self.keep(archive) for name, archive in archives.items()}

    def _add_named(self, name: str, source: str, path: str) -> None:
        found: Mapping[str, File | Path]
        if s3.is_url(source):
            files, bucket = s3.listing(source)
            self._require_in_reach(source, bucket.region() if self._worker.only_region else None)
            found = {posixpath.normpath(f"{path}/{file.path}"): file for file in files}
        elif self._worker.shares_this_machine:
            self._files[path] = File(path, "link", source)
            return
        else:
            left_out: list[Path] = []
            found = {}
            for file in walk(Path(source), left_out):
                found[posixpath.normpath(f"{path}/{file.relative_to(source)}")] = file
                if len(found) > s3.MOST_FILES:
                    raise InputError(f"{source} has more than {s3.MOST_FILES:,} files", remedy="name a part of it")
            if left_out:
                names = listed([os.path.relpath(each, source) for each in left_out])
                self.notes.append(f"Not sent from {name}, unless you name them: {names}.")
        self._files |= found
        size = sum(each.size if isinstance(each, File) else size_of(each) for each in found.values())
        self.parts.append(f"{name} ({counted(len(found), 'file')}, {in_bytes(size)}{' in S3' * s3.is_url(source)})")

    def _require_in_reach(self, url: str, region: str | None) -> None:
        only = self._worker.only_region
        if region and only and region != only:
            raise InputError(
                f"{url} is in {region}, and workers in a VPC reach only the buckets in {only}",
                remedy="copy it to a bucket there, or run `sgc deploy --no-efs`",
            )

    def _require_a_tree(self) -> None:
        folders = {str(parent) for path in self._files for parent in Path(path).parents}
        for path in sorted(folders & self._files.keys()):
            problem = Setting("files") + f" puts {posixpath.basename(path)} both as a whole and with files inside it"
            raise InputError(problem, remedy="give them other paths")

    def _stored_files(self) -> list[File]:
        """A small file keeps its bundle when others come or go. So a change to it sends only that bundle again."""
        local = {path: file for path, file in self._files.items() if isinstance(file, Path)}
        sizes = {path: size_of(file) for path, file in local.items()}
        self._disk_bytes += sum(sizes.values())
        self._require_room()
        small = {path for path, size in sizes.items() if size < _SMALL_BYTES}
        if len(small) <= _MOST_SINGLE_FILES:
            small = set()
        count = 2 ** (sum(sizes[path] for path in small) // _BUNDLE_BYTES + 8).bit_length()
        bundles = defaultdict[int, dict[str, Path]](dict)
        for path in small:
            bundles[xxhash.xxh3_64_intdigest(os.fsencode(path)) % count][path] = local[path]
        return [
            *(file._replace(path=path) for path, file in self._files.items() if isinstance(file, File)),
            *(File(path, "stored", self.keep(file)) for path, file in local.items() if path not in small),
            *(File("", "bundle", self.keep(zipped(bundles[number]))) for number in sorted(bundles)),
        ]

    def _require_room(self) -> None:
        room = self._worker.room_bytes
        needed = self._disk_bytes + _SPARE_BYTES
        if self._disk_bytes and needed > room:
            scratch_mb = math.ceil((needed + UNPACKED_BYTES) / 2**30) * 1024
            remedy = f"run `sgc deploy --parameter-overrides ScratchSize={scratch_mb}`"
            if scratch_mb > LARGEST_SCRATCH_MB or self._worker.shares_this_machine:
                remedy = "send less; sgc.map fetches the objects of an s3:// prefix only as it opens them"
            problem = f"the packages and files need {in_bytes(needed)}, and a worker's disk has {in_bytes(room)}"
            raise InputError(f"{problem}: {', '.join(self.parts)}", remedy=remedy)

    def keep(self, content: Path | bytes) -> str:
        with io.BytesIO(content) if isinstance(content, bytes) else content.open("rb") as file:
            key = f"code/{hashlib.file_digest(file, 'sha256').hexdigest()}.blob"
        self.contents[key] = content
        self.download_bytes += size_of(content)
        return key


def _working_folder(paths: Collection[str]) -> str:
    """Return a folder that lies deep enough for every `..` in these paths. With no paths, there is none."""
    if not paths:
        return ""
    depth = max(path.split("/").count("..") for path in paths)
    return WORK + "/below" * depth


def size_of(content: Path | bytes) -> int:
    return len(content) if isinstance(content, bytes) else content.stat().st_size
