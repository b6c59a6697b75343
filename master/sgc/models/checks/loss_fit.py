"""`fit_loss` tries the user's loss on the model's real output, and gives it the conversions that it needs."""

from contextlib import suppress
from typing import NamedTuple

from sgc.data.dataset import blocks
from sgc.data.preprocessing.loss_probe import LossProbe, with_noise
from sgc.errors import InputError
from sgc.models.checks.dry_run import BATCH, DryRun, fill_zeros
from sgc.models.definition import ModelDefinition
from sgc_worker.wire.protocol import CodeRef


class LossFit(NamedTuple):
    loss: CodeRef
    ignores_targets: bool = False
    warnings: tuple[str, ...] = ()


def fit_loss(definition: ModelDefinition) -> LossFit:
    """A loss or a model that fails is left as it is, because the dry run says why."""
    if definition.loss.source:
        with suppress(InputError):
            return _fit(definition, DryRun(definition))
    return LossFit(definition.loss)


def _fit(definition: ModelDefinition, dry_run: DryRun) -> LossFit:
    fill_zeros(dry_run.trainable.values(), 0)
    output = with_noise(dry_run.forward(BATCH))
    _, targets = dry_run.batch(BATCH)
    probe = LossProbe(definition.loss, definition.sources.__getitem__, dry_run.model)
    stored = definition.data.train.targets
    are_whole = stored.dtype.kind != "f" or not any((block % 1).any() for _, block in blocks(stored))
    fitted = probe.fitted_to(output, targets, are_whole=are_whole and not (targets.float() % 1).any())
    if fitted is None and probe.verdict(output, targets) == "broadcasts":
        warning = (
            f"Warning: the loss {definition.settings.loss} compares each output with the targets of all samples, "
            f"because it broadcasts targets of shape {tuple(targets.shape)}. "
            "If you do not mean that, reshape them in the loss."
        )
        return LossFit(definition.loss, warnings=(warning,))
    if fitted is None:
        return LossFit(definition.loss)
    if fitted.ignores(output, targets):
        warning = f"The loss {definition.settings.loss} ignores its targets, so it ranks the models by default."
        return LossFit(fitted.ref, ignores_targets=True, warnings=(warning,))
    return LossFit(fitted.ref)
