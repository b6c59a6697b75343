"""This module reads the user's weights for `--init`, and reports the tensors that a model cannot use."""

import pickle
import warnings
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor, nn

from sgc.errors import InputError
from sgc.messages import Setting, counted, listed
from sgc_worker.usercode.building import fitting
from sgc_worker.wire.tensors import copy_of

MAX_BYTES = 2**30
_INSIDE = ("state_dict", "model_state_dict", "model", "model_state", "net", "weights")
_NUMPY_NAMES = [f"numpy.{core}.multiarray.{name}" for core in ("core", "_core") for name in ("scalar", "_reconstruct")]
_NUMPY_NAMES += ["numpy.dtype", "numpy.ndarray"]
_DEFAULTDICT = "collections.defaultdict"
_SIGNS_OF_OBJECTS = ("GLOBAL", "_Skipped")
_WRAPPERS = ("module.", "_orig_mod.")
"""`DataParallel` and `torch.compile` put these prefixes before every name."""


def read_weights(path: Path) -> object:
    """Read a file of weights. Its content decides the format, whatever its suffix is."""
    if not path.is_file():
        raise InputError(
            Setting("init") + f" {path} is no file", remedy="give a safetensors file, or a state dict from torch.save"
        )
    if path.stat().st_size > 4 * MAX_BYTES:  # A checkpoint may hold an optimizer too.
        raise _too_large(path)
    try:
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            if file.read(9)[8:] == b"{":
                return safetensors.torch.load_file(path)
            saved = _load_without_objects(file)
    except PermissionError:
        raise InputError(Setting("init") + f" {path} may not be read", remedy="check its permissions") from None
    except Exception as error:
        if isinstance(error, pickle.UnpicklingError) and any(word in str(error) for word in _SIGNS_OF_OBJECTS):
            raise _holds_objects(path) from None
        raise InputError(
            Setting("init") + f" {path} is cut off, damaged or no file of weights", remedy="save it again"
        ) from None
    if isinstance(saved, _Skipped):
        raise _holds_objects(path)
    return saved


class _Skipped:
    """This takes the place of any object that is no tensor or plain container. It runs nothing and keeps nothing."""

    def __init__(self, *arguments: object) -> None:
        pass

    def __setstate__(self, state: object) -> None:
        pass


def _load_without_objects(file: IO[bytes]) -> object:
    """Read the tensors of a checkpoint that also holds other things, such as a NumPy score or a script's arguments."""
    names = set(_NUMPY_NAMES)
    file.seek(0)
    with suppress(ValueError):  # Only the current format of `torch.save` can be scanned.
        names.update(torch.serialization.get_unsafe_globals_in_checkpoint(file))
    stand_ins: list[Any] = [(_Skipped, name) for name in names - {_DEFAULTDICT}]
    file.seek(0)
    with torch.serialization.safe_globals([*stand_ins, (lambda *_: {}, _DEFAULTDICT)]):
        return torch.load(file, map_location="cpu", weights_only=True)


def _holds_objects(path: Path) -> InputError:
    return InputError(
        Setting("init") + f" {path} holds Python objects, which are never loaded",
        remedy="save model.state_dict() in its place",
    )


def tensors_in(name: object, saved: object) -> dict[str, Tensor]:
    """Return the tensors of a state dict, or of a checkpoint that contains one."""
    if isinstance(saved, Mapping):
        saved = next((saved[key] for key in _INSIDE if isinstance(saved.get(key), Mapping)), saved)
    items = saved.items() if isinstance(saved, Mapping) else ()
    tensors = {key: each for key, each in items if isinstance(key, str) and isinstance(each, Tensor)}
    if not tensors:
        raise InputError(Setting("init") + f" {name} holds no named tensors", remedy="give model.state_dict()")
    if sum(tensor.numel() * tensor.element_size() for tensor in tensors.values()) > MAX_BYTES:
        raise _too_large(name)
    return {key: copy_of(tensor.to_dense().cpu()) for key, tensor in tensors.items()}


def unwrapped(weights: dict[str, Tensor], model: nn.Module) -> dict[str, Tensor]:
    while not fitting(model, weights):
        shared = [prefix for prefix in _WRAPPERS if all(name.startswith(prefix) for name in weights)]
        if not shared:
            break
        weights = {name.removeprefix(shared[0]): tensor for name, tensor in weights.items()}
    return weights


def misfits(name: str, weights: Mapping[str, Tensor], model: nn.Module) -> list[str]:
    """Return one line for each kind of mismatch. Refuse the weights if no tensor fits."""
    state = {key: each for key, each in model.state_dict(keep_vars=True).items() if isinstance(each, Tensor)}
    fits = fitting(model, weights)
    shapes = [
        f"{key} ({_shape(weight)}, and {_shape(state[key])} in the model)"
        for key, weight in weights.items()
        if key in state and key not in fits
    ]
    if not fits:
        found = ", ".join(shapes[:3]) or f"{listed(weights, 3)}, and the model {listed(state, 3)}"
        raise InputError(
            "no tensor of " + Setting("init") + f" {name} fits the model: it has {found}",
            remedy="give this model's weights",
        )
    broken = [key for key, fit in fits.items() if fit.is_floating_point() and fit.float().isnan().any()]
    if broken:
        raise InputError(
            Setting("init") + f" {name} has NaN in {listed(broken)}", remedy="give weights from before that"
        )
    filled = {id(state[key]) for key in fits}
    lacking = [key for key, each in state.items() if key not in weights and id(each) not in filled]
    kinds = {
        "of another shape, which start as the model builds them": shapes,
        "that it lacks, which start as the model builds them": lacking,
        "that the model lacks, which are not used": [key for key in weights if key not in state],
    }
    return [
        f"--init {name} does not fit in {counted(len(keys), 'tensor')} {what}: {listed(keys, 20)}."
        for what, keys in kinds.items()
        if keys
    ]


def _shape(tensor: Tensor) -> str:
    return "x".join(map(str, tensor.shape)) or "1"


def _too_large(name: object) -> InputError:
    return InputError(
        Setting("init") + f" {name} is past the limit of {MAX_BYTES >> 30} GiB of weights", remedy="use a smaller model"
    )
