"""`sgc destroy` empties the bucket and deletes the stack. It can be repeated after it has failed halfway."""

import time
from collections.abc import Callable, Sequence

from sgc.commands.deploy import StackChoice
from sgc.deploying.sam import Sam, look_up
from sgc.detached.bucket import RECORDS, Bucket
from sgc.detached.records import LEASE_SECONDS, Record, Records
from sgc.errors import InputError
from sgc.fleets.aws import remembered_stack


def destroy(
    choice: StackChoice, sam_flags: Sequence[str], say: Callable[[str], None], ask: Callable[[str], str]
) -> None:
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
