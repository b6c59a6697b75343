"""A launch stores its `PreparedRun` as compressed JSON, from which each master rebuilds it. Nothing here is pickled.

The data and the code are named by their digests. A sweep's models are much alike, so the models are stored
field by field, and each distinct value of a field stands once.
"""

import dataclasses
import functools
import json
import zlib
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple, cast, get_type_hints

import numpy as np
from pydantic import TypeAdapter, ValidationError

from sgc.coding.specs import describe, parse
from sgc.config.run_config import ModelPlace
from sgc.data.dataset import Array
from sgc.data.splits import Split
from sgc.engine.kind import PreparedRun
from sgc.errors import InputError
from sgc.estimates.latency.call_latency import Latencies
from sgc.estimates.latency.traces import Trace
from sgc.estimates.workload import Workload
from sgc.messages import Message
from sgc.models.checks.data_parallelism import SplitAnalysis
from sgc.models.checks.memory import MemoryNeed
from sgc.models.definition import ModelDefinition
from sgc.models.templates import Template
from sgc.planning.plan import Plan

FORMAT = 1
_ROUNDS_OF_LATENCIES = 40
_OF_THE_LAUNCH = (
    "plan",
    "workload",
    "definitions",
    "analyses",
    "memory_needs",
    "files",
    "earlier_manifest",
    "templates",
)

Json = dict[str, Any]


class Launched(NamedTuple):
    run: PreparedRun
    quota: int | None
    python: str
    """This version of Python has pickled the run's objects."""


def pack(launched: Launched) -> bytes:
    run = launched.run
    plan = run.plan
    definitions = run.possible_definitions
    arrays = [[(digest, len(array)) for digest, array in each.data.arrays] for each in definitions]

    fields = {
        "format": FORMAT,
        "quota": launched.quota,
        "python": launched.python,
        "run": _by_field(PreparedRun, [run], _OF_THE_LAUNCH),
        "plan": _by_field(Plan, [plan], ("spec", "latencies")),
        "scheme": describe(plan.spec, plan.workers),
        "latencies": plan.latencies.base[:_ROUNDS_OF_LATENCIES].round(4).tolist(),
        "slope": plan.latencies.slope,
        "workload": _by_field(Workload, [run.workload]),
        "definitions": _by_field(ModelDefinition, definitions, ("data", "sources")),
        "templates": _by_field(Template, run.templates, ("definition",)),
        "arrays": _distinct(arrays),
        "sources": _distinct([sorted(each.sources) for each in definitions]),
        "analyses": _by_field(SplitAnalysis, run.analyses, ("caveats",)),
        "memory_needs": [
            (need.model, str(need.subject), need.least_bytes, need.usual_bytes, str(need.remedy))
            for need in run.memory_needs
        ],
    }
    return zlib.compress(json.dumps(fields).encode())


def unpack(content: bytes, open_array: Callable[[str, int], Array], read_source: Callable[[str], bytes]) -> Launched:
    """`open_array` gets an array's digest and its number of rows."""
    try:
        fields = json.loads(zlib.decompress(content))
        if fields["format"] <= FORMAT:
            run = _run_of(fields, functools.cache(open_array), functools.cache(read_source))
            return Launched(run, fields["quota"], fields["python"])
    except (ValueError, KeyError, TypeError, zlib.error, ValidationError):
        pass
    raise InputError(
        "the run was launched by another release of sgc",
        remedy="upgrade sgc on each machine, run `sgc deploy`, and resume the run",
    )


def _run_of(fields: Json, open_array: Callable[[str, int], Array], read_source: Callable[[str], bytes]) -> PreparedRun:
    (planned,) = _from_fields(Plan, fields["plan"])
    settings = planned["settings"]
    spec = parse(fields["scheme"], workers=planned["workers"], models=len(planned["model_plans"]), code=settings.code)
    base = np.array(fields["latencies"])
    latencies = Latencies(Trace(base, np.zeros_like(base), np.ones(base.shape, bool)), fields["slope"], settings.seed)

    def split_of(arrays: list[tuple[str, int]]) -> Split:
        return Split.from_arrays([(digest, open_array(digest, rows)) for digest, rows in arrays])

    splits = _expanded(fields["arrays"], split_of)
    sources = _expanded(fields["sources"], lambda keys: {key: read_source(key) for key in keys})
    definitions = [
        ModelDefinition(**_with_place(values), data=split, sources=code)
        for values, split, code in zip(
            _from_fields(ModelDefinition, fields["definitions"]), splits, sources, strict=True
        )
    ]
    models = len(planned["model_plans"])
    templates = zip(_from_fields(Template, fields.get("templates", {})), definitions[models:], strict=True)
    (values,) = _from_fields(PreparedRun, fields["run"])
    return PreparedRun(
        **values,
        plan=Plan(**planned, spec=spec, latencies=latencies),
        workload=Workload(**_from_fields(Workload, fields["workload"])[0]),
        definitions=definitions[:models],
        templates=[Template(**each, definition=definition) for each, definition in templates],
        analyses=[SplitAnalysis(**each, caveats=[]) for each in _from_fields(SplitAnalysis, fields["analyses"])],
        memory_needs=[MemoryNeed(model, Message(subject), *rest) for model, subject, *rest in fields["memory_needs"]],
        files={},
        earlier_manifest=values["manifest"],
    )


def _with_place(values: Json) -> Json:
    """A plan from before there were trials has none. Each of its models is then a trial of its own."""
    return {"place": ModelPlace(values["index"], values["index"])} | values


@functools.cache
def _adapter(kind: type, field: str) -> TypeAdapter[Any]:
    return TypeAdapter(get_type_hints(kind)[field])


def _by_field(kind: type, objects: Sequence[object], apart_from: Collection[str] = ()) -> Json:
    columns = {}
    for field in dataclasses.fields(kind):
        if field.name not in apart_from:
            adapter = _adapter(cast(Any, kind), field.name)
            values = [getattr(each, field.name) for each in objects]
            dumped = {id(value): value for value in values}
            dumped = {key: adapter.dump_python(value) for key, value in dumped.items()}
            columns[field.name] = _distinct([dumped[id(value)] for value in values])
    return columns


def _from_fields(kind: type, columns: Json) -> list[Json]:
    """Return each object's keywords. A field that an earlier release did not have gets its default."""
    values = {name: _expanded(each, _adapter(cast(Any, kind), name).validate_python) for name, each in columns.items()}
    return [dict(zip(values, row, strict=True)) for row in zip(*values.values(), strict=True)]


def _distinct(values: Sequence[object]) -> Json:
    """Python's own JSON keeps infinities, which pydantic's would turn into null."""
    texts = {id(value): json.dumps(value, default=_plain) for value in {id(each): each for each in values}.values()}
    places = {text: place for place, text in enumerate(dict.fromkeys(texts.values()))}
    return {"values": list(map(json.loads, places)), "which": [places[texts[id(value)]] for value in values]}


def _expanded(column: Json, build: Callable[[Any], Any]) -> list[Any]:
    built = list(map(build, column["values"]))
    return [built[place] for place in column["which"]]


def _plain(value: Any) -> Any:
    """Return an enum's value, or a NumPy scalar as Python's."""
    return value.item() if isinstance(value, np.generic) else value.value
