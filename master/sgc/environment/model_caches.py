"""This module finds the pretrained models that the code loads, in the caches of Hugging Face's hub and of torch's.

The master never runs a function. So a model counts as loaded if the code or its arguments have its name,
or if a dry run has opened one of its files. A token is never in these folders.
"""

import importlib
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import xxhash

from sgc.environment.named_files import walk
from sgc.environment.needs import Needs
from sgc.machine import cache_folder, hub_cache, torch_cache
from sgc.messages import Say
from sgc_worker.environment.manifest import HUB, TORCH

_IN_A_NAME = re.compile(rb"[\w-]")
_SMALL_FILES = (".json", ".txt", ".model", ".jinja", ".spm", ".tiktoken")
_OTHER_WEIGHTS = re.compile(r"(pytorch_model.*\.bin|.*\.(h5|msgpack|ot|tflite)|(openvino|coreml)/.*)")


class CachedModel(NamedTuple):
    name: str
    files: dict[str, Path]
    """Each file has its path in the environment here."""


def loaded_models(needs: Needs, say: Say, *, uses_the_hub: bool) -> Iterator[CachedModel]:
    def was_opened(path: Path) -> bool:
        return any(Path(each).is_relative_to(path) for each in needs.opened)

    for repository in sorted(hub_cache().glob("models--*")) if uses_the_hub or needs.opened else ():
        owner, _, name = repository.name.removeprefix("models--").rpartition("--")
        names = [name, name.partition(".")[0]] if owner == "timm" else [name]  # timm adds the tag by itself.
        full_name = f"{owner}/{name}".lstrip("/")
        if was_opened(repository) or any(_is_named(each, owner, needs.texts) for each in names):
            if uses_the_hub and not was_opened(repository):
                _complete(repository, full_name, say)
            yield CachedModel(full_name, dict(_files_of(repository, needs)))

    uses_torch_hub = any(b"hub" in text or b"torchvision" in text or b"model_zoo" in text for text in needs.texts)
    torch_hub = torch_cache()
    for path in sorted([*torch_hub.glob("checkpoints/*"), *(each.parent for each in torch_hub.glob("*/hubconf.py"))]):
        if path.is_dir():  # Its name is OWNER_REPOSITORY_BRANCH.
            name = path.name.rpartition("_")[0].replace("_", "/", 1)
        else:
            name = re.sub(r"-[0-9a-f]{8,}$", "", path.stem)
        if was_opened(path) or (uses_torch_hub and any(_is_named(each, "", needs.texts) for each in (name, path.name))):
            files = [*walk(path, []), *torch_hub.glob("trusted_list")]
            yield CachedModel(name, {f"{TORCH}/hub/{file.relative_to(torch_hub)}": file for file in files})


def _complete(repository: Path, name: str, say: Say) -> None:
    """Download the small files that the cache lacks, once for each commit.

    The cache may have a model without its tokenizer. Offline, transformers then makes an empty one, and says nothing.
    """
    for commit in (path.read_text().strip() for path in repository.glob("refs/main")):
        mark = cache_folder() / "complete-models" / xxhash.xxh3_64_hexdigest(os.fsencode(repository / commit))
        snapshot = repository / "snapshots" / commit
        if mark.exists() and mark.read_text() == str(sum(1 for _ in snapshot.rglob("*"))):
            continue
        try:
            hub = importlib.import_module("huggingface_hub")
            for file in hub.list_repo_files(name, revision=commit):
                if file.endswith(_SMALL_FILES) and not (snapshot / file).exists():
                    hub.hf_hub_download(name, file, revision=commit, cache_dir=repository.parent)
        except Exception:  # The hub's errors are those of its HTTP library.
            say(f"Workers get {name} as the cache has it, because the hub cannot be asked. Load all of it here first.")
        else:
            mark.parent.mkdir(parents=True, exist_ok=True)
            mark.write_text(str(sum(1 for _ in snapshot.rglob("*"))))


def _is_named(name: str, owner: str, texts: Sequence[bytes]) -> bool:
    """In a pickle, the byte before a text is its length."""
    wanted = name.encode()
    for text in texts:
        for found in re.finditer(re.escape(wanted) + rb"(?![\w-])", text):
            before = text[max(0, found.start() - len(owner) - 1) : found.start()]
            if before.endswith(b"/") and owner:
                if before == f"{owner}/".encode():
                    return True
            elif not _IN_A_NAME.match(before[-1:]) or before[-1] == len(wanted):
                return True
    return False


def _files_of(repository: Path, needs: Needs) -> Iterator[tuple[str, Path]]:
    """A whole download of a model has its weights in several formats, and a worker needs one."""
    references = [path for path in repository.glob("refs/**/*") if path.is_file()]
    commits = {path.read_text().strip() for path in references}
    files = list(references)
    uses_onnx = any(b"onnx" in text for text in needs.texts)
    for snapshot in sorted(repository.glob("snapshots/*")):
        if snapshot.name not in commits and not _is_named(snapshot.name, "", needs.texts):
            continue
        inside = {path.relative_to(snapshot).as_posix(): path for path in sorted(snapshot.rglob("*")) if path.is_file()}
        has_safetensors = any(name.endswith(".safetensors") for name in inside)
        for name, path in inside.items():
            is_other = _OTHER_WEIGHTS.fullmatch(name) or (name.startswith("onnx/") and not uses_onnx)
            if not (has_safetensors and is_other and "/pytorch_model" not in name) or str(path) in needs.opened:
                files.append(path)
        files += (path for path in sorted(repository.glob(f".no_exist/{snapshot.name}/**/*")) if path.is_file())
    return ((f"{HUB}/{path.relative_to(repository.parent)}", path) for path in files)
