"""`FunctionKind` is the kind of work that runs the user's own function.

Its units are blocks of items, and a step is one item. A study has one trial in each block, and its blocks form waves.
Where each block stands follows from the run's log of results. A checkpoint holds only a resumable loop that has paused.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

from sgc.coding.specs import Spec
from sgc.config.function_config import FunctionConfig
from sgc.config.run_config import ModelPlace
from sgc.config.settings import ModelSettings
from sgc.engine.kind import Kind, RunStart
from sgc.engine.prepared_run import PreparedRun
from sgc.engine.strategy import Strategy, TrainContext
from sgc.environment.needs import Needs
from sgc.errors import InputError
from sgc.estimates.workload import Workload
from sgc.functions.call import FunctionCall
from sgc.functions.history import History
from sgc.functions.inputs import Inputs
from sgc.functions.outputs import write_outputs, write_table
from sgc.functions.summary import FIRST_ITEMS, Summary
from sgc.messages import Setting, counted
from sgc.planning.plan import Plan
from sgc.planning.plan_builder import with_a_worker_for_each_model
from sgc.results import FunctionRun, Training
from sgc.runs.folder import RunFolder, RunManifest
from sgc.runs.results_log import Note, as_record, read_log
from sgc.runs.run_unit import Definition, RunUnit, steps_left
from sgc.scheduling.unit import UnitPlan
from sgc_worker.functions.report import Entry, ItemFailure
from sgc_worker.train.checkpoint import Checkpoint
from sgc_worker.train.progress import Progress
from sgc_worker.wire.protocol import CodeRef, Work

_MOST_ITEMS_IN_OWN_PROCESSES = 1000
"""In a larger map, quick items share a process, because a fork takes longer than they do."""


@dataclass(eq=False, kw_only=True)
class Block(RunUnit):
    arguments: str | None = None
    """This key has the block's items, or the study that its trial starts from."""
    place: int = 0
    trial: int | None = None
    tries: int = 0
    has_checkpoint: bool = False
    suspect_until: int = 0
    """One of the items before this position has ended a whole worker."""
    crashes: int = 0
    verdict: ItemFailure | None = None

    @property
    def signature(self) -> str:
        return "function"


