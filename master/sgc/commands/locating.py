"""A RUN may be a folder on this machine, a folder that stands for a detached run, or a name that only AWS knows.

boto3 takes long to import, so it is loaded only for a run that is not here.
"""

import os
from typing import TYPE_CHECKING

from sgc.detached.link import read_link
from sgc.errors import InputError, SgcError
from sgc.fleets.aws import remembered_stack
from sgc.messages import Setting
from sgc.runs.folder import RunFolder

if TYPE_CHECKING:
    from sgc.detached.detached_run import DetachedRun

_CREDENTIAL_VARIABLES = ("AWS_ACCESS_KEY_ID", "AWS_PROFILE", "AWS_DEFAULT_PROFILE", "AWS_WEB_IDENTITY_TOKEN_FILE")
_CREDENTIAL_FILES = {"AWS_CONFIG_FILE": "~/.aws/config", "AWS_SHARED_CREDENTIALS_FILE": "~/.aws/credentials"}


def may_have_a_stack() -> bool:
    files = (os.path.expanduser(os.environ.get(name, usual)) for name, usual in _CREDENTIAL_FILES.items())
    return any(map(os.environ.get, _CREDENTIAL_VARIABLES)) or any(map(os.path.isfile, files))


def expects_a_stack(stack: str | None) -> bool:
    """Tell whether the user should be told of a failed look-up of the stack."""
    return bool(stack) or remembered_stack.path().exists()


def locate(run: str, stack: str | None) -> "RunFolder | DetachedRun":
    """Return the folder if it has the run's latest state, and else the run in AWS."""
    try:
        folder = RunFolder.existing(run)
    except InputError as not_here:
        return _only_in_aws(run, stack, not_here)
    link = read_link(folder)
    if link is None or link.has_result:
        return folder
    from sgc.detached.detached_run import DetachedRun
    from sgc.detached.records import NoRecordError

    try:
        return DetachedRun.linked_from(folder, link)
    except (SgcError, OSError) as error:
        if link.gone or isinstance(error, NoRecordError):
            return folder
        raise


def locate_detached(run: str, stack: str | None) -> "DetachedRun":
    from sgc.detached.detached_run import DetachedRun
    from sgc.detached.records import NoRecordError
    from sgc.detached.stack_runs import StackRuns

    try:
        folder = RunFolder.existing(run)
    except InputError:
        return DetachedRun.named(StackRuns.connect(stack), run)
    link = read_link(folder)
    if link:
        return DetachedRun.linked_from(folder, link)
    try:
        return DetachedRun.named(StackRuns.connect(stack, is_optional=not stack), run)
    except SgcError as error:
        if expects_a_stack(stack) and not isinstance(error, NoRecordError):
            raise
    raise InputError(
        f"the run in {folder.shown} is not detached",
        remedy="`sgc show` shows it, and resuming it with " + Setting("detach", True) + " moves it to AWS",
    )


def _only_in_aws(run: str, stack: str | None, not_here: InputError) -> "DetachedRun":
    if not (stack or may_have_a_stack()):
        raise not_here
    from sgc.detached.detached_run import DetachedRun, MisspeltNameError
    from sgc.detached.records import NoRecordError
    from sgc.detached.stack_runs import StackRuns

    try:
        runs = StackRuns.connect(stack, is_optional=not stack)
    except SgcError as error:
        if not expects_a_stack(stack):
            raise not_here from None
        raise type(error)(not_here.problem + ", and " + error.problem, remedy=error.remedy) from None
    try:
        return DetachedRun.named(runs, run)
    except MisspeltNameError:
        raise
    except NoRecordError:
        raise not_here from None
