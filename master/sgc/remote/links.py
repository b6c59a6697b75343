"""A linked folder may be older than its run. boto3 takes long to import, so it is loaded only for such a folder."""

from contextlib import suppress

from sgc.errors import InputError, SgcError
from sgc.runs.folder import RunFolder
from sgc.runs.link import Link, read_link


def checked_link(folder: RunFolder) -> Link | None:
    """Return the folder's link, after asking AWS whether the run is still there."""
    link = read_link(folder)
    if link is None or link.has_result:
        return link
    from sgc.remote.detached_run import DetachedRun

    with suppress(SgcError, OSError):
        DetachedRun.linked_from(folder, link, is_optional=True)
    return read_link(folder)


def require_pulled(folder: RunFolder, *, with_result: bool) -> Link | None:
    """Refuse a folder whose files are older than its run."""
    link = checked_link(folder)
    if link is None or link.has_result:
        return link
    if link.gone and with_result:
        raise InputError(link.gone, remedy=f"use its result there, or train it here with `sgc resume {folder.shown}`")
    if link.is_in_aws and (with_result or link.pulled == "no"):
        when = " once it has ended" if with_result else ""
        raise InputError(f"the run {link.name} is in AWS", remedy=f"run `sgc pull {folder.shown}`{when}")
    return link
