"""`StackRuns` is how a user's machine reaches the detached runs of one stack."""

import functools
import json
import time
from typing import TYPE_CHECKING

from botocore.exceptions import BotoCoreError, ClientError

from sgc.config.settings import RunSettings
from sgc.detached.bucket import Bucket, stop_key
from sgc.detached.link import Link
from sgc.detached.records import Record, Records, cause_of
from sgc.errors import InputError, RunError
from sgc.fleets.aws import deployment, stack_config
from sgc.fleets.aws.deployment import Deployment

if TYPE_CHECKING:
    from mypy_boto3_stepfunctions import SFNClient

_CONSISTENT_SECONDS = 60.0
"""Step Functions may not yet know of an execution that has just started. So until then, a later look asks again."""


class StackRuns:
    def __init__(self, found: Deployment) -> None:
        self.deployment = found
        self.bucket = Bucket(found.store, found.session)
        self.records = Records(self.bucket)

    @classmethod
    def connect(cls, stack: str | None, region: str | None = None, *, is_optional: bool = False) -> "StackRuns":
        """An optional look-up makes one try, and does not wait for an EC2 instance's role."""
        meant = stack_config.resolve(stack, region)
        session = meant.session(instance_role=not is_optional)
        return cls(deployment.find(RunSettings(), meant, session, once=is_optional))

    def link_to(self, record: Record) -> Link:
        found = self.deployment
        return Link(name=record.name, id=record.id, launch=record.launch, stack=found.stack or "", region=found.region)

    def start(self, record: Record) -> None:
        """Start the state machine. Starting the same launch twice does nothing."""
        event = json.dumps({"run": record.name, "launch": record.launch})
        try:
            self._machines.start_execution(
                stateMachineArn=self.deployment.state_machine, name=record.launch, input=event
            )
        except (BotoCoreError, ClientError) as error:
            raise RunError(
                f"the run could not be started in AWS ({error})",
                remedy="check the network, and attach the stack's MasterPolicy to these credentials",
            ) from None

    def ask_to_stop(self, record: Record) -> None:
        self.bucket.write(stop_key(record.id, record.launch), b"")

    def checked(self, record: Record) -> Record:
        """Return the record as failed if it says that it runs, and its state machine has ended.

        That happens when the master cannot start at all, or when somebody stops the execution.
        """
        cause = self._why_it_ended(record) if record.state == "running" else None
        if cause is None:
            return record
        latest = self.records.read(record.name).record
        if (latest.state, latest.launch) != ("running", record.launch):
            return latest
        return latest.model_copy(update={"state": "failed", "cause": cause})

    @functools.cached_property
    def _machines(self) -> "SFNClient":
        return self.deployment.session.client("stepfunctions", config=stack_config.QUICK)

    def _why_it_ended(self, record: Record) -> str | None:
        """Return None if the execution goes on, or if that cannot be found out."""
        execution = f"{self.deployment.state_machine.replace(':stateMachine:', ':execution:')}:{record.launch}"
        try:
            found = self._machines.describe_execution(executionArn=execution)
        except self._machines.exceptions.ExecutionDoesNotExist:
            if time.time() < record.launched_at + _CONSISTENT_SECONDS:
                return None
            return "its state machine was never started, or ended more than 90 days ago"
        except (BotoCoreError, ClientError):
            return None
        if found["status"] == "RUNNING":
            return None
        if found["status"] == "FAILED":
            error = {"Error": found.get("error"), "Cause": found.get("cause")}
            return f"the master could not be called: {cause_of(error)}; `sgc doctor` tests it"
        return f"its state machine has the status {found['status']}"


def require_ended(record: Record) -> None:
    if record.state == "running":
        raise InputError(
            f"the run {record.name} is running in AWS",
            remedy=f"watch it with `sgc attach {record.name}`, or stop it first with `sgc stop {record.name}`",
        )
