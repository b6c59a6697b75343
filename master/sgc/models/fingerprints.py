"""This module computes a digest for each input that must not change during a run."""

from collections.abc import Mapping, Sequence

from sgc.config.settings import Trait, having
from sgc.data.dataset import digest as digest_of
from sgc.errors import InputError
from sgc.models.definition import ModelDefinition

PRETRAINED = "pretrained model"
IMPORTS = "imports"


def fingerprint(definitions: Sequence[ModelDefinition]) -> dict[str, str]:
    """Return the digests of a model's inputs.

    `IMPORTS` has one line for each piece of code, starting with the model. The line names its bundle and its module.
    """
    digests: dict[str, str] = {}
    for definition in definitions:
        index = definition.index
        by_setting = {
            "data": "".join(definition.data.train.digests + definition.data.validation.digests),
            "model": "",
            "loss": "",
        }
        by_setting |= {setting: digest for setting, digest in definition.digests.items() if digest}
        # The values of these are in no array of the model's, and show only in which rows it trains on.
        for setting in having(Trait.PER_ROW):
            if getattr(definition.settings, setting):
                by_setting[setting] = digest_of(definition.data.train_rows)
        bundled = [f"{ref.source}:{ref.module}" if ref and ref.suffix == "zip" else "" for ref in definition.refs]
        if any(bundled):
            by_setting |= {IMPORTS: "\n".join(bundled)}
        digests |= {f"{index}/{setting}": digest for setting, digest in by_setting.items()}
    return digests


def require_unchanged(definitions: Sequence[ModelDefinition], before: Mapping[str, str]) -> None:
    """Refuse to resume if an input has changed. What the code imports counts only if it has a stored digest."""
    for key, digest in fingerprint(definitions).items():
        index, _, setting = key.partition("/")
        if before.get(key) != digest and (setting not in (IMPORTS, PRETRAINED) or key in before):
            name = getattr(definitions[int(index)].settings, setting, "")
            if setting == IMPORTS:
                what = "a module that its code imports"
            else:
                what = f"the {setting} {name}".strip()
            raise InputError(f"{what} has changed since the run began", remedy="restore it, or start a new run")
