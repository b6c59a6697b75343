"""The master's half of a toy kind of work."""

import hashlib
from dataclasses import replace
from pathlib import Path

from sgc.engine.kind import SoloKind
from sgc.runs.run_unit import Definition
from sgc_worker.wire.protocol import CodeRef

SOURCE = Path(__file__).with_name("toy_trainable.py").read_bytes()
KEY = f"code/{hashlib.sha256(SOURCE).hexdigest()}.py"


class Sums(SoloKind):
    def define(self, entry):
        return Definition(index=entry.number, place=entry.place, settings=entry.settings, sources={KEY: SOURCE})

    def work(self, unit):
        return {"trainable": CodeRef("Summing", {}, KEY, "toy"), "spec": {"factor": unit.definition.settings.lr}}

    def result(self, unit, checkpoint, folder, say):
        return replace(unit.so_far(), loss=checkpoint.carried["total"] if checkpoint else None)
