"""`sgc export` writes a trained model as a file that runs without sgc."""

from dataclasses import replace
from pathlib import Path

from sgc.commands.predict import load_ensemble
from sgc.prediction.export.paths import checked_path
from sgc.results import Export


def export(run: str, out: Path, model: str, data: str | None) -> Export:
    out = checked_path(out)
    notes: list[str] = []
    ensemble = load_ensemble(run, model, notes.append)
    from sgc.prediction.export.exporter import export_file

    result = export_file(ensemble, out, data)
    return replace(result, notes=(*notes, *result.notes))
