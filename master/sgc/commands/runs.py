"""`sgc runs` and `sgc show` read the runs on this machine and the detached ones alike."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from sgc.commands.locating import expects_a_stack, locate, may_have_a_stack
from sgc.detached.link import Link, checked_link, read_link
from sgc.errors import SgcError
from sgc.reporting.stored_runs import StoredRun, iso_time, list_runs, read_run
from sgc.results import ListedRun, RunList
from sgc.runs import lookup
from sgc.runs.folder import RunFolder

if TYPE_CHECKING:
    from sgc.detached.records import Record

_Stack = tuple[str | None, str | None]
"""This is a stack's name and region. None stands for the usual one."""


def read_anywhere(run: str, stack: str | None = None) -> StoredRun:
    found = locate(run, stack)
    if isinstance(found, RunFolder):
        return read_run(found)
    from sgc.reporting.remote_view import viewing

    with viewing(found) as view:
        return view.read()


def list_all_runs(parent: Path | None, stack: str | None) -> RunList:
    """With a folder, only the detached runs that it links to are listed."""
    here = list_runs(parent or lookup.RUNS)
    runs = list(here.runs)
    found = {run.out: read_link(RunFolder(Path(run.out))) for run in runs if run.status != "damaged"}
    links = {out: link for out, link in found.items() if link}
    lists_all = bool(stack) or (parent is None and may_have_a_stack())
    stacks: list[_Stack] = [(stack, None)] if lists_all else []
    stacks += dict.fromkeys((link.stack, link.region) for link in links.values() if not link.has_result)
    notes = list(here.notes)
    records = _records_in(stacks, notes, is_expected=expects_a_stack(stack))

    for place, run in enumerate(runs):
        link = links.get(run.out)
        record = records.pop(link.id, None) if link else None
        if link and record and not _is_pulled_to(link, record):
            runs[place] = replace(_listed(record), name=run.name, out=run.out)
        elif link and not (record or link.has_result):
            link = checked_link(RunFolder(Path(run.out)))
            if link and link.gone:
                runs[place] = replace(run, status="unfinished", detached=None)
                notes.append(link.note_on_state(run.name))
    if lists_all:
        runs += map(_listed, records.values())
    runs.sort(key=lambda run: run.changed, reverse=True)
    notes += [f"{run.name} failed: {run.cause}" for run in runs if run.cause]
    if not runs:
        notes.append(
            f"{parent or lookup.RUNS}/ holds no runs. `sgc train` makes one, and `sgc runs FOLDER` looks elsewhere."
        )
    return RunList(runs=runs, notes=tuple(notes))


def _records_in(stacks: list[_Stack], notes: list[str], *, is_expected: bool) -> dict[str, "Record"]:
    """Return the records by their ids. A stack that cannot be asked gets a note."""
    if not stacks:
        return {}
    from sgc.detached.stack_runs import StackRuns

    records: dict[str, Record] = {}
    asked: set[_Stack] = set()
    for name, region in stacks:
        if (name, region) in asked:
            continue
        try:
            runs = StackRuns.connect(name, region, is_optional=name is None)
            asked.add((runs.deployment.stack, runs.deployment.region))
            found, unreadable = runs.records.read_all()
            records |= {record.id: runs.checked(record) for record in found if record.state != "deleting"}
            notes += [f"The detached run {each} cannot be read; `sgc show {each}` says why." for each in unreadable]
        except (SgcError, OSError) as error:
            if name or is_expected:
                notes.append(f"The detached runs could not be listed: {error}.")
    notes[:] = dict.fromkeys(notes)
    return records


def _is_pulled_to(link: Link, record: "Record") -> bool:
    return link.has_result and link.launch == record.launch and record.state == "finished"


def _listed(record: "Record") -> ListedRun:
    assert record.state != "deleting"
    is_pulled = record.pulled != "no"
    return replace(
        record.summary,
        name=record.name,
        out=record.name,
        changed=iso_time(record.launched_at),
        status=record.state,
        stopped=record.summary.stopped if record.state == "finished" else None,
        cause=record.cause if record.state == "failed" else None,
        detached=None if is_pulled else record.name,
    )
