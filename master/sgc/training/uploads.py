"""These functions put in the store what workers need in order to build a run's models: data, code and a spec."""

from collections.abc import Sequence

from sgc.activity import tracked
from sgc.engine.reporter import Say
from sgc.fleets.store.run_store import RunStore
from sgc.models.definition import ModelDefinition
from sgc.scheduling.config import ModelPlan
from sgc.training.data_parallel.master_model import MasterModel


def upload_for_gradients(models: Sequence[MasterModel], run_store: RunStore, say: Say = lambda line: None) -> None:
    """A worker that computes gradients needs only the training inputs and targets."""
    _upload([model.definition for model in models], slice(2), run_store, say)
    run_store.requests.models = [run_store.put_once(model.model_frame(run_store.put_once)) for model in models]


def upload_for_segments(
    definitions: Sequence[ModelDefinition],
    model_plans: Sequence[ModelPlan],
    run_store: RunStore,
    say: Say = lambda line: None,
) -> None:
    _upload(definitions, slice(None), run_store, say)
    pairs = zip(definitions, model_plans, strict=True)
    run_store.requests.trainers = [definition.trainer_spec(model_plan) for definition, model_plan in pairs]


def _upload(definitions: Sequence[ModelDefinition], which_arrays: slice, run_store: RunStore, say: Say) -> None:
    first_with_code: dict[object, int] = {}
    for index, definition in enumerate(tracked("Uploading the data and the code", definitions)):
        for digest, array in definition.data.arrays[which_arrays]:
            run_store.put_data(array, digest, say)
        for key, source in definition.sources.items():
            run_store.put_code(key, source, say)
        user_code = tuple((ref.source, ref.name) for ref in definition.refs if ref and ref.source)
        if user_code:
            first_with_code.setdefault(user_code, index)
    run_store.requests.to_try = list(first_with_code.values())
    run_store.open_task_list()
