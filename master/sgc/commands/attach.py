"""`sgc attach` watches a detached run until it ends, and `sgc stop` first asks it to."""

import time
from contextlib import suppress
from dataclasses import replace

from sgc.commands.locating import locate_detached
from sgc.detached.detached_run import DetachedRun
from sgc.detached.records import MASTER_LOG_FORMAT
from sgc.errors import InputError, Interrupted, RunError
from sgc.fleets.rpc.retry import LAMBDA_WAIT_SECONDS
from sgc.reporting.console import ConsoleReporter
from sgc.reporting.remote_view import RemoteView, viewing
from sgc.results import AnyRun
from sgc.runs.json_lines import RowReader
from sgc.runs.status import read_status

_POLL_SECONDS = 1.0
_POLLS_PER_CHECK = 5
"""The state machine is asked less often than the bucket."""
_EARLIER_LINES = 10


def attach(run: str, stack: str | None, reporter: ConsoleReporter) -> AnyRun:
    detached = locate_detached(run, stack)
    return _watch(detached, reporter, f"the run {detached.name} goes on in AWS", "`sgc stop` stops it")


def stop(run: str, stack: str | None, reporter: ConsoleReporter) -> AnyRun:
    detached = locate_detached(run, stack)
    if not detached.is_running:
        reporter.say(f"The run {detached.name} has already ended.")
        with viewing(detached) as view:
            return view.read().result
    detached.stack.ask_to_stop(detached.record)
    reporter.say(f"The run {detached.name} has been asked to stop. It saves its work first.")
    return _watch(detached, reporter, f"the run {detached.name} will stop all the same", "`sgc runs` shows when")


def _watch(detached: DetachedRun, reporter: ConsoleReporter, meanwhile: str, remedy: str) -> AnyRun:
    with viewing(detached) as view:
        try:
            if detached.is_running:
                _follow(view, reporter)
        except KeyboardInterrupt:
            raise Interrupted(f"no longer watching, and {meanwhile}", remedy=remedy) from None
        result = view.read().result
    if result.status == "failed":
        raise RunError(f"the run failed: {detached.record.cause}", next_step=result.notes[-1])
    return result


def _follow(view: RemoteView, reporter: ConsoleReporter) -> None:
    detached = view.detached
    log = RowReader(view.master_log, MASTER_LOG_FORMAT)
    heard_at = time.monotonic()
    is_cut_off = False
    polls = 0
    with reporter.progress(live=True) as show:
        while detached.is_running:
            try:
                detached.refresh(ask_state_machine=polls % _POLLS_PER_CHECK == 0)
                view.fetch(lambda path: path in (view.status, view.master_log))
            except OSError as error:
                if time.monotonic() > heard_at + LAMBDA_WAIT_SECONDS:
                    raise RunError(f"the bucket cannot be reached ({error})", remedy="the run goes on") from None
                if not is_cut_off:
                    reporter.say("Waiting for the network. The run goes on meanwhile.")
                is_cut_off = True
            else:
                heard_at = time.monotonic()
                is_cut_off = False
                lines = [str(row.get("text", "")) for row in log.new_rows()]
                if not polls:
                    lines = lines[-_EARLIER_LINES:]
                for line in lines:
                    reporter.say(line)
                with suppress(FileNotFoundError, InputError):
                    status = read_status(view)
                    elapsed = max(0.0, time.time() - detached.record.launched_at)
                    show(replace(status, result=replace(status.result, wall_seconds=elapsed)))
                polls += 1
            if detached.is_running:
                time.sleep(_POLL_SECONDS)
