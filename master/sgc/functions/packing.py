"""This module packs a function and its items for the workers, and holds a resumed run to what it began with."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import xxhash

from sgc.activity import activity
from sgc.config.function_config import FunctionConfig
from sgc.errors import InputError
from sgc.functions import items
from sgc.functions.call import FunctionCall
from sgc.functions.inputs import Inputs
from sgc.messages import Message
from sgc.usercode import pickling
from sgc.usercode.bundle import CodeBundle
from sgc_worker.functions.fingerprint import fingerprint

_DIGESTED_AT_ONCE = 4096


class Packed(NamedTuple):
    config: FunctionConfig
    """It has the function's full path, and the digests."""
    inputs: Inputs
    sources: dict[str, bytes]
    packages: set[str]
    has_bytecode: bool


def pack(call: FunctionCall, config: FunctionConfig) -> Packed:
    bundle = CodeBundle({})
    objects: dict[str, object] = {"function": call.function}
    changes: dict[str, object] = {}
    file = None
    if isinstance(call.function, str):
        found = bundle.find("function", call.function)
        file = bundle.together({"function": found})["function"]
        changes |= {"function": found.text, "code_digest": found.digest}

    bundles = []
    if call.study:
        objects |= {"sampler": call.study.sampler_to_send(), "pruner": call.study.study.pruner, "catch": call.catch}
    else:
        with activity("Packing the items"):
            packed = items.pack(call.items, config.blocks)
            changes["items_digest"] = _digest(call.items, packed.shared)
        objects["shared"] = packed.shared
        keys = [bundle.keep(content, "items") for content in packed.bundles]
        bundles = list(zip(keys, packed.blocks_in_bundles, strict=True))

    pickled = pickling.pickled(Message(f"the function {config.name}"), objects)
    packages = bundle.packages | pickled.packages
    key = bundle.keep(pickled.data, "pickle")
    inputs = Inputs(objects=key, file=file, bundles=bundles)
    config = config.model_copy(update=changes)
    return Packed(config, inputs, bundle.sources, packages, pickled.has_bytecode)


def require_same(now: FunctionConfig, earlier: FunctionConfig | None) -> None:
    """A run never mixes the results of two functions, as far as it can tell them apart."""
    assert earlier is not None
    differences = {
        f"it was a run of sgc.{earlier.command}": now.command != earlier.command,
        f"its function was {earlier.name}": now.name != earlier.name,
        f"{earlier.function.rpartition(':')[0]} has changed": now.code_digest != earlier.code_digest,
        f"it had {earlier.items:,} {earlier.noun}s, and now has {now.items:,}": now.items != earlier.items,
        "its items have changed": now.items_digest != earlier.items_digest,
        "its study had other directions": now.directions != earlier.directions,
    }
    for difference, is_found in differences.items():
        if is_found:
            raise InputError(f"the run cannot go on, because {difference}", remedy="restore that, or start a new run")


def _digest(arguments: Sequence[tuple[Any, ...]], shared: Sequence[object]) -> str:
    """A pickle would not do, because equal objects may have different ones."""
    places = {id(each): place for place, each in enumerate(shared)}
    digest = xxhash.xxh3_64(b"%d" % fingerprint(shared))
    for start in range(0, len(arguments), _DIGESTED_AT_ONCE):
        digest.update(b"%d" % fingerprint(arguments[start : start + _DIGESTED_AT_ONCE], places))
    return digest.hexdigest()