class FunctionKind(Kind[Block]):
    knows_its_cost = False

    def __init__(self, call: FunctionCall | None = None) -> None:
        """A detached master has no call."""
        self.call = call
        self.history: History | None = None

    def prepare(self, start: RunStart) -> PreparedRun[Block]:
        from sgc.functions import packing  # A detached master has no Arrow, and never prepares.

        assert self.call is not None
        assert start.config.function is not None
        folder = start.folder
        if self.call.study:
            self.call.study.require_a_working_sampler(start.config.run.wave or 1)
        packed = packing.pack(self.call, start.config.function)
        if start.manifest:
            packing.require_same(packed.config, folder.read_config()[0].function)
        else:
            for path in filter(lambda path: path.exists(), (folder.outputs, folder.results_table)):
                raise InputError(
                    f"{path} exists, and a run would write there", remedy="choose another " + Setting("out")
                )

        start.fleet.set_clock_mode(solo_on_wall_clock=True)
        manifest = start.manifest or RunManifest.new()
        run = self.build(packed.config, packed.inputs, packed.sources, start.plan, manifest)
        if start.fleet.costs_money:
            run.plan = with_a_worker_for_each_model(run.plan, start.config.run, start.fleet.quota())
        run.workload = workload_of(run.plan, costs_money=start.fleet.costs_money)
        run.needs = Needs(packed.packages, texts=list(packed.sources.values()))
        run.earlier_manifest = start.manifest
        run.bytecode = ["the function"] if packed.has_bytecode else []

        if self.call.study and next(read_log(folder.results_log), None) is None:
            note = self.call.study.as_note(run.plan.settings.seed)
            run.files = {folder.results_log.name: as_record(note.pack())}
            self.take(run, note)
        return run

    def build(
        self, config: FunctionConfig, inputs: Inputs, sources: Mapping[str, bytes], plan: Plan, manifest: RunManifest
    ) -> PreparedRun[Block]:
        self.config = config
        self.inputs = inputs
        self.summary = Summary(config)
        self._settings = plan.settings
        settings = ModelSettings()
        blocks = []
        for index in range(config.blocks):
            # One definition has the sources for all, so that they are looked at once.
            definition = Definition(
                index=index, place=ModelPlace(index, index), settings=settings, sources={} if index else dict(sources)
            )
            steps = len(range(index, config.items, config.blocks))
            wave = index // (plan.settings.wave or config.blocks)
            blocks.append(
                Block(index=index, definition=definition, plan=UnitPlan(steps=steps, batch_size=1, wave=wave))
            )
        for block, (key, place) in zip(blocks, inputs.places(), strict=False):
            block.arguments = key
            block.place = place
        plan = plan.of_units(blocks)
        return PreparedRun(
            kind=self,
            units=blocks,
            plan=plan,
            workload=workload_of(plan, costs_money=True),
            function=config,
            manifest=manifest,
            earlier_manifest=manifest,
        )

    def restore(self, run: PreparedRun[Block], folder: RunFolder) -> None:
        for block in run.units:
            block.progress = Progress()
        for record in read_log(folder.results_log, repair=True):
            self.take(run, record)
        if run.resumed and not folder.keeps_checkpoints_in_store:
            write_outputs(folder, run.config)

    def take(self, run: PreparedRun[Block], record: Entry | Note) -> None:
        """Bring the run up to date with the next record of its log."""
        history = self.history
        if isinstance(record, Entry):
            block = run.units[record.item % len(run.units)]
            block.progress.steps += record.state != "running"
            block.tries = record.tries
            block.has_checkpoint = record.has_checkpoint
            self.summary.add(record, history.add(record) if history and record.state != "running" else None)
        elif history is None:
            self.history = History(record, self.config.items, self._settings.wave or 1)
        else:
            history.close_wave(record)
            for block in run.units[history.open_items.start :] if history.has_stopped else ():
                block.progress.stopped = "patience"

    def work(self, unit: Block) -> Work:
        """`FunctionSpec` in `sgc_worker/functions/trainable.py` describes the spec."""
        config = self.config
        spec = {
            "objects": self.inputs.objects,
            "file": self.inputs.file,
            "seed": self._settings.seed,
            "call_timeout": self._settings.call_timeout,
            "shares_processes": config.command == "map" and config.items > _MOST_ITEMS_IN_OWN_PROCESSES,
            "block": unit.index,
            "blocks": config.blocks,
            "position": unit.progress.steps,
            "arguments": unit.arguments,
            "place": unit.place,
            "trial": unit.trial,
            "tries": unit.tries,
            "has_checkpoint": unit.has_checkpoint,
            "is_suspect": unit.progress.steps < unit.suspect_until,
            "verdict": unit.verdict,
        }
        return {"trainable": CodeRef("function", {}), "spec": spec}

    def strategy_for(self, spec: Spec) -> type[Strategy]:
        from sgc.functions.strategy import FunctionStrategy

        return FunctionStrategy

    def announcement(self, run: PreparedRun[Block], plan: Plan, workload: Workload) -> str:
        config = self.config
        wave = plan.settings.wave
        workers = counted(min(workload.workers, wave or config.blocks), "worker")
        waves = f", in waves of {wave}" if wave else ""
        return f"Function: {config.name} on {workers}; {counted(steps_left(run.units), config.noun)} to do{waves}."

    def so_far(self, run: PreparedRun[Block], totals: Training) -> FunctionRun:
        return self.summary.as_run(totals, has_stopped=bool(self.history and self.history.has_stopped))

    def finish(self, context: TrainContext, totals: Training, checkpoints: Iterator[Checkpoint | None]) -> FunctionRun:
        if not context.folder.keeps_checkpoints_in_store:
            write_table(context.folder, self.config)
        return replace(self.so_far(context.run, totals), notes=tuple(self.summary.notes))


def workload_of(plan: Plan, *, costs_money: bool) -> Workload:
    workload = plan.workload()
    segment_config = replace(
        workload.scheduler_config.segment_config,
        open_ended=True,
        backups=plan.settings.backups,
        downloads=False,  # The strategy decides on each, once it knows the size.
        first_calls=FIRST_ITEMS if costs_money else None,
    )
    return replace(workload, scheduler_config=replace(workload.scheduler_config, segment_config=segment_config))
