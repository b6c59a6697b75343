"""These warnings name the parts of a user's model that training does not use as the user may expect."""

from collections.abc import Iterator
from typing import Any

from torch import Tensor
from torch.nn.modules.batchnorm import _BatchNorm
from torch.nn.modules.dropout import _DropoutNd

from sgc.messages import listed
from sgc.models.checks.dry_run import BATCH, DryRun
from sgc_worker.usercode.state_scan import StateScan, is_dense, plain_name

_LOOP_METHODS = ("training_step", "validation_step", "test_step", "predict_step", "optimizer_step", "backward")
_LOOP_PREFIXES = ("configure_", "on_train_", "on_validation_", "on_before_", "on_after_", "on_fit_")
_FRAMEWORKS = ("torch.", "lightning", "pytorch_lightning")


def unused_parts(dry_run: DryRun) -> Iterator[str]:
    definition = dry_run.definition
    if not any(ref and ref.source for ref in definition.refs):
        return
    model = dry_run.model
    name = dry_run.name
    methods = _loop_methods(type(model))
    if methods:
        yield (
            f"Warning: {name} has {listed(methods)}, which sgc does not call. "
            "It trains the model's forward with --loss, --optimizer and --schedule."
        )
    outside = _unregistered_weights(dry_run)
    if outside:
        yield (
            f"Warning: with {name}, the loss depends on {listed(outside, 4)}, which are none of the model's parameters "
            "and are not trained. Keep layers in an nn.ModuleList or nn.ModuleDict of the model."
        )
    modules = dict(model.named_modules())
    switched = [each for each in dry_run.built.switched if isinstance(modules[each], _BatchNorm | _DropoutNd)]
    if switched:
        yield (
            f"Warning: {name} had {listed(switched, 4)} in evaluation mode, and sgc calls train() on the whole model. "
            "Override train() to keep that mode."
        )
    sparse = [key for key, value in model.state_dict().items() if isinstance(value, Tensor) and not is_dense(value)]
    if sparse:
        yield f"The saved weights of {name} lack the sparse {listed(sparse, 4)}, which the model builds itself."
    reshaping = dry_run.reshaping()
    if reshaping and len(definition.data.validation_rows) and not dry_run.takes_plain_samples():
        yield (
            f"Warning: {definition.named('augment')}{reshaping}. Validation is not augmented, and {name} fails on it. "
            "Pad or resize the samples back to their shape."
        )


def _loop_methods(kind: type) -> list[str]:
    """Return the methods that a trainer such as Lightning's would call."""
    own = (base for base in kind.__mro__ if not base.__module__.startswith(_FRAMEWORKS))
    names = (name for base in own for name, member in vars(base).items() if callable(member))
    found = (name for name in names if name in _LOOP_METHODS or name.startswith(_LOOP_PREFIXES))
    return list(dict.fromkeys(found))


def _unregistered_weights(dry_run: DryRun) -> list[str]:
    """Return the places of the tensors that get a gradient and belong to no registered layer."""
    leaves = set()
    seen = set()
    waiting: list[Any] = [dry_run.total(BATCH).grad_fn]
    while waiting:
        node = waiting.pop()
        if node is not None and node not in seen:
            seen.add(node)
            waiting += (following for following, _ in node.next_functions)
            if hasattr(node, "variable"):
                leaves.add(id(node.variable))
    leaves -= set(map(id, dry_run.model.parameters()))
    if not leaves:
        return []
    scan = StateScan({"": dry_run.model, "loss": dry_run.built.loss})
    return [plain_name(path) for path, tensor in scan.tensors.items() if id(tensor) in leaves]
