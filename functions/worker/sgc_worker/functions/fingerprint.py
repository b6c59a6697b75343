"""A fingerprint is a hash of all that an object holds. It changes when the object changes.

Equal objects have equal fingerprints in any process. Classes and modules count only by their names.
"""

import io
import sys
from collections import deque
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from types import FunctionType, GeneratorType, MethodType, ModuleType
from typing import Any

import numpy as np
import xxhash

_SCALARS = (type(None), bool, float, complex, str)
_BYSTANDERS = ("logging", "tqdm", "rich", "optuna", "threading", "tensorboard", "torch.utils.tensorboard")
"""The objects of these packages change all the time, and no result depends on that."""
_REPARAMETRIZED = ("_orig", "_v")
"""`spectral_norm` and `weight_norm` compute an attribute in each pass, from a parameter with this suffix."""


def fingerprint(thing: object, known: Mapping[int, int] | None = None, own_cells: Collection[str] = ()) -> int:
    """`known` has a number that stands for each of some objects, by its id. A closure's `own_cells` do not count."""
    digest = xxhash.xxh3_64()
    seen: dict[int, tuple[int, object]] = {}  # This keeps each object alive, so that no id is used twice.
    waiting = [thing]
    while waiting:
        value: Any = waiting.pop()
        kind = type(value)
        if kind is int:
            digest.update(b"%x," % value)
        elif kind in _SCALARS:
            digest.update(ascii(value).encode())
        elif kind in (bytes, bytearray, memoryview):
            digest.update(value)
        elif known and id(value) in known:
            digest.update(b"known %d," % known[id(value)])
        elif id(value) in seen:
            digest.update(b"seen %d," % seen[id(value)][0])
        else:
            if kind is not tuple:
                seen[id(value)] = len(seen), value
            parts = list(_parts(value, own_cells))
            digest.update(b"%a %d," % (kind.__name__, len(parts)))
            waiting += parts
    return digest.intdigest()


def attributes_of_module(module: Any) -> dict[str, Any]:
    """Return what a `torch.nn.Module` holds apart from its parameters, its buffers, its children and its mode."""
    computed = {name.removesuffix(suffix) for name in module._parameters for suffix in _REPARAMETRIZED}
    left_out = {"_parameters", "_buffers", "_modules", "training", "_is_full_backward_hook", *computed}
    return {name: value for name, value in vars(module).items() if name not in left_out}


def _parts(value: Any, own_cells: Collection[str]) -> Iterable[object]:
    torch = sys.modules.get("torch")
    if type(value) in (list, tuple, deque):
        return list(value)
    if type(value) is dict:
        return [*value, *value.values()]
    if isinstance(value, set | frozenset):
        return sorted(map(fingerprint, value))
    if isinstance(value, type | ModuleType):
        return [value.__name__]
    if str(type(value).__module__).startswith(_BYSTANDERS):
        return []
    if isinstance(value, np.ndarray):
        if value.dtype.hasobject:
            return [value.shape, *value.flat]
        return [value.shape, str(value.dtype), np.ascontiguousarray(value).reshape(-1).view(np.uint8).data]
    if torch and isinstance(value, torch.Tensor):
        with suppress(RuntimeError, TypeError, ValueError):  # A sparse or a lazy tensor is taken apart below.
            content = value.detach().contiguous().reshape(-1).view(torch.uint8).numpy()
            return [tuple(value.shape), str(value.dtype), content.data]
    if torch and isinstance(value, torch.nn.Module):
        return [attributes_of_module(value), value._parameters, value._buffers, value._modules]
    if isinstance(value, FunctionType):
        return [value.__name__, *_cell_contents(value, own_cells)]
    if isinstance(value, MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, GeneratorType):
        return [value.gi_frame.f_lasti, dict(value.gi_frame.f_locals)] if value.gi_frame else []
    if isinstance(value, io.IOBase):
        return _position_in(value)
    return _pickled_parts(value)


def _cell_contents(function: FunctionType, own_cells: Collection[str]) -> Iterable[object]:
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        if name not in own_cells:
            with suppress(ValueError):  # The cell is empty.
                yield cell.cell_contents


def _position_in(file: io.IOBase) -> list[int]:
    """A file that is only appended to needs no position."""
    with suppress(OSError, ValueError):
        if "a" not in str(getattr(file, "mode", "")):
            return [file.tell()]
    return []


def _pickled_parts(value: Any) -> Iterable[object]:
    """Pickle's view of an object leaves out its caches, and has the state of iterators and of objects written in C."""
    try:
        _, *parts = value.__reduce_ex__(4)
        return [*parts[:2], *(list(elements or ()) for elements in parts[2:4])]
    except Exception:
        fields = getattr(value, "__dict__", None)
        return [dict(fields)] if isinstance(fields, Mapping) else []
