"""A `Template` lets the driver define a new model without reading the user's files.

Preparing a run resolves one template for each fold, and for each choice of the settings that name data or code.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from pydantic import JsonValue

from sgc.config.run_config import Draw, ModelPlace, prepared_values
from sgc.config.settings import ModelSettings, Trait, having
from sgc.errors import InputError
from sgc.models.definition import ModelDefinition


@dataclass(frozen=True, kw_only=True)
class Template:
    search: int
    values: dict[str, JsonValue]
    """These are the searched settings that name data or code."""
    definition: ModelDefinition
    preparation: int = 0
    """This is the position of its preprocessor in the run's file of them."""

    def define(self, index: int, place: ModelPlace, settings: ModelSettings) -> ModelDefinition:
        old = self.definition
        resolved = {name: getattr(old.settings, name) for name in having(Trait.PREPARED)}
        from_the_data = {key: value for key, value in old.architecture.args.items() if key not in old.settings.args}
        return replace(
            old,
            index=index,
            place=place,
            settings=settings.model_copy(update=resolved),
            architecture=old.architecture._replace(args=from_the_data | settings.args),
            loss=old.loss._replace(args=settings.loss_args),
        )


def template_for(templates: Sequence[Template], draw: Draw, place: ModelPlace) -> Template:
    wanted = (draw.search, prepared_values(draw.values), place.fold, place.is_refit)
    for template in templates:
        own_place = template.definition.place
        if (template.search, template.values, own_place.fold, own_place.is_refit) == wanted:
            return template
    raise InputError(f"the data or the code of {wanted[1] or 'its settings'} could not be prepared")
