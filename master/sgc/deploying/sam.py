"""`Sam` runs AWS's SAM CLI, and `look_up` finds the stack that it would change.

SAM picks its region by other rules than `sgc` does. So every command is told the region and the profile.
"""

import os
import shutil
import subprocess
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import boto3
from botocore.exceptions import BotoCoreError, ClientError

from sgc.errors import InputError, RunError
from sgc.fleets.aws import stack_config
from sgc.fleets.aws.stack_config import QUICK, StackConfig
from sgc.messages import Setting

_OWN_TOOLS = str(Path(sys.executable).parent)
"""This folder has this Python, and the `sam` of the extra `deploy`."""


class Sam:
    def __init__(self, meant: StackConfig, session: boto3.Session, sam_environment: str | None) -> None:
        program = shutil.which(os.environ.get("SGC_SAM") or "sam", path=_path())
        if program is None:
            raise InputError(
                "this command needs AWS's SAM CLI, and there is no `sam` on the PATH",
                remedy="run `pip install aws-sam-cli`",
            )
        self._program = program
        profile = meant.profile or _profile_in_use(session)
        self.title = f"the stack {meant.stack!r} in {meant.region}"
        self._flags = ["--region", meant.region]
        if profile:
            self.title += f", as the profile {profile!r}"
            self._flags += ["--profile", profile]
        if meant.sam_file:
            self._flags += ["--config-file", str(meant.sam_file)]
        if sam_environment:
            self._flags += ["--config-env", sam_environment]

    def run(
        self, command: str, flags: Sequence[str | Path], *, remedy: str, variables: Mapping[str, str] | None = None
    ) -> None:
        environment = {"SAM_CLI_TELEMETRY": "0", **os.environ, "PATH": _path(), **(variables or {})}
        if subprocess.run([self._program, command, *self._flags, *map(str, flags)], env=environment).returncode:
            raise RunError(f"`sam {command}` failed", remedy=remedy)


def _path() -> str:
    """The layer's build looks for the runtime's Python on the PATH, in order to compile bytecode."""
    return os.pathsep.join([os.environ.get("PATH", os.defpath), _OWN_TOOLS])


def _profile_in_use(session: boto3.Session) -> str | None:
    """Naming a profile would make SAM pass over keys in the environment, which outrank AWS_PROFILE."""
    credentials = session.get_credentials()
    if credentials and credentials.method != "env":
        return os.environ.get("AWS_DEFAULT_PROFILE") or os.environ.get("AWS_PROFILE")
    return None


@dataclass(frozen=True)
class ExistingStack:
    parameters: dict[str, str]
    resources: dict[str, str]
    """Each logical name has its physical one. A stack that is half made, or half deleted, has no outputs to go by."""
    status: str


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
    if (resources or stack["StackStatus"].startswith("ROLLBACK")) and not is_ours:
        raise InputError(
            f"the stack {meant.stack!r} in {meant.region} was not made by sgc",
            remedy="name another with " + Setting("stack"),
        )
    return ExistingStack(stack_config.parameters_of(stack), resources, stack["StackStatus"])
