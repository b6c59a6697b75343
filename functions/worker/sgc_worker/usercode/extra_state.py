"""Extra state is what a model keeps beside its parameters and buffers. Checkpoints save it too.

Tensors, numbers, text, and lists and dicts of them are saved, wherever the model holds them. A change that cannot be
saved is refused by name. An attribute that holds some other new object, such as a cached distribution, is restored as
`_Lost`. That is harmless if the next step sets the attribute before reading it.
"""

import re
from collections.abc import Callable, Mapping
from types import CellType, MappingProxyType
from typing import Any, NoReturn

import torch
from torch import Tensor, nn

from sgc_worker.usercode import building
from sgc_worker.usercode.state_scan import SEQUENCES, StateScan, TrackedContainer, is_dense, plain_name, refill
from sgc_worker.wire import tensor_trees
from sgc_worker.wire.tensor_trees import SCALARS, Tagged
from sgc_worker.wire.tensors import copy_of

_ONTO_THE_MODULE = "move it from the file or the class onto the module"
_IN_A_CLASS_OR_GLOBAL = re.compile(r"(^|\.)(class|globals)\.")
_SAVED_TYPES = (dict, list, tuple, set, torch.Size)


class UnserializableStateError(Exception):
    def __init__(self, path: str, remedy: str = "keep it in a buffer, or in a number, list or dict on the module"):
        self.problem = f"{plain_name(path)!r} changes as the model runs, and cannot be saved in a checkpoint"
        self.remedy = remedy
        super().__init__(f"{self.problem}; {remedy}")


class _Lost:
    def __init__(self, path: str) -> None:
        self._path = path

    def _refuse(self, *arguments: object, **keywords: object) -> NoReturn:
        raise UnserializableStateError(self._path)

    __getattr__ = _refuse
    __call__ = _refuse
    __iter__ = _refuse
    __next__ = _refuse
    __len__ = _refuse
    __getitem__ = _refuse
    __bool__ = _refuse
    __float__ = _refuse
    __add__ = _refuse
    __radd__ = _refuse
    __sub__ = _refuse
    __rsub__ = _refuse
    __mul__ = _refuse
    __rmul__ = _refuse
    __truediv__ = _refuse
    __rtruediv__ = _refuse


