"""`Variables` finds what a resumable loop has changed, and what another call would therefore lack.

It compares the fingerprints of the function's local and global variables with those at the loop's start.
"""

import sys
from collections.abc import Sequence
from types import FrameType, FunctionType, ModuleType
from typing import Any, NamedTuple

from sgc_worker.functions.fingerprint import attributes_of_module, fingerprint
from sgc_worker.functions.loop_code import LoopCode
from sgc_worker.functions.loop_state import restored_with


class Lost(NamedTuple):
    """These variables would be lost if the item went on in another call."""

    in_loop: list[str]
    """This loop would need these."""
    after_loop: list[str]
    """A call that skips this loop, because it has ended, would need these."""


class _Value(NamedTuple):
    identity: int
    fingerprint: int
    is_local: bool


class Variables:
    def __init__(self, frame: FrameType, code: LoopCode, iterable: object, state: Sequence[object]) -> None:
        self._frame = frame
        self._code = code
        self._iterable = iterable
        self._state = state
        self._at_start = self._values()

    def lost(self) -> Lost:
        lost = Lost([], [])
        functions = [each for each in self._frame.f_locals.values() if isinstance(each, FunctionType)]
        in_closures = {name for function in functions for name in function.__code__.co_freevars}
        for name, value in self._values().items():
            before = self._at_start.get(name)
            if before and before.fingerprint == value.fingerprint:
                continue
            # Other code may refer to an object that has changed in place.
            is_shared = not value.is_local or bool(before and before.identity == value.identity)
            if is_shared or self._code.matters_in_loop(name, calls_read_it=name in in_closures):
                lost.in_loop.append(name)
            if is_shared or self._code.matters_after_loop(name, calls_read_it=name in in_closures):
                lost.after_loop.append(name)
        return lost

    def _values(self) -> dict[str, _Value]:
        frame = self._frame
        parts = [self._iterable, *(part for thing in self._state for part in restored_with(thing))]
        known = {id(part): id(part) for part in parts}
        local = dict(frame.f_locals)
        shared = {
            name: value
            for name, value in frame.f_globals.items()
            if not (name.startswith("__") or isinstance(value, ModuleType | type | FunctionType))
        }
        shared |= self._attributes_of_modules(shared | local)
        return {
            name: _Value(
                id(value), fingerprint(value, known, local), name in local and name not in frame.f_code.co_freevars
            )
            for name, value in (shared | local).items()
        }

    def _attributes_of_modules(self, variables: dict[str, Any]) -> dict[str, Any]:
        """A module's state dict lacks its plain attributes, such as a counter of steps."""
        torch = sys.modules.get("torch")
        names = {id(value): name for name, value in variables.items()}
        attributes: dict[str, Any] = {}
        for thing in self._state:
            if torch and isinstance(thing, torch.nn.Module):
                for path, module in thing.named_modules(prefix=names.get(id(thing), type(thing).__name__)):
                    if type(module).get_extra_state is torch.nn.Module.get_extra_state:
                        attributes |= {f"{path}.{name}": each for name, each in attributes_of_module(module).items()}
        return attributes
