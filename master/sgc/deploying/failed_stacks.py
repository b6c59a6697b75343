"""This module says why a deployment has failed, and removes a stack that has never been created whole."""

import re
from contextlib import suppress

import boto3
from botocore.exceptions import BotoCoreError, ClientError

from sgc.errors import RunError
from sgc.fleets.aws.stack_config import QUICK, StackConfig, remedy_for_a_denial

NEVER_CREATED = ("ROLLBACK_COMPLETE", "ROLLBACK_FAILED")
"""CloudFormation can only delete a stack in one of these states."""
_MEMORY_QUOTA = re.compile(r"MemorySize.*less than or equal to (\d+)")
_LEAST_MEMORY_MB = 1024
_BEGINNINGS = ("CREATE_IN_PROGRESS", "UPDATE_IN_PROGRESS", "REVIEW_IN_PROGRESS")


def last_failure(meant: StackConfig, session: boto3.Session, since: float = 0.0) -> RunError | None:
    """Return the first failure of the stack's latest deployment. The later ones only follow from it."""
    first = None
    with suppress(BotoCoreError, ClientError):
        pages = session.client("cloudformation", config=QUICK).get_paginator("describe_stack_events")
        for event in (event for page in pages.paginate(StackName=meant.stack) for event in page["StackEvents"]):
            resource, status = event.get("LogicalResourceId"), event.get("ResourceStatus", "")
            if (resource == meant.stack and status in _BEGINNINGS) or event["Timestamp"].timestamp() < since:
                break  # The latest event comes first.
            if status in ("CREATE_FAILED", "UPDATE_FAILED"):
                first = resource, event.get("ResourceStatusReason", "")
    if first is None:
        return None
    resource, reason = first
    return RunError(f"AWS could not make {resource} ({reason[:400]})", remedy=_remedy(reason, meant.region))


def remove(meant: StackConfig, session: boto3.Session) -> None:
    client = session.client("cloudformation", config=QUICK)
    try:
        client.delete_stack(StackName=meant.stack)
        client.get_waiter("stack_delete_complete").wait(StackName=meant.stack, WaiterConfig={"Delay": 5})
    except (BotoCoreError, ClientError) as error:
        raise RunError(f"the failed stack cannot be deleted ({error})", remedy="run `sgc destroy`") from None


def _remedy(reason: str, region: str) -> str:
    quota = _MEMORY_QUOTA.search(reason)
    if quota is None:
        return remedy_for_a_denial(reason, region) or "mend that, and run `sgc deploy` again"
    megabytes = int(quota[1])
    remedy = f"this account allows a function {megabytes} MB, so ask AWS Support to raise Lambda's memory quota"
    if megabytes >= _LEAST_MEMORY_MB:
        return f"{remedy}, or add --parameter-overrides MemorySize={megabytes} MasterMemorySize={megabytes}"
    return f"{remedy} to 3008 MB, and then run `sgc deploy` again"
