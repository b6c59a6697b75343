"""This module holds `sgc predict` and `sgc export`, and the choice of models that they share with `sgc.load`."""

import csv
import re
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from sgc.activity import LOADING_PYTORCH, activity
from sgc.detached.link import require_pulled
from sgc.environment.named_files import linked, require_sources
from sgc.errors import InputError, writing
from sgc.files.stored import damaged
from sgc.messages import Say, Setting, suggestion
from sgc.prediction.export.paths import checked_path
from sgc.results import Export, Prediction, Training
from sgc.runs.contents import Contents
from sgc.runs.folder import RunFolder, read_result
from sgc.sweeps import ranking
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
    indexes = _choose(result, wanted)
    if wanted.lower() != "ensemble" and config.entries[indexes[0]].settings.time:
        latest = max(result.models[index].fold or 0 for index in indexes)  # The earlier folds know only older rows.
        indexes = [index for index in indexes if (result.models[index].fold or 0) == latest]
    note = ranking.note_on_groups(result)
    if note and wanted.lower() == "best":
        warn(note)
    for index in indexes:
        if not result.models[index].weights:
            raise InputError(f"model {index} failed its dry run, and has no weights", remedy="choose another")
    if link and link.pulled == "best" and not all(folder.weights_of(index).exists() for index in indexes):
        raise InputError("only the best trial's weights were pulled", remedy=f"run `sgc pull {folder.shown} --all`")
    with activity(LOADING_PYTORCH):
        from sgc.prediction.ensemble import Ensemble
        from sgc.prediction.trained_models import load_models

    config = replace(config, objects=objects or {})
    with ExitStack() as scope:
        for path, source in (config.run.files or {}).items():
            with suppress(InputError):  # Another machine may have the file at its path, or the model may not need it.
                require_sources({path: source})
                scope.enter_context(linked({path: source}))
        members = load_models(folder, config, manifest, indexes, module)
    return Ensemble(members, config.objects.get(members[0].settings.data))


def _choose(run: Training, wanted: str) -> list[int]:
    """Return the indices of the wanted models. Of several models with one name, that is the best.

    A trial's name stands for all of its folds.
    """
    models = run.models
    order = ranking.best_first(run)
    if wanted.lower() in ("best", "ensemble"):
        best = ranking.best_models(run)
        if not best:
            raise InputError(
                "every model of the run diverged or failed", remedy="train again, or name one with " + Setting("model")
            )
        if wanted.lower() == "best":
            return best
        sound = [index for index in order if ranking.is_sound(models[index]) and not models[index].is_refit]
        halved = {index for trial in ranking.trials_of(run) if trial.stopped == "halving" for index in trial.models}
        return sorted([index for index in sound if index not in halved] or sound)
    if wanted in map(str, order):
        return [int(wanted)]
    named = [index for index in order if models[index].name == wanted]
    if named:
        return named[:1]
    for trial in ranking.trials_of(run):
        if trial.name == wanted:
            return trial.models
    names = ["best", "ensemble", *dict.fromkeys(model.name for model in models)]
    raise InputError(
        f"the run has no model {wanted!r}, and its numbers are 0 to {len(models) - 1}", remedy=suggestion(wanted, names)
    )


def predict(run: str, data: str, out: Path | None, model: str) -> Prediction:
    """`out` is replaced only once every row has its prediction."""
    is_named = out is not None
    out = out.expanduser() if out else Path("predictions.csv")
    _check_out(out, data, RunFolder.existing(run))
    notes = dict[str, None]()
    ensemble = load_ensemble(run, model, notes.setdefault)
    from sgc.data.preprocessing import prediction_cells
    from sgc.prediction.evaluation import Evaluator

    evaluator = Evaluator(ensemble.target)
    count = 0
    with (
        writing(out, "give an " + Setting("out") + " in a folder that you may write to"),
        replacing(out) as partial,
        partial.open("w", encoding="utf-8", errors="replace", newline="") as file,
        activity("Predicting rows") as progress,
    ):
        writer = csv.writer(file)
        for batch, predictions in ensemble.predictions(data, notes):
            files = batch.file_names()
            if not count:
                if not is_named:
                    _require_ours(out)
                header = prediction_cells.header(ensemble.target, predictions)
                writer.writerow(["file", *header] if files else header)
            columns = prediction_cells.columns(ensemble.target, predictions)
            if files:
                columns.insert(0, list(map(prediction_cells.as_text, files)))
            writer.writerows(zip(*columns, strict=True))
            evaluator.add(batch, predictions)
            count += len(predictions)
            progress.done = count
    metrics, baseline, marked = evaluator.results()
    indexes = [member.index for member in ensemble.members]
    return Prediction(
        out=str(out), rows=count, models=indexes, metrics=metrics, baseline=baseline, notes=(*notes, *marked)
    )


def _require_ours(out: Path) -> None:
    """The user has not named this file, so only earlier predictions may be replaced."""
    with suppress(FileNotFoundError), out.open("rb") as file:
        if not _HEADER.match(file.readline(100)):
            raise InputError(f"{out} exists, and sgc did not write it", remedy="name the file with " + Setting("out"))


def _check_out(out: Path, data: str, folder: RunFolder) -> None:
    if out.is_dir() or out.suffix.lower() != ".csv":
        raise InputError(Setting("out") + f" {out} must name a .csv file")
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
