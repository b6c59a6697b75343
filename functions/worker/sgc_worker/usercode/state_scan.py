"""`StateScan` finds every place in which a model or its file could keep state, and notices changes there."""

import functools
import gc
import itertools
import operator
import random
import re
from collections import OrderedDict, deque
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from types import CellType, FunctionType, MemberDescriptorType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np
import torch
import xxhash
from torch import Tensor, nn

from sgc_worker.usercode.building import hooks_of
from sgc_worker.usercode.importer import is_users
from sgc_worker.wire.tensor_trees import SCALARS

SEQUENCES = (list, deque, set)
_PLAIN_CONTAINERS = (dict, OrderedDict, set)
_NO_STATE = (ModuleType, torch.ScriptMethod)
"""These do not count as state: a late import, and the method that a traced module looks up on its first call."""


@dataclass
class TrackedContainer:
    """This tracks a dict, a list, a set or a closure's cell. `members` are as they were first seen."""

    path: str
    container: Any
    members: dict[Any, Any]

    def now(self) -> dict[Any, Any]:
        return _members(self.container)

    def changed(self) -> list[Any]:
        """Return the keys that were set or removed since the scan."""
        before = self.members
        after = self.now()
        keys = (key for key in before | after if not _same(before.get(key, self), after.get(key, self)))
        return [key for key in keys if not isinstance(after.get(key), _NO_STATE)]

    def name(self, key: Any) -> Any:
        """Hooks are filed under numbers that differ from build to build, so those go by their position."""
        if isinstance(key, str) or key not in self.members:
            return key
        return f"#{list(self.members).index(key)}"

    def place(self, key: Any) -> str:
        if isinstance(self.container, (CellType, *SEQUENCES)):
            return self.path
        return _below(self.path, self.name(key))


class StateScan:
    """A scan holds all that `roots` lead to, by path.

    It enters neither `known` objects nor other libraries' objects.
    """

    def __init__(self, roots: Mapping[str, object], known: Mapping[int, str] | None = None) -> None:
        self.paths = dict(known or {})
        """This maps each object's id to its path."""
        self.objects: dict[str, Any] = {}
        self.containers: dict[str, TrackedContainer] = {}
        self.tensors: dict[str, Tensor] = {}
        self._marks: dict[str, object] = {}
        waiting = deque(roots.items())
        while waiting:
            path, thing = waiting.popleft()
            if not isinstance(thing, SCALARS) and id(thing) not in self.paths:
                waiting += self._enter(path, thing)
        containers = [tracked.container for tracked in self.containers.values()]
        self._cells = [tracked for tracked in self.containers.values() if isinstance(tracked.container, CellType)]
        self._views = [_values(container) for container in containers if not isinstance(container, CellType)]
        self._sizes = list(map(len, self._views))
        self._seen = list(itertools.chain.from_iterable(self._views))

    def changed_containers(self) -> list[tuple[TrackedContainer, list[Any]]]:
        """Return each changed container with its changed keys.

        A worker asks after every call, so this first checks all containers in one quick pass.
        """
        now = itertools.chain.from_iterable(self._views)
        untouched = list(map(len, self._views)) == self._sizes and all(map(operator.is_, now, self._seen))
        suspects = self._cells if untouched else self.containers.values()
        changes = []
        for tracked in suspects:
            keys = tracked.changed()
            if keys:
                changes.append((tracked, keys))
        return changes

    def changed_inside(self) -> Iterator[str]:
        """Yield the paths of objects whose change no member shows, such as a generator that was drawn from."""
        return (path for path, mark in self._marks.items() if _mark(self.objects[path]) != mark)

    def _enter(self, path: str, thing: Any) -> list[tuple[str, Any]]:
        while path in self.objects:
            path += "'"
        self.paths[id(thing)] = path
        self.objects[path] = thing
        if type(thing) in _PLAIN_CONTAINERS and not thing:  # Most of a module is empty tables of hooks.
            self.containers[path] = TrackedContainer(path, thing, {})
            return []
        mark = _mark(thing)
        if mark is not None:
            self._marks[path] = mark
        if is_dense(thing):
            self.tensors[path] = thing
        found = [(_below(path, name), part) for name, part in _fixed_parts(thing)]
        container = _container(thing)
        if container is not None:
            tracked = TrackedContainer(path, container, _members(container))
            self.containers[path] = tracked
            if not isinstance(container, set):  # Its order differs from process to process.
                names = (key if isinstance(key, str) else f"#{index}" for index, key in enumerate(tracked.members))
                found += zip((_below(path, name) for name in names), tracked.members.values(), strict=True)
        return found


