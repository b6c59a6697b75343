"""`sgc.connect`: gets workers ready for the caller's own loop."""

import tempfile
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

from torch import nn

from sgc.coding.specs import SoloSpec, describe
from sgc.config.loading import load_config
from sgc.errors import InputError, RunError, explained, shortened
from sgc.estimates.cost import Meter
from sgc.estimates.placement import StoredArray
from sgc.fleets.choice import open_fleet, using
from sgc.models import reach
from sgc.models.objects import with_handles
from sgc.planning.plans import Plan, make_plan, within_quota
from sgc.reporting.progress import Display
from sgc.runs.ledger import Ledger
from sgc.training import admission
from sgc.training.connection import Connection
from sgc.training.guests import Guest, as_given
from sgc.training.uploads import share
from sgc_worker.seeds import derive_seed


def open_connection(model: Any, loss: Any, data: Any, settings: Mapping[str, Any], display: Display) -> Connection:
    modules = list(model) if isinstance(model, list | tuple) else [model]
    if not (modules and all(isinstance(each, nn.Module) for each in modules)):
        raise InputError(f"the model is {shortened(model)}; give a torch.nn.Module, or a list of them")
    if not (callable(loss) or isinstance(loss, str)):
        raise InputError(f"the loss is {shortened(loss)}; give a torch loss, or a function (output, target)")
    objects: dict[str, object] = {}
    config = load_config(None, with_handles({**settings, "loss": loss, "models": len(modules)}, objects))
    plan, split = make_plan(config.run), as_given(data)
    if plan.auto or isinstance(plan.spec, SoloSpec):
        raise InputError(f"--scheme {config.run.scheme} takes its own steps; name one that splits a batch")
    with ExitStack() as stack:
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="sgc-", ignore_cleanup_errors=True)))
        fleet = stack.enter_context(using(open_fleet(config.run, plan.workers, scratch, display.say, display.alert)))
        guests = [
            Guest(module, config.models[0], objects, split, derive_seed(config.run.seed, index))
            for index, module in enumerate(modules)
        ]
        plan = _sized(within_quota(plan, config, fleet.quota(), display.say), guests)
        fleet.suit(solo_on_wall_clock=False)
        fleet.deadlines.kinds = [str(index) for index in range(len(guests))]
        packages = {name for guest in guests for name in guest.code.packages}
        for note in reach.lacking_packages(packages) if fleet.name == "local" else ():
            display.say(note)
        meter = Meter(fleet.priced(plan.workload(pairs=True)))
        bytecode = [flag for guest in guests for flag in guest.code.bytecode]
        try:
            budget = admission.open_budget(plan, meter, Ledger(scratch / "ledger.json"), fleet, bytecode)
            admission.settle_route(plan, budget, fleet, display.say)
            display.say(f"Scheme: {describe(plan.spec, plan.workers)} on {plan.workers} workers.")
            share([guest.original for guest in guests], fleet.exchange, display.say)
            admission.warm_up(plan, meter.workload, fleet)
        except OSError as error:
            raise RunError(explained(error)) from error
        return Connection(guests[0] if modules[0] is model else guests, plan, fleet, budget, stack, display.say)


def _sized(plan: Plan, guests: list[Guest]) -> Plan:
    originals = [guest.original for guest in guests]
    parameters = tuple(sum(each.tensors[name].numel() for name in each.moving) for each in originals)
    inputs_and_targets = originals[0].kit.data.arrays[:2]
    arrays = tuple(StoredArray(digest, each.nbytes, len(each), held_out=False) for digest, each in inputs_and_targets)
    return replace(plan, parameters=parameters, arrays=(arrays,) * len(guests))
