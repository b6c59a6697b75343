"""These functions build a model or a loss from a `CodeRef`, the same way on the master and on a worker."""

import copy
import functools
import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Self, cast

import safetensors.torch
import torch
from numpy.typing import NDArray
from torch import Tensor, nn
from torch.nn.utils import parametrize

from sgc_worker.models import MODELS
from sgc_worker.train.batch_loader import BatchLoader
from sgc_worker.train.collating import CollatingLoader, padding
from sgc_worker.train.custom_loss import CustomLoss, takes_targets_first
from sgc_worker.train.losses import LOSSES, Loss
from sgc_worker.train.seeds import seed_generators
from sgc_worker.train.standardising import StandardisedArray
from sgc_worker.usercode import importer
from sgc_worker.usercode.importer import ReadSource
from sgc_worker.wire.protocol import CodeRef, CollateSpec


@dataclass(frozen=True)
class PrebuiltModule:
    """This holds a module that the user has built, and its parameters' hooks, which pickling a tensor drops."""

    module: nn.Module
    hooks: list[tuple[nn.Parameter, str, Callable[..., Any]]]
    keeps_modes: bool
    """If this is false, the module is put into training mode, as a factory's model is."""

    @classmethod
    def of(cls, module: nn.Module, *, keeps_modes: bool) -> Self:
        hooks = [(parameter, *hook) for parameter in module.parameters() for hook in hooks_of(parameter)]
        return cls(module, hooks, keeps_modes)

    def __call__(self) -> nn.Module:
        for parameter, register, hook in self.hooks:
            getattr(parameter, register)(hook)
        return self.module


def restore_parametrized(module: Any, state: dict[str, Any]) -> None:
    """Give a bare module its state, and the class and properties that `register_parametrization` gave the original."""
    vars(module).update(state)
    parametrize._inject_new_class(module)
    for name in module.parametrizations:
        parametrize._inject_property(module, name)


def hooks_of(parameter: Tensor) -> list[tuple[str, Callable[..., Any]]]:
    """Return each hook, with the name of the method that registers it."""
    tables: dict[str, Any] = {
        "register_hook": parameter._backward_hooks,
        "register_post_accumulate_grad_hook": parameter._post_accumulate_grad_hooks,
    }
    return [(register, hook) for register, table in tables.items() if table for hook in table.values()]


def from_factory(factory: Callable[..., Any], args: dict[str, Any], seed: int) -> nn.Module:
    seed_generators(seed)
    model = factory(**copy.deepcopy(args))
    if not isinstance(model, nn.Module):
        raise TypeError(f"it returned {type(model).__name__}, and must return a torch.nn.Module")
    return model


class BuiltModel(NamedTuple):
    model: nn.Module
    given: set[str]
    """These frozen parameters are as the user gave them. Every build has them, so nothing needs to carry them."""
    switched: list[str]
    """These modules were in evaluation mode in a model that was not, and are now in training mode."""


def build_model(ref: CodeRef, seed: int, read: ReadSource) -> nn.Module:
    return build_with_given(ref, seed, read).model


def build_with_given(ref: CodeRef, seed: int, read: ReadSource) -> BuiltModel:
    if ref.source:
        factory = importer.resolve(ref, read)
    else:
        factory = MODELS[ref.name]
    if isinstance(factory, nn.Module):
        raise TypeError("it is built already; name its class, or a function that builds it")
    model = from_factory(factory, ref.args, seed)
    switched = []
    if not (isinstance(factory, PrebuiltModule) and factory.keeps_modes):
        evaluating = {name: module for name, module in model.named_modules() if model.training and not module.training}
        model.train()
        switched = [name for name, module in evaluating.items() if module.training]
    given: list[Tensor] = list(model.parameters()) if isinstance(factory, PrebuiltModule) else []
    if ref.init:
        start = fitting(model, safetensors.torch.load(read(ref.init)))
        for name, buffer in model.named_buffers():
            if name in start and buffer.layout is not torch.strided:
                owner, _, own_name = name.rpartition(".")
                setattr(model.get_submodule(owner), own_name, start.pop(name).to_sparse(layout=buffer.layout))
        model.load_state_dict(start, strict=False)
        given += [tensor for name, tensor in model.state_dict(keep_vars=True).items() if name in start]
    given += [tensor_at(model, name) for name in ref.pretrained]
    ids = set(map(id, given))
    frozen = {name for name, each in model.named_parameters() if id(each) in ids and not each.requires_grad}
    return BuiltModel(model, frozen, switched)


def fitting(model: nn.Module, weights: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Return the weights that the model has, by name and shape."""
    state = model.state_dict()
    return {name: weight for name, weight in weights.items() if getattr(state.get(name), "shape", None) == weight.shape}


def build_loss(ref: CodeRef, read: ReadSource, model: nn.Module | None = None) -> Loss:
    if not ref.source:
        return functools.partial(LOSSES[ref.name], **ref.args)
    loss = importer.resolve(ref, read, model)
    keywords = ref.args
    if isinstance(loss, type) and issubclass(loss, nn.Module):
        loss = loss(**keywords)
        keywords = {}
    return functools.partial(CustomLoss(loss, tuple(ref.conversions), takes_targets_first(loss)), **keywords)


def named_tensors(model: nn.Module) -> dict[str, Tensor]:
    """Return the parameters and the dense buffers. A tied tensor appears once.

    A sparse buffer is a constant that every build makes anew, so nothing stores or sends it.
    """
    buffers = {name: buffer for name, buffer in model.named_buffers() if buffer.layout is torch.strided}
    return dict(model.named_parameters()) | buffers


def tensor_at(model: nn.Module, name: str) -> Tensor:
    """A scripted module has no `get_buffer` or `get_parameter`."""
    tensor: Tensor = operator.attrgetter(name)(model)
    return tensor


def build_loader(
    inputs: NDArray[Any],
    targets: NDArray[Any],
    augment: CodeRef | None,
    read: ReadSource,
    collate: CollateSpec | None = None,
    batch_scaling: str | None = None,
) -> BatchLoader:
    if batch_scaling:
        inputs = cast(NDArray[Any], StandardisedArray(inputs, read(batch_scaling)))
    change = importer.resolve(augment, read) if augment else None
    if collate is None:
        return BatchLoader(inputs, targets, change)
    function = importer.resolve(collate.function, read) if collate.function else padding(collate.layout)
    return CollatingLoader(inputs, targets, change, function, collate.layout, whole_batch=collate.whole_batch)
