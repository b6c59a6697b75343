"""Stores what workers need to build a run's models: data, code, and a description of each."""

from collections.abc import Callable, Sequence

from sgc.fleets.exchange import Exchange, data_key
from sgc.models.entrants import Entrant
from sgc.models.recipes import Recipe
from sgc.training.master_copy import MasterCopy

Say = Callable[[str], None]


def share(copies: Sequence[MasterCopy], exchange: Exchange, say: Say = lambda line: None) -> None:
    """For gradients."""
    _put([copy.recipe for copy in copies], slice(2), exchange, say)
    for copy in copies:
        exchange.put_model(copy.model_frame(*map(data_key, copy.recipe.data.train.digests)))


def share_for_legs(entrants: Sequence[Entrant], exchange: Exchange, say: Say = lambda line: None) -> None:
    _put([entrant.recipe for entrant in entrants], slice(None), exchange, say)
    exchange.learners = [entrant.spec() for entrant in entrants]


def _put(recipes: Sequence[Recipe], which_arrays: slice, exchange: Exchange, say: Say) -> None:
    for recipe in recipes:
        for digest, array in recipe.data.arrays[which_arrays]:
            exchange.put_data(array, digest, say)
    for source in {source for recipe in recipes for source in recipe.sources.values()}:
        exchange.put_code(source)
    exchange.put_roster(0, [])
