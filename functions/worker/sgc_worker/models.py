"""These are the built-in models. Each takes the shape of one sample and the number of outputs."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

_CLIP = 3.0

_KERNEL = 5
CNN_SMALLEST_SIDE = 3 * (_KERNEL - 1) + 1


class Tabular(nn.Module):
    """This is the network for tables.

    It follows RealMLP (Holzmüller et al., 2024) in its soft clipping of robustly scaled inputs and its learnt scales.
    It follows TabM (Gorishniy et al., 2025) in its piecewise-linear embedding of each number.
    `knots` has some quantiles of each input in the training rows. An input with fewer than two is not embedded.
    """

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


def _image_shape(shape: Sequence[int], smallest: int) -> tuple[int, int, int]:
    if len(shape) not in (2, 3) or min(shape[-2:]) < smallest:
        raise ValueError(
            f"it needs images of shape (channels, height, width), at least {smallest} pixels each way, "
            f"but a sample has shape {tuple(shape)}; try --model mlp"
        )
    channels = shape[0] if len(shape) == 3 else 1
    return channels, shape[-2], shape[-1]


class _Reshape(nn.Module):
    """This layer converts each sample to floats of a fixed shape. Grey images gain their channel here."""

    def __init__(self, *shape: int) -> None:
        super().__init__()
        self.shape = shape

    def forward(self, inputs: Tensor) -> Tensor:
        return inputs.float().reshape(inputs.shape[0], *self.shape)


def cnn(shape: Sequence[int] = (1, 28, 28), outputs: int = 10) -> nn.Module:
    """Build the paper's CNN, which has 269,998 parameters on MNIST.

    The paper names no activation. SiLU has no kink, so a rounding difference between two workers
    cannot switch a unit's gradient on or off, as it can with ReLU.
    """
    trimmed = CNN_SMALLEST_SIDE - 1
    channels, height, width = _image_shape(shape, CNN_SMALLEST_SIDE)
    model = nn.Sequential(
        _Reshape(channels, height, width),
        nn.Conv2d(channels, 8, _KERNEL),
        nn.SiLU(),
        nn.Conv2d(8, 16, _KERNEL),
        nn.SiLU(),
        nn.Conv2d(16, 4, _KERNEL),
        nn.SiLU(),
        nn.Flatten(),
        nn.Linear(4 * (height - trimmed) * (width - trimmed), 256),
        nn.SiLU(),
        nn.Linear(256, outputs),
    )
    for layer in model:
        if isinstance(layer, nn.Conv2d | nn.Linear) and layer.bias is not None:
            nn.init.kaiming_normal_(layer.weight)
            nn.init.zeros_(layer.bias)
    return model


def mlp(shape: Sequence[int] = (1, 28, 28), outputs: int = 10, hidden: int = 128, depth: int = 1) -> nn.Module:
    width = math.prod(shape)
    layers: list[nn.Module] = [_Reshape(width)]
    for _ in range(depth):
        layers += (nn.Linear(width, hidden), nn.SiLU())
        width = hidden
    return nn.Sequential(*layers, nn.Linear(width, outputs))


def _normed_convolution(inputs: int, outputs: int, kernel: int, stride: int) -> nn.Module:
    convolution = nn.Conv2d(inputs, outputs, kernel, stride, padding=kernel // 2, bias=False)
    nn.init.kaiming_normal_(convolution.weight, mode="fan_out")
    return nn.Sequential(convolution, nn.BatchNorm2d(outputs))


class _Residual(nn.Module):
    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        stride = 1 if inputs == outputs else 2
        self.branch = nn.Sequential(
            _normed_convolution(inputs, outputs, 3, stride), nn.ReLU(), _normed_convolution(outputs, outputs, 3, 1)
        )
        self.shortcut = nn.Identity() if stride == 1 else _normed_convolution(inputs, outputs, 1, stride)

    def forward(self, inputs: Tensor) -> Tensor:
        return nn.functional.relu(self.branch(inputs) + self.shortcut(inputs))


def resnet18(shape: Sequence[int] = (3, 32, 32), outputs: int = 100) -> nn.Module:
    """Build ResNet-18 (He et al., 2016) with the 7x7 stem, as in the paper. It has 11,227,812 parameters."""
    channels, height, width = _image_shape(shape, 1)
    widths = (64, 64, 64, 128, 128, 256, 256, 512, 512)
    return nn.Sequential(
        _Reshape(channels, height, width),
        _normed_convolution(channels, widths[0], 7, 2),
        nn.ReLU(),
        nn.MaxPool2d(3, 2, padding=1),
        *map(_Residual, widths, widths[1:]),
        nn.AdaptiveAvgPool2d(1),
        nn.Flatten(),
        nn.Linear(widths[-1], outputs),
    )


MODELS: dict[str, Callable[..., nn.Module]] = {"cnn": cnn, "mlp": mlp, "resnet18": resnet18, "tabular": Tabular}
