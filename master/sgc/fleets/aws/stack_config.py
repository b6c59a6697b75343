"""This module decides which stack, region and profile are meant.

Training, deploying and deleting all use this module.
"""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import boto3
import botocore.session
from botocore.config import Config
from botocore.exceptions import BotoCoreError, ClientError

from sgc.errors import InputError, RunError
from sgc.files.toml import read_toml
from sgc.fleets.aws import remembered_stack

if TYPE_CHECKING:
    from mypy_boto3_cloudformation.type_defs import StackTypeDef

DEFAULT_STACK = "sgc"
QUICK = Config(connect_timeout=3, read_timeout=5, retries={"mode": "standard", "total_max_attempts": 2})
"""Look-ups use these client settings, because a quick failure is better than a late answer."""
_ONCE = Config(connect_timeout=2, read_timeout=3, retries={"mode": "standard", "total_max_attempts": 1})


@dataclass(frozen=True, kw_only=True)
class StackConfig:
    stack: str
    region: str
    profile: str | None
    """This is the profile that the user named.

    AWS_PROFILE is not copied here, since keys in the environment outrank it.
    """
    sam_file: Path | None = None
    sam_settings: Mapping[str, Any] = field(default_factory=dict)
    """The nearest samconfig.toml gives these settings to `sam deploy`."""

    def bare_session(self) -> botocore.session.Session:
        core = botocore.session.Session(profile=self.profile)
        core.set_config_variable("region", self.region or None)
        return core

    def session(self, *, instance_role: bool = True) -> boto3.Session:
        """Return a session with freshly loaded credentials.

        On a laptop, asking for an instance's role takes seconds.
        """
        core = self.bare_session()
        try:
            if not instance_role:
                core.get_component("credential_provider").remove("iam-role")
            credentials = core.get_credentials()
            if credentials:
                credentials.get_frozen_credentials()
        except Exception as error:  # For a credential process with expired keys, botocore raises a RuntimeError.
            raise _not_loaded(error) from None
        if not credentials:
            raise InputError(
                "there are no AWS credentials",
                remedy="for Lambda, run `aws login` or `aws configure`, or set AWS_PROFILE",
            )
        if not self.region:
            raise InputError("no AWS region is set", remedy="for Lambda, set AWS_REGION, or a region in the profile")
        return boto3.Session(botocore_session=core)


def resolve(
    stack: str | None = None,
    region: str | None = None,
    profile: str | None = None,
    sam_config: str | None = None,
    sam_environment: str | None = None,
) -> StackConfig:
    """Fill in what is missing.

    The arguments come first, then samconfig.toml, the flags of the last `sgc deploy`, AWS_REGION,
    AWS_DEFAULT_REGION, the region of the last `sgc deploy`, and the profile.
    """
    sam_file = Path(sam_config).absolute() if sam_config else _nearest_sam_file()
    sam = _sam_settings(sam_file, sam_environment or "default")
    stack = stack or _text_of(sam, "stack_name")
    region = region or _text_of(sam, "region")
    profile = profile or _text_of(sam, "profile")
    from_environment = os.environ.get("AWS_REGION") or os.environ.get("AWS_DEFAULT_REGION")
    last = remembered_stack.read()
    if last and stack in (None, last.stack):
        stack = last.stack
        profile = profile or last.profile
        if last.region_was_given or not from_environment:
            region = region or last.region
    region = region or from_environment
    try:
        region = region or botocore.session.Session(profile=profile).get_config_variable("region")
    except BotoCoreError as error:
        raise _not_loaded(error) from None
    return StackConfig(
        stack=stack or DEFAULT_STACK, region=region or "", profile=profile, sam_file=sam_file, sam_settings=sam
    )


def describe(session: boto3.Session, stack: str, *, once: bool = False) -> "StackTypeDef | None":
    """Describe the stack. It counts as missing only if CloudFormation says so."""
    try:
        client = session.client("cloudformation", config=_ONCE if once else QUICK)
        return client.describe_stacks(StackName=stack)["Stacks"][0]
    except Exception as error:  # A proxy's or a captive portal's reply fails in botocore's parser in many ways.
        details = error.response["Error"] if isinstance(error, ClientError) else {}
        if details.get("Code") == "ValidationError" and "does not exist" in details.get("Message", ""):
            return None
        raise RunError(
            f"looking up the stack {stack!r} failed, so it may well exist ({' '.join(str(error).split())[:300]})",
            remedy=remedy_for_a_denial(str(error), session.region_name) or "check the network and the credentials",
        ) from None


def remedy_for_a_denial(message: str, region: str) -> str:
    """An organisation often allows only some regions, and AWS's message does not say which rule has applied."""
    if "service control policy" not in message:
        return ""
    return f"your organisation's policy may not allow the region {region}; choose another with --region or AWS_REGION"


def _not_loaded(error: Exception) -> RunError:
    return RunError(f"the AWS credentials could not be loaded ({error})", remedy="log in again, or correct the profile")


def parameters_of(stack: "StackTypeDef") -> dict[str, str]:
    return {each["ParameterKey"]: each.get("ParameterValue", "") for each in stack.get("Parameters", [])}


def outputs_of(stack: "StackTypeDef") -> dict[str, str]:
    return {each["OutputKey"]: each["OutputValue"] for each in stack.get("Outputs", [])}


def _text_of(sam_settings: Mapping[str, Any], key: str) -> str | None:
    if key not in sam_settings:
        return None
    return str(sam_settings[key])


def _nearest_sam_file() -> Path | None:
    candidates = (folder / "samconfig.toml" for folder in (Path.cwd(), *Path.cwd().parents))
    return next(filter(Path.is_file, candidates), None)


def _sam_settings(path: Path | None, environment: str) -> dict[str, Any]:
    default = read_toml(path)[0].get(environment, {}) if path else {}
    try:
        tables = [default.get(command, {}).get("parameters", {}) for command in ("global", "deploy")]
        return {key: value for table in tables for key, value in table.items() if value}
    except AttributeError:
        raise InputError(f"{path} must have tables such as [default.global.parameters]", remedy="correct it") from None
