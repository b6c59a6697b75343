"""`sgc.connect` gets workers ready for the caller's own loop."""

import tempfile
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

from torch import nn

from sgc.coding.specs import describe
from sgc.engine import preflight
from sgc.engine.supplying import supply, with_supply
from sgc.environment.named_files import linked, require_sources
from sgc.environment.needs import needs_of
from sgc.errors import InputError, as_sgc_error
from sgc.estimates.cost.usage import Meter
from sgc.fleets.opening import open_fleet, using
from sgc.messages import shortened
from sgc.planning.plan import Plan
from sgc.planning.plan_builder import make_plan, within_quota
from sgc.reporting.console import ConsoleReporter
from sgc.runs.ledger import Ledger
from sgc.scheduling.unit import Size, StoredArray
from sgc.sweeps.expansion import load_config
from sgc.training.connect.connection import Connection
from sgc.training.connect.user_module import UserModule, as_given
from sgc.training.data_parallel.master_model import upload_for_gradients
from sgc.training.setup.scheme_selection import require_split
from sgc.usercode.python_objects import with_handles


def open_connection(
    model: Any, loss: Any, data: Any, settings: Mapping[str, Any], objects: dict[str, object], reporter: ConsoleReporter
) -> Connection:
    if isinstance(model, list | tuple):
        modules = list(model)
    else:
        modules = [model]
    if not (modules and all(isinstance(module, nn.Module) for module in modules)):
        raise InputError(f"the model is {shortened(model)}", remedy="give a torch.nn.Module, or a list of them")
    if not (callable(loss) or isinstance(loss, str)):
        raise InputError(f"the loss is {shortened(loss)}", remedy="give a torch loss, or a function (output, target)")
    config = load_config(None, with_handles({**settings, "loss": loss, "models": len(modules)}, objects))
    config = replace(config, objects=objects)
    plan = make_plan(config.run, objects=objects)
    split = as_given(data)
    require_split(plan, config.run)
    with ExitStack() as stack:
        require_sources(config.run.files or {})
        stack.enter_context(linked(config.run.files or {}))
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="sgc-", ignore_cleanup_errors=True)))
        fleet = stack.enter_context(using(open_fleet(config.run, plan.workers, scratch, reporter.say, reporter.alert)))
        user_modules = [
            UserModule(module, config.models[0], objects, split, config.run.seed, index)
            for index, module in enumerate(modules)
        ]
        plan = _sized(within_quota(plan, config, fleet.quota(), reporter.say), user_modules)
        fleet.set_clock_mode(solo_on_wall_clock=False)
        needs = needs_of({name for user_module in user_modules for name in user_module.code.packages}, {}, (), None)
        meter = Meter(fleet.priced(plan.workload(pairs=True)))
        bytecode = [setting for user_module in user_modules for setting in user_module.code.bytecode]
        try:
            budget = preflight.open_budget(plan, meter, Ledger(scratch / "ledger.json"), fleet, bytecode)
            meter.workload = with_supply(
                meter.workload, supply(needs, config.run, fleet, reporter.say, is_function=False)
            )
            preflight.choose_route(plan, budget, fleet, reporter.say)
            reporter.say(f"Scheme: {describe(plan.spec, plan.workers)} on {plan.workers} workers.")
            upload_for_gradients([user_module.master for user_module in user_modules], fleet.run_store, reporter.say)
            preflight.warm_up(plan, [user_module.unit for user_module in user_modules], fleet, meter.workload)
        except OSError as error:
            raise as_sgc_error(error) from error
        module_or_list = user_modules[0] if modules[0] is model else user_modules
        return Connection(module_or_list, plan, fleet, budget, stack, reporter.say)


def _sized(plan: Plan, user_modules: list[UserModule]) -> Plan:
    """The units have no steps of their own, because each call of `backward` adds one."""
    inputs_and_targets = user_modules[0].unit.definition.arrays[:2]
    arrays = tuple(StoredArray(digest, each.nbytes, len(each), validation=False) for digest, each in inputs_and_targets)
    unit_plans = []
    for user_module, assumed in zip(user_modules, plan.unit_plans, strict=True):
        master = user_module.master
        size = Size.of(sum(master.tensors[name].numel() for name in master.moving), plan.settings.wire)
        unit_plans.append(replace(assumed, size=size, arrays=arrays))
        user_module.unit.plan = replace(unit_plans[-1], steps=0)
    return replace(plan, unit_plans=tuple(unit_plans))