def is_dense(thing: object) -> bool:
    return isinstance(thing, Tensor) and thing.layout is torch.strided


def refill(sequence: list[Any] | deque[Any] | set[Any], members: Iterable[Any]) -> None:
    """Replace the members in place, so that whatever else holds the sequence sees the change."""
    sequence.clear()
    if isinstance(sequence, set):
        sequence.update(members)
    else:
        sequence.extend(members)


def plain_name(path: str) -> str:
    """Return the path as the user would write it."""
    return re.sub(r"\b_(modules|parameters|buffers)\.|^#\d+\.", "", path)


def _values(container: Any) -> Any:
    """Return a view that follows the container."""
    if isinstance(container, SEQUENCES):
        return container
    return container.values()


def _below(path: str, name: str) -> str:
    if path:
        return f"{path}.{name}"
    return name


def _same(first: object, second: object) -> bool:
    return first is second or (type(first) is type(second) and isinstance(first, SCALARS) and first == second)


def _is_users(thing: object) -> bool:
    attribute = "__name__" if isinstance(thing, ModuleType) else "__module__"
    return is_users(getattr(thing, attribute, None))


def _container(thing: Any) -> Any:
    if isinstance(thing, (dict, CellType, *SEQUENCES)):
        return thing
    if isinstance(thing, type | FunctionType | ModuleType):
        if not _is_users(thing):
            return None
        return vars(thing)
    kind = type(thing)
    if (
        isinstance(thing, nn.Module | SimpleNamespace)
        or _is_users(kind)
        or kind.__module__.startswith("torch.nn.utils")
    ):
        return getattr(thing, "__dict__", None)
    return None


def _members(container: Any) -> dict[Any, Any]:
    if isinstance(container, CellType):
        with suppress(ValueError):
            return {0: container.cell_contents}
        return {}
    if isinstance(container, SEQUENCES):
        return dict(enumerate(container))
    return {key: value for key, value in container.items() if not (isinstance(key, str) and key.startswith("__"))}


def _fixed_parts(thing: Any) -> list[tuple[str, Any]]:
    if isinstance(thing, tuple):
        return [(f"#{index}", part) for index, part in enumerate(thing)]
    if isinstance(thing, FunctionType) and _is_users(thing):
        return [
            *zip(thing.__code__.co_freevars, thing.__closure__ or (), strict=True),
            ("defaults", (*(thing.__defaults__ or ()), *(thing.__kwdefaults__ or {}).values())),
            ("globals", thing.__globals__),
        ]
    if isinstance(thing, MethodType):
        return [("self", thing.__self__), ("function", thing.__func__)]
    if isinstance(thing, functools.partial):
        return [("function", thing.func), ("args", thing.args), ("keywords", thing.keywords)]
    if isinstance(thing, nn.Parameter):
        return [(f"hook#{index}", hook) for index, (_, hook) in enumerate(hooks_of(thing))]
    if not _is_users(type(thing)):
        return []
    return [("class", type(thing)), *_slots(thing)]


def _slots(thing: object) -> list[tuple[str, Any]]:
    members = (pair for kind in type(thing).__mro__ if _is_users(kind) for pair in vars(kind).items())
    return [(name, getattr(thing, name, None)) for name, each in members if isinstance(each, MemberDescriptorType)]


def _mark(thing: Any) -> object:
    """Return a value that stays equal for as long as the thing is unchanged, or None if its members show that."""
    if isinstance(thing, nn.Parameter):
        return thing.requires_grad, len(hooks_of(thing))
    if isinstance(thing, Tensor) and not is_dense(thing):
        return thing._version
    if isinstance(thing, np.ndarray):
        return xxhash.xxh3_64_intdigest(thing.tobytes())
    if isinstance(thing, torch.Generator) and thing is not torch.default_generator:
        return thing.get_state().numpy().tobytes()
    if isinstance(thing, np.random.Generator):
        return repr(thing.bit_generator.state)
    if isinstance(thing, np.random.RandomState):
        return repr(thing.get_state())
    if type(thing) is random.Random:
        return thing.getstate()
    if isinstance(thing, Iterator) and type(thing).__module__ in ("builtins", "itertools", "numpy"):
        return repr(thing), _fingerprint(thing), *map(_fingerprint, gc.get_referents(thing))
    return [_fingerprint(value) for _, value in _slots(thing)] or None


def _fingerprint(thing: object) -> object:
    """Return a cheap description. For an iterator, it includes how many items are left."""
    if isinstance(thing, SCALARS):
        return repr(thing)
    if isinstance(thing, Iterator):
        return id(thing), operator.length_hint(thing)
    return id(thing)
