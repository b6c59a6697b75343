"""`DrawsPerModel` gives each model of a stack the random numbers that it would draw alone."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode


def is_random(operation: Any) -> bool:
    """PyTorch tags its fused attention as random, although on the CPU that has no dropout."""
    is_attention = operation is torch.ops.aten._scaled_dot_product_flash_attention_for_cpu.default
    return torch.Tag.nondeterministic_seeded in operation.tags and not is_attention


class EagerDispatchMode(TorchDispatchMode):
    """PyTorch's own base class imports the compiler at the first operation, which takes seconds."""

    def __init__(self) -> None:
        super().__init__()  # type: ignore[no-untyped-call]

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False


class DrawsPerModel(EagerDispatchMode):
    """`torch.vmap` draws once for all models, along a new first axis. This mode draws once for each of them."""

    def __init__(self, width: int, seed_of: Callable[[int], int]) -> None:
        """`seed_of` takes a slot. The global generator is left as it is."""
        super().__init__()
        self._width = width
        self._seed_of = seed_of
        self._states: dict[int, Tensor] = {}

    def __torch_dispatch__(self, operation: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if not is_random(operation):
            return operation(*args, **kwargs)

        generator = torch.default_generator
        before = generator.get_state()
        drawn = []
        for slot in range(self._width):
            if slot in self._states:
                generator.set_state(self._states[slot])
            else:
                generator.manual_seed(self._seed_of(slot))
            drawn.append(operation(*(self._part_of(argument, slot) for argument in args), **kwargs))
            self._states[slot] = generator.get_state()
        generator.set_state(before)

        if operation._schema.is_mutable:
            return args[0]
        if isinstance(drawn[0], tuple):
            return tuple(map(torch.stack, zip(*drawn, strict=True)))
        return torch.stack(drawn)

    def _part_of(self, argument: Any, slot: int) -> Any:
        """Return one model's part of a tensor, or of the shape of a new tensor."""
        width = self._width
        if isinstance(argument, Tensor) and argument.shape[:1] == (width,):
            return argument[slot]
        if isinstance(argument, list) and argument[:1] == [width]:
            return argument[1:]
        if isinstance(argument, Tensor | list):
            raise RuntimeError("this random operation cannot be split by model")
        return argument