class ExtraState:
    """Create this right after the model is built, because it saves the difference from a fresh build."""

    def __init__(self, model: nn.Module, files: Mapping[str, object]) -> None:
        self._model = model
        self._files = files
        self.accept_globals()
        self._model_scan = StateScan({"": model}, self._globals_scan.paths)
        self._objects = self._globals_scan.objects | self._model_scan.objects

    def accept_globals(self) -> None:
        """Take the files' global state as it is now, since something other than a step has run."""
        self._globals_scan = StateScan(self._files)
        self._versions = {path: tensor._version for path, tensor in self._globals_scan.tensors.items()}

    def save(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        """Return JSON, and the tensors that it names."""
        self._refuse_unserializable()
        named = {id(tensor) for tensor in building.named_tensors(self._model).values()}
        tensors = {
            path: copy_of(tensor) for path, tensor in self._model_scan.tensors.items() if id(tensor) not in named
        }
        changes: dict[str, Any] = {}
        for tracked, changed in self._model_scan.changed_containers():
            now = tracked.now()
            keys = now if isinstance(tracked.container, SEQUENCES) else changed
            members = []
            for key in keys:
                member = [tracked.name(key)]
                if key in now:  # A member that was removed has a name and no value.
                    member.append(self._encode(now[key], tracked.place(key), tensors))
                members.append(member)
            changes[tracked.path] = members
        return changes, tensors

    def restore(self, changes: Mapping[str, Any], tensors: Mapping[str, Tensor]) -> None:
        self._restore(changes, tensors, {"same": self._objects.__getitem__, "lost": _Lost})

    def save_attributes(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        """Save only the model's own attributes. Its classes and their globals are the user's when it predicts."""
        changes, tensors = self.save()
        return (
            {path: members for path, members in changes.items() if not _IN_A_CLASS_OR_GLOBAL.search(f"{path}.")},
            {path: tensor for path, tensor in tensors.items() if not _IN_A_CLASS_OR_GLOBAL.search(path)},
        )

    def restore_attributes(self, changes: Mapping[str, Any], tensors: Mapping[str, Tensor]) -> list[str]:
        """Return the places that this model lacks. An object that could not be saved becomes None."""
        known = {path: members for path, members in changes.items() if path in self._model_scan.containers}
        self._restore(known, tensors, {"same": self._objects.get, "lost": lambda path: None})
        return [plain_name(path) for path in changes if path not in known]

    def _restore(
        self, changes: Mapping[str, Any], tensors: Mapping[str, Tensor], tags: dict[str, Callable[[Any], Any]]
    ) -> None:
        for path, tensor in self._model_scan.tensors.items():
            if path in tensors:
                overwrite(tensor, tensors[path])
        for path, members in changes.items():
            decoded = [(name, [tensor_trees.decode(each, tensors, tags) for each in value]) for name, *value in members]
            _set(self._model_scan.containers[path], decoded)

    def _refuse_unserializable(self) -> None:
        shared = self._globals_scan
        changed = [tracked.place(key) for tracked, keys in shared.changed_containers() for key in keys]
        changed += [path for path, version in self._versions.items() if shared.tensors[path]._version != version]
        for path in (*changed, *shared.changed_inside()):
            raise UnserializableStateError(path, _ONTO_THE_MODULE)
        for path in self._model_scan.changed_inside():
            if isinstance(self._objects[path], nn.Parameter):
                raise UnserializableStateError(path, "freeze parameters and add their hooks when the model is built")
            raise UnserializableStateError(
                path, "keep state in tensors or numbers, and draw from torch's global generator"
            )
        for tracked, keys in self._model_scan.changed_containers():
            if isinstance(tracked.container, MappingProxyType):
                raise UnserializableStateError(tracked.place(keys[0]), _ONTO_THE_MODULE)
            odd = [key for key in keys if key not in tracked.members and not isinstance(key, SCALARS)]
            if odd:
                raise UnserializableStateError(tracked.place(str(odd[0])), "use text or numbers as a dict's keys")

    def _encode(self, value: Any, path: str, tensors: dict[str, Tensor]) -> Any:
        def simplify(node: Any) -> Any:
            if id(node) in self._model_scan.paths:
                return Tagged("same", self._model_scan.paths[id(node)])
            if isinstance(node, nn.Parameter | nn.Module):
                raise UnserializableStateError(path, "make every layer and parameter when the model is built")
            if is_dense(node) or type(node) in _SAVED_TYPES:
                return node
            return Tagged("lost", path)

        return tensor_trees.encode(value, tensors, simplify, prefix="new#")


@torch.no_grad()
def overwrite(tensor: Tensor, saved: Tensor) -> None:
    """Write in place, so that whatever else holds the tensor sees the change."""
    if (tensor.shape, tensor.dtype) != (saved.shape, saved.dtype):
        tensor.data = saved.clone()
    elif not torch.equal(tensor, saved):  # A constant may be an expanded view, which cannot be written to.
        tensor.copy_(saved)


def _set(tracked: TrackedContainer, members: list[tuple[Any, list[Any]]]) -> None:
    """Each member has one value, or none if it was removed."""
    container = tracked.container
    if isinstance(container, SEQUENCES):
        refill(container, [each for _, (each,) in members])
        return
    keys = {tracked.name(key): key for key in tracked.members}
    for name, value in members:
        if isinstance(container, CellType):
            container.cell_contents = value[0] if value else _Lost(tracked.path)
        elif value:
            container[keys.get(name, name)] = value[0]
        else:
            del container[keys[name]]
