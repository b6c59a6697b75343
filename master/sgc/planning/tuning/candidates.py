"""This module lists the settings of the schemes with rounds that `sgc tune` estimates."""

import functools
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from sgc.coding.codes import CodeSource
from sgc.coding.scheme import Scheme
from sgc.coding.schemes import SelectiveReattempt
from sgc.coding.spec_text import is_plain
from sgc.coding.specs import OwnSpec, RoundSpec, describe
from sgc.coding.stragglers import Bursty, PerRound, StragglerModel
from sgc.coding.user_calls import Own, UnsupportedError, calling
from sgc.errors import InputError
from sgc.messages import shortened

MAX_DELAY = 7
MAX_OWN_SETTINGS = 4096
_MOST_STRAGGLERS_OF_AN_OWN_CODE = 64
_SELECTIVE_BURSTS_PER_WINDOW = 3
_EVERY_VALUE_UP_TO = 16


class Batch(NamedTuple):
    """These schemes differ only in how many stragglers they tolerate, so they can be estimated together."""

    schemes: dict[RoundSpec | OwnSpec, Scheme]
    model: StragglerModel
    """For several schemes, this has an array of parameters with an entry for each."""
    parts: int
    """A call returns this many partial gradients."""


class Candidates:
    def __init__(self, code: CodeSource, models: int, owns: Sequence[OwnSpec] = ()) -> None:
        """The parameters that one of `owns` has are fixed. The others take each value of their ranges."""
        self._code = code
        self._models = models
        self._owns = owns
        self.left_out: dict[RoundSpec | OwnSpec, str] = {}
        """These settings were refused, each for this reason."""

    def batches(self, workers: int, *, every_lambda: bool) -> Iterator[Batch]:
        tolerances = list(range(1, workers + 1)) if every_lambda else counts(workers)
        for family, burst, window in _shapes(min(self._models - 1, MAX_DELAY)):
            values = {"uncoded": [0], "m-sgc": [0, *tolerances]}.get(family, tolerances)
            specs = [RoundSpec(family, workers, most, burst, window) for most in values]
            specs = [spec for spec in specs if not spec.problem()]
            if isinstance(self._code, Own):
                specs = [spec for spec in specs if _base_stragglers(spec) <= _MOST_STRAGGLERS_OF_AN_OWN_CODE]
            elif self._code == "groups" and workers > _EVERY_VALUE_UP_TO:
                # Settings with the same groups do the same work, so only the most tolerant can win.
                specs = list({workers // (_base_stragglers(spec) + 1): spec for spec in specs}.values())
            schemes = self._built(specs)
            if schemes:
                kept = [spec for spec in specs if spec in schemes]
                yield Batch(schemes, _model_of(kept), kept[0].delay + 1 if family == "m-sgc" else 1)

        for own in (setting for each in self._owns for setting in _settings_of(each, workers)):
            for scheme in self._built([own]).values():
                if scheme.delay < self._models:
                    yield Batch({own: scheme}, scheme.tolerates[0], len(scheme.layers))
                else:
                    self.left_out[own] = f"{describe(own, workers)} needs {scheme.delay + 1} models"

    def _built(self, specs: Iterable[RoundSpec | OwnSpec]) -> dict[RoundSpec | OwnSpec, Scheme]:
        schemes = {}
        for spec in specs:
            try:
                schemes[spec] = spec.build(self._code)
            except UnsupportedError as refusal:
                self.left_out[spec] = str(refusal.problem)
        return schemes


def _settings_of(spec: OwnSpec, workers: int) -> list[OwnSpec]:
    fixed = spec.parameters()
    subject = f"the scheme {spec.family}"
    with calling(f"{subject}: its ranges"):
        declared = getattr(spec.own.make, "ranges", Scheme.ranges)(workers)
        ranges = {
            name: list(map(_as_python, itertools.islice(values, MAX_OWN_SETTINGS + 1)))
            for name, values in declared.items()
            if name not in fixed
        }
    if math.prod(map(len, ranges.values())) > MAX_OWN_SETTINGS:
        raise InputError(
            f"{subject} has over {MAX_OWN_SETTINGS:,} settings for {workers} workers",
            remedy="narrow its ranges, or give some parameters a value",
        )
    for name, value in ((name, value) for name, values in ranges.items() for value in values):
        if not is_plain(value):
            raise InputError(f"{subject} has {shortened(value)} in the range of {name}", remedy="use numbers or words")
    settings = (dict(zip(ranges, values, strict=True)) | fixed for values in itertools.product(*ranges.values()))
    return [replace(spec, workers=workers, given=tuple(each.items())) for each in settings]


def _as_python(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value


def _shapes(delay: int) -> Iterator[tuple[str, int, int]]:
    yield from (("uncoded", 0, 0), ("gc", 0, 0))
    for burst in range(1, delay + 1):
        for bursts in range(1, _SELECTIVE_BURSTS_PER_WINDOW + 1):
            yield "sr-sgc", burst, bursts * burst + 1
        for window in range(burst + 1, delay - burst + 3):
            yield "m-sgc", burst, window


def _base_stragglers(spec: RoundSpec) -> int:
    if spec.family == "sr-sgc":
        return int(SelectiveReattempt.base_stragglers(spec.burst, spec.window, spec.max_stragglers))
    return spec.max_stragglers


def _model_of(specs: list[RoundSpec]) -> StragglerModel:
    like = specs[0]
    most = np.array([spec.max_stragglers for spec in specs])
    if like.family == "sr-sgc":
        return SelectiveReattempt.model(like.burst, like.window, most)
    if like.family == "m-sgc":
        return Bursty(like.burst, like.window, most)
    return PerRound(most)


@functools.cache
def counts(most: int) -> list[int]:
    """Return all small counts, and then counts that grow by about a tenth each."""
    larger = (round(_EVERY_VALUE_UP_TO * 2 ** (step / 7)) for step in range(7 * most.bit_length()))
    return sorted({count for count in (*range(1, _EVERY_VALUE_UP_TO), *larger, most) if count <= most})
