"""This module computes the validation metrics of a stack's models together."""

from collections import defaultdict
from collections.abc import Sequence

import torch

from sgc_worker.stacking.stack import Stack
from sgc_worker.stacking.stacked_model import Batch, StackedModel, stacked_batch
from sgc_worker.train.evaluate import ValidationTotals, validation_batches
from sgc_worker.train.sampler import Rows
from sgc_worker.usercode.importer import ReadSource


@torch.no_grad()
def validation_metrics(stack: Stack, slots: Sequence[int], read: ReadSource) -> dict[int, dict[str, float]]:
    """Return the metrics of these slots. The passes use copies, so that they cannot change how the models train."""
    trainers = {slot: stack.trainers[slot] for slot in slots}
    first_spec = trainers[slots[0]].spec
    model = StackedModel(first_spec, read)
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

        totals, weights, scores = model.forward(tensors, batch, with_scores=first_spec.problem.kind != "other")
        for slot, (_, targets) in batches.items():
            sums[slot].add_loss(float(totals[slot]), float(weights[slot]))
            if scores is not None:
                sums[slot].add_output(scores[slot], targets)
    return {slot: each.metrics() for slot, each in sums.items()}
