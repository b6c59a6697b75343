"""This module looks at the stack that a deployment would change, or a deletion would delete."""

from dataclasses import dataclass

import boto3
from botocore.exceptions import BotoCoreError, ClientError

from sgc.errors import InputError, RunError
from sgc.fleets.aws import stack_config
from sgc.fleets.aws.stack_config import QUICK, StackConfig
from sgc.messages import Setting


@dataclass(frozen=True)
class ExistingStack:
    parameters: dict[str, str]
    resources: dict[str, str]
    """Each logical name has its physical one. A stack that is half made, or half deleted, has no outputs to go by."""


def look_up(meant: StackConfig, session: boto3.Session) -> ExistingStack | None:
    """Refuse a stack that is not `sgc`'s, such as one that another project's samconfig.toml names."""
    stack = stack_config.describe(session, meant.stack)
    if stack is None:
        return None
    try:
        found = session.client("cloudformation", config=QUICK).describe_stack_resources(StackName=meant.stack)
    except (BotoCoreError, ClientError) as error:
        problem = f"the resources of the stack {meant.stack!r} cannot be listed ({error})"
        raise RunError(problem, remedy="check the network and the credentials") from None
    resources = {
        each.get("LogicalResourceId", ""): each.get("PhysicalResourceId", "")
        for each in found["StackResources"]
        if each["ResourceStatus"] != "DELETE_COMPLETE"
    }
    is_ours = (stack.get("Description") or "").startswith("sgc") or {"Worker", "WorkerRole"} <= resources.keys()
    if resources and not is_ours:
        raise InputError(
            f"the stack {meant.stack!r} in {meant.region} was not made by sgc",
            remedy="name another with " + Setting("stack"),
        )
    return ExistingStack(stack_config.parameters_of(stack), resources)
