"""This module holds `sgc predict` and `sgc export`, and the loading of models that they share with `sgc.load`."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from sgc.activity import LOADING_PYTORCH, Activity, activity
from sgc.detached.link import require_pulled
from sgc.environment.named_files import linked, require_sources
from sgc.errors import InputError, writing
from sgc.files.stored import damaged
from sgc.messages import Say, Setting
from sgc.prediction.choice import chosen_models, is_by_rank
from sgc.prediction.export.paths import checked_path
from sgc.results import Export, Prediction, Training
from sgc.runs.contents import Contents
from sgc.runs.folder import RunFolder, read_result
from sgc.sweeps import ranking
from sgc.sweeps.segments import by_segment
from sgc_worker.storage.atomic import replacing

if TYPE_CHECKING:
    from sgc.prediction.ensemble import Ensemble


_HEADER = re.compile(rb"(file,)?prediction(_|,probability_|\r\n)")


def load_ensemble(
    run: str,
    model: int | str,
    warn: Say,
    objects: Mapping[str, object] | None = None,
    module: object = None,
) -> "Ensemble":
    folder = RunFolder.existing(run)
    link = require_pulled(folder, with_result=True)
    config, manifest = folder.read_config()
    if config.function:
        raise InputError(f"the run in {run} has run a function, and has no models", remedy="read it with sgc.read")
    if not folder.result.exists():
        Contents(folder, manifest).require_if_listed(folder.result, "write it again with `sgc resume`")
        raise InputError(
            f"the run in {run} has not finished, and has no result.json", remedy="finish it with `sgc resume`"
        )
    result = ranking.with_trials(read_result(folder.result, Training))
    if len(result.models) != len(config.models):
        raise damaged(folder.result)
    wanted = str(model).strip()
    weights = chosen_models(result, config, wanted)
    note = ranking.note_on_groups(by_segment(result)[None])
    if note and wanted.lower().startswith(("best", "blend", "top:")):
        warn(note)
    for index in weights:
        if not result.models[index].weights:
            raise InputError(f"model {index} failed its dry run, and has no weights", remedy="choose another")
    if link and link.pulled == "best" and not all(folder.weights_of(index).exists() for index in weights):
        problem = "only the best trial's weights were pulled"
        if result.blend:
            problem += ", with those of the blend"
        raise InputError(problem, remedy=f"run `sgc pull {folder.shown} --all`")
    with activity(LOADING_PYTORCH):
        from sgc.prediction.ensemble import Ensemble
        from sgc.prediction.routing import RoutedEnsemble
        from sgc.prediction.trained_models import load_models

    config = replace(config, objects=objects or {})
    with ExitStack() as scope:
        for path, source in (config.run.files or {}).items():
            with suppress(InputError):  # Another machine may have the file at its path, or the model may not need it.
                require_sources({path: source})
                scope.enter_context(linked({path: source}))
        members = load_models(folder, config, manifest, weights, module)
    if result.by and is_by_rank(wanted):
        return RoutedEnsemble(members, result.by, [segment.value for segment in result.segments])
    return Ensemble(members, config.objects.get(members[0].settings.data))


def predict(run: str, data: str, out: Path | None, model: str, included: Sequence[str] = ()) -> Prediction:
    """`out` is replaced only once every row has its prediction."""
    is_named = out is not None
    path = out.expanduser() if out else Path("predictions.csv")
    _check_out(path, data, RunFolder.existing(run))
    notes = dict[str, None]()
    ensemble = load_ensemble(run, model, notes.setdefault)
    from sgc.prediction import output_file
    from sgc.prediction.evaluation import Evaluator
    from sgc.prediction.predictor import Predictor

    target = ensemble.target
    evaluator = Evaluator(target)

    def batches(progress: Activity) -> Iterator[output_file.OutputBatch]:
        for batch, predictions in ensemble.predictions(data, notes):
            rows = output_file.output_batch(batch, predictions, target, included)
            if not (progress.done or is_named):
                _require_ours(path, rows.header)
            yield rows
            evaluator.add(batch, predictions)
            progress.done += len(predictions)

    with (
        writing(path, "give an " + Setting("out") + " in a folder that you may write to"),
        replacing(path) as partial,
        activity("Predicting rows") as progress,
    ):
        if path.suffix.lower() == ".csv":
            output_file.write_csv(partial, target, batches(progress))
        else:
            output_file.write_parquet(partial, target, Predictor(ensemble).classes, batches(progress))
    metrics, baseline, marked = evaluator.results()
    return Prediction(
        out=str(path),
        rows=int(progress.done),
        models=[member.index for member in ensemble.members],
        metrics=metrics,
        baseline=baseline,
        by=ensemble.by,
        notes=(*notes, *marked),
    )


def _require_ours(out: Path, header: Sequence[str]) -> None:
    """The user has not named this file, so only earlier predictions may be replaced."""
    with suppress(FileNotFoundError), out.open("rb") as file:
        line = file.readline(2**20)
        if not (_HEADER.match(line) or line == f"{','.join(header)}\r\n".encode(errors="replace")):
            raise InputError(f"{out} exists, and sgc did not write it", remedy="name the file with " + Setting("out"))


def _check_out(out: Path, data: str, folder: RunFolder) -> None:
    if out.is_dir() or out.suffix.lower() not in (".csv", ".parquet"):
        raise InputError(Setting("out") + f" {out} must name a .csv file or a .parquet file")
    if not out.exists():
        return
    needed = {Path(data).expanduser(), folder.trace, *(Path(model.data) for model in folder.read_config()[0].models)}
    if any(path.exists() and out.samefile(path) for path in needed):
        raise InputError(
            Setting("out") + f" {out} would overwrite the data, or a file of the run", remedy="choose another name"
        )


def export(run: str, out: Path, model: str, data: str | None) -> Export:
    out = checked_path(out)
    notes: list[str] = []
    ensemble = load_ensemble(run, model, notes.append)
    from sgc.prediction.export.exporter import export_file

    result = export_file(ensemble, out, data)
    return replace(result, notes=(*notes, *result.notes))
