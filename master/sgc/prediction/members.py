"""Trained models, rebuilt from a run's folder alone."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import safetensors
import safetensors.torch
import torch
from torch import nn

from sgc.config.settings import Config, ModelSettings
from sgc.data.dataset import Array
from sgc.errors import InputError
from sgc.models import fingerprints
from sgc.models.code import Code
from sgc.models.folding import folds
from sgc.models.lineup import borrowing_torch
from sgc.models.recipes import make_recipes, sized
from sgc.models.trial import blaming
from sgc.preparation.preparations import Preparation, read_preparations
from sgc.runs.folder import Fixed, RunFolder, damaged
from sgc_worker import building
from sgc_worker.batches import take
from sgc_worker.carried import overwrite
from sgc_worker.models import MODELS
from sgc_worker.protocol import CodeRef
from sgc_worker.scoring import answers_of


@dataclass(frozen=True, kw_only=True)
class Member:
    index: int
    settings: ModelSettings
    preparation: Preparation
    module: nn.Module
    """With the weights that users get."""
    as_trained: nn.Module

    @torch.no_grad()
    def answers(self, inputs: Array) -> Array:
        """Decoded. A pass never has just one sample, since a model that calls `squeeze` would lose that axis."""
        target, module, pieces = self.preparation.target, self.as_trained, []
        task = target.task
        with blaming(f"--model {self.settings.model}"):
            for start in range(0, len(inputs), size := max(2, self.settings.micro_batch)):
                rows = np.arange(start, min(start + size, len(inputs)))
                passed = np.resize(rows, max(2, len(rows)))
                output = module(take(inputs, passed, pixels=True))
                pieces.append(target.decode(answers_of(output, task, len(passed)))[: len(rows)])
        return np.concatenate(pieces)


def load_members(folder: RunFolder, config: Config, fixed: Fixed, indexes: Sequence[int]) -> list[Member]:
    preparations, code, members = _preparations(folder, config, fixed), Code(), []
    for index in indexes:
        settings = config.models[index]
        file, _, name = (settings.model or "").rpartition(":")
        key = fixed.fingerprint.get(f"{index}/model") or None
        if key:
            path = folder.path / key if (folder.path / key).exists() or fixed.prepared else Path(file)
            if code.read(path) != key:
                raise InputError(f"{path} has changed since the run trained on it; restore it")
        elif name not in MODELS:
            raise damaged(folder.config)
        architecture = sized(CodeRef(name, settings.args, key), preparation := preparations[index])
        with borrowing_torch(), blaming(f"--model {settings.model}"):
            seed = building.derive_seed(config.run.seed, index)
            module = as_trained = building.build_model(architecture, seed, code.sources.__getitem__).eval()
        _load(module, folder.weights_of(index))
        if folds(architecture, preparation):
            _load(as_trained := copy.deepcopy(module), folder.weights_of(index, scaled=True))
        members.append(
            Member(index=index, settings=settings, preparation=preparation, module=module, as_trained=as_trained)
        )
    return members


def _load(module: nn.Module, path: Path) -> None:
    """Only tensors were saved. Any other state stays as it was built."""
    try:
        weights = safetensors.torch.load_file(path)
        for name, buffer in module.named_buffers():
            if name in weights:
                overwrite(buffer, weights[name])  # It may have grown in training.
        others = {name: value for name, value in module.state_dict().items() if not isinstance(value, torch.Tensor)}
        module.load_state_dict(others | weights)
    except (OSError, RuntimeError, safetensors.SafetensorError):
        raise InputError(f"{path} is missing or damaged; restore it, or write it again with `sgc resume`") from None


def _preparations(folder: RunFolder, config: Config, fixed: Fixed) -> list[Preparation]:
    if fixed.prepared or folder.preparations.exists():
        return read_preparations(folder.preparations, len(config.models))
    try:
        with borrowing_torch():
            recipes = make_recipes(config.models, config.run.seed, as_released=True)
        fingerprints.require_unchanged(recipes, fixed.fingerprint)
    except InputError as error:
        raise InputError(
            f"{folder.path} is from an earlier release, and needs the files that it trained on: {error}"
        ) from error
    return [recipe.supply.preparation for recipe in recipes]
