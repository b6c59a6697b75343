"""The worker's half of a toy kind of work. Step k adds `factor` times k to a total."""

from dataclasses import replace

from sgc_worker.train.checkpoint import Checkpoint
from sgc_worker.train.progress import EvalSchedule, Evaluation, Progress
from sgc_worker.train.trainable import SegmentOutput, Trainable
from sgc_worker.usercode import output


class Summing(Trainable):
    def run(self, should_stop):
        ((spec, checkpoint, stop),) = self.call.assignments
        start = checkpoint or Checkpoint(Progress(), {}, {"total": 0.0})
        self.progress = replace(start.progress)
        self.total = start.carried["total"]
        output.at(self.progress.steps, "training")
        print(f"adding from {self.progress.steps}")
        while self.progress.steps < stop:
            self.progress.steps += 1
            self.total += spec["factor"] * self.progress.steps
            if should_stop():
                break

    def save(self, printed):
        score = Evaluation(self.progress.steps, {"loss": self.total})
        self.progress.record_evaluation(score, EvalSchedule())
        return [SegmentOutput(Checkpoint(self.progress, {}, {"total": self.total}), (), [score], printed)]
