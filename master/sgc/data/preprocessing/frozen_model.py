"""`FrozenModel` is the base class of everything that is fitted to data and then stored."""

from pydantic import BaseModel, ConfigDict


class FrozenModel(BaseModel):
    """Runs store these immutable records as JSON.

    A field may be added with a default. Any other change needs a new format.
    """

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)
