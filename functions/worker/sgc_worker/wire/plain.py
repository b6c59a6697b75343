"""This module stores plain data without pickle, and reads it back with its types.

Plain data is None, booleans, numbers, text, bytes, lists, tuples, dicts, NumPy arrays and tensors.
A value becomes a JSON tree. JSON's own scalars and lists stand for themselves, and anything else is `{TAG: CONTENT}`.
If the value holds bytes, the tree and those bytes form a frame.
Run folders hold this form, so no tag may change its meaning. torch is imported only for a value that has a tensor.
"""

import json
import sys
from collections import Counter, OrderedDict
from typing import Any

import numpy as np
from numpy.lib.format import descr_to_dtype, dtype_to_descr

from sgc_worker.wire import frames

DEEPEST = 100
_LARGEST_JSON_INT = 2**64
_MAPPINGS: dict[str, Any] = {kind.__name__: kind for kind in (dict, OrderedDict, Counter)}


class NotPlainError(TypeError):
    """The message says what the value holds, as in "a set"."""


def dumps(value: Any) -> bytes:
    blobs: list[frames.Bytes] = []
    tree = _tree(value, blobs, 0)
    if blobs:
        return frames.pack({"tree": tree}, blobs)
    return json.dumps(tree).encode()


def loads(data: frames.Bytes) -> Any:
    """The result shares no memory with `data`."""
    if data[: len(frames.MAGIC)] != frames.MAGIC:
        return _value(json.loads(str(data, "ascii")), [])
    header, blobs = frames.unpack(data)
    return _value(header["tree"], blobs)


def _tree(value: Any, blobs: list[frames.Bytes], depth: int) -> Any:
    kind = type(value)
    if value is None or kind in (bool, float, str):
        return value
    if kind is int:
        return value if abs(value) < _LARGEST_JSON_INT else {"int": hex(value)}
    if depth > DEEPEST:
        raise NotPlainError(f"more than {DEEPEST} levels, or a reference to itself")

    def inner(part: Any) -> Any:
        return _tree(part, blobs, depth + 1)

    def kept(content: Any) -> int:
        blobs.append(content)
        return len(blobs) - 1

    torch = sys.modules.get("torch")
    if kind is list:
        return list(map(inner, value))
    if kind is tuple or (torch and kind is torch.Size):
        return {"tuple": list(map(inner, value))}
    if kind in _MAPPINGS.values():
        return {kind.__name__: [[inner(key), inner(each)] for key, each in value.items()]}
    if kind is complex:
        return {"complex": [value.real, value.imag]}
    if kind in (bytes, bytearray):
        return {kind.__name__: kept(value)}
    if kind in (np.ndarray, np.memmap) or isinstance(value, np.generic):
        array = np.asarray(value)
        if array.dtype.hasobject:
            raise NotPlainError("an array of Python objects")
        tag = "scalar" if isinstance(value, np.generic) else "array"
        return {tag: [inner(dtype_to_descr(array.dtype)), array.shape, kept(array.tobytes())]}
    if torch and isinstance(value, torch.Tensor):
        if value.layout != torch.strided or value.is_quantized or value.is_nested or value.is_meta:
            raise NotPlainError("a tensor that is not dense")
        dense = torch.empty(value.numel(), dtype=value.dtype).copy_(value.detach().reshape(-1))
        return {"tensor": [str(value.dtype), list(value.shape), kept(dense.view(torch.uint8).numpy().data)]}
    raise NotPlainError(f"an object of the type {kind.__name__}")


def _value(tree: Any, blobs: list[memoryview]) -> Any:
    if isinstance(tree, list):
        return [_value(each, blobs) for each in tree]
    if not isinstance(tree, dict):
        return tree
    ((tag, content),) = tree.items()
    if tag in _MAPPINGS:
        return _MAPPINGS[tag](dict(_value(content, blobs)))
    match tag:
        case "tuple":
            return tuple(_value(content, blobs))
        case "int":
            return int(content, 16)
        case "complex":
            return complex(*content)
        case "bytes":
            return bytes(blobs[content])
        case "bytearray":
            return bytearray(blobs[content])
        case "array" | "scalar":
            array = _array(_value(content[0], blobs), content[1], blobs[content[2]])
            return array if tag == "array" else array[()]
        case "tensor":
            return _tensor(content[0], content[1], blobs[content[2]])
    raise ValueError(f"unknown tag {tag!r}")


def _array(description: Any, shape: list[int], content: memoryview) -> Any:
    dtype = descr_to_dtype(description)
    if dtype.hasobject:  # NumPy would take the bytes for addresses.
        raise ValueError("an array holds Python objects")
    return np.ndarray(shape, dtype, bytearray(content))


def _tensor(dtype_name: str, shape: list[int], content: memoryview) -> Any:
    import torch

    dtype = getattr(torch, dtype_name.removeprefix("torch."))
    if not content.nbytes:
        return torch.empty(shape, dtype=dtype)
    return torch.frombuffer(bytearray(content), dtype=dtype).reshape(shape).clone()
