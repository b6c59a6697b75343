"""`sgc deploy` builds the stack and deploys it. `sgc destroy` empties its bucket and deletes it.

Either can be repeated after it has failed halfway.
"""

import os
import re
import shutil
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from sgc.deploying import failed_stacks, parameters, sources
from sgc.deploying.sam import ExistingStack, Sam, look_up
from sgc.detached.bucket import RECORDS, Bucket
from sgc.detached.records import LEASE_SECONDS, Record, Records
from sgc.errors import InputError, RunError
from sgc.fleets.aws import remembered_stack, stack_config
from sgc.fleets.aws.remembered_stack import RememberedStack
from sgc.fleets.aws.stack_config import StackConfig
from sgc.machine import cache_folder
from sgc.messages import Say, shortened

_STACK_NAME = re.compile(r"[A-Za-z][A-Za-z0-9-]{0,127}")
_LEAST_SCRATCH_MB = 2048


@dataclass(frozen=True, kw_only=True)
class StackChoice:
    """These flags say which stack is meant."""

    stack: str | None
    region: str | None
    profile: str | None
    config_file: str | None
    config_env: str | None

    def resolve(self) -> StackConfig:
        meant = stack_config.resolve(self.stack, self.region, self.profile, self.config_file, self.config_env)
        if not _STACK_NAME.fullmatch(meant.stack):
            raise InputError(
                f"{shortened(meant.stack)} cannot name a stack",
                remedy="use up to 128 letters, digits and hyphens, with a letter first",
            )
        return meant


@dataclass(frozen=True, kw_only=True)
class StackChanges:
    added: Sequence[str]
    removed: Sequence[str]
    buckets: Sequence[str]
    removed_buckets: Sequence[str]
    efs: bool | None
    runtime: str | None
    sam_flags: Sequence[str]


def deploy(choice: StackChoice, changes: StackChanges, say: Say) -> None:
    began_at = time.time()
    meant = choice.resolve()
    session = meant.session()
    sam = Sam(meant, session, choice.config_env)
    if shutil.which("make") is None:
        raise InputError("SAM builds the layer with `make`, which is not on the PATH", remedy="install make")
    existing = look_up(meant, session)
    has_failed = bool(existing and existing.status in failed_stacks.NEVER_CREATED)
    if has_failed:
        cause = failed_stacks.last_failure(meant, session)
        say(f"The stack's first deployment has failed{f', because {cause.problem}' if cause else ''}. It is made anew.")
        existing = None
    overrides, flags = parameters.split_overrides(changes.sam_flags, meant.sam_settings.get("parameter_overrides"))
    values = (existing.parameters if existing else {}) | parameters.values_in(overrides)
    ours = _own_values(meant, changes, values)
    if changes.buckets or changes.removed_buckets:
        arns = values.get("ReadBucketArns", "")
        partition = session.get_partition_for_region(meant.region)
        ours["ReadBucketArns"] = parameters.changed_buckets(arns, changes.buckets, changes.removed_buckets, partition)
    values |= ours
    overrides = [parameters.OVERRIDES, *overrides, *parameters.as_overrides(ours)]

    say(f"Deploying {sam.title}.")
    say(_description(values))
    flags += _usual_flags(meant, flags, existing, say)
    build_folder = cache_folder() / f"{meant.stack}-{meant.region}" / "build"
    build_folder.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix="sgc-") as scratch:
        template = sources.template_for_sam(Path(scratch))
        sam.run(
            "build",
            ["--template-file", template, "--build-dir", build_folder, *overrides],
            variables=_layer_variables(values),
            remedy="its own message is above, and nothing was uploaded",
        )
    built = build_folder / "template.yaml"
    if has_failed:
        failed_stacks.remove(meant, session)
    try:
        sam.run(
            "deploy",
            ["--template-file", built, "--stack-name", meant.stack, *flags, *overrides],
            remedy="its own message is above",
        )
    except RunError as error:
        raise failed_stacks.last_failure(meant, session, since=began_at) or error from None
    _remember(choice, meant, values["Packages"].split(), say)


def _own_values(meant: StackConfig, changes: StackChanges, values: dict[str, str]) -> dict[str, str]:
    """Return the parameters that this command sets. Every other parameter stays as it is, or has its default."""
    kept = values.get("Packages", "").split()
    last = remembered_stack.read()
    if "Packages" not in values and last and (last.stack, last.region) == (meant.stack, meant.region):
        kept = last.packages
    ours = {
        "Runtime": changes.runtime or values.get("Runtime") or parameters.own_runtime(),
        "Packages": " ".join(parameters.changed_packages(kept, changes.added, changes.removed)),
    }
    if changes.efs is not None:
        ours["UseEfs"] = str(changes.efs).lower()
    if ours["Runtime"] not in parameters.RUNTIMES:
        raise InputError(
            f"the runtime is {shortened(ours['Runtime'])}", remedy=f"use {' or '.join(parameters.RUNTIMES)}"
        )
    if (values | ours).get("UseEfs") == "false" and values.get("CreateMaster") == "true":
        raise InputError(
            "the master instance is in the VPC, and --no-efs leaves no VPC",
            remedy="add --parameter-overrides CreateMaster=false, which deletes the instance and its disk",
        )
    return ours


