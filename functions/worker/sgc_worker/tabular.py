"""`Tabular` is the built-in network for tables.

It follows RealMLP (Holzmüller et al., 2024) in its soft clipping of robustly scaled inputs, and in its learnt scale
for each input. It follows TabM (Gorishniy et al., 2025) in its piecewise-linear embedding of each number.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

_CLIP = 3.0


class Tabular(nn.Module):
    """`knots` has some quantiles of each input in the training rows. An input with fewer than two is not embedded."""

    def __init__(
        self,
        shape: Sequence[int],
        outputs: int,
        knots: Sequence[Sequence[float]] = (),
        hidden: int = 128,
        depth: int = 3,
        embedding: int = 8,
        dropout: float = 0.15,
    ) -> None:
        super().__init__()
        self._width = math.prod(shape)
        self.scale = nn.Parameter(torch.ones(self._width))
        embedded = {position: each for position, each in enumerate(knots) if len(each) > 1 and embedding}
        self.embedding = _Embedding(embedded, embedding) if embedded else None
        width = self._width + len(embedded) * embedding
        layers: list[nn.Module] = []
        for _ in range(depth):
            layers += (nn.Linear(width, hidden), nn.ReLU(), nn.Dropout(dropout))
            width = hidden
        self.layers = nn.Sequential(*layers, nn.Linear(width, outputs))

    def forward(self, inputs: Tensor) -> Tensor:
        values = inputs.float().reshape(inputs.shape[0], self._width)
        features = _softly_clipped(values) * self.scale
        if self.embedding is not None:
            features = torch.cat([self.embedding(values, features, self.scale), features], 1)
        outputs: Tensor = self.layers(features)
        return outputs


class _Embedding(nn.Module):
    """Each number becomes a vector. That is a learnt function of the number, which is linear between two knots."""

    positions: Tensor
    starts: Tensor
    slopes: Tensor

    def __init__(self, knots: dict[int, Sequence[float]], size: int) -> None:
        super().__init__()
        bins = max(map(len, knots.values())) - 1
        padded = torch.tensor([[*each, *[each[-1]] * (bins + 1 - len(each))] for each in knots.values()])
        widths = padded.diff()
        self.register_buffer("positions", torch.tensor(list(knots)))
        self.register_buffer("starts", padded[:, None, :-1].contiguous())
        self.register_buffer("slopes", torch.where(widths > 0, 1 / widths, 0)[:, None])
        self.of_bins = nn.Parameter(torch.randn(len(knots), bins, size) / math.sqrt(bins))
        self.of_value = nn.Parameter(torch.empty(len(knots), size).uniform_(-1, 1) / math.sqrt(size))

    def forward(self, values: Tensor, features: Tensor, scale: Tensor) -> Tensor:
        numbers = values[:, self.positions].T[:, :, None]
        # This is the model's largest tensor, so it is changed in place.
        filled = (numbers - self.starts).mul_(self.slopes)
        filled.clamp_min_(0).clamp_max_(1)
        filled.sub_(0.5)
        curved = torch.bmm(filled, self.of_bins * scale[self.positions, None, None]).transpose(0, 1)
        return (curved + features[:, self.positions, None] * self.of_value).flatten(1)


def _softly_clipped(values: Tensor) -> Tensor:
    """The first clamp only keeps the square finite."""
    values = values.clamp(-1e6, 1e6)
    return values * torch.rsqrt(1 + (values / _CLIP) ** 2)
