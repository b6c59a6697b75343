"""`CustomOptimizer` runs the user's optimizer or learning-rate schedule, and saves its state as tensors."""

import inspect
import json
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from sgc_worker.train.optimizer import Optimizer, adam_betas, share_of_rate, weight_decay
from sgc_worker.train.seeds import derive_seed, seed_generators
from sgc_worker.usercode import importer
from sgc_worker.usercode.importer import ReadSource
from sgc_worker.wire import tensor_trees
from sgc_worker.wire.protocol import OptimizerConfig

_OUTLINE = "outline"
"""The tensor of this name holds everything that is not a tensor, as JSON."""
_OR_CONNECT = "or write your own loop on sgc.connect"


def make_optimizer(
    model: nn.Module, optimizer_config: OptimizerConfig, seed: int, read: ReadSource
) -> "Optimizer | CustomOptimizer":
    if optimizer_config.custom_optimizer or optimizer_config.custom_schedule:
        return CustomOptimizer(model, optimizer_config, seed, read)
    return Optimizer([parameter for parameter in model.parameters() if parameter.requires_grad], optimizer_config)


class CustomOptimizer:
    def __init__(self, model: nn.Module, optimizer_config: OptimizerConfig, seed: int, read: ReadSource) -> None:
        self._config = optimizer_config
        self._seed = seed
        self._parameters = [parameter for parameter in model.parameters() if parameter.requires_grad]
        if optimizer_config.custom_optimizer:
            self._optimizer = self._build_custom(model, read)
        else:
            self._optimizer = self._built_in()
        _check_optimizer(self._optimizer, self._parameters)

        self._schedule: Any = None
        if optimizer_config.custom_schedule:
            make = importer.resolve(optimizer_config.custom_schedule, read)
            self._schedule = make(self._optimizer, **keywords_taken(make, total_steps=optimizer_config.total_steps))
            _check_schedule(self._schedule, self._optimizer)

    def step(self, number: int) -> None:
        """Apply each parameter's `.grad`, and clear it."""
        if self._config.clip:
            nn.utils.clip_grad_norm_(self._parameters, self._config.clip)
        seed_generators(derive_seed(self._seed, number, 2))
        share = share_of_rate(self._config, number)
        scaled = []
        if share != 1:
            scaled = [(group, group["lr"]) for group in self._optimizer.param_groups]
        for group, rate in scaled:
            group["lr"] = rate * share
        self._optimizer.step()
        for group, rate in scaled:
            group["lr"] = rate
        if self._schedule:
            self._schedule.step()
        for parameter in self._parameters:
            parameter.grad = None

    def state(self) -> dict[str, Tensor]:
        tensors: dict[str, Tensor] = {}
        state_dicts = [self._optimizer.state_dict(), self._schedule and self._schedule.state_dict()]
        outline = tensor_trees.encode(state_dicts, tensors, _simplify)
        return tensors | {_OUTLINE: torch.frombuffer(bytearray(json.dumps(outline).encode()), dtype=torch.uint8)}

    def restore(self, state: Mapping[str, Tensor]) -> None:
        if state:
            optimizer, schedule = tensor_trees.decode(json.loads(state[_OUTLINE].numpy().tobytes()), state)
            if self._schedule:
                self._schedule.load_state_dict(schedule)
            self._optimizer.load_state_dict(optimizer)

    def _build_custom(self, model: nn.Module, read: ReadSource) -> Any:
        assert self._config.custom_optimizer is not None
        make = importer.resolve(self._config.custom_optimizer, read, model)
        keywords = keywords_taken(make, lr=self._config.lr)
        if self._config.momentum is not None:
            keywords["momentum"] = self._config.momentum
        if self._config.weight_decay is not None:
            keywords["weight_decay"] = self._config.weight_decay
        first_parameter = next(iter(inspect.signature(make).parameters), None)
        if first_parameter in ("model", "module"):
            return make(model, **keywords)
        return make(self._parameters, **keywords)

    def _built_in(self) -> Any:
        optimizer_config = self._config
        decay = weight_decay(self._config)
        if optimizer_config.optimizer == "sgd":
            return torch.optim.SGD(
                self._parameters, optimizer_config.lr, optimizer_config.momentum or 0.0, weight_decay=decay
            )
        kind = torch.optim.AdamW if optimizer_config.optimizer == "adamw" else torch.optim.Adam
        return kind(self._parameters, optimizer_config.lr, adam_betas(optimizer_config), weight_decay=decay)


def _check_optimizer(optimizer: object, parameters: Sequence[Tensor]) -> None:
    if not isinstance(optimizer, torch.optim.Optimizer):
        raise TypeError(f"it returned {type(optimizer).__name__}, and must return a torch.optim.Optimizer")
    if isinstance(optimizer, torch.optim.LBFGS):
        raise TypeError(f"its step needs a closure, and gets none; use another, {_OR_CONNECT}")
    held = {id(each) for group in optimizer.param_groups for each in group["params"]}
    if held.isdisjoint(map(id, parameters)):
        raise ValueError("its optimizer has none of this model's parameters; build it on those that it is given")


def _check_schedule(schedule: object, optimizer: torch.optim.Optimizer) -> None:
    if not isinstance(schedule, torch.optim.lr_scheduler.LRScheduler):
        raise TypeError(f"it returned {type(schedule).__name__}, and must return an LRScheduler")
    if isinstance(schedule, torch.optim.lr_scheduler.ReduceLROnPlateau):
        raise TypeError(f"its step needs a metric, and gets none; use another, {_OR_CONNECT}")
    if schedule.optimizer is not optimizer:
        raise ValueError("its schedule belongs to another optimizer; build it on the one that it is given")


def keywords_taken(function: Callable[..., Any], **offered: Any) -> dict[str, Any]:
    """Return those keywords that the function takes and has not bound already."""
    parameters = inspect.signature(function).parameters
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
    bound = getattr(function, "keywords", {})
    return {name: value for name, value in offered.items() if (takes_any or name in parameters) and name not in bound}


def _simplify(value: Any) -> Any:
    """Leave a dict's callables out, because `load_state_dict` keeps those that the new object was built with."""
    if isinstance(value, Tensor):
        return value.to_dense()
    if isinstance(value, Mapping):
        kept = {key: item for key, item in value.items() if not callable(item)}
        if isinstance(value, Counter):
            return Counter(kept)
        return kept
    if isinstance(value, list):
        return list(value)
    if isinstance(value, tuple):
        return tuple(value)
    return value
