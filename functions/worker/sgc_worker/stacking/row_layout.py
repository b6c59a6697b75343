"""In a stack, each model's trainable values are one flat row. `RowLayout` says where each parameter lies in it."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from sgc_worker.train.trainer import Trainer


class RowLayout:
    """The weight of a linear layer lies transposed. Its product is then faster, and its gradient comes that way."""

    def __init__(self, trainer: Trainer) -> None:
        linear = {id(module.weight) for module in trainer.model.modules() if type(module) is nn.Linear}
        self._shapes = [parameter.shape for parameter in trainer.parameters]
        self._transposed = [id(parameter) in linear for parameter in trainer.parameters]

    def flatten(self, tensors: Sequence[Tensor]) -> Tensor:
        """Return one row. There must be one tensor for each parameter, with its shape."""
        pairs = zip(tensors, self._transposed, strict=True)
        return torch.cat([(tensor.T if transposed else tensor).detach().reshape(-1) for tensor, transposed in pairs])

    def split(self, rows: Tensor) -> list[Tensor]:
        """Undo `flatten` along the last axis. The results are views."""
        parts = rows.split([shape.numel() for shape in self._shapes], -1)
        views = []
        for part, shape, transposed in zip(parts, self._shapes, self._transposed, strict=True):
            if transposed:
                views.append(part.view((*rows.shape[:-1], *reversed(shape))).mT)
            else:
                views.append(part.view((*rows.shape[:-1], *shape)))
        return views
