"""The master's copy of one model: its weights, its optimizer, and how far it has come."""

from dataclasses import replace

from torch import Tensor

from sgc.models import splitting, trial
from sgc.models.kits import Kit
from sgc.training.originals import Original
from sgc.training.sums import Decoded
from sgc_worker.batches import Batches
from sgc_worker.carried import overwrite
from sgc_worker.own_optimizer import make_optimizer
from sgc_worker.progress import Progress, Scoring
from sgc_worker.seeds import derive_seed
from sgc_worker.states import State, joined, weights_of


class MasterCopy(Original):
    def __init__(
        self,
        kit: Kit,
        index: int,
        *,
        seed: int,
        batch_size: int,
        total_steps: int,
        findings: splitting.Findings | None = None,
    ) -> None:
        built = trial.build(kit, own_seed := derive_seed(seed, index))
        super().__init__(kit, own_seed, findings or splitting.try_out(kit, own_seed), built.model, built.given)
        self.index, self.total_steps, self._batch_size = index, total_steps, batch_size
        self.batches = Batches(kit.data.train_rows, batch_size, seed, index)
        self.progress = Progress()
        self._best: dict[str, Tensor] = {}
        self._own = {name: tensor for name, tensor in self.tensors.items() if name not in self.given}
        self._optimizer = make_optimizer(self.model, kit.regimen(total_steps), own_seed, kit.sources.__getitem__)

    def step_frame(self, step: int) -> bytes:
        return self.frame_for(step, self.batches[step])

    def update(self, decoded: Decoded) -> None:
        """The one gate to the optimizer."""
        self.take(decoded, self._batch_size)
        self._optimizer.step(self.progress.steps)
        self.progress.count(decoded.loss, decoded.weight)

    def take_score(self, progress: Progress, scoring: Scoring) -> None:
        """A worker has scored the weights as they are now."""
        self.progress = replace(progress)
        if progress.keeps_as_best(scoring):
            self._best = weights_of(self.model, apart_from=self.given)

    def weights(self) -> State:
        return State(replace(self.progress), joined(model=self._own))

    def state(self) -> State:
        """A copy that later updates leave alone."""
        tensors = joined(model=self._own, optimizer=self._optimizer.state(), best=self._best)
        return State(replace(self.progress), tensors)

    def restore(self, state: State) -> None:
        for name, tensor in self._own.items():
            overwrite(tensor, state.tensors[f"model/{name}"])
        self._optimizer.restore(state.part("optimizer"))
        self.progress, self._best = state.progress, state.part("best")
