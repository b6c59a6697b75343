"""The plan of a run of the user's function has only its settings and the keys of its inputs. The rest follows."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from pydantic import BaseModel

from sgc.config.function_config import FunctionConfig
from sgc.config.settings import RunSettings
from sgc.engine.prepared_run import PreparedRun
from sgc.estimates.detached_master import DetachedMaster
from sgc.functions.inputs import Inputs
from sgc.functions.kind import Block, FunctionKind
from sgc.planning.plan_builder import make_plan
from sgc.runs.folder import RunManifest


class StoredFunctionPlan(BaseModel):
    function: FunctionConfig
    inputs: Inputs
    settings: RunSettings
    manifest: RunManifest
    bytecode: list[str]
    memory_mb: int
    in_vpc: bool
    master: DetachedMaster | None

    @classmethod
    def of(cls, run: PreparedRun[Any]) -> "StoredFunctionPlan":
        assert isinstance(run.kind, FunctionKind)
        return cls(
            function=run.kind.config,
            inputs=run.kind.inputs,
            settings=run.plan.settings,
            manifest=run.manifest,
            bytecode=list(run.bytecode),
            memory_mb=run.workload.memory_mb,
            in_vpc=run.workload.in_vpc,
            master=run.workload.detached,
        )

    def rebuild(self, read_source: Callable[[str], bytes]) -> PreparedRun[Block]:
        sources = {key: read_source(key) for key in self.inputs.keys}
        run = FunctionKind().build(self.function, self.inputs, sources, make_plan(self.settings), self.manifest)
        run.workload = replace(run.workload, memory_mb=self.memory_mb, in_vpc=self.in_vpc, detached=self.master)
        run.bytecode = self.bytecode
        return run
