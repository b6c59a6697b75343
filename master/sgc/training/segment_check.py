"""Under `solo`, `--verify` repeats some segments on the master."""

from sgc_worker.train.checkpoint import Checkpoint
from sgc_worker.train.trainer import Trainer
from sgc_worker.wire.tensors import relative_distance


def segment_error(trainer: Trainer, after: Checkpoint) -> float:
    """Take the trainer to the step of a worker's checkpoint, and return the relative L2 distance of their weights."""
    for _ in range(after.progress.steps - trainer.progress.steps):
        trainer.step()
    found = after.part("model")
    pairs = [(parameter, found[name]) for name, parameter in trainer.model.named_parameters() if name in found]
    return relative_distance(pairs)
