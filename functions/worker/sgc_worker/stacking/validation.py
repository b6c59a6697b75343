"""This module computes the validation metrics of a stack's models together."""

from collections import defaultdict
from collections.abc import Sequence

import torch
from torch import nn

from sgc_worker.stacking.stack import Stack
from sgc_worker.stacking.stacked_model import Batch, StackedModel, stacked_batch
from sgc_worker.train.evaluate import ValidationTotals, in_own_units, validation_batches
from sgc_worker.train.progress import Evaluation
from sgc_worker.train.sampler import Rows
from sgc_worker.train.trainer import Trainer
from sgc_worker.usercode.importer import ReadSource

_METHODS = ("train", "eval", "state_dict", "load_state_dict", "_save_to_state_dict", "_load_from_state_dict")
_HOOKS = ("_state_dict_pre_hooks", "_state_dict_hooks", "_load_state_dict_pre_hooks", "_load_state_dict_post_hooks")


def can_evaluate_together(trainer: Trainer) -> bool:
    """A stacked pass calls no model's own `eval()`, and neither saves nor loads its state.

    So PyTorch's own versions of those must be in use. The user's metric needs each model's whole output.
    """
    return not (trainer.spec.metric or any(map(_overrides_eval_or_saving, trainer.model.modules())))


def _overrides_eval_or_saving(module: nn.Module) -> bool:
    methods = [getattr(module, name) for name in _METHODS]
    hooks = [getattr(hook, "hook", hook) for name in _HOOKS for hook in getattr(module, name).values()]
    return not all(str(getattr(each, "__module__", "")).startswith("torch.nn.") for each in (*methods, *hooks))


@torch.no_grad()
def evaluate_together(stack: Stack, slots: Sequence[int], read: ReadSource) -> dict[int, Evaluation]:
    """Return the scores of these slots. The passes use copies, so that they cannot change how the models train."""
    trainers = {slot: stack.trainers[slot] for slot in slots}
    model = StackedModel(trainers[slots[0]].spec, read)
    model.module.eval()
    tensors = {name: tensor.clone() for name, tensor in stack.tensors.items()}

    # Folds may differ in size. Their last micro-batches then get passes of their own.
    passes = defaultdict[tuple[int, int], dict[int, Rows]](dict)
    loaders = {}
    for slot, trainer in trainers.items():
        loaders[slot], all_rows = trainer.validation_data()
        for number, rows in enumerate(validation_batches(all_rows, trainer.spec.micro_batch)):
            passes[number, len(rows)][slot] = rows

    sources = {slot: (trainer.spec.validation, trainer.spec.batch_scaling) for slot, trainer in trainers.items()}
    sums = {slot: ValidationTotals(trainer.spec.problem) for slot, trainer in trainers.items()}
    for _, rows_by_slot in sorted(passes.items()):
        loaded: dict[object, Batch] = {}
        for slot, rows in rows_by_slot.items():
            if sources[slot] not in loaded:
                loaded[sources[slot]] = loaders[slot].plain(rows)
        batches = {slot: loaded[sources[slot]] for slot in rows_by_slot}
        spare = next(iter(batches.values()))
        batch = stacked_batch([batches.get(slot, spare) for slot in range(stack.width)])

        totals, weights, scores = model.forward(tensors, batch, with_scores=True)
        for slot, (_, targets) in batches.items():
            problem = trainers[slot].spec.problem
            output = None if scores is None else scores[slot]
            sums[slot].add_output(output, targets)
            if problem.loss_power is None:
                sums[slot].add_loss(totals[slot], weights[slot])
            else:
                sums[slot].add_loss(*model.loss(*in_own_units(problem, output, targets)))
    return {slot: each.evaluation(trainers[slot].progress.steps) for slot, each in sums.items()}
