"""`sgc logs` prints what a run's models have printed, and their tracebacks."""

import functools
import json
import time
from collections.abc import Callable, Iterable, Iterator

from sgc.commands.locating import locate
from sgc.config.function_config import FunctionConfig
from sgc.detached.link import read_link
from sgc.errors import InputError
from sgc.messages import Say, printable_lines, suggestion
from sgc.reporting.stored_runs import read_run
from sgc.results import Training
from sgc.runs.contents import Contents
from sgc.runs.folder import RunFolder
from sgc.runs.model_logs import LogReader
from sgc.runs.run_unit import fold_suffix
from sgc_worker.usercode.output import Line

_FOLLOW_SECONDS = 0.3
_FOLLOW_DETACHED_SECONDS = 2.0


def log_lines(run: str, model: str | None, stack: str | None, say: Say, *, follow: bool) -> Iterator[tuple[int, Line]]:
    """Yield each line with its model. With `follow`, go on until the run has ended."""
    found = locate(run, stack)
    if isinstance(found, RunFolder):
        pause = functools.partial(time.sleep, _FOLLOW_SECONDS)
        yield from _lines_in(found, model, say, pause if follow else None)
        return
    from sgc.reporting.remote_view import viewing

    with viewing(found) as view:

        def fetch() -> None:
            view.fetch(lambda path: path.parent == view.model_logs or path in (view.status, view.result))

        def wait_for_more() -> None:
            time.sleep(_FOLLOW_DETACHED_SECONDS)
            found.refresh()
            fetch()

        fetch()
        yield from _lines_in(view, model, say, wait_for_more if follow else None)


def _lines_in(
    folder: RunFolder, model: str | None, say: Say, wait_for_more: Callable[[], None] | None
) -> Iterator[tuple[int, Line]]:
    config, manifest = folder.read_config()
    link = read_link(folder)
    if link and link.gone:
        say(link.note_on_state())
    if config.function:
        yield from _lines_of_items(folder, config.function, model, say, wait_for_more)
        return
    indexes = _chosen([(settings.name or "") + fold_suffix(place.fold) for _, place, settings in config.entries], model)
    for loss in Contents(folder, manifest).faults([folder.log_of(index) for index in indexes]):
        say(loss)
    count = 0
    for lines in _new_lines(folder, indexes, wait_for_more):
        count += len(lines)
        yield from lines
    if count:
        return
    result = read_run(folder, curves=False).result
    assert isinstance(result, Training)
    models = result.models
    for index in indexes:
        if models[index].error:  # The result keeps this line, even without a log.
            count += 1
            yield index, Line(models[index].steps, "training", "error", f"Stopped {models[index].error}")
    if not count:
        say("There is no output: the models have printed nothing on the workers, or an earlier release made the run.")


def _lines_of_items(
    folder: RunFolder, function: FunctionConfig, wanted: str | None, say: Say, wait_for_more: Callable[[], None] | None
) -> Iterator[tuple[int, Line]]:
    """Yield each line with the number of its item or its trial."""
    if wanted is not None and not wanted.strip().isdecimal():
        raise InputError(f"the run has no {function.noun} {wanted!r}", remedy="give its number")
    count = 0
    for lines in _new_lines(folder, range(function.blocks), wait_for_more):
        for line in sorted((line for _, line in lines), key=lambda line: line.step):
            if wanted is None or line.step == int(wanted):
                count += 1
                yield line.step, line
    if not count:
        say("There is no output: the function has printed nothing.")


def _new_lines(
    folder: RunFolder, units: Iterable[int], wait_for_more: Callable[[], None] | None
) -> Iterator[list[tuple[int, Line]]]:
    readers = {index: LogReader(folder, index) for index in units}
    while True:
        is_live = folder.is_live()
        yield [(index, line) for index, reader in readers.items() for line in reader.new_lines()]
        if not (wait_for_more and is_live):
            return
        wait_for_more()


def as_json(number: int, line: Line) -> str:
    if line.phase == "item":
        return json.dumps({"item": number, "kind": line.kind, "text": line.text})
    return json.dumps({"model": number, **line._asdict()})


def as_text(model: int, line: Line) -> str:
    """Begin each line with its place, so that a search with grep keeps that."""
    places = {"build": "build", "validation": f"validation after step {line.step}"}
    prefix = f"[model {model}, {places.get(line.phase, f'step {line.step}')}]"
    if line.phase == "item":
        prefix = f"[{model}]"
    text = f"({line.text})" if line.kind == "cut" else line.text
    return "\n".join(f"{prefix} {each}" for each in printable_lines(text).split("\n"))


def _chosen(names: list[str], wanted: str | None) -> list[int]:
    if wanted is None:
        return list(range(len(names)))
    found = [index for index in range(len(names)) if wanted.strip() == str(index)]
    found = found or [index for index, name in enumerate(names) if wanted.strip() == name]
    if not found:
        problem = f"the run has no model {wanted!r}, and its numbers are 0 to {len(names) - 1}"
        raise InputError(problem, remedy=suggestion(wanted, dict.fromkeys(names)))
    return found
