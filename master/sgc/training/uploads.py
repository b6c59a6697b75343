"""Stores what workers need to build a run's models: data, code, and a description of each."""

from collections.abc import Callable, Sequence

from sgc.fleets.exchange import Exchange
from sgc.models.entrants import Entrant
from sgc.models.kits import Kit
from sgc.training.originals import Original

Say = Callable[[str], None]


def share(originals: Sequence[Original], exchange: Exchange, say: Say = lambda line: None) -> None:
    """For gradients."""
    _put([each.kit for each in originals], slice(2), exchange, say)
    exchange.requests.models = [exchange.put_once(each.model_frame(exchange.put_once)) for each in originals]


def share_for_legs(entrants: Sequence[Entrant], exchange: Exchange, say: Say = lambda line: None) -> None:
    _put([entrant.recipe for entrant in entrants], slice(None), exchange, say)
    exchange.requests.learners = [entrant.spec() for entrant in entrants]


def _put(kits: Sequence[Kit], which_arrays: slice, exchange: Exchange, say: Say) -> None:
    firsts: dict[object, int] = {}
    for index, kit in enumerate(kits):
        for digest, array in kit.data.arrays[which_arrays]:
            exchange.put_data(array, digest, say)
        for key, source in kit.sources.items():
            exchange.put_code(key, source, say)
        if own := tuple((ref.source, ref.name) for ref in kit.refs if ref and ref.source):
            firsts.setdefault(own, index)
    exchange.requests.to_try = list(firsts.values())
    exchange.open_roster()
