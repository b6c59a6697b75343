"""Finds the deployed function: by its stack's outputs, or by name."""

import os
import tomllib
from dataclasses import dataclass
from pathlib import Path

import boto3
import botocore.session
from botocore.config import Config
from botocore.exceptions import BotoCoreError, ClientError

from sgc.config.settings import RunSettings
from sgc.errors import InputError, RunError
from sgc.files.text import read_text

DEFAULT_STACK = "sgc"
QUICK = Config(connect_timeout=3, read_timeout=5, retries={"mode": "standard", "total_max_attempts": 2})
"""For look-ups, where an answer soon matters more than an answer at all."""


@dataclass(frozen=True, kw_only=True)
class Deployment:
    session: boto3.Session
    function: str
    store: str
    stack: str | None = None
    dashboard_url: str | None = None

    @property
    def region(self) -> str:
        return self.session.region_name

    def concurrency(self) -> int | None:
        """How many calls may run at once, or None if that cannot be read."""
        client = self.session.client("lambda", config=QUICK)
        try:
            limit = client.get_account_settings().get("AccountLimit", {}).get("UnreservedConcurrentExecutions")
        except (BotoCoreError, ClientError, ValueError):
            return None
        try:
            return client.get_function_concurrency(FunctionName=self.function).get(
                "ReservedConcurrentExecutions", limit
            )
        except (BotoCoreError, ClientError, ValueError):
            return limit


def sam_settings() -> dict[str, str]:
    """What `sam deploy` would use, from the nearest samconfig.toml at or above the working folder."""
    path = next(
        (file for folder in (Path.cwd(), *Path.cwd().parents) if (file := folder / "samconfig.toml").is_file()), None
    )
    if path is None:
        return {}
    try:
        default = tomllib.loads(read_text(path, 2**20, "is it really SAM's config?")).get("default", {})
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML ({error}); correct it") from None
    return {
        key: value
        for command in ("global", "deploy")
        for key, value in default.get(command, {}).get("parameters", {}).items()
    }


def open_session(*, instance_role: bool) -> boto3.Session:
    """Asking for an instance's role takes seconds on a laptop, so only a user who wants Lambda waits for it."""
    sam = sam_settings()
    core = botocore.session.Session(profile=sam.get("profile"))
    try:
        session = boto3.Session(botocore_session=core, region_name=sam.get("region") or os.environ.get("AWS_REGION"))
        if not instance_role:
            core.get_component("credential_provider").remove("iam-role")
        if (credentials := session.get_credentials()) is None:
            raise InputError("there are no AWS credentials; for Lambda, run `aws configure` or set AWS_PROFILE")
        credentials.get_frozen_credentials()
    except (BotoCoreError, ClientError) as error:
        raise RunError(
            f"the AWS credentials could not be loaded ({error}); log in again, or correct the profile"
        ) from None
    if not session.region_name:
        raise InputError("no AWS region is set; for Lambda, set AWS_DEFAULT_REGION or `region` in samconfig.toml")
    return session


def stack_outputs(session: boto3.Session, stack: str) -> tuple[str, dict[str, str]]:
    """The stack's status and outputs. Only CloudFormation's own word counts as "no stack"."""
    try:
        found = session.client("cloudformation", config=QUICK).describe_stacks(StackName=stack)["Stacks"][0]
    except Exception as error:  # A proxy's or a captive portal's reply fails in botocore's parser in many ways.
        details = error.response["Error"] if isinstance(error, ClientError) else {}
        if details.get("Code") == "ValidationError" and "does not exist" in details.get("Message", ""):
            raise InputError(
                f"there is no stack {stack!r} in {session.region_name}; `make deploy` creates it"
            ) from None
        raise RunError(
            f"looking up the stack {stack!r} failed, so it may well exist ({' '.join(str(error).split())[:300]}); "
            "check the network and the credentials"
        ) from None
    return found["StackStatus"], {each["OutputKey"]: each["OutputValue"] for each in found.get("Outputs", [])}


def stack_name() -> str:
    return sam_settings().get("stack_name", DEFAULT_STACK)


def find(run: RunSettings, session: boto3.Session) -> Deployment:
    if run.function and run.store:
        return Deployment(session=session, function=run.function, store=run.store)
    stack = run.stack or stack_name()
    status, outputs = stack_outputs(session, stack)
    if not outputs.keys() >= {"FunctionName", "Store"} or status.startswith("DELETE"):
        raise InputError(
            f"the stack {stack!r} is {status} and has no worker to offer; "
            "wait for its deploy to end, or run `make destroy` and `make deploy`"
        )
    return Deployment(
        session=session,
        function=outputs["FunctionName"],
        store=outputs["Store"],
        stack=stack,
        dashboard_url=outputs.get("DashboardUrl"),
    )
