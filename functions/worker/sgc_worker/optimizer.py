"""From a batch's gradient to new weights: clipping, the schedule and the optimizer.

It calls PyTorch's optimizers as functions. Their classes import the compiler, which takes seconds.
"""

import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor, nn
from torch.optim.adam import adam
from torch.optim.sgd import sgd

from sgc_worker.protocol import Regimen


def share_of_rate(regimen: Regimen, step: int) -> float:
    """Of the full learning rate. The user's own schedule comes on top of this."""
    if step < regimen.warmup:
        return (step + 1) / regimen.warmup
    done = (step - regimen.warmup) / max(1, regimen.total_steps - regimen.warmup)
    shares = {"constant": 1.0, "linear": 1 - done, "cosine": (1 + math.cos(math.pi * done)) / 2}
    return 1.0 if regimen.own_schedule else shares[regimen.schedule]


def weight_decay(regimen: Regimen) -> float:
    default = 0.01 if regimen.optimizer == "adamw" else 0.0
    return default if regimen.weight_decay is None else regimen.weight_decay


def _alike(*tensors: Tensor) -> bool:
    return all(each.is_contiguous() for each in tensors) or all(
        each.is_contiguous(memory_format=torch.channels_last) for each in tensors
    )


class Optimizer:
    """A parameter has no state until its first gradient, and one with no gradient is left alone."""

    def __init__(self, parameters: Sequence[nn.Parameter], regimen: Regimen) -> None:
        self._parameters, self._regimen = parameters, regimen
        self._states: list[dict[str, Tensor]] = [{} for _ in parameters]
        self._decay = weight_decay(regimen)

    @torch.no_grad()
    def step(self, number: int) -> None:
        """Apply each parameter's `.grad`, and clear it."""
        regimen, parameters, gradients, states = self._regimen, list[Tensor](), [], []
        for parameter, state in zip(self._parameters, self._states, strict=True):
            if parameter.grad is not None:
                parameters.append(parameter)
                gradients.append(parameter.grad)
                states.append(state)
        if regimen.clip:
            nn.utils.clip_grad_norm_(parameters, regimen.clip)
        update = self._sgd if regimen.optimizer == "sgd" else self._adam
        update(parameters, gradients, states, regimen.lr * share_of_rate(regimen, number))
        for each in parameters:
            each.grad = None

    def state(self) -> dict[str, Tensor]:
        return {f"{index}/{key}": value for index, state in enumerate(self._states) for key, value in state.items()}

    def restore(self, state: Mapping[str, Tensor]) -> None:
        for name, value in state.items():
            index, key = name.split("/")
            like = value if key == "step" else self._parameters[int(index)]
            self._states[int(index)][key] = torch.empty_like(like).copy_(value)

    def _sgd(
        self, parameters: list[Tensor], gradients: list[Tensor], states: list[dict[str, Tensor]], lr: float
    ) -> None:
        buffers = [state.get("momentum_buffer") for state in states]
        momentum = self._regimen.momentum or 0.0
        sgd(
            parameters,
            gradients,
            buffers,
            foreach=False,
            weight_decay=self._decay,
            momentum=momentum,
            lr=lr,
            dampening=0.0,
            nesterov=False,
            maximize=False,
        )
        for state, buffer in zip(states, buffers, strict=True):
            if buffer is not None:
                state["momentum_buffer"] = buffer

    def _adam(
        self, parameters: list[Tensor], gradients: list[Tensor], states: list[dict[str, Tensor]], lr: float
    ) -> None:
        for parameter, state in zip(parameters, states, strict=True):
            if not state:
                state.update(
                    step=torch.zeros(()), exp_avg=torch.zeros_like(parameter), exp_avg_sq=torch.zeros_like(parameter)
                )
        means, squares, steps = ([state[key] for state in states] for key in ("exp_avg", "exp_avg_sq", "step"))
        # The fused kernel walks through memory, and does not check that its tensors are laid out alike.
        alike = all(map(_alike, parameters, gradients, means))
        adam(
            parameters,
            gradients,
            means,
            squares,
            [],
            steps,
            foreach=False,
            fused=alike,
            decoupled_weight_decay=self._regimen.optimizer == "adamw",
            amsgrad=False,
            beta1=0.9 if self._regimen.momentum is None else self._regimen.momentum,
            beta2=0.999,
            lr=lr,
            weight_decay=self._decay,
            eps=1e-8,
            maximize=False,
        )