def _description(values: dict[str, str]) -> str:
    network = "outside any VPC, with no EFS" if values.get("UseEfs") == "false" else "in a VPC, with EFS"
    packages = f" The layer adds {', '.join(values['Packages'].split())}." if values["Packages"] else ""
    buckets = ", ".join(parameters.buckets_in(values.get("ReadBucketArns", "")))
    reading = f" They may read {buckets}." if buckets else ""
    if buckets and values.get("UseEfs") != "false":
        reading += " From a VPC, they reach only the buckets of their own region."
    return f"The workers run {values['Runtime']} {network}.{packages}{reading}"


def _usual_flags(meant: StackConfig, flags: Sequence[str], existing: ExistingStack | None, say: Say) -> list[str]:
    """Return the flags that `sam deploy` needs, unless the user has given them or their opposites."""
    given = {flag.partition("=")[0].removeprefix("--").removeprefix("no-") for flag in flags}
    settled = given | {key.replace("_", "-") for key in meant.sam_settings}
    usual = []
    if "capabilities" not in settled:
        usual += ["--capabilities", "CAPABILITY_IAM"]
    if not settled & {"resolve-s3", "s3-bucket", "guided"}:
        usual.append("--resolve-s3")
    if "fail-on-empty-changeset" not in given:
        usual.append("--no-fail-on-empty-changeset")
    if existing and "Master" in existing.resources and "confirm-changeset" not in given:
        say("It has a master instance, so SAM will ask first. Replacing or deleting `Master` loses its disk.")
        usual.append("--confirm-changeset")
    return usual


def _layer_variables(values: dict[str, str]) -> dict[str, str]:
    scratch = values.get("ScratchSize", "")
    return {
        "SGC_LAYER_PYTHON": os.environ.get("SGC_LAYER_PYTHON") or values["Runtime"].removeprefix("python"),
        "SGC_LAYER_HOST_PYTHON": sys.executable,
        "SGC_LAYER_PACKAGES": values["Packages"],
        "SGC_LAYER_SCRATCH_MB": scratch if scratch.isdecimal() and scratch != "1024" else str(_LEAST_SCRATCH_MB),
    }


def _remember(choice: StackChoice, meant: StackConfig, packages: list[str], say: Say) -> None:
    last = remembered_stack.read()
    is_same = bool(last and (last.stack, last.region) == (meant.stack, meant.region))
    remembered = RememberedStack(
        stack=meant.stack,
        region=meant.region,
        region_was_given=bool(choice.region or choice.config_file or (last and is_same and last.region_was_given)),
        profile=meant.profile,
        packages=packages,
    )
    try:
        remembered_stack.write(remembered)
    except OSError as error:
        say(f"The stack is deployed, but {remembered_stack.path()} cannot remember it ({error.strerror}).")
    later = stack_config.resolve()
    if (later.stack, later.region) == (meant.stack, meant.region):
        say("The stack is deployed, and later commands use it. `sgc doctor` tests it.")
    elif later.sam_file:
        say(f"The stack is deployed. In this folder, {later.sam_file} names another one, which later commands use.")


def destroy(choice: StackChoice, sam_flags: Sequence[str], say: Say, ask: Callable[[str], str]) -> None:
    meant = choice.resolve()
    session = meant.session()
    existing = look_up(meant, session)
    if existing is None:
        say(f"There is no stack {meant.stack!r} in {meant.region}, so nothing was deleted.")
        remembered_stack.forget(meant.stack, meant.region)
        return
    sam = Sam(meant, session, choice.config_env)
    bucket = Bucket(f"s3://{existing.resources['Bucket']}", session) if existing.resources.get("Bucket") else None
    records: list[Record] = []
    unreadable: list[str] = []
    try:
        if bucket:
            records, unreadable = Records(bucket).read_all()
    except OSError as error:
        if "NoSuchBucket" not in str(error):
            raise
        bucket = None

    say(f"This deletes {sam.title}, with all that is in its bucket,")
    say("on its EFS and on its master instance. Run folders on this machine stay.")
    at_risk = [f"  {record.name}: {_risk_of(record)}" for record in records if record.pulled != "all"]
    at_risk += [f"  {name}: this release cannot read it" for name in unreadable]
    if at_risk:
        say("These detached runs would be lost. `sgc pull RUN --all` fetches one.")
        for line in at_risk:
            say(line)
    if ask("Type the stack's name to go on: ").strip() != meant.stack:
        raise InputError("nothing was deleted")

    if bucket:
        bucket.clear(RECORDS)
        if any(record.state == "running" for record in records):
            time.sleep(2 * LEASE_SECONDS)  # A master ends once its record is gone, and so do its calls.
        bucket.clear("")
    remedy = "Lambda can take many minutes to release its network interfaces, so run `sgc destroy` again"
    sam.run("delete", ["--stack-name", meant.stack, "--no-prompts", *sam_flags], remedy=remedy)
    remembered_stack.forget(meant.stack, meant.region)


def _risk_of(record: Record) -> str:
    if record.state == "running":
        return "it has not ended"
    if record.pulled == "best":
        return "only its best model was pulled"
    return "nobody has pulled it"
