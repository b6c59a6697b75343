"""This step gives the workers the run's packages and files, and has one of them try those before the others start."""

from dataclasses import replace

from sgc.activity import activity
from sgc.config.settings import RunSettings
from sgc.environment.named_files import are_in_place
from sgc.environment.needs import ALWAYS_THERE, Needs, Supply
from sgc.errors import InputError
from sgc.estimates.workload import Workload
from sgc.fleets.interface import Fleet
from sgc.messages import Say, in_bytes


def has_needs(needs: Needs, settings: RunSettings) -> bool:
    imports = {*needs.imports, *needs.rare_imports} - ALWAYS_THERE
    names_a_hub = any(b"hub" in text or b"model_zoo" in text for text in needs.texts)
    return bool(imports or needs.opened or names_a_hub or settings.packages or settings.files)


def supply(needs: Needs, settings: RunSettings, fleet: Fleet, say: Say, *, is_function: bool) -> Supply | None:
    """Return None if the workers lack nothing."""
    if not has_needs(needs, settings):
        return None
    worker = fleet.worker_facts()
    if worker.shares_this_machine and are_in_place(settings.files or {}):
        return None
    if worker.shares_this_machine and (settings.debug or not is_function):  # This process has linked the files.
        return None
    from sgc.environment.packing import Packer, size_of

    packer = Packer(settings, worker)
    try:
        with activity("Collecting the packages and the files"):
            manifest = packer.pack(needs, may_fetch_on_demand=is_function)
    except OSError as error:
        raise InputError(f"cannot read {error.filename}: {error.strerror}", remedy="check the path") from None
    if not (manifest.wheels or manifest.files):
        for note in packer.notes:
            say(note)
        return None

    key = packer.keep(manifest.pack())
    inputs = fleet.run_store.inputs
    contents = packer.contents
    missing = inputs.missing(contents)
    if not worker.shares_this_machine:
        size = sum(map(size_of, missing.values()))
        upload = f"{in_bytes(size)} is uploaded now" if missing.keys() - {key} else "Nothing needs uploading"
        say(f"Workers get {', '.join(packer.parts)}. {upload}.")
    for note in packer.notes:
        say(note)
    with activity("Uploading the packages and the files"):
        inputs.put_files(contents, missing)
    eager = [] if manifest.on_demand_bytes else [file for file in manifest.files if file.kind == "s3"]
    found = Supply(key, manifest.keys, packer.download_bytes, 2 * len(manifest.keys) + len(eager), manifest.disk_bytes)
    fleet.run_store.use_environment(key)
    with activity("Trying the packages and the files on a worker"):
        return found._replace(seconds=fleet.try_environment(found.download_bytes))


def with_supply(workload: Workload, found: Supply | None) -> Workload:
    if found is None:
        return workload
    return replace(
        workload,
        environment_bytes=found.download_bytes,
        environment_reads=found.reads,
        environment_disk_bytes=found.disk_bytes,
        environment_seconds=found.seconds,
    )
