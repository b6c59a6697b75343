"""`DrawsPerModel` gives each model of a stack the random numbers that it would draw alone."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._python_dispatch import TorchDispatchMode


def is_random(operation: Any) -> bool:
    """PyTorch tags its fused attention as random, although on the CPU that has no dropout."""
    is_attention = operation is torch.ops.aten._scaled_dot_product_flash_attention_for_cpu.default
    return torch.Tag.nondeterministic_seeded in operation.tags and not is_attention


def dropout_in_memory_order(layer: nn.Dropout, inputs: Tensor) -> Tensor:
    """Dropout draws in the order of its input's memory, but under `torch.vmap` in the order of its axes.

    The two differ for a transposed input, such as the output of attention.
    """
    order = sorted(range(inputs.ndim), key=inputs.stride, reverse=True)
    if order == sorted(order):
        return nn.Dropout.forward(layer, inputs)
    dropped = nn.Dropout.forward(layer, inputs.permute(order))
    return dropped.permute([order.index(axis) for axis in range(inputs.ndim)])


class EagerDispatchMode(TorchDispatchMode):
    """PyTorch's own base class imports the compiler at the first operation, which takes seconds."""

    def __init__(self) -> None:
        super().__init__()  # type: ignore[no-untyped-call]

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False


class DrawsPerModel(EagerDispatchMode):
    """`torch.vmap` draws once for all models, along a new first axis. This mode draws once for each of them."""

    def __init__(self, seeds: Sequence[int]) -> None:
        super().__init__()
        self._states = [torch.default_generator.manual_seed(seed).get_state() for seed in seeds]

    def __torch_dispatch__(self, operation: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if not is_random(operation):
            return operation(*args, **kwargs)

        generator = torch.default_generator
        drawn = []
        for slot, state in enumerate(self._states):
            generator.set_state(state)
            drawn.append(operation(*(self._part_of(argument, slot) for argument in args), **kwargs))
            self._states[slot] = generator.get_state()

        if operation._schema.is_mutable:
            return args[0]
        if isinstance(drawn[0], tuple):
            return tuple(map(torch.stack, zip(*drawn, strict=True)))
        return torch.stack(drawn)

    def _part_of(self, argument: Any, slot: int) -> Any:
        """Return one model's part of a tensor, or of the shape of a new tensor."""
        width = len(self._states)
        if isinstance(argument, Tensor) and argument.shape[:1] == (width,):
            return argument[slot]
        if isinstance(argument, list) and argument[:1] == [width]:
            return argument[1:]
        if isinstance(argument, Tensor | list):
            raise RuntimeError("this random operation cannot be split by model")
        return argument
