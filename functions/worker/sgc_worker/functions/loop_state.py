"""This module saves what was passed to `sgc.resumable` as plain data, and restores it in place."""

import random
import sys
from collections import OrderedDict, deque
from collections.abc import Iterator
from typing import Any

import numpy as np


def saved(thing: Any) -> Any:
    """The result may share memory with the object."""
    torch = sys.modules.get("torch")
    if torch and isinstance(thing, torch.nn.Module):
        return {
            "state": thing.state_dict(),
            "buffers": dict(thing.named_buffers()),  # A state dict leaves out those that are not persistent.
            "gradients": [parameter.grad for parameter in thing.parameters()],
            "trained": [parameter.requires_grad for parameter in thing.parameters()],
            "modes": [module.training for module in thing.modules()],
        }
    if hasattr(thing, "state_dict") and hasattr(thing, "load_state_dict"):
        return thing.state_dict()
    if torch and isinstance(thing, torch.Tensor):
        return thing, thing.grad
    if isinstance(thing, np.ndarray):
        return thing
    if isinstance(thing, dict):
        return dict(thing)
    if isinstance(thing, list | deque):
        return list(thing)
    if isinstance(thing, random.Random):
        return thing.getstate()
    if isinstance(thing, np.random.Generator):
        return thing.bit_generator.state
    if isinstance(thing, np.random.RandomState) or (torch and isinstance(thing, torch.Generator)):
        return thing.get_state()
    remedy = "give it the methods state_dict and load_state_dict"
    if isinstance(thing, int | float | str | tuple | None):
        remedy = "keep it in a dict, and pass that"
    raise TypeError(f"sgc.resumable cannot restore an object of the type {type(thing).__name__} in place; {remedy}")


def restore(thing: Any, state: Any) -> None:
    torch = sys.modules.get("torch")
    if torch and isinstance(thing, torch.nn.Module):
        _restore_module(thing, state)
    elif hasattr(thing, "load_state_dict"):
        thing.load_state_dict(state)
    elif torch and isinstance(thing, torch.Tensor):
        thing.detach().copy_(state[0])
        thing.grad = state[1]
    elif isinstance(thing, np.ndarray):
        thing[...] = state
    elif isinstance(thing, dict):
        _restore_dict(thing, state)
    elif isinstance(thing, list | deque):
        thing.clear()
        thing.extend(state)
    elif isinstance(thing, random.Random):
        thing.setstate(state)
    elif isinstance(thing, np.random.Generator):
        thing.bit_generator.state = state
    else:
        thing.set_state(state)


def restored_with(thing: Any) -> Iterator[object]:
    """Yield the objects that `restore` brings up to date in place."""
    yield thing
    torch = sys.modules.get("torch")
    if torch and isinstance(thing, torch.nn.Module):
        yield from (*thing.modules(), *thing.parameters(), *thing.buffers())


def _restore_dict(thing: dict[Any, Any], state: dict[Any, Any]) -> None:
    thing.clear()
    for key, value in state.items():  # A Counter's `update` would add.
        thing[key] = value


def _restore_module(module: Any, state: dict[str, Any]) -> None:
    weights: Any = OrderedDict(state["state"])
    weights._metadata = getattr(module.state_dict(), "_metadata", None)  # Some layers read their version there.
    module.load_state_dict(weights)
    for name in state["buffers"].keys() - weights.keys():
        owner, _, attribute = name.rpartition(".")
        setattr(module.get_submodule(owner), attribute, state["buffers"][name])
    for parameter, gradient, is_trained in zip(module.parameters(), state["gradients"], state["trained"], strict=True):
        parameter.requires_grad_(is_trained)
        parameter.grad = gradient
    for part, is_training in zip(module.modules(), state["modes"], strict=True):
        part.training = is_training
